"""All code that reaches a daemon. Start with `Client` or `AsyncClient`, which speak gRPC.

The commands use the REST transport in `rest`, since a daemon may have gRPC turned off.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from geminet.client.calls import Written
    from geminet.client.credentials import Tls
    from geminet.client.errors import (
        Busy,
        ClientError,
        Conflict,
        Denied,
        InvalidInput,
        NotFound,
        Refused,
        Unavailable,
    )
    from geminet.client.mirror import PlanUpdate, WeightedPath
    from geminet.client.rpc import AsyncClient, Client
    from geminet.v1.traffic_engineering_pb2 import LinkChange

__all__ = [
    "AsyncClient",
    "Busy",
    "Client",
    "ClientError",
    "Conflict",
    "Denied",
    "InvalidInput",
    "LinkChange",
    "NotFound",
    "PlanUpdate",
    "Refused",
    "Tls",
    "Unavailable",
    "WeightedPath",
    "Written",
]

# Each name is imported on first use, so that the REST transport loads neither grpc nor protobuf.
_MODULES = dict.fromkeys(__all__, "client.errors") | {
    "AsyncClient": "client.rpc",
    "Client": "client.rpc",
    "LinkChange": "v1.traffic_engineering_pb2",
    "PlanUpdate": "client.mirror",
    "Tls": "client.credentials",
    "WeightedPath": "client.mirror",
    "Written": "client.calls",
}

if not TYPE_CHECKING:  # A type checker would otherwise accept any misspelt name.

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module 'geminet.client' has no attribute {name!r}")
        return getattr(importlib.import_module(f"geminet.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
