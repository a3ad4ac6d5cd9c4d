"""What moving volatility and fat tails cost, beside the same job without them.

python -m benchmarks.market_moves [FILE ...], where each FILE is a further risk request.
"""

import json
import sys
from pathlib import Path

from benchmarks.books import hedged_options
from benchmarks.desk import listed_options, with_moving_volatility
from benchmarks.speed import typical
from benchmarks.tables import show
from engine.jobs.warm_up import warm_up

STUDENT = {"distribution": {"type": "student_t", "degrees_of_freedom": 5}}


def costs(name, request):
    moving = with_moving_volatility(request)
    plain, *others = (
        typical({k: v for k, v in each.items() if k != "seed"}).work.cpu_seconds
        for each in (request, moving, request | STUDENT, moving | STUDENT)
    )
    return name, plain, *(seconds / plain for seconds in others)


def main(files):
    warm_up()
    books = {"1,000 options": hedged_options(1000), "5,000 listed options": listed_options()}
    books |= {Path(file).stem: json.loads(Path(file).read_text()) for file in files}
    header = ("book", "fixed and normal, CPU s", "moving volatility", "Student-t(5)", "both")
    show("Time to 1%, and ratios to it", header, (costs(*book) for book in books.items()))


if __name__ == "__main__":
    main(sys.argv[1:])
