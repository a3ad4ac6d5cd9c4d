"""Runs every benchmark, or those named, each in a process of its own."""

import subprocess
import sys

NAMES = (
    "throughput",
    "scaling",
    "limits",
    "cliffs",
    "headline",
    "desk_books",
    "rates",
    "what_if",
    "speed",
    "market_moves",
    "backtests",
    "convergence",
    "multilevel",
    "coverage",
    "invariances",
    "mutations",
    "exercise_prices",
    "exercise_branching",
    "exercise_speed",
    "americans",
    "cash_dividends",
    "service_load",
    "service_faults",
)

failed = [
    name
    for name in sys.argv[1:] or NAMES
    if subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=False).returncode
]
if failed:
    sys.exit(f"Failed: {', '.join(failed)}")
