"""Runs every benchmark, or those named, each in a process of its own."""

import subprocess
import sys

NAMES = (
    "throughput",
    "scaling",
    "speed",
    "convergence",
    "multilevel",
    "coverage",
    "exercise_prices",
    "exercise_branching",
    "exercise_speed",
    "service_load",
    "service_faults",
)

for name in sys.argv[1:] or NAMES:
    subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=True)
