"""The few calls that we make of etcd, through its JSON gateway."""

import base64
import http.client
import json
import ssl
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from geminet.errors import InputError
from geminet.storage.record_store import StorageError

Message = dict[str, Any]

_RESOURCE_EXHAUSTED = 8
# A member that takes longer to answer is slow, and the next is asked too.
_USUAL_SECONDS, _USUAL_BYTES_PER_SECOND = 0.1, 5e6
_NO_GATEWAY = "it has no JSON gateway; start etcd with --enable-grpc-gateway=true"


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


class Members:
    """The members of one etcd. The clients that share it all ask first the one that last won."""

    def __init__(self, endpoints: Sequence[Endpoint]) -> None:
        self._endpoints, self.quickest = list(endpoints), endpoints[0]

    def in_turn(self) -> list[Endpoint]:
        first = self._endpoints.index(self.quickest)
        return self._endpoints[first:] + self._endpoints[:first]


class _Answer(NamedTuple):
    endpoint: Endpoint
    reply: Message | StorageError


class Etcd:
    """A client of etcd, for one thread at a time.

    It asks one member after another until any answers, and need not wait for those that it asked
    before. So a request may be applied more than once, and a transaction that has won may be
    reported as having lost to itself.
    """

    def __init__(
        self,
        members: Members | Sequence[Endpoint],
        tls: ssl.SSLContext | None,
        timeout_seconds: float,
    ) -> None:
        self._members = members if isinstance(members, Members) else Members(members)
        self._tls, self._timeout = tls, timeout_seconds
        self._idle: dict[Endpoint, http.client.HTTPConnection] = {}

    def call(self, method: str, request: Message) -> Message:
        body, endpoints = json.dumps(request), self._members.in_turn()
        if len(endpoints) == 1:
            return self._ask(endpoints[0], method, body)
        answers: SimpleQueue[_Answer] = SimpleQueue()
        failures: dict[Endpoint, StorageError] = {}

        def ask(endpoint: Endpoint) -> None:
            try:
                answers.put(_Answer(endpoint, self._ask(endpoint, method, body)))
            except StorageError as error:
                answers.put(_Answer(endpoint, error))

        patience = _USUAL_SECONDS + len(body) / _USUAL_BYTES_PER_SECOND
        deadline, silent = time.monotonic() + self._timeout, endpoints[0]
        # Members are asked again: what one passed to a leader that has gone gets no answer.
        while endpoints and time.monotonic() < deadline:
            endpoints.append(asked := endpoints.pop(0))
            threading.Thread(target=ask, args=[asked], name="geminet-etcd", daemon=True).start()
            with suppress(Empty):
                endpoint, reply = answers.get(timeout=patience)
                if isinstance(reply, EtcdFull):
                    raise reply
                if not isinstance(reply, StorageError):
                    self._members.quickest = endpoint
                    return reply
                failures[endpoint] = reply
                endpoints = [one for one in endpoints if one not in failures]
        raise next(iter(failures.values()), StorageError(f"{silent}: no member answered in time"))

    def _ask(self, endpoint: Endpoint, method: str, body: str) -> Message:
        connection = self._idle.pop(endpoint, None) or self._connect(endpoint)
        try:
            connection.request("POST", f"/v3/{method}", body, {"Content-Type": "application/json"})
            response = connection.getresponse()
            reply = _parsed(response.status, response.read())
        except (OSError, ValueError, http.client.HTTPException) as error:
            connection.close()
            raise StorageError(f"{endpoint}: {getattr(error, 'strerror', None) or error}") from None
        if self._idle.setdefault(endpoint, connection) is not connection:
            connection.close()
        if response.status == http.HTTPStatus.OK and "error" not in reply:
            return reply
        why = reply.get("message") or reply.get("error") or response.reason
        is_full = reply.get("code") == _RESOURCE_EXHAUSTED and "space" in str(why)
        raise (EtcdFull if is_full else StorageError)(f"{endpoint}: {why}")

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
        while self._idle:
            self._idle.popitem()[1].close()

    def _connect(self, endpoint: Endpoint) -> http.client.HTTPConnection:
        host, port, timeout = endpoint.host, endpoint.port, self._timeout
        if endpoint.secure:
            return http.client.HTTPSConnection(host, port, timeout=timeout, context=self._tls)
        return http.client.HTTPConnection(host, port, timeout=timeout)


def _parsed(status: int, data: bytes) -> Message:
    with suppress(ValueError):
        if isinstance(reply := json.loads(data), dict):
            return reply
    raise ValueError(
        _NO_GATEWAY if status == http.HTTPStatus.NOT_FOUND else "its answer is not etcd's"
    )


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
