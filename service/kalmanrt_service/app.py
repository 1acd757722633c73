"""The app: its models, routes and background work."""

import asyncio
import logging
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager
from importlib.metadata import version

from fastapi import FastAPI, Request, Response
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from kalmanrt import KalmanrtError, Model, ReadingError
from kalmanrt.engines.engine import Floats
from kalmanrt.errors import quoted
from kalmanrt_service.dispatcher import Dispatcher
from kalmanrt_service.guard import Guard, refusal
from kalmanrt_service.metrics import metrics_of
from kalmanrt_service.page import page_routes
from kalmanrt_service.registry import Registry
from kalmanrt_service.routes import routes, status_of
from kalmanrt_service.settings import Settings
from kalmanrt_service.sockets import Sockets
from kalmanrt_service.stores import open_store
from kalmanrt_service.stores.store import Store

log = logging.getLogger("kalmanrt")
_LAST_TRIES = 3


def create_app(
    models: Sequence[Model], settings: Settings | None = None, truth: Mapping[str, Floats] | None = None
) -> FastAPI:
    """`truth` is shown to watchers: for some track names, the true states at each `seq`."""
    settings, names = settings or Settings(), [model.name for model in models]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise KalmanrtError(f"Two models are named {quoted(repeated[0])}. Each is named by its file: rename one.")
    store = open_store(settings.store, settings.expire_seconds) if settings.store else None
    dispatchers = {model.name: Dispatcher(model, store, settings, truth) for model in models}
    registries = [dispatcher.registry for dispatcher in dispatchers.values()]
    app = FastAPI(title="kalmanrt", version=version("kalmanrt"), lifespan=lambda _: _running(registries, store))
    app.state.settings = settings
    app.add_middleware(Sockets, dispatchers, settings)
    app.add_middleware(Guard, settings)  # the last one added comes first
    app.include_router(routes(dispatchers, settings))
    app.include_router(page_routes(bool(settings.token)))
    collected = metrics_of(dispatchers)

    @app.exception_handler(ReadingError)
    async def refuse(_: Request, error: ReadingError) -> Response:
        return refusal(status_of(error), error.code, error.message)

    @app.get("/healthz")
    async def health() -> dict[str, str]:
        """It stays healthy while the store is down, as its tracks go on."""
        return {"status": "ok"}

    @app.get("/metrics", response_class=Response)
    async def metrics() -> Response:
        return Response(generate_latest(collected), media_type=CONTENT_TYPE_LATEST)

    return app


@asynccontextmanager
async def _running(registries: list[Registry], store: Store | None) -> AsyncIterator[None]:
    def on_taken(key: str, claim: str) -> None:
        for registry in registries:
            registry.on_taken(key, claim)

    work = [job for registry in registries for job in (registry.keep_saving(), registry.keep_sweeping())]
    tasks = [asyncio.create_task(job) for job in (*work, *([store.watch(on_taken)] if store else []))]
    log.info("Named tracks are kept %s.", "in the store" if store else "in memory alone, and end with this process")
    yield
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)
    if store:
        for _ in range(_LAST_TRIES):
            await asyncio.gather(*(registry.save() for registry in registries))
        if unsaved := sum(len(registry.unsaved) for registry in registries):
            log.error("Stopping with %d tracks ahead of the store. Their clients must resend.", unsaved)
        else:
            log.info("Stopping. Every track is saved.")
        await store.close()
