"""The few calls that we make of etcd, through its JSON gateway."""

import base64
import http.client
import json
import ssl
from collections.abc import Sequence
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from geminet.errors import InputError
from geminet.storage.record_store import StorageError

Message = dict[str, Any]

_RESOURCE_EXHAUSTED = 8


class EtcdFull(StorageError):
    """etcd is over its quota. The request may have been applied all the same."""


class Endpoint(NamedTuple):
    """The address of one member of etcd."""

    secure: bool
    host: str
    port: int

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'https' if self.secure else 'http'}://{host}:{self.port}"


def parse_endpoints(text: str) -> tuple[Endpoint, ...]:
    """Parse URLs between commas. An error never repeats the text, which may hold a password."""
    endpoints = []
    for given in map(str.strip, text.split(",")):
        try:
            url = urlsplit(given if "://" in given else f"http://{given}")
            extra = url.username or url.password or url.path.strip("/") or url.query
            if url.scheme not in ("http", "https") or not url.hostname or extra:
                raise ValueError
            endpoints.append(Endpoint(url.scheme == "https", url.hostname, url.port or 2379))
        except ValueError:
            reason = "must be like https://etcd-0:2379,https://etcd-1:2379, with no user or path"
            raise InputError(reason) from None
    return tuple(endpoints)


class Entry(NamedTuple):
    """A key of etcd and its value."""

    key: str
    value: bytes
    modified: int  # etcd's revision


class Etcd:
    """A client of etcd, for one thread at a time. After a failure it turns to the next member."""

    def __init__(
        self, endpoints: Sequence[Endpoint], tls: ssl.SSLContext | None, timeout_seconds: float
    ) -> None:
        self._endpoints, self._tls, self._timeout = list(endpoints), tls, timeout_seconds
        self._connection: http.client.HTTPConnection | None = None

    def call(self, method: str, request: Message) -> Message:
        body, endpoint = json.dumps(request), self._endpoints[0]
        try:
            connection = self._connection = self._connection or self._connect(endpoint)
            connection.request("POST", f"/v3/{method}", body, {"Content-Type": "application/json"})
            response = connection.getresponse()
            reply = json.loads(response.read())
            if not isinstance(reply, dict):
                raise ValueError("its answer is not etcd's")
            if response.status == http.HTTPStatus.OK and "error" not in reply:
                return reply
            why = reply.get("message") or reply.get("error") or response.reason
            if reply.get("code") == _RESOURCE_EXHAUSTED and "space" in str(why):
                raise EtcdFull(f"{endpoint}: {why}")
        except (OSError, ValueError, http.client.HTTPException) as error:
            why = getattr(error, "strerror", None) or error
        self.close()
        self._endpoints.append(self._endpoints.pop(0))
        raise StorageError(f"{endpoint}: {why}")

    def get(self, key: str) -> Entry | None:
        return next(iter(self.range(one_key(key))[0]), None)

    def range(self, request: Message) -> tuple[list[Entry], int]:
        """The entries that match a request, and the revision that etcd is at."""
        reply = self.call("kv/range", request)
        entries = [
            Entry(
                base64.b64decode(each["key"]).decode(errors="replace"),
                base64.b64decode(each.get("value", "")),
                int(each["mod_revision"]),
            )
            for each in reply.get("kvs", ())
        ]
        return entries, int(reply["header"]["revision"])

    def commit(self, conditions: list[Message], operations: list[Message]) -> int | None:
        """Run a transaction. Returns its revision, or None if a condition did not hold."""
        reply = self.call("kv/txn", {"compare": conditions, "success": operations})
        return int(reply["header"]["revision"]) if reply.get("succeeded") else None

    def close(self) -> None:
        if self._connection is not None:
            self._connection.close()
            self._connection = None

    def _connect(self, endpoint: Endpoint) -> http.client.HTTPConnection:
        host, port, timeout = endpoint.host, endpoint.port, self._timeout
        if endpoint.secure:
            return http.client.HTTPSConnection(host, port, timeout=timeout, context=self._tls)
        return http.client.HTTPConnection(host, port, timeout=timeout)


def one_key(key: str) -> Message:
    return {"key": _encoded(key)}


def keys_between(first: str, end: str) -> Message:
    return {"key": _encoded(first), "range_end": _encoded(end)}


def keys_under(prefix: str) -> Message:
    return keys_between(prefix, prefix[:-1] + chr(ord(prefix[-1]) + 1))


def modified_at(key: str, revision: int) -> Message:
    """The condition that a key last changed at `revision`, which is 0 if it does not exist."""
    return {"key": _encoded(key), "target": "MOD", "result": "EQUAL", "mod_revision": revision}


def put(key: str, value: bytes, lease: str = "0") -> Message:
    return {"request_put": {"key": _encoded(key), "value": _encoded(value), "lease": lease}}


def delete(keys: Message) -> Message:
    return {"request_delete_range": keys}


def _encoded(data: str | bytes) -> str:
    return base64.b64encode(data.encode() if isinstance(data, str) else data).decode()
