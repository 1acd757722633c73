"""Running the app on uvicorn."""

import gc
import ipaddress
import logging
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from urllib.parse import quote

import uvicorn
from fastapi import FastAPI

from kalmanrt.errors import KalmanrtError
from kalmanrt_service.http_limits import LimitedHttp, room_for_connections
from kalmanrt_service.settings import Settings
from kalmanrt_service.transport import LazilyPausingProtocol


class Server:
    """Listens from the moment it is made. Port 0 takes any free one."""

    def __init__(self, app: FastAPI, host: str = "127.0.0.1", port: int = 8000, allow_no_token: bool = False) -> None:
        settings: Settings = getattr(app.state, "settings", Settings())
        try:
            family, *_, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
            if not (ipaddress.ip_address(address[0]).is_loopback or settings.token or allow_no_token):
                raise KalmanrtError(
                    f"Anyone who can reach {host} could read and change every track. "
                    "Set KALMANRT_TOKEN, or give --allow-no-token."
                )
            self._socket = socket.create_server(address, family=family, backlog=2048)
        except (OSError, UnicodeError) as error:
            cause = (getattr(error, "strerror", None) or str(error)).split(" (")[0]
            raise KalmanrtError(f"Cannot listen on {host}, port {port}: {cause}. See --host and --port.") from None
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.address = f"{f'[{host}]' if ':' in host else host}:{self._socket.getsockname()[1]}"
        self.page_url = f"http://{self.address}/"
        http = LimitedHttp.with_limits(settings.request_seconds, room_for_connections(settings.max_connections))
        app.state.room_for_sockets = http.sockets()
        if http.sockets() < settings.max_connections:
            message = "The limit on open files leaves room for %d sockets, not --max-connections. Raise `ulimit -n`."
            logging.getLogger("kalmanrt").warning(message, http.sockets())
        self._uvicorn = uvicorn.Server(
            uvicorn.Config(
                app,
                log_level="warning",  # at lower levels uvicorn logs headers, and so the token
                http=http,
                ws=LazilyPausingProtocol,
                ws_per_message_deflate=False,
                # A message somewhat over the limit gets a reply. One far over it is not worth reading.
                ws_max_size=4 * settings.max_message_bytes,
                timeout_graceful_shutdown=3,
            )
        )

    def stream_url(self, model: str) -> str:
        return f"ws://{self.address}/v1/models/{quote(model, safe='')}/stream"

    def run(self) -> None:
        """Serve until SIGINT or SIGTERM."""
        # Each reading makes a few short-lived objects. By default the collector would keep stopping to look
        # through all the libraries' objects and every track, for a third of the time and in long pauses.
        gc.freeze()
        gc.set_threshold(20_000, 20, 20)
        self._uvicorn.run([self._socket])

    @contextmanager
    def in_background(self) -> Iterator["Server"]:
        thread = threading.Thread(target=self._uvicorn.run, args=([self._socket],), daemon=True)
        thread.start()
        try:
            while not self._uvicorn.started:
                if not thread.is_alive():
                    raise KalmanrtError("The server stopped as it started.")
                time.sleep(0.01)
            yield self
        finally:
            self._uvicorn.should_exit = True
            thread.join()
