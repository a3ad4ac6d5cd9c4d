"""API keys: who is calling."""

import hashlib
import hmac
from typing import Annotated

from fastapi import Depends, HTTPException
from fastapi.security import APIKeyHeader, HTTPAuthorizationCredentials, HTTPBearer

from service.context import Shared

ANONYMOUS = "anonymous"

_WHEN = "Needed only if the service has API keys. Send either of the two."
_bearer = HTTPBearer(scheme_name="Bearer", description=_WHEN, auto_error=False)
_header = APIKeyHeader(name="X-API-Key", scheme_name="ApiKey", description=_WHEN, auto_error=False)


def digest(secret: str) -> bytes:
    return hashlib.sha256(secret.encode()).digest()


async def _owner(
    context: Shared,
    bearer: Annotated[HTTPAuthorizationCredentials | None, Depends(_bearer)],
    header: Annotated[str | None, Depends(_header)],
) -> str:
    if not context.owners:
        return ANONYMOUS
    # Digests are of one length, and all are compared, so the time taken tells nothing.
    offered = digest(header or (bearer.credentials if bearer else ""))
    found = [name for known, name in context.owners.items() if hmac.compare_digest(known, offered)]
    if not found:
        raise HTTPException(
            401,
            "Send a valid key's secret, without its name, as `Authorization: Bearer SECRET` "
            "or `X-API-Key: SECRET`.",
            {"WWW-Authenticate": "Bearer"},
        )
    return found[0]


Owner = Annotated[str, Depends(_owner)]
