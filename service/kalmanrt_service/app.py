"""The app: its models, routes and background work."""

import asyncio
import logging
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager

from fastapi import FastAPI, Request, Response
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from kalmanrt.engines.engine import Floats
from kalmanrt.errors import KalmanrtError, ReadingError, quoted
from kalmanrt.model import Model
from kalmanrt.version import VERSION
from kalmanrt_service.dispatcher import Dispatcher
from kalmanrt_service.guard import Guard, refusal
from kalmanrt_service.metrics import metrics_of
from kalmanrt_service.page import page_routes
from kalmanrt_service.routes import routes, status_of
from kalmanrt_service.schemas import Readiness
from kalmanrt_service.settings import Settings
from kalmanrt_service.shelf import Shelf
from kalmanrt_service.sockets import Sockets
from kalmanrt_service.store_link import StoreLink
from kalmanrt_service.stores import open_store

log = logging.getLogger("kalmanrt")
_LAST_TRIES = 3


def create_app(
    models: Sequence[Model], settings: Settings | None = None, truth: Mapping[str, Floats] | None = None
) -> FastAPI:
    """`truth` is shown to watchers: for some track names, the true states at each `seq`."""
    settings, names = settings or Settings(), [model.name for model in models]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise KalmanrtError(f"Two models are named {quoted(repeated[0])}. Each is named by its file: rename one.")
    if settings.read_token and settings.token in (None, "", settings.read_token):
        raise KalmanrtError("KALMANRT_READ_TOKEN goes with a KALMANRT_TOKEN that differs from it.")
    link = StoreLink(open_store(settings.store, settings.expire_seconds)) if settings.store else None
    dispatchers = {model.name: Dispatcher(model, link, settings, truth) for model in models}
    shelves = [dispatcher.registry.shelf for dispatcher in dispatchers.values()]
    app = FastAPI(
        title="kalmanrt", version=VERSION, lifespan=lambda _: _running(shelves, link), docs_url=None, redoc_url=None
    )
    app.state.settings, app.state.room_for_sockets = settings, settings.max_connections
    app.add_middleware(Sockets, dispatchers, settings)
    app.add_middleware(Guard, settings)  # the last one added comes first
    app.include_router(routes(dispatchers, settings))
    app.include_router(page_routes(bool(settings.token), next(iter(models), None)))
    collected = metrics_of(dispatchers)

    @app.exception_handler(ReadingError)
    async def refuse(_: Request, error: ReadingError) -> Response:
        return refusal(status_of(error), error.code, error.message)

    @app.get("/healthz")
    async def health() -> dict[str, str]:
        """It stays healthy while the store is down, as its tracks go on."""
        return {"status": "ok"}

    @app.get("/readyz", responses={503: {"model": Readiness}})
    async def readiness(response: Response) -> Readiness:
        """Asks the store. While that is down, only the tracks in memory can be served."""
        if link:
            await link.check()
        fault = link.fault if link else None
        response.status_code = 503 if fault else 200
        return Readiness(
            status="unavailable" if fault else "ready",
            store="none" if not link else "down" if fault else "up",
            fault=fault,
            last_loss=link.last_loss if link else None,
            unsaved_tracks=sum(len(shelf.unsaved) for shelf in shelves),
        )

    @app.get("/metrics", response_class=Response)
    async def metrics() -> Response:
        return Response(generate_latest(collected), media_type=CONTENT_TYPE_LATEST)

    return app


@asynccontextmanager
async def _running(shelves: list[Shelf], link: StoreLink | None) -> AsyncIterator[None]:
    def on_taken(key: str, claim: str) -> None:
        for shelf in shelves:
            shelf.on_taken(key, claim)

    work = [job for shelf in shelves for job in (shelf.keep_saving(), shelf.keep_sweeping())]
    tasks = [
        asyncio.create_task(job)
        for job in (*work, *([link.store.watch(on_taken), link.keep_checking()] if link else []))
    ]
    log.info("Named tracks are kept %s.", "in the store" if link else "in memory alone, and end with this process")
    yield
    while tasks := [task for task in tasks if task.cancel()]:  # `asyncio.wait_for`, in redis, can swallow one
        await asyncio.wait(tasks, timeout=0.05)
    if link:
        await link.check()
        for _ in range(_LAST_TRIES):
            await asyncio.gather(*(shelf.save() for shelf in shelves))
        if unsaved := sum(len(shelf.unsaved) for shelf in shelves):
            log.error("Stopping with %d tracks ahead of the store. Their clients must resend.", unsaved)
        else:
            log.info("Stopping. Every track is saved.")
        await link.store.close()
