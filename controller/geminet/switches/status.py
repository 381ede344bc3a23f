"""What the driver says about each switch."""

from dataclasses import dataclass
from enum import StrEnum

from geminet.errors import quoted
from geminet.switches.sensing.ports import describe_missing_ports
from geminet.switches.sync.local import Feature
from geminet.switches.sync.rollout import Standing
from geminet.switches.sync.switch import Switch
from geminet.switches.tables.wiring import Wiring
from geminet.switches.wire.messages import V13


class SwitchState(StrEnum):
    DISCONNECTED = "disconnected"  # it is taken to go on forwarding with what it holds
    SYNCING = "syncing"  # being read back or written
    WAITING = "waiting"  # some pairs cannot have their paths or backups yet; the error says why
    IN_SYNC = "in_sync"  # it forwards as the newest plan says, and has its backups
    FAILED = "failed"  # it refused a change, or has no room for one; that is being retried
    UNPROGRAMMABLE = "unprogrammable"  # the newest topology lacks something; the error says what
    SHADOW = "shadow"  # connected and read, and nothing is being written
    STANDBY = "standby"  # connected, while this daemon does not lead
    UNKNOWN = "unknown"  # no node has its dpid, so it is turned away


_DEFAULT_HASH = (
    "over OpenFlow 1.3 its hash cannot be chosen, and Open vSwitch's leaves out UDP ports, so all "
    "UDP between two addresses takes one path; add OpenFlow15 to the bridge's protocols"
)
_OWN_HASH = "it splits traffic by its own hash, which may leave out UDP ports"

Report = tuple[SwitchState, str | None]  # with the error


@dataclass(frozen=True)
class SwitchStatus:
    node: str | None  # None for an unknown switch
    dpid: int | None  # None for a node that lacks one
    state: SwitchState
    revision: int | None  # the last plan whose paths and weights it confirmed
    error: str | None
    openflow: str | None = None  # the version of its connection
    hosts: int = 0  # those behind it whose MAC address is known, routers included
    notes: tuple[str, ...] = ()  # what it cannot do, though it forwards


def notes_on(switch: Switch) -> tuple[str, ...]:
    """Of a connected switch."""
    notes = [*switch.local.notes(), *switch.gateway.notes()]
    if switch.datapath and switch.programmed and not switch.datapath.dialect.dp_hash:
        notes.insert(0, _DEFAULT_HASH if switch.datapath.dialect.version == V13 else _OWN_HASH)
    return tuple(notes)


def unfinished(switch: Switch, standing: Standing | None, wiring: Wiring) -> Report:
    """Of a connected switch that is not known to hold all that the newest plan asks."""
    if switch.refusal:
        return SwitchState.FAILED, switch.refusal
    if why := switch.local.refusals.get(Feature.GATEWAYS):
        return SwitchState.FAILED, f"{Feature.GATEWAYS.value}: {why}"
    if standing and standing.shortage:
        return SwitchState.FAILED, standing.shortage
    if standing and standing.obstacles and switch.idle:
        reasons = sorted(
            each.describe(quoted(wiring.names.get(each.dpid, each.dpid)))
            for each in standing.obstacles
        )
        more = f"; and {len(reasons) - 3} more" if len(reasons) > 3 else ""
        subject = "for its backups: " if standing.forwarding else ""
        return SwitchState.WAITING, subject + "; ".join(reasons[:3]) + more
    return SwitchState.SYNCING, None


def finished(switch: Switch, standing: Standing, wiring: Wiring) -> Report:
    remarks = [describe_missing_ports(switch, wiring)]
    if standing.left_out:
        remarks.append(f"it has no room for {standing.left_out:,} backups and spare tunnels")
    return SwitchState.IN_SYNC, "; ".join(filter(None, remarks)) or None
