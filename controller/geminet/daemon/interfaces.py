"""The two interfaces through which the daemon knows the network: sources and drivers.

A source reports what it sees. A driver is handed each plan, and says what is installed. One object
may be both. All methods are called on the daemon's event loop, and none may block.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, Protocol

from geminet.network.cables import Cable
from geminet.network.demands import Demands
from geminet.network.faults import Fault, Findings, Observed
from geminet.planning.plan import Plan

Records = Mapping[str, Any]  # JSON values by key; none is changed once it has been handed over


class Observer(Protocol):
    """What a source reports to."""

    def change_port(self, node: str, port: int, fault: Fault | None) -> None:
        """Report a port's new fault, or None once it works."""

    def change_findings(self, before: Findings, findings: Findings) -> None:
        """Report all that probes show now."""

    def add_cables(self, found: list[Cable]) -> None:
        """Report the cables that answer now."""

    def add_counted_traffic(self, counted: Demands) -> None:
        """Report the traffic that counters show."""


class Source(Protocol):
    """Something that sees ports, cables or traffic."""

    def observe(self, observer: Observer, earlier: Observed) -> None:
        """Report what differs from `earlier`.

        It is called as a term begins, and when nodes are renamed.
        """


class SwitchState(StrEnum):
    """How far a device that a driver programs has come."""

    DISCONNECTED = "disconnected"  # it is taken to go on forwarding with what it holds
    SYNCING = "syncing"  # being read back or written
    WAITING = "waiting"  # some pairs cannot have their paths or backups yet; the error says why
    IN_SYNC = "in_sync"  # it forwards as the newest plan says, and has its backups
    FAILED = "failed"  # it refused a change, or has no room for one; that is being retried
    UNPROGRAMMABLE = "unprogrammable"  # the newest topology lacks something; the error says what
    SHADOW = "shadow"  # connected and read, and nothing is being written
    STANDBY = "standby"  # connected, while this daemon does not lead
    UNKNOWN = "unknown"  # no node has its dpid, so it is turned away


@dataclass(frozen=True)
class SwitchStatus:
    """What a driver says of one device."""

    node: str | None  # None for an unknown switch
    dpid: int | None  # None for a node that lacks one
    state: SwitchState
    revision: int | None  # the last plan whose paths and weights it confirmed
    error: str | None
    protocol: str | None = None  # of its connection, with the version
    hosts: int = 0  # those behind it whose MAC address is known, routers included
    notes: tuple[str, ...] = ()  # what it cannot do, though it forwards


@dataclass(frozen=True, kw_only=True)
class DriverTerm:
    """What a driver is given for one term of leading."""

    generation: int | None  # It rises with each leader, for fencing. None if there is only one.
    records: Records  # as the last leader's driver stored them
    store: Callable[[Records], None]  # Adds or replaces records, which reach the disk soon after.
    # To be called once every connected device forwards as a revision's plan says.
    installed: Callable[[int], None]


class Driver(Protocol):
    """Something that installs plans."""

    name: str  # Its stored records are under it, so it never changes.

    def lead(self, term: DriverTerm) -> None:
        """Start afresh from what the devices hold, since another leader may have written."""

    def stand_by(self, leaders_generation: int | None) -> None:
        """Write nothing until the next `lead`."""

    def set_plan(self, plan: Plan, revision: int, *, install: bool) -> None:
        """Take the newest plan. Without `install`, as in shadow mode, write nothing."""

    def statuses(self) -> list[SwitchStatus]:
        """Say how each device stands."""

    def notes(self) -> list[str]:
        """Name the limits of the present set-up, beyond those in `statuses`."""
