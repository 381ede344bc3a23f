"""Leader election in etcd: the daemon that holds a key under a lease leads."""

import json
import secrets
import time
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from geminet.storage.etcd import Etcd, Message, modified_at, put
from geminet.storage.record_store import FORMAT_VERSION, StorageError, check_format, decoding
from geminet.tls import ServerIdentity


class Leader(NamedTuple):
    """The daemon that leads, and where its APIs are."""

    generation: int
    rest: str  # a URL
    grpc: str | None  # HOST:PORT
    # Version 0.1 publishes neither of these.
    secret: str = ""  # shows the leader that a request was forwarded by one who can read etcd
    identity: ServerIdentity | None = None  # with TLS


@dataclass(eq=False)
class Term:
    """One period for which this daemon leads."""

    generation: int  # higher than that of every earlier term
    lease: str
    fence: Message  # a condition that holds in etcd for as long as the term lasts
    # Counted from before each request, so that it ends here before it does in etcd.
    ends_at: float
    secret: str = ""

    @property
    def seconds_left(self) -> float:
        return max(0.0, self.ends_at - time.monotonic())

    def end(self) -> None:
        self.ends_at = 0.0


class Election:
    """One daemon's part in the election. Calls block, and raise `StorageError` if etcd fails."""

    def __init__(self, etcd: Etcd, prefix: str, lease_seconds: int) -> None:
        self.term: Term | None = None  # the last that this process won
        self.lease_seconds = lease_seconds
        self._etcd, self._place = etcd, f"etcd's {prefix}"
        self._leader_key, self._cluster_key = f"{prefix}/leader", f"{prefix}/cluster"

    def leader(self) -> Leader | None:
        if (entry := self._etcd.get(self._leader_key)) is None:
            return None
        with decoding(self._place):
            found = json.loads(entry.value)
            check_format(self._place, found["format_version"])
            tls = found.get("identity")
            identity = tls and ServerIdentity(
                tls["certificate"], tls["name"], tuple(tls["client_authorities"])
            )
            addresses = found["rest"], found["grpc"]
            return Leader(found["generation"], *addresses, found.get("secret", ""), identity)

    def campaign(
        self, rest: str, grpc: str | None, identity: ServerIdentity | None = None
    ) -> Term | None:
        """Try to become the leader. Returns the new term, or None if another daemon leads."""
        last_generation, modified = self._last_generation()
        # Switches remember generations, and must also obey the leader of a rebuilt etcd.
        generation = max(last_generation + 1, time.time_ns() // 10**6)
        asked_at = time.monotonic()
        lease = self._etcd.call("lease/grant", {"TTL": self.lease_seconds})["ID"]
        version = {"format_version": FORMAT_VERSION}
        own = Leader(generation, rest, grpc, secrets.token_hex(16))
        leader = json.dumps(version | own._asdict() | {"identity": identity and identity._asdict()})
        cluster = json.dumps(version | {"generation": generation})
        won_at = self._etcd.commit(
            [modified_at(self._leader_key, 0), modified_at(self._cluster_key, modified)],
            [
                put(self._leader_key, leader.encode(), lease),
                put(self._cluster_key, cluster.encode()),
            ],
        )
        if won_at is None:  # It may have lost only to a copy of itself.
            found = self._etcd.get(self._leader_key)
            if found is None or found.value != leader.encode():
                return None
            won_at = found.modified
        fence = modified_at(self._leader_key, won_at)
        self.term = Term(generation, lease, fence, asked_at + self.lease_seconds, own.secret)
        return self.term

    def renew(self, term: Term) -> None:
        asked_at = time.monotonic()
        reply = self._etcd.call("lease/keepalive", {"ID": term.lease})
        # The lease alone would not show that someone has deleted the key.
        if not (reply["result"].get("TTL") and self._etcd.commit([term.fence], [])):
            term.end()
        elif term.seconds_left:
            term.ends_at = asked_at + self.lease_seconds

    def resign(self, term: Term) -> None:
        """End the term now, so that the next leader need not wait for the lease to run out."""
        term.end()
        with suppress(StorageError):
            self._etcd.call("lease/revoke", {"ID": term.lease})

    def _last_generation(self) -> tuple[int, int]:
        if (entry := self._etcd.get(self._cluster_key)) is None:
            return 0, 0
        with decoding(self._place):
            found = json.loads(entry.value)
            check_format(self._place, found["format_version"])
            return int(found["generation"]), entry.modified
