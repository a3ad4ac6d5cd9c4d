import numpy as np

from engine.valuation.alias_table import alias_table


def test_an_alias_table_gives_each_unit_its_probability():
    odds = np.random.default_rng(0).lognormal(0, 3, 500)
    table = alias_table(odds / odds.sum())
    kept = np.minimum(table.cutoffs, 1)
    given = kept + np.bincount(table.choices[:, 0], 1 - kept, 500)
    np.testing.assert_allclose(given / 500, odds / odds.sum(), atol=1e-12)
