"""The address of a model's stream, and the routes beside it."""

import http.client
import json
import os
from typing import Any
from urllib.parse import quote, urlsplit

from kalmanrt_client.messages import ClientError, Estimate, estimate_of


def check_url(url: str) -> str:
    try:
        parts = urlsplit(url)
        is_valid = (
            parts.scheme in ("ws", "wss") and parts.hostname and parts.path.endswith("/stream") and parts.port != 0
        )
    except ValueError:
        is_valid = False
    if not is_valid:
        raise ClientError(f"{url!r} is not a stream's address. One looks like ws://HOST:PORT/v1/models/MODEL/stream.")
    return url


def authorization(token: str | None) -> dict[str, str]:
    """With no `token`, that in KALMANRT_TOKEN, if any."""
    token = (token or os.environ.get("KALMANRT_TOKEN", "")).strip()
    if not (token.isascii() and token.isprintable()):
        raise ClientError("A token is printable ASCII.")
    return {"Authorization": f"Bearer {token}"} if token else {}


def describe(url: str, timeout: float = 30, token: str | None = None) -> dict[str, Any]:
    """The description of the model whose stream is at `url`: its names, units and more."""
    return _request("GET", url, "", timeout, token, http.HTTPStatus.OK)


def delete_track(url: str, track: str, timeout: float = 30, token: str | None = None) -> None:
    """Have the service forget `track`, if it has it."""
    path = f"/tracks/{quote(track, safe='')}"
    _request("DELETE", url, path, timeout, token, http.HTTPStatus.NO_CONTENT, http.HTTPStatus.NOT_FOUND)


def forecast(url: str, track: str | None, seconds: float, timeout: float = 30, token: str | None = None) -> Estimate:
    """The estimate of `track` so long after its latest reading."""
    if track is None:
        raise ClientError("Only a track with a name has a forecast.")
    path = f"/tracks/{quote(track, safe='')}?ahead={quote(str(seconds), safe='')}"
    return estimate_of(_request("GET", url, path, timeout, token, http.HTTPStatus.OK))


def _request(method: str, url: str, path: str, timeout: float, token: str | None, *expected: int) -> dict[str, Any]:
    parts = urlsplit(check_url(url))
    kind = http.client.HTTPSConnection if parts.scheme == "wss" else http.client.HTTPConnection
    connection = kind(parts.hostname or "", parts.port, timeout=timeout)
    try:
        connection.request(method, parts.path.removesuffix("/stream") + path, headers=authorization(token))
        response = connection.getresponse()
        body = response.read()
        if response.status not in expected:
            raise rejection(url, response.status, body)
        return dict(json.loads(body or "{}"))
    except (OSError, ValueError, TypeError, http.client.HTTPException) as error:
        raise unreachable(url, error) from None
    finally:
        connection.close()


def unreachable(url: str, error: Exception) -> ClientError:
    return ClientError(f"Cannot reach a kalmanrt service at {url}: {getattr(error, 'strerror', None) or error}.")


def rejection(url: str, status: int, body: bytes | bytearray) -> ClientError:
    try:
        return ClientError(f"{url}: {json.loads(body)['error']['message']}")
    except (ValueError, KeyError, TypeError):
        return ClientError(f"{url}: the server answered with HTTP status {status}.")
