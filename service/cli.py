"""The `nestrisk` command. Each subcommand imports what it needs, so that the others start fast."""

import io
import os
import socket
import sys
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Literal, NoReturn

import typer
from pydantic import ValidationError

from service.settings import Settings, is_loopback
from worker import logs

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)

Host = Annotated[str, typer.Option(envvar="NESTRISK_HOST", help="The address to listen on.")]
Port = Annotated[int, typer.Option(envvar="NESTRISK_PORT", min=0, max=65535, help="0 for any.")]
Workers = Annotated[
    int | None,
    typer.Option(envvar="NESTRISK_WORKERS", min=1, show_default="one a core", help="Processes."),
]


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # An id may have letters that the terminal's encoding lacks.
        sys.stdout.reconfigure(errors="backslashreplace")
    app(prog_name="nestrisk")


def _print_version(asked: bool) -> None:
    if asked:
        print(version("nestrisk"))
        raise typer.Exit


@app.callback()
def _options(
    _version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Value at risk, expected shortfall and prices of derivatives portfolios, with bounds."""


@app.command()
def serve(
    host: Host = "127.0.0.1",
    port: Port = 8000,
    workers: Workers = None,
    data_dir: Annotated[
        Path, typer.Option(envvar="NESTRISK_DATA_DIR", help="Where the embedded store keeps jobs.")
    ] = Path("~/.local/share/nestrisk"),
    example: Annotated[bool, typer.Option("--example", help="Run an example once ready.")] = False,
) -> None:
    """Run the API, the workers and, unless NESTRISK_REDIS_URL is set, an embedded store."""
    from service.supervisor import supervise

    settings = _settings(needs_store=False)
    with _listen(settings, host, port) as listener:
        try:
            processes = workers or _cores()
            supervise(settings, listener, workers=processes, data_dir=data_dir, example=example)
        except OSError as error:
            _give_up(str(error))


@app.command()
def api(
    host: Host = "127.0.0.1",
    port: Port = 8000,
    fd: Annotated[int | None, typer.Option(hidden=True)] = None,
) -> None:
    """Run the API alone, on the store at NESTRISK_REDIS_URL."""
    settings = _settings(needs_store=True)
    listener = _listen(settings, host, port) if fd is None else socket.socket(fileno=fd)

    from service.server import run_api

    run_api(settings, listener)


@app.command()
def worker(workers: Workers = None) -> None:
    """Run workers alone, on the store at NESTRISK_REDIS_URL."""
    settings = _settings(needs_store=True)

    from worker.tasks import run_worker

    raise typer.Exit(run_worker(settings, processes=workers or _cores()))


@app.command()
def run(
    file: Annotated[typer.FileBinaryRead, typer.Argument(help="A JSON request, or - for stdin.")],
    url: Annotated[str | None, typer.Option(help="Submit it to this service.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the result as JSON.")] = False,
    report: Annotated[
        Path | None, typer.Option(dir_okay=False, help="Also write an HTML report here.")
    ] = None,
    kind: Annotated[
        Literal["risk", "prices", "exercise_comparison", "backtest"] | None,
        typer.Option(show_default="told from its fields", help="The kind of request."),
    ] = None,
) -> None:
    """Run a request here on all cores, or on a service (with NESTRISK_API_KEY if it needs one)."""
    from service.running import RunFailed, run_here, run_there
    from service.terminal import print_result

    try:
        finished = run_here(file.read(), kind) if url is None else run_there(url, file.read(), kind)
        if as_json:
            sys.stdout.buffer.write(finished.result.model_dump_json(indent=2).encode() + b"\n")
        else:
            print_result(finished.result)
        if report is not None:
            report.write_text(finished.report(), encoding="utf-8")
    except RunFailed as failure:
        _give_up(str(failure), status=2 if failure.invalid else 1)
    except OSError as error:
        _give_up(str(error), status=1)


def _settings(*, needs_store: bool) -> Settings:
    try:
        settings = Settings()
    except ValidationError as error:
        faults = (f"NESTRISK_{str(f['loc'][0]).upper()}: {f['msg']}" for f in error.errors())
        _give_up("\n".join(faults))
    if needs_store and settings.redis_url is None:
        _give_up("set NESTRISK_REDIS_URL, or use `nestrisk serve`, which brings its own store")
    logs.configure(settings.log_level)
    return settings


def _listen(settings: Settings, host: str, port: int) -> socket.socket:
    if not (is_loopback(host) or settings.owners or settings.allow_unauthenticated):
        _give_up(
            f"with no API keys, anyone who can reach {host} could read and delete every job. "
            "Set NESTRISK_API_KEYS, or else NESTRISK_ALLOW_UNAUTHENTICATED=true."
        )
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, port), family=family, backlog=2048)
    except OSError as error:
        _give_up(f"cannot listen on {host} port {port}: {error.strerror}")
    # Connections inherit this. Without it an answer's body waits 40 ms behind its headers.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def _give_up(message: str, status: int = 2) -> NoReturn:
    print(f"nestrisk: {message}", file=sys.stderr)
    raise typer.Exit(status)
