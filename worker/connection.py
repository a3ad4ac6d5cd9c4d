"""How every process reaches Redis: by redis-py's reading of the URL."""

from typing import Any

import redis
from redis.connection import parse_url

SOCKET_SECONDS = 2.0
_FIXED = {"protocol": 2, "decode_responses": False}
"""The store's replies are read as RESP2 bytes, whatever a URL asks for."""


def connection_options(url: str) -> dict[str, Any]:
    """Return the arguments of a `redis.ConnectionPool`. The URL may set its own timeouts."""
    timeouts = {"socket_timeout": SOCKET_SECONDS, "socket_connect_timeout": SOCKET_SECONDS}
    stated: dict[str, Any] = parse_url(url)  # type: ignore[no-untyped-call]
    return {"connection_class": redis.Connection, **timeouts, **stated, **_FIXED}


def check_url(url: str) -> None:
    """Raise `ValueError`, without quoting a password, if redis-py could not use the URL."""
    if not url.startswith(("redis://", "rediss://", "unix://")):
        raise ValueError("must start with redis://, rediss:// or unix://")
    try:
        redis.ConnectionPool(**connection_options(url)).make_connection()
    except (TypeError, ValueError, redis.RedisError):
        raise ValueError("has a port or an option that redis-py does not accept") from None
