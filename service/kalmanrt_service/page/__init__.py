"""The live page: its files, and the routes that serve them."""

from pathlib import Path

from fastapi import APIRouter, HTTPException, Request, Response

from kalmanrt.model import Model
from kalmanrt_report import plots
from kalmanrt_service.page.reference import reference_html

_FOLDER = Path(__file__).parent
# A wheel has its own copy of the JavaScript client. A checkout has it where it is written.
_FOLDERS = (_FOLDER, plots.FOLDER, *(root / "clients" / "js" for root in _FOLDER.parents[2:3]))
_TYPES = {".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml", ".LICENSE": "text/plain"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}


def page_routes(needs_token: bool, example: Model | None) -> APIRouter:
    """The files are open to all. What they show comes from `/v1`, with the token."""
    router = APIRouter(include_in_schema=False)
    files = {path.name: path for folder in _FOLDERS[::-1] for path in folder.glob("*") if path.suffix in _TYPES}
    index = (_FOLDER / "index.html").read_text(encoding="utf-8")
    if needs_token:
        index = index.replace("<body>", "<body data-needs-token>")

    @router.api_route("/", methods=["GET", "HEAD"])
    async def show_page() -> Response:
        return Response(index, headers=_HEADERS, media_type="text/html")

    @router.get("/docs")
    @router.get("/redoc")
    async def show_reference(request: Request) -> Response:
        return Response(
            reference_html(request.app.openapi(), example, str(request.base_url)),
            headers=_HEADERS,
            media_type="text/html",
        )

    @router.get("/page/{name}")
    def show_file(name: str) -> Response:
        if name not in files:
            raise HTTPException(404)
        return Response(files[name].read_bytes(), headers=_HEADERS, media_type=_TYPES[files[name].suffix])

    return router
