"""The token and the TLS files that a client presents, over either transport."""

from dataclasses import dataclass
from os import PathLike

from geminet.client.errors import InvalidInput

File = str | PathLike[str]


@dataclass(frozen=True, kw_only=True)
class Tls:
    """PEM files. Without `ca`, gRPC's default roots are trusted. The others are for mutual TLS."""

    ca: File | None = None
    certificate: File | None = None
    key: File | None = None


def bearer(token: str) -> str:
    token = token.strip()  # One that was read from a file ends in a newline.
    if not (token and token.isascii() and token.isprintable()):
        raise InvalidInput("token: must be one line of printable ASCII")
    return f"Bearer {token}"
