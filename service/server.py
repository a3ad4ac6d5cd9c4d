"""Runs the API on a socket."""

import socket

import uvicorn

from service.app import create_app
from service.settings import Settings

SHUTDOWN_SECONDS = 15


def run_api(settings: Settings, listener: socket.socket) -> None:
    """Serve until SIGTERM, then answer the requests in hand."""
    config = uvicorn.Config(
        create_app(settings, stopping=lambda: server.should_exit),
        log_config=None,
        access_log=False,
        server_header=False,
        timeout_keep_alive=75,
        timeout_graceful_shutdown=SHUTDOWN_SECONDS,
    )
    server: uvicorn.Server = uvicorn.Server(config)
    server.run([listener])
