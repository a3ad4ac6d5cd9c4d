"""Packed sketches keep the estimates, and the standard errors to a fraction of a percent."""

import numpy as np
import pytest

from engine.core.codec import encode
from engine.measures import sketch
from engine.measures.packing import PackedSketches


def sketches(losses, edges):
    rng, out = np.random.default_rng(1), np.zeros((32, sketch.width(edges)))
    weights, replicates = rng.uniform(0.5, 1.5, len(losses)), np.arange(len(losses)) % 32
    sketch.accumulate(sketch.bins_of(edges, losses), replicates, losses, weights, out)
    return out


@pytest.mark.parametrize("offset", [0, 1e6])
def test_figures_survive(offset):
    edges = offset + np.linspace(-6, 6, 181)
    whole = sketches(offset + np.random.default_rng(0).normal(size=100_000), edges)
    packed = PackedSketches.of(whole)
    assert len(encode(packed)) < whole.nbytes / 4.5
    assert packed.unpacked().mean(axis=0) == pytest.approx(whole.mean(axis=0), rel=1e-9, abs=1e-9)
    before, after = (sketch.Distribution(edges, each) for each in (whole, packed.unpacked()))
    for figure in (lambda d: d.quantile(0.01), lambda d: d.shortfall(0.025), lambda d: d.mean):
        assert figure(after).std() == pytest.approx(figure(before).std(), rel=0.01)


def test_replicates_that_agree_still_do():
    whole = np.tile(np.array([0, 4.0, 0, 0, 10.0, 0, 25.0]), (32, 1))
    assert np.array_equal(PackedSketches.of(whole).unpacked(), whole)
