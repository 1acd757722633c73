"""Who may reach `/v1`: the token, and the origin of a browser's page."""

import base64
import hashlib
import hmac
import ipaddress
import logging
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Receive, Scope, Send

from kalmanrt.errors import quoted
from kalmanrt_service.settings import Settings

log = logging.getLogger("kalmanrt")
# A browser cannot set a socket's headers. It offers these two subprotocols, the second with the token in base64url.
SUBPROTOCOL, _TOKEN_SUBPROTOCOL = "kalmanrt", "bearer."


def refusal(status: int, code: str, message: str) -> JSONResponse:
    """For a request, or for a socket's handshake."""
    headers = {"WWW-Authenticate": "Bearer"} if status == 401 else None
    return JSONResponse({"error": {"code": code, "message": message}}, status, headers)


def _digests(token: str | None) -> set[bytes]:
    forms = (token.encode(), base64.urlsafe_b64encode(token.encode()).rstrip(b"=")) if token else ()
    return {hashlib.sha256(form).digest() for form in forms}


class Guard:
    def __init__(self, app: ASGIApp, settings: Settings) -> None:
        self._app = app
        self._origins = {origin.lower().rstrip("/") for origin in settings.allowed_origins}
        self._digests, self._read_digests = _digests(settings.token), _digests(settings.read_token)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        is_guarded = scope["type"] != "lifespan" and scope["path"].startswith("/v1")
        app = (is_guarded and self._refusal(scope)) or self._app
        await app(scope, receive, send)

    def _refusal(self, scope: Scope) -> JSONResponse | None:
        headers, peer = Headers(scope=scope), (scope.get("client") or ["an unknown peer"])[0]
        if "origin" in headers and not self._is_allowed(headers["origin"].lower(), headers.get("host", "").lower()):
            log.warning("Refused %s: a page from %s.", peer, quoted(headers["origin"]))
            return refusal(403, "forbidden_origin", "Pages from this origin may not connect. See --allow-origin.")
        if not self._digests or self._has_token(self._digests, headers, scope):
            return None
        if not self._has_token(self._read_digests, headers, scope):
            log.warning("Refused %s: a wrong or missing token.", peer)
            return refusal(401, "unauthorized", "This server needs its token, as Authorization: Bearer TOKEN.")
        if scope.get("method") in ("GET", "HEAD") or (
            scope["type"] == "websocket" and scope["path"].endswith("/watch")
        ):
            return None
        return refusal(403, "read_only", "This token may only look at tracks. Sending and deleting need the other.")

    def _has_token(self, digests: set[bytes], headers: Headers, scope: Scope) -> bool:
        scheme, _, token = headers.get("authorization", "").partition(" ")
        offered = next((name for name in scope.get("subprotocols", ()) if name.startswith(_TOKEN_SUBPROTOCOL)), "")
        given = token.strip() if scheme.lower() == "bearer" else offered.removeprefix(_TOKEN_SUBPROTOCOL)
        # Comparing digests takes the same time whatever the token's length.
        digest = hashlib.sha256(given.encode("latin-1", "replace")).digest()
        return sum(hmac.compare_digest(digest, known) for known in digests) > 0

    def _is_allowed(self, origin: str, host: str) -> bool:
        if self._origins & {origin, "*"}:
            return True
        try:
            parts = urlsplit(origin)
            # With no token, a name could be a stranger's that now points here, so only an address counts as our own.
            return parts.netloc == host and bool(
                self._digests or parts.hostname == "localhost" or ipaddress.ip_address(parts.hostname or "")
            )
        except ValueError:
            return False
