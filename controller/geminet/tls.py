"""TLS contexts from PEM files, with errors that name the file."""

import ssl
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from geminet.errors import InputError


@dataclass(frozen=True)
class TlsFiles:
    """One end's PEM files. `ca` verifies the other end: a server then demands a certificate."""

    cert: Path | None = None
    key: Path | None = None  # if it is not in `cert`
    ca: Path | None = None

    def server_context(self, setting: str) -> ssl.SSLContext | None:
        if self.cert is None:
            if self.key or self.ca:
                raise InputError("is needed too, to serve TLS", setting)
            return None
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        if self.ca is not None:
            context.verify_mode = ssl.CERT_REQUIRED
        return self._loaded(context)

    def client_context(self) -> ssl.SSLContext:
        """A context for a client. Without a `ca`, it trusts what the system does."""
        if self.key is not None and self.cert is None:
            raise InputError("is a key without its certificate", str(self.key))
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        if self.ca is None:
            context.load_default_certs()
        return self._loaded(context)

    def _loaded(self, context: ssl.SSLContext) -> ssl.SSLContext:
        context.minimum_version = ssl.TLSVersion.TLSv1_2
        if self.ca is not None:
            with _naming([self.ca], "holds no certificate in PEM form"):
                context.load_verify_locations(self.ca)
        if self.cert is not None:
            files = [self.cert, self.key] if self.key else [self.cert]
            with _naming(files, "must hold a certificate and its own key, as unencrypted PEM"):
                # Without a password, OpenSSL would ask for one at the terminal.
                context.load_cert_chain(self.cert, self.key, password="")
        return context


@contextmanager
def _naming(files: list[Path], fault: str) -> Iterator[None]:
    """Check that the files can be read, and turn an SSL error into `fault`, with their names."""
    for file in files:
        try:
            file.open("rb").close()
        except OSError as error:
            raise InputError(str(error.strerror), str(file)) from None
    try:
        yield
    except ssl.SSLError:
        raise InputError(fault, " and ".join(map(str, files))) from None
