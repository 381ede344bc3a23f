"""What the driver says about each switch."""

from geminet.daemon.interfaces import SwitchState
from geminet.errors import first_few, quoted
from geminet.network.faults import cut_off_nodes
from geminet.network.topology import Topology
from geminet.switches.sensing.ports import describe_missing_ports
from geminet.switches.sync.local import Feature
from geminet.switches.sync.rollout import Standing
from geminet.switches.sync.switch import Switch
from geminet.switches.tables.wiring import Wiring
from geminet.switches.wire.messages import V13

_DEFAULT_HASH = (
    "over OpenFlow 1.3 its hash cannot be chosen, and Open vSwitch's leaves out UDP ports, so all "
    "UDP between two addresses takes one path, and ECMP that forks twice splits unevenly; "
    "add OpenFlow15 to the bridge's protocols"
)
_OWN_HASH = "it splits traffic by its own hash, which may leave out UDP ports"

Report = tuple[SwitchState, str | None]  # with the error


def notes_on(switch: Switch, *, probed: bool) -> tuple[str, ...]:
    """Say what a connected switch cannot do, though it forwards."""
    notes = [*switch.local.notes(), *switch.gateway.notes()]
    if switch.datapath and switch.programmed and not switch.datapath.dialect.dp_hash:
        notes.insert(0, _DEFAULT_HASH if switch.datapath.dialect.version == V13 else _OWN_HASH)
    if not probed and Feature.PROBES.value not in notes:
        notes.append(Feature.PROBES.value)
    return tuple(notes)


def describe_cut_off_nodes(topology: Topology) -> str | None:
    """Name the sites that no path joins to the rest, which shows even if they send no traffic."""
    if not (nodes := cut_off_nodes(topology)):
        return None
    return f"no path joins {first_few(nodes)} to the other nodes"


def describe_bare_prefixes(topology: Topology) -> str | None:
    """Say what prefixes with no gateway and no next hop need of their hosts, if there are any."""
    bare = [
        str(one.prefix) for node in topology.nodes for one in node.prefixes if not one.is_routed
    ]
    if not bare:
        return None
    subject = first_few(bare, 1) + (" have" if bare[1:] else " has")
    return (
        f'{subject} no "gateway", so no ARP or neighbour discovery is answered there and no MAC '
        "address is rewritten: hosts need a static neighbour entry for their router, and must "
        "accept frames for whichever MAC address the sender wrote"
    )


def unfinished(switch: Switch, standing: Standing | None, wiring: Wiring) -> Report:
    """Give the state of a connected switch that is not known to have all of the newest plan."""
    if switch.refusal:
        return SwitchState.FAILED, switch.refusal
    if why := switch.local.refusals.get(Feature.GATEWAYS):
        return SwitchState.FAILED, f"{Feature.GATEWAYS.value}: {why}"
    if standing and standing.shortage:
        return SwitchState.FAILED, standing.shortage
    if standing and switch.idle and standing.obstacles:
        found = standing.obstacles.first(3)
        reasons = [one.describe(quoted(wiring.names.get(one.dpid, one.dpid))) for one in found]
        reasons += [""] * (len(standing.obstacles) - len(found))
        subject = "for its backups: " if standing.forwarding else ""
        return SwitchState.WAITING, subject + first_few(reasons, 3, "; ")
    return SwitchState.SYNCING, None


def finished(switch: Switch, standing: Standing, wiring: Wiring) -> Report:
    remarks = [describe_missing_ports(switch, wiring)]
    if standing.left_out:
        remarks.append(f"it has no room for {standing.left_out:,} backups and spare tunnels")
    return SwitchState.IN_SYNC, "; ".join(filter(None, remarks)) or None
