"""TLS contexts from PEM files, with errors that name the file."""

import hashlib
import re
import ssl
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from geminet.errors import InputError

_CERTIFICATE = re.compile(r"-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----")
_HANDSHAKE_ROUNDS = 4


class ServerIdentity(NamedTuple):
    """What another daemon must know of a TLS server to reach it. None of it is secret."""

    certificate: str  # PEM
    name: str  # one that the certificate is good for
    client_authorities: tuple[str, ...]  # digests; none if it demands no certificate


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

    def pinned_context(self, certificate: str) -> ssl.SSLContext:
        """A context for a client that trusts only the holder of this certificate, by any name."""
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname = False
        context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
        context.load_verify_locations(cadata=certificate)
        return TlsFiles(self.cert, self.key)._loaded(context)

    def certificate(self) -> str:
        """This end's own certificate, without the chain or the key that its file may hold."""
        assert self.cert is not None
        return _certificates(self.cert)[0]

    def identity(self) -> ServerIdentity | None:
        """Describe the server that has these files, or return None if it has no TLS."""
        if self.cert is None:
            return None
        fields = TlsFiles(self.cert, self.key)._handshake(TlsFiles()) or {}
        alternatives = fields.get("subjectAltName", ())
        names = [name for kind, name in alternatives if kind in ("DNS", "IP Address")]
        subject = (pair for part in fields.get("subject", ()) for pair in part)
        names += [name for kind, name in subject if kind == "commonName"]
        authorities = map(ssl.PEM_cert_to_DER_cert, _certificates(self.ca) if self.ca else ())
        return ServerIdentity(
            self.certificate(),
            next(iter(names), "unnamed").replace("*", "any"),
            tuple(hashlib.sha256(one).hexdigest() for one in authorities),
        )

    def as_client(self, cert: Path | None, key: Path | None) -> "TlsFiles":
        """What to show a server like this one: `cert`, or else its own, if it demands any."""
        if self.ca is None:
            return TlsFiles()
        return TlsFiles(cert, key) if cert else TlsFiles(self.cert, self.key)

    def admits(self, client: "TlsFiles") -> bool:
        """Whether the server that has these files would let that client in."""
        return self._handshake(client) is not None

    def _handshake(self, client: "TlsFiles") -> dict[str, Any] | None:
        """Shake hands with a client in memory. It gives the server's certificate, or None."""
        serving, there, back = self.server_context("tls_cert"), ssl.MemoryBIO(), ssl.MemoryBIO()
        assert serving is not None
        near = client.pinned_context(self.certificate()).wrap_bio(back, there)
        far = serving.wrap_bio(there, back, server_side=True)
        try:
            for end in (near, far) * _HANDSHAKE_ROUNDS:
                with suppress(ssl.SSLWantReadError):
                    end.do_handshake()
        except ssl.SSLError:
            return None
        return near.getpeercert()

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


def _certificates(file: Path) -> list[str]:
    with _naming([file], ""):
        found = _CERTIFICATE.findall(file.read_text("ascii", "replace"))
    if not found:
        raise InputError("holds no certificate in PEM form", str(file))
    return found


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
