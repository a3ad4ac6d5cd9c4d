"""With no API keys, keeps web pages in the user's browser away from the service.

A page can post across origins, and can point its own name at 127.0.0.1 and then read too. The
first shows as a foreign `Origin`, and the second as a foreign `Host`.
"""

from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Receive, Scope, Send

from service.problems import problem_response
from service.settings import Settings, is_loopback

_PROBES = ("/healthz", "/readyz", "/metrics")
"""Monitors call these by any address, and they show no job."""
_REMEDY = "If it is yours, add its name to NESTRISK_ALLOWED_HOSTS, or set NESTRISK_API_KEYS."


def _name(authority: str) -> str:
    """Return the host's name in lower case and without a port, or "" if it is malformed."""
    try:
        parts = urlsplit(f"//{authority}")
        return (parts.hostname or "") if parts.netloc == authority and "@" not in authority else ""
    except ValueError:
        return ""


class RefuseForeignPages:
    def __init__(self, app: ASGIApp, settings: Settings) -> None:
        self._app, self._behind_proxy = app, settings.allow_unauthenticated
        listed = (entry.strip().rpartition("://")[2] for entry in settings.allowed_hosts.split(","))
        self._allowed = {_name(entry.rstrip("/")) for entry in listed} - {""}

    def _knows_host(self, host: str) -> bool:
        anything = "*" in self._allowed or (self._behind_proxy and not self._allowed)
        return anything or is_loopback(_name(host)) or _name(host) in self._allowed

    def _knows_origin(self, origin: str, headers: Headers) -> bool:
        authority = origin.partition("://")[2].lower()
        if authority == headers.get("host", "").lower() or _name(authority) in self._allowed:
            return bool(authority)
        # A proxy may rewrite the host, or drop its port. A page that set one of these three
        # headers would need a preflight, which is never granted.
        hosts = (headers.get(name, "").split(",")[0] for name in ("host", "x-forwarded-host"))
        proxied = {_name(host) for host in hosts if host and not is_loopback(_name(host))}
        same = _name(authority) in proxied or headers.get("sec-fetch-site") == "same-origin"
        return self._behind_proxy and same

    def _refusal(self, headers: Headers) -> str | None:
        if "host" in headers and not self._knows_host(headers["host"]):
            return f"This service has no API keys, and does not answer to that Host. {_REMEDY}"
        if "origin" in headers and not self._knows_origin(headers["origin"], headers):
            return f"This service has no API keys, and takes nothing from that Origin. {_REMEDY}"
        return None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        guarded = scope["type"] == "http" and scope["path"] not in _PROBES
        refusal = self._refusal(Headers(scope=scope)) if guarded else None
        await (problem_response(403, refusal) if refusal else self._app)(scope, receive, send)
