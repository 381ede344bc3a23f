"""Where the daemons are, and how to open a gRPC channel to each."""

import re
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import grpc

from geminet.client.credentials import File, Tls, bearer
from geminet.client.errors import ClientError, InvalidInput
from geminet.errors import quoted

Channel = Any  # grpc.Channel or grpc.aio.Channel, which have no type information

DEFAULT_ADDRESS = "127.0.0.1:50051"
DEFAULT_TIMEOUT_SECONDS = 30.0

_LONGEST_TIMEOUT_SECONDS = 86_400
_ADDRESS = re.compile(r"(?:\[[0-9a-f:.]+\]|[\w.-]+):([0-9]{1,5})", re.ASCII | re.IGNORECASE)
_OPTIONS = {
    "grpc.max_receive_message_length": -1,
    "grpc.enable_http_proxy": 0,
    # Left alone, gRPC waits up to two minutes before it tries a daemon that has come back.
    "grpc.initial_reconnect_backoff_ms": 100,
    "grpc.max_reconnect_backoff_ms": 1_000,
    "grpc.min_reconnect_backoff_ms": 5_000,  # Despite its name, the time allowed for connecting.
    # A quiet plan stream looks just like a daemon whose machine has vanished.
    "grpc.keepalive_time_ms": 10_000,
    "grpc.keepalive_timeout_ms": 10_000,
    "grpc.http2.ping_timeout_ms": 10_000,
    "grpc.http2.max_pings_without_data": 0,
}


class Connection:
    """A channel to each address, opened on first use by `channels`: `grpc` or `grpc.aio`."""

    def __init__(
        self,
        channels: Any,
        addresses: str | Sequence[str],
        token: str | None,
        tls: Tls | None,
        timeout: float,
    ) -> None:
        if not 0 < timeout <= _LONGEST_TIMEOUT_SECONDS:
            raise InvalidInput(f"timeout: must be above 0 and at most a day, not {quoted(timeout)}")
        self.timeout = timeout
        self.addresses = _checked([addresses] if isinstance(addresses, str) else list(addresses))
        self.preferred = self.addresses[0]  # where the next call starts
        self.metadata = () if token is None else (("authorization", bearer(token)),)
        self.closed = threading.Event()
        self._channels = channels
        self._credentials = None if tls is None else _credentials(tls)
        self._open: dict[str, Channel] = {}
        self._lock = threading.Lock()

    def channel(self, address: str) -> Channel:
        with self._lock:
            self.require_open()
            if address not in self._open:
                self._open[address] = self._connect(f"dns:///{address}")
            return self._open[address]

    def require_open(self) -> None:
        if self.closed.is_set():
            raise ClientError("the client is closed")

    def release(self) -> list[Channel]:
        """Opens no more channels, and hands over those that need closing."""
        with self._lock:
            self.closed.set()
            opened, self._open = self._open, {}
        return list(opened.values())

    def _connect(self, target: str) -> Channel:
        options = list(_OPTIONS.items())
        if self._credentials is None:
            return self._channels.insecure_channel(target, options)
        return self._channels.secure_channel(target, self._credentials, options)


def _checked(addresses: list[str]) -> list[str]:
    if not addresses:
        raise InvalidInput("addresses: give at least one")
    for address in addresses:
        match = _ADDRESS.fullmatch(address) if isinstance(address, str) else None
        if not match or not 0 < int(match[1]) < 2**16:
            like = f"{DEFAULT_ADDRESS} or [::1]:50051"
            raise InvalidInput(f"addresses: each must be like {like}, not {quoted(address)}")
    return list(dict.fromkeys(address.lower() for address in addresses))


def _credentials(tls: Tls) -> object:
    if (tls.certificate is None) != (tls.key is None):
        raise InvalidInput("tls: give both certificate and key, or neither")
    return grpc.ssl_channel_credentials(
        root_certificates=_pem(tls.ca, "ca", "CERTIFICATE"),
        private_key=_pem(tls.key, "key", "PRIVATE KEY"),
        certificate_chain=_pem(tls.certificate, "certificate", "CERTIFICATE"),
    )


def _pem(file: File | None, field: str, kind: str) -> bytes | None:
    """Read and check a PEM file, since gRPC would report a wrong one as a failure to connect."""
    if file is None:
        return None
    try:
        content = Path(file).read_bytes()
    except OSError as error:
        why = error.strerror
        raise InvalidInput(f"tls.{field}: cannot read {quoted(str(file))}: {why}") from None
    if f"{kind}-----".encode() not in content or b" ENCRYPTED PRIVATE " in content:
        wanted = f"unencrypted PEM {kind.lower()}"
        raise InvalidInput(f"tls.{field}: {quoted(str(file))} holds no {wanted}")
    return content
