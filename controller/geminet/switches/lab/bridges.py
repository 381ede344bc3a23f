"""What both labs share: a bridge for each node of a topology, and cables to tamper with."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from geminet.errors import InputError
from geminet.network.topology import Link, Topology
from geminet.switches.lab.hosts import Place
from geminet.switches.lab.ovs import OpenVswitch

LINK_MTU = 1600


class Bridges(ABC):
    """A bridge for each node of a topology, joined by cables."""

    def __init__(self, topology: Topology, ovs: OpenVswitch) -> None:
        self.topology = topology
        self.ovs = ovs
        self._cables = sorted({tuple(sorted(ends_of(link))) for link in topology.links})
        self._edges = sorted(
            {(node.id, prefix.port) for node in topology.nodes for prefix in node.prefixes}
        )

    @abstractmethod
    def set_link(self, link: Link, *, up: bool) -> None:
        """Take both ends of the link's cable down or up. While down, it carries nothing."""

    @abstractmethod
    def set_silent(self, link: Link, *, silent: bool, both_directions: bool = True) -> None:
        """Make the cable lose everything while its ports stay up, or mend it."""

    @abstractmethod
    def plug(self, near: Place, far: Place) -> None:
        """Join two ports by a cable. Those that they led to are left up, and lead nowhere."""

    def swap(self, one: Link, other: Link) -> None:
        """Plug each link's far end into the other's port. `mend` undoes it."""
        self.plug(ends_of(one)[0], ends_of(other)[1])
        self.plug(ends_of(other)[0], ends_of(one)[1])

    def mend(self, *links: Link) -> None:
        """Plug the links' cables in as the topology says."""
        for link in links:
            self.plug(*ends_of(link))

    def set_node(self, node: str, *, up: bool) -> None:
        """Take all the node's cables down or up."""
        for link in self.topology.links:
            if link.source == node:
                self.set_link(link, up=up)

    def ofctl(self, command: str, node: str, *arguments: str) -> str:
        """Run `ovs-ofctl` on a node's bridge."""
        target = f"unix:{self.ovs.folder / self.bridge(node)}.mgmt"
        return self.ovs.run("ovs-ofctl", "-O", "OpenFlow13", command, target, *arguments)

    def settle(self) -> None:
        """Wait until no cached flow reflects earlier tables. One round may have begun too soon."""
        for _ in range(2):
            self.ovs.control("revalidator/wait")

    def bridge(self, node: str) -> str:
        return f"s{self.topology.node_numbers[node]}"

    def interface(self, place: Place) -> str:
        return f"{self.bridge(place[0])}p{place[1]}"

    def _set_controllers(self, targets: Sequence[str], nodes: Sequence[str] | None) -> None:
        commands = []
        for node in self.topology.node_ids if nodes is None else nodes:
            bridge = self.bridge(node)
            rows = {f"@{bridge}c{place}": target for place, target in enumerate(targets)}
            for row, target in rows.items():
                commands += ["--", f"--id={row}", "create", "controller", f'target="{target}"']
                commands += ["max_backoff=1000", "inactivity_probe=30000"]
            commands += ["--", "set", "bridge", bridge, f"controller={','.join(rows)}"]
        self.ovs.configure(*commands)

    def _add_bridges(self, datapath_type: str) -> list[str]:
        commands = []
        for node in self.topology.nodes:
            if not node.dpid:
                raise InputError("every node of a lab needs one, and not 0", "dpid")
            commands += add_bridge(self.bridge(node.id), node.dpid, datapath_type)
        return commands

    def _add_port(self, place: Place, *settings: str) -> list[str]:
        name = self.interface(place)
        adding = ["--", "add-port", self.bridge(place[0]), name]
        return [*adding, "--", "set", "interface", name, f"ofport_request={place[1]}", *settings]


def add_bridge(name: str, dpid: int, datapath_type: str) -> list[str]:
    """Arguments for `ovs-vsctl`."""
    settings = [f"datapath_type={datapath_type}", "protocols=OpenFlow13,OpenFlow15"]
    settings += ["fail_mode=secure", "other-config:disable-in-band=true"]
    settings += [f"other-config:datapath-id={dpid:016x}"]
    return ["--", "add-br", name, "--", "set", "bridge", name, *settings]


def ends_of(link: Link) -> tuple[Place, Place]:
    if link.source_port is None or link.target_port is None:
        raise InputError("every link of a lab needs one at both ends", "port")
    return (link.source, link.source_port), (link.target, link.target_port)
