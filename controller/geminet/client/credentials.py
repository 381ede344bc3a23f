"""The token and the TLS files that a client presents, over either transport."""

from dataclasses import dataclass
from os import PathLike

from geminet.client.errors import InvalidInput

File = str | PathLike[str]


@dataclass(frozen=True, kw_only=True)
class Tls:
    """The PEM files for TLS. `certificate` and `key` are for mutual TLS.

    Without `ca`, the transport's default roots are trusted.
    """

    ca: File | None = None
    certificate: File | None = None
    key: File | None = None


def bearer(token: str) -> str:
    """The value of the authorization header for a token, which is checked first."""
    token = token.strip()  # One that was read from a file ends in a newline.
    if not (token and token.isascii() and token.isprintable()):
        raise InvalidInput("token: must be one line of printable ASCII")
    return f"Bearer {token}"
