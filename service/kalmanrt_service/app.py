"""The routes."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from fastapi import FastAPI, WebSocket, WebSocketDisconnect
from fastapi.responses import JSONResponse

from kalmanrt import KalmanrtError, Model
from kalmanrt.errors import quoted, suggestion
from kalmanrt_service.conversation import Conversation


def create_app(models: Sequence[Model]) -> FastAPI:
    by_name: dict[str, Model] = {}
    for model in models:
        if by_name.setdefault(model.name, model) is not model:
            raise KalmanrtError(f"Two models are named {quoted(model.name)}. Each is named by its file: rename one.")
    app = FastAPI(title="kalmanrt")

    def unknown_model(name: str) -> JSONResponse:
        message = f"Unknown model {quoted(name)}. {suggestion(name, by_name)}"
        return JSONResponse({"error": {"code": "unknown_model", "message": message}}, 404)

    @app.get("/healthz")
    async def health() -> dict[str, str]:
        return {"status": "ok"}

    @app.get("/v1/models")
    async def list_models() -> list[dict[str, Any]]:
        return [_described(model) for model in by_name.values()]

    @app.get("/v1/models/{model}")
    async def show_model(model: str) -> JSONResponse:
        return JSONResponse(_described(by_name[model])) if model in by_name else unknown_model(model)

    @app.websocket("/v1/models/{model}/stream")
    async def stream(socket: WebSocket, model: str) -> None:
        if model not in by_name:
            return await socket.send_denial_response(unknown_model(model))
        await socket.accept()
        conversation = Conversation(by_name[model])
        with suppress(WebSocketDisconnect):
            while (message := await socket.receive())["type"] == "websocket.receive":
                await socket.send_text(conversation.answer(message.get("text")))

    return app


def _described(model: Model) -> dict[str, Any]:
    return {**model.description.to_dict(), "name": model.name, "identity": model.identity}
