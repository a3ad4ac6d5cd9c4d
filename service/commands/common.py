"""What the subcommands share: how they end, and how they hand a result over."""

import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NoReturn

import typer

if TYPE_CHECKING:
    from service.commands.running import Finished

AsJson = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
Report = Annotated[
    Path | None, typer.Option(dir_okay=False, help="Also write an HTML report here.")
]
Export = Annotated[
    Path | None, typer.Option(dir_okay=False, help="Also write the tables to a .csv or .xlsx file.")
]


def give_up(message: str, status: int = 2) -> NoReturn:
    print(f"nestrisk: {message}", file=sys.stderr)
    raise typer.Exit(status)


@contextlib.contextmanager
def failures_explained() -> Iterator[None]:
    """Turn a refusal or a failure into a message and an exit status."""
    from service.commands.running import RunFailed

    try:
        yield
    except RunFailed as failure:
        give_up(str(failure), status=2 if failure.invalid else 1)
    except OSError as error:
        give_up(str(error), status=1)


def check_export(export: Path | None) -> None:
    if export and export.suffix.lower() not in (".csv", ".xlsx"):
        give_up("--export: the file's name must end in .csv or .xlsx")


def hand_over(
    finished: "Finished", as_json: bool, report: Path | None, export: Path | None
) -> None:
    from service import exports
    from service.commands.terminal import print_result

    if as_json:
        sys.stdout.buffer.write(finished.result.model_dump_json(indent=2).encode() + b"\n")
    else:
        print_result(finished.result)
    if report:
        report.write_text(finished.report(), encoding="utf-8")
    if export:
        export.write_bytes(exports.export(finished.result, export.suffix.lower()[1:]))
