"""What many routes take."""

from contextlib import AsyncExitStack
from typing import Annotated

from fastapi import Depends, Query, Request

from geminet.daemon.operations.service import Service

HELD = "geminet.held"


async def _service(request: Request) -> Service:
    service: Service = request.app.state.service
    return service


def held(request: Request) -> AsyncExitStack:
    """What is entered here is held until the response has been sent."""
    stack: AsyncExitStack = request.scope[HELD]
    return stack


Daemon = Annotated[Service, Depends(_service)]
Wait = Annotated[
    bool, Query(description="Answer once a plan includes the change and avoids every dead link.")
]
