"""The HTTP routes under `/v1`."""

import asyncio
import math
from collections.abc import Mapping
from contextlib import closing, suppress
from itertools import islice
from typing import Annotated, Any

from fastapi import APIRouter, Query, Request, Response
from starlette.requests import ClientDisconnect

from kalmanrt.errors import ReadingError, quoted, suggestion
from kalmanrt.units import SECONDS
from kalmanrt_service import protocol, schemas, uploads
from kalmanrt_service.dispatcher import Dispatcher, joined
from kalmanrt_service.live_track import Connection
from kalmanrt_service.settings import Settings

_STATUS = {
    "bad_json": 400,
    **dict.fromkeys(("unknown_model", "unknown_track"), 404),
    **dict.fromkeys(("duplicate", "gap", "taken_over", "incompatible_track"), 409),
    **dict.fromkeys(("message_too_large", "array_too_long", "log_too_large"), 413),
    **dict.fromkeys(("store_unavailable", "too_many_tracks", "too_many_connections"), 503),
}
_TRACK = "/models/{model}/tracks/{track:path}"
_LISTED_TRACKS = 200


def status_of(error: ReadingError | None) -> int:
    return _STATUS.get(error.code, 422) if error else 200


def served(dispatchers: Mapping[str, Dispatcher], model: str) -> Dispatcher:
    if model not in dispatchers:
        raise ReadingError("unknown_model", f"Unknown model {quoted(model)}. {suggestion(model, dispatchers)}")
    return dispatchers[model]


def _json(content: bytes, status: int = 200) -> Response:
    return Response(content, status, media_type="application/json")


def _described(dispatcher: Dispatcher) -> dict[str, Any]:
    model = dispatcher.model
    described = {
        **model.description.to_dict(),
        "name": model.name,
        "identity": model.identity,
        "engine": model.engine.name,
    }
    turns = [state.turn for state in model.description.states]
    return described | ({"turns": turns} if set(turns) - {0, math.tau} else {})


def _seconds(text: str) -> float:
    with suppress(ValueError):
        if 0 <= float(text) < math.inf:
            return float(text)
    raise ReadingError("bad_message", f"`ahead` is in seconds, 0 or more; got {quoted(text)}.")


def _unknown_track(track: str) -> ReadingError:
    return ReadingError("unknown_track", f"There is no track {quoted(track)}.")


def routes(dispatchers: Mapping[str, Dispatcher], settings: Settings) -> APIRouter:
    """A route refuses by raising `ReadingError`."""
    router = APIRouter(prefix="/v1", responses={"4XX": {"model": schemas.Refusal}, 503: {"model": schemas.Refusal}})
    reading_a_log = asyncio.Lock()  # one at a time, which bounds the memory

    @router.get("/models", response_model=list[schemas.ModelDescription], response_model_exclude_unset=True)
    async def list_models() -> list[dict[str, Any]]:
        return list(map(_described, dispatchers.values()))

    @router.get("/models/{model}", response_model=schemas.ModelDescription, response_model_exclude_unset=True)
    async def show_model(model: str) -> dict[str, Any]:
        return _described(served(dispatchers, model))

    @router.get("/models/{model}/tracks", response_model_exclude_none=True)
    async def list_tracks(model: str, stored: bool = True) -> schemas.TrackList:
        """The newest of the named tracks in this server's memory, and with `stored` some that only the store has."""
        registry = served(dispatchers, model).registry
        newest = [name for name, live in islice(reversed(registry.tracks.items()), _LISTED_TRACKS) if live.seq]
        listed = schemas.TrackList(tracks=newest, count=len(registry.tracks))
        if stored and settings.store:
            with suppress(ReadingError):  # the store is down
                others = await registry.stored(_LISTED_TRACKS)
                listed.tracks += others
                listed.incompatible = [name for name, is_usable in others.items() if not is_usable]
        return listed

    @router.post("/models/{model}/logs", response_model=schemas.ReadLog, openapi_extra=schemas.LOG_BODY)
    async def read_log(
        model: str,
        request: Request,
        name: Annotated[str, Query(description="For messages.")] = "log",
        column: Annotated[list[str] | None, Query(description="NAME=HEADER")] = None,
        time_unit: str | None = None,
    ) -> Response:
        """The readings in a log, ready for the stream. Nothing is kept, and no track changes."""
        loaded, limit = served(dispatchers, model).model, settings.max_log_bytes
        columns = {ours.strip(): theirs.strip() for ours, _, theirs in (pair.partition("=") for pair in column or ())}
        if not all(columns) or not all(columns.values()):
            raise ReadingError("bad_message", "A column is given as NAME=HEADER.")
        if time_unit and time_unit not in SECONDS:
            raise ReadingError("bad_message", f"Unknown unit {quoted(time_unit)}. {suggestion(time_unit, SECONDS)}")
        content = await _body(request, limit, uploads.log_too_large(limit))
        async with reading_a_log:
            arguments = content, name or "log", loaded, columns, time_unit, limit
            return _json(await asyncio.to_thread(uploads.readings_of, *arguments))

    @router.get(_TRACK, response_model=schemas.Estimate)
    async def show_track(
        model: str, track: str, ahead: Annotated[str | None, Query(description="Seconds: forecast so far.")] = None
    ) -> Response:
        """The track's latest estimate, or a forecast. This does not take the track from its connection."""
        live = await served(dispatchers, model).registry.peek(protocol.checked_name(track, settings))
        if not live.seq:
            raise _unknown_track(track)
        if ahead is not None:
            return _json(protocol.forecast_reply(live, _seconds(ahead)))
        return _json(protocol.with_saved(live.latest, live.saved))

    @router.delete(_TRACK, status_code=204)
    async def delete_track(model: str, track: str) -> None:
        if not await served(dispatchers, model).registry.delete(protocol.checked_name(track, settings)):
            raise _unknown_track(track)

    @router.post(
        f"{_TRACK}/readings",
        response_model=schemas.Estimate | list[schemas.Estimate | schemas.Refusal],
        openapi_extra=schemas.readings_body(),
    )
    async def add_readings(model: str, track: str, request: Request) -> Response:
        """Take the track and apply a reading, or an array of them. The reply waits for the store, if that is up."""
        dispatcher, name = served(dispatchers, model), protocol.checked_name(track, settings)
        message = protocol.decode(
            await _body(request, settings.max_message_bytes, protocol.too_large(settings)), settings
        )
        for item in message if isinstance(message, list) else [message]:
            if isinstance(item, dict):
                if item.get("track") not in (None, name):
                    raise ReadingError("bad_message", 'A reading\'s "track" differs from the one in the address.')
                item["track"] = name
        with closing(Connection()) as connection:
            requests = await dispatcher.apply(connection, message)
            live = connection.held.get(name)
        # The next request may go to another replica, which will find only what the store has.
        await dispatcher.registry.shelf.save_if_up()
        for applied in requests:
            if live and applied.reply and not applied.error:
                applied.reply = protocol.with_saved(applied.reply, live.saved)
        return _json(joined(requests, message), 200 if isinstance(message, list) else status_of(requests[0].error))

    return router


async def _body(request: Request, limit: int, too_large: ReadingError) -> bytes:
    body = bytearray()
    try:
        async for chunk in request.stream():
            body += chunk
            if len(body) > limit:
                raise too_large
    except ClientDisconnect:
        raise ReadingError("bad_json", "The request was cut off.") from None
    return bytes(body)
