"""The REST server, on the daemon's event loop. It also serves the web page's files."""

import asyncio
import socket
import ssl
from collections.abc import Collection
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from importlib import resources
from importlib.metadata import version

import uvicorn
from fastapi import APIRouter, FastAPI, Response
from uvicorn.protocols.http.h11_impl import H11Protocol

from geminet.api.admission import Admission
from geminet.api.rest import operator_routes, routes
from geminet.api.rest.callers import Callers
from geminet.api.rest.openapi import complete_document
from geminet.api.rest.problems import answer_errors_with_problems
from geminet.daemon.refusals import Reason, Refusal
from geminet.errors import quoted

_page = APIRouter(include_in_schema=False)
ROUTERS = [routes.router, operator_routes.router, _page]

_PAGE_TYPES = {
    "html": "text/html",
    "css": "text/css",
    "js": "text/javascript",
    "svg": "image/svg+xml",
}
_PAGE_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}


@cache
def _page_files() -> dict[str, bytes]:
    found = resources.files("geminet.api.web").iterdir()
    return {
        file.name: file.read_bytes() for file in found if file.name.split(".")[-1] in _PAGE_TYPES
    }


@_page.get("/")
async def get_page() -> Response:
    return await get_page_file("index.html")


@_page.get("/page/{name}")
async def get_page_file(name: str) -> Response:
    if name not in _page_files():
        raise Refusal(Reason.NOT_FOUND, f"the page has no file {quoted(name)}")
    return Response(
        _page_files()[name], headers=_PAGE_HEADERS, media_type=_PAGE_TYPES[name.split(".")[-1]]
    )


def make_app(admission: Admission, hosts: Collection[str] | None) -> FastAPI:
    """Build the application. With `hosts`, it answers only to those and to loopback's names."""
    service = admission.service
    app = FastAPI(
        title="Geminet",
        summary="Topology, link changes and traffic in; split ratios out. Rates are in bit/s.",
        version=version("geminet"),
        # Both pages load their scripts from another site.
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        generate_unique_id_function=lambda route: route.name,
    )
    app.state.service, app.state.admission = service, admission
    for router in ROUTERS:
        app.include_router(router)
    app.add_middleware(Callers, admission=admission, hosts=hosts)
    answer_errors_with_problems(app, service.metrics)
    complete_document(app)
    return app


def _impatient_protocol(stall_seconds: float) -> type[H11Protocol]:
    class Impatient(H11Protocol):
        """Drops a client whose request has not begun in time. Uvicorn's timer ends at one byte."""

        _stall_timer: asyncio.TimerHandle

        def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
            super().connection_made(transport)
            self._stall_timer = self.loop.call_later(stall_seconds, self._drop_unless_served)

        def on_response_complete(self) -> None:
            self._stall_timer.cancel()
            self._stall_timer = self.loop.call_later(stall_seconds, self._drop_unless_served)
            super().on_response_complete()

        def connection_lost(self, exc: Exception | None) -> None:
            self._stall_timer.cancel()
            super().connection_lost(exc)

        def _drop_unless_served(self) -> None:
            if not self.cycle or self.cycle.response_complete:
                self.transport.close()

    return Impatient


class RestServer(uvicorn.Server):
    """Uvicorn on a socket that the daemon has bound, started and stopped by the daemon."""

    def __init__(
        self, app: FastAPI, listener: socket.socket, tls: ssl.SSLContext | None, grace_seconds: int
    ) -> None:
        config = uvicorn.Config(
            app,
            http=_impatient_protocol(app.state.admission.stall_seconds),
            lifespan="off",
            ws="none",
            log_config=None,
            access_log=False,
            server_header=False,
            proxy_headers=False,
            timeout_graceful_shutdown=grace_seconds,
        )
        config.load()
        config.ssl = tls
        super().__init__(config)
        self._listener = listener

    def capture_signals(self) -> AbstractContextManager[None]:  # type: ignore[override]
        """Leave signals alone: the daemon has one handler for all of its servers."""
        return nullcontext()

    async def serve_until_stopped(self) -> None:
        await self.serve([self._listener])

    def stop(self) -> None:
        self.should_exit = True
