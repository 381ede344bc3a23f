"""A client of the daemon's gRPC API. Start with `Client` or `AsyncClient`."""

from geminet.client.asynchronous import AsyncClient
from geminet.client.calls import Written
from geminet.client.connection import Tls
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
from geminet.client.rpc import Client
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
