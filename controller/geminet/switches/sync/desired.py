"""The entries that one switch should hold next: as much of the plan as is safe by now."""

from dataclasses import dataclass, field
from typing import NamedTuple

from geminet.switches.tables.entries import Flow, FlowKey, Group
from geminet.switches.tables.intent import Egress
from geminet.switches.tables.numbering import SwitchNumbers
from geminet.switches.tables.tunnels import Hop


class Obstacle(NamedTuple):
    """With neither a port nor a key, the switch has yet to confirm some entry."""

    dpid: int
    port: int | None = None  # it is down
    key: FlowKey | None = None  # someone else's flow has it

    def describe(self, name: str) -> str:
        if self.key is not None:
            return f"an entry that is not Geminet's is in the place of {self.key}"
        if self.port is not None:
            return f"port {self.port} of {name} is down"
        return f"{name} has not confirmed its entries"


@dataclass(eq=False)
class Desired:
    """What the plan no longer needs is left out, though some of it must stay a while.

    Invariant: a desired entry that the switch may not hold is in doubt, and so is a route that it
    may hold and should not. Only those are ever compared, which is what makes a step cheap.
    """

    numbers: SwitchNumbers
    flows: dict[FlowKey, Flow] = field(default_factory=dict)
    groups: dict[int, Group] = field(default_factory=dict)
    onward: dict[FlowKey, Hop] = field(default_factory=dict)  # where each transit label leads
    flows_in_doubt: set[FlowKey] = field(default_factory=set)
    groups_in_doubt: set[int] = field(default_factory=set)
    awaited: set[FlowKey] = field(default_factory=set)  # labels that traffic is waiting to use
    # Why the traffic toward an egress does not yet go as planned, or lacks its backups.
    obstacles: dict[Egress, set[Obstacle]] = field(default_factory=dict)
    backup_obstacles: dict[Egress, set[Obstacle]] = field(default_factory=dict)
    touched: bool = True  # since it was last compared with what the switch holds

    def set_flow(self, key: FlowKey, flow: Flow | None) -> None:
        if flow is None:
            self.flows.pop(key, None)
        else:
            self.flows[key] = flow
        self.flows_in_doubt.add(key)
        self.touched = True

    def set_group(self, number: int, group: Group) -> None:
        self.groups[number] = group
        self.groups_in_doubt.add(number)
        self.touched = True
