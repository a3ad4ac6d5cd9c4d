"""Breaks a copy of the engine in one way at a time, to see that the tests notice.

python -m benchmarks.mutations [words], for only the mutants whose names contain those words. Exits
with an error if a mutant survives.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from benchmarks.tables import show

ROOT = Path(__file__).parent.parent
_PASSED, _FAILED = 0, 1
"""Pytest's exit codes. Any other means that the tests did not run."""


class Mutant(NamedTuple):
    name: str
    file: str
    """Under engine/."""
    text: str
    replacement: str
    tests: str
    """A file under tests/engine/, and then a pytest `-k` expression."""


_BUNDLED, _FUSED = "valuation/milstein.py", "valuation/fused_gbm.py"
_STEPS = "valuation/test_milstein.py"
# fmt: off
MUTANTS = [
    Mutant("real-world drift flipped", "market/scenarios/diffusion.py",
           "else drift * date", "else -drift * date",
           "test_contract.py test_a_loss and gbm-call-simulated"),
    Mutant("risk-neutral drift flipped", "market/market.py",
           "end) - rates.log_factor(start, end)", "end) + rates.log_factor(start, end)",
           "test_contract.py test_a_price and gbm-call"),
    Mutant("no discount in closed forms", "pricers/closed_forms/black_scholes.py",
           "state.discounts([claim.maturity for claim in claims])", "np.ones((len(claims), 1))",
           "pricers/test_closed_forms.py test_europeans_and_digitals"),
    Mutant("no discount of cashflows", "market/state.py",
           " * self.discount(flow.date)", "", "test_contract.py test_a_price and gbm-arithmetic"),
    Mutant("no discount in fused terms", _FUSED,
           " * market.discount.factor(now, claim.maturity)", "",
           "valuation/test_routes.py test_a_distant_payment"),
    Mutant("no discount in stopping problem", "pricers/exercise/stopping_problem.py",
           "self.market.discount.factor(0, time)", "1.0",
           "test_contract.py test_a_price and gbm-bermudan"),
    Mutant("no second-order term in a step", "core/kernels/milstein.py",
           "1 + shock + (shock * shock - variance) / 2", "1 + shock", f"{_STEPS} strong_order"),
    Mutant("bundles: no level corrections", _BUNDLED,
           "THINNING**level * (fine - coarse)", "0.0", f"{_STEPS} from_a_price"),
    Mutant("fused: Euler's first step", _FUSED,
           "compiled_step(scaled * normal, scaled * scaled)", "(1 + scaled * normal)",
           f"{_STEPS} first_step"),
    Mutant("fused: Euler's fine steps", _FUSED,
           "compiled_step(shock, whole / steps)", "1 + shock", f"{_STEPS} strong_order"),
    Mutant("fused: Euler's coarse steps", _FUSED,
           "compiled_step(joined, REFINEMENT * whole / steps)", "1 + joined",
           f"{_STEPS} strong_order"),
    Mutant("fused: Euler's steps from a scenario", _FUSED,
           "compiled_step(scale * shock, square * whole / steps)", "1 + scale * shock",
           f"{_STEPS} strong_order"),
    Mutant("fused: no level corrections", _FUSED,
           "total[i] += weight * _level_correction(", "_level_correction(",
           f"{_STEPS} from_a_loss and nested"),
    Mutant("fused: no level corrections if subsampled", _FUSED,
           "work[_at(_GAIN, i)] += _level_correction(", "_level_correction(",
           f"{_STEPS} from_a_loss and subsampled"),
    Mutant("no bias bound in intervals", "measures/intervals.py",
           "sum(bias.bound for bias in biases)", "0.0",
           "measures/test_intervals.py reach_across_a_bias"),
]
# fmt: on


def mutated(mutant):
    """Return the source of the mutant's file, with its one change."""
    source = (ROOT / "engine" / mutant.file).read_text(encoding="utf-8")
    if (count := source.count(mutant.text)) != 1:
        raise ValueError(f"{mutant.name}: {mutant.text!r} is in {mutant.file} {count} times")
    return source.replace(mutant.text, mutant.replacement)


def _run(project, tests, *, must_pass=False):
    """Return whether those tests pass in the copy."""
    file, expression = tests.split(maxsplit=1)
    done = subprocess.run(
        [sys.executable, "-B", "-m", "pytest", "-xq", f"tests/engine/{file}", "-k", expression],
        cwd=project,
        env={**os.environ, "NESTRISK_CACHE_DIR": str(project / "kernels")},
        capture_output=True,
        text=True,
        check=False,
    )
    if done.returncode not in ([_PASSED] if must_pass else [_PASSED, _FAILED]):
        raise RuntimeError(f"{tests} can show nothing:\n{done.stdout}{done.stderr}")
    return done.returncode == _PASSED


def _survives(project, mutant):
    path = project / "engine" / mutant.file
    path.write_text(mutated(mutant), encoding="utf-8")
    try:
        return _run(project, mutant.tests)
    finally:
        # With its old time stamp, so that Numba's cache for it stays good.
        shutil.copy2(ROOT / "engine" / mutant.file, path)


def main(words=""):
    mutants, survivors = [mutant for mutant in MUTANTS if words in mutant.name], []
    if not mutants:
        sys.exit(f"No mutant's name contains {words!r}")
    for mutant in mutants:
        mutated(mutant)

    def rows(project):
        for mutant in mutants:
            started = time.monotonic()
            if survived := _survives(project, mutant):
                survivors.append(mutant.name)
            outcome = "SURVIVED" if survived else "killed"
            yield mutant.name, mutant.tests, outcome, time.monotonic() - started

    with tempfile.TemporaryDirectory() as folder:
        project, caches = Path(folder), shutil.ignore_patterns("__pycache__")
        for name in ("engine", "benchmarks", "tests"):
            shutil.copytree(ROOT / name, project / name, ignore=caches)
        shutil.copy(ROOT / "pyproject.toml", project)
        # A test that fails anyway would seem to kill every mutant.
        for tests in dict.fromkeys(mutant.tests for mutant in mutants):
            _run(project, tests, must_pass=True)
        show("Mutants", ("mutant", "tests", "outcome", "seconds"), rows(project))
    if survivors:
        sys.exit(f"Survived: {', '.join(survivors)}")


if __name__ == "__main__":
    main(" ".join(sys.argv[1:]))
