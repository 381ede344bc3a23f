"""Addresses to listen on, and those of peers."""

import ipaddress
import re
import socket
from dataclasses import dataclass

from geminet.errors import InputError, quoted

_BACKLOG = 1024


def parse_host(text: str) -> str:
    """Parse a name or an address that has no port, into lower case."""
    try:
        return str(ipaddress.ip_address(text.strip("[]")))
    except ValueError:
        if re.fullmatch(r"[\w.-]{1,253}", text, re.ASCII):
            return text.lower()
    raise InputError(f"must be a host's name or address, with no port, not {quoted(text)}")


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


@dataclass(frozen=True)
class Address:
    """A host and a port."""

    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> "Address":
        """Parse HOST:PORT or [IPV6]:PORT. With no host it is loopback, never every interface."""
        host, _, port = text.rpartition(":")
        bracketed = host.startswith("[") and host.endswith("]")
        valid_port = port.isascii() and port.isdecimal() and len(port) <= 5 and int(port) <= 65535
        if not valid_port or (":" in host and not bracketed):
            raise InputError(f"must be like 127.0.0.1:8080 or [::1]:8080, not {quoted(text)}")
        return cls((host[1:-1] if bracketed else host) or "127.0.0.1", int(port))

    @classmethod
    def of(cls, bound: socket.socket) -> "Address":
        return cls(*bound.getsockname()[:2])

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_loopback(self) -> bool:
        return is_loopback(self.host)

    @property
    def is_wildcard(self) -> bool:
        return self.host in ("0.0.0.0", "::")

    def resolved(self, setting: str) -> "Address":
        """Give this address with a numeric host."""
        try:
            found = socket.getaddrinfo(self.host, self.port, type=socket.SOCK_STREAM)
        except (OSError, UnicodeError) as error:
            raise self.unusable(setting, error) from None
        *_, place = min(found, key=lambda entry: entry[0])  # IPv4 first
        return Address(str(place[0]), self.port)

    def listen(self, setting: str) -> socket.socket:
        """Open a listening socket. The host must be numeric."""
        family = socket.AF_INET6 if ":" in self.host else socket.AF_INET
        try:
            # asyncio turns Nagle's algorithm off only where the protocol is spelled out.
            listener = socket.socket(family, socket.SOCK_STREAM, socket.IPPROTO_TCP)
        except OSError as error:
            raise self.unusable(setting, error) from None
        try:
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            listener.bind((self.host, self.port))
            listener.listen(_BACKLOG)
        except OSError as error:
            listener.close()
            raise self.unusable(setting, error) from None
        return listener

    def probed(self, setting: str) -> "Address":
        """Check that nothing listens on this address, and return it."""
        with self.listen(setting):
            return self

    def unusable(self, setting: str, error: Exception) -> InputError:
        why = getattr(error, "strerror", None) or error
        return InputError(f"cannot listen on {quoted(str(self))}: {why}", setting)


@dataclass(frozen=True)
class BgpPeer:
    """A router or a reflector to hold a session with."""

    host: str
    port: int = 179  # 0 if it is never dialled
    asn: int | None = None  # None for whichever it names

    @classmethod
    def parse(cls, text: str) -> "BgpPeer":
        """Parse ADDRESS, with :PORT and @AS if need be. Before a port, IPv6 has brackets."""
        place, marked, asn = text.partition("@")
        try:
            has_port = place.count(":") == 1 or "]:" in place
            address = Address.parse(place) if has_port else Address(place.strip("[]"), cls.port)
            host = ipaddress.ip_address(address.host)
            if host.is_unspecified or (marked and not 0 < int(asn) < 2**32):
                raise ValueError
        except ValueError:
            examples = "10.0.0.1, 10.0.0.1:1790 or 10.0.0.1@65001"
            raise InputError(
                f"must be an IP address, as in {examples}, not {quoted(text)}"
            ) from None
        return cls(str(host), address.port, int(asn) if marked else None)


DEFAULT_REST = Address("127.0.0.1", 8080)
