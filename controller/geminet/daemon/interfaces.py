"""The two interfaces through which the daemon knows the network: sources and drivers.

A source reports what it sees. A driver is handed each plan, and says what is installed. One object
may be both. All methods are called on the daemon's event loop, and none may block.
"""

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, NamedTuple, Protocol

from geminet.network.cables import Cable
from geminet.network.classes import TrafficClass
from geminet.network.demands import Demands
from geminet.network.faults import Fault, Findings, Observed
from geminet.network.learned import Learned
from geminet.network.topology import Topology
from geminet.planning.plan import Plan
from geminet.traffic.doubts import Doubt

# JSON values by key, where any collection is a list. None is changed once it has been handed over.
Records = Mapping[str, Any]


class Known(NamedTuple):
    """What the daemon has been told, by anyone."""

    topology: Topology
    last_matrix: Demands | None
    classes: tuple[TrafficClass, ...] = ()


class Observer(Protocol):
    """What a source reports to."""

    def known(self) -> Known | None:
        """None without a topology, and while this daemon does not lead."""

    def change_port(self, node: str, port: int, fault: Fault | None) -> None:
        """Report a port's new fault, or None once it works."""

    def change_findings(self, before: Findings, findings: Findings) -> None:
        """Report all that probes show now."""

    def add_cables(self, found: list[Cable]) -> None:
        """Report the cables that answer now."""

    def add_counted_traffic(self, counted: Demands) -> None:
        """Report the traffic that counters show."""

    def learn(self, learned: Learned) -> Awaitable[int]:
        """Report the whole topology that routers advertise. It gives the revision that has it."""

    def doubt(self, subject: str, doubts: list[Doubt]) -> None:
        """Report all that is wrong now with what a source hears."""

    async def add_collected_traffic(self, measured: Demands, doubts: list[Doubt], by: str) -> None:
        """Report a collector's matrix, which may be held like an upload."""


class Source(Protocol):
    """Something that sees ports, cables, link state or traffic."""

    sees_ports: bool  # If no source does, stored faults of ports are forgotten.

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


class PeerState(StrEnum):
    """How far the session with a BGP peer has come."""

    DOWN = "down"
    LEARNING = "learning"  # established, and its link state is not yet complete
    ESTABLISHED = "established"
    STANDBY = "standby"  # Only the leader holds sessions.


@dataclass(frozen=True)
class PeerStatus:
    """What a driver says of one BGP peer. BGP confirms nothing, so nothing is called installed."""

    address: str
    state: PeerState
    error: str | None = None  # why the last session, or attempt at one, ended
    asn: int | None = None
    router_id: str | None = None
    families: tuple[str, ...] = ()
    graceful_restart: bool = False  # whether it keeps the policies while this daemon restarts
    link_state_routes: int = 0
    advertised_policies: int = 0
    advertised_revision: int | None = None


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

    async def until_installed(self) -> None:
        """Return once the devices forward by the newest plan, or at once if none will say so."""

    def statuses(self) -> list[SwitchStatus]:
        """Say how each device stands."""

    def peers(self) -> list[PeerStatus]:
        """Say how each BGP session stands."""

    def notes(self) -> list[str]:
        """Name the limits of the present set-up, beyond those in `statuses`."""
