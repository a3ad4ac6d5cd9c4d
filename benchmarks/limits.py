"""Memory, time and the longest block of large requests, each in a process of its own.

python -m benchmarks.limits [WORDS ...] runs the requests whose names have any of those words. It
exits with an error if one fails, or passes the cap on its process's memory or time.
"""

import sys
from itertools import combinations

from benchmarks.isolated import watched
from benchmarks.large_requests import HARD, USUAL, sized
from benchmarks.tables import show
from engine.jobs.warm_up import warm_up


def _outcome(run):
    if run.refused is not None:
        return f"refused at {run.refused}"
    worst = max((m.upper - m.lower) / 2 / abs(m.estimate) for m in run.result.measures)
    warned = any(warning.code == "over_time" for warning in run.result.warnings)
    return f"±{worst:.1%}, warned" if warned else f"±{worst:.1%}"


def measured(make):
    """Return a row of figures for the request that `make` gives, or None if its process failed."""
    if not (run := watched(make)):
        return None
    cap = "" if run.refused else make().get("budget", {}).get("seconds", 30)
    longest = f"{run.longest_block:.2f} {run.longest_task}"
    return cap, run.seconds, longest, run.megabytes, _outcome(run)


def main(*words):
    warm_up()
    larger = [(), *((name,) for name in USUAL), *combinations(USUAL, 2)]
    growth = {
        f"ten times the {' and '.join(names)}" if names else "usual": lambda names=names: sized(
            *names
        )
        for names in larger
    }
    failed = []

    def rows(requests):
        for name, make in requests.items():
            if any(word in name for word in words or [""]):
                row = measured(make)
                failed.extend([] if row else [name])
                yield name, *(row or ["failed"])

    header = ("request", "cap, s", "took, s", "longest block, s", "peak MB", "outcome")
    show("Hard requests", header, rows(HARD))
    show(f"Growth from {USUAL}", header, rows(growth))
    if failed:
        sys.exit(f"Failed: {failed}")


if __name__ == "__main__":
    main(*sys.argv[1:])
