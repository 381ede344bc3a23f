"""The REST server, on the daemon's event loop."""

import socket
import ssl
from collections.abc import Collection
from contextlib import AbstractContextManager, nullcontext
from importlib.metadata import version

import uvicorn
from fastapi import FastAPI

from geminet.api.admission import Admission
from geminet.api.rest import model_routes, operator_routes, page_routes, path_routes, routes
from geminet.api.rest.callers import Callers
from geminet.api.rest.openapi import complete_document
from geminet.api.rest.problems import answer_errors_with_problems

ROUTERS = [
    each.router for each in (routes, path_routes, operator_routes, model_routes, page_routes)
]


def make_app(admission: Admission, hosts: Collection[str] | None) -> FastAPI:
    """With `hosts`, it answers only to those and to loopback's names."""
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


class RestServer(uvicorn.Server):
    def __init__(
        self, app: FastAPI, listener: socket.socket, tls: ssl.SSLContext | None, grace_seconds: int
    ) -> None:
        config = uvicorn.Config(
            app,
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
        """The daemon has one handler for all of its servers."""
        return nullcontext()

    async def serve_until_stopped(self) -> None:
        await self.serve([self._listener])

    def stop(self) -> None:
        self.should_exit = True
