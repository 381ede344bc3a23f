"""One switch's desired entries against those it holds: what to write next, and how it stands."""

from dataclasses import dataclass
from itertools import islice

from geminet.switches.sync.capacity import Needs, admit
from geminet.switches.sync.clean_up import Leftovers
from geminet.switches.sync.desired import Desired
from geminet.switches.sync.transit import Transit
from geminet.switches.tables.entries import FAILOVER_GROUP, Group, Patch
from geminet.switches.tables.pipeline import is_route
from geminet.switches.tables.programmed import Programmed

# An urgent write waits for the one before it, so those that are not urgent are kept short.
_MOST_LEISURELY_FLOWS = 500


@dataclass(frozen=True)
class Comparison:
    held: Programmed
    write: Patch  # empty while another is pending
    urgent: bool  # traffic is waiting for the write
    forwarding: bool  # as the plan says
    complete: bool  # with its backups and spare tunnels too; it may have yet to clean up
    shortage: str | None  # what the plan's traffic needs, and the switch has no room for
    depends_on_others: bool  # so it does not last even if this switch stays as it is


def compare(
    dpid: int,
    desired: Desired,
    held: Programmed,
    needs: Needs,
    transit: Transit,
    leftovers: Leftovers,
) -> Comparison:
    """What traffic is waiting for is written first and by itself."""
    urgent, leisurely, held_back = Patch(), Patch(), False
    for key in list(desired.flows_in_doubt):
        flow = desired.flows.get(key)
        if flow is not None:
            leftovers.keep_flow(key)
        if held.holds(key, flow) or (flow is None and not is_route(key)):
            desired.flows_in_doubt.remove(key)
            desired.awaited.discard(key)
        elif key.label is None:
            urgent.flows[key] = flow
        elif (
            key in held.tables.flows
            and key in desired.onward
            and transit.obstacle(dpid, desired.onward[key])
        ):
            held_back = True  # The label may carry traffic, so it too waits for its next hop.
        else:
            (urgent if key in desired.awaited else leisurely).flows[key] = flow
    for number in sorted(desired.groups_in_doubt):
        group = desired.groups.get(number)
        if group is not None:
            leftovers.keep_group(number)
        if group is None or held.holds_group(number, group):
            desired.groups_in_doubt.remove(number)
        elif _only_backups_differ(group, held.tables.groups.get(number)):
            leisurely.groups[number] = group
        else:
            urgent.groups[number] = group
    desired.touched = False

    unfinished = bool(urgent or leisurely or held_back or desired.backup_obstacles)
    write, shortage = Patch(), None
    if held.pending is None:
        shortage = admit(urgent, leisurely, held, needs)
        write = urgent or _next_of(leisurely, leftovers, held)
    forwarding = not (urgent or shortage or desired.obstacles)
    complete = forwarding and not unfinished
    return Comparison(held, write, bool(urgent), forwarding, complete, shortage, held_back)


def _only_backups_differ(group: Group, present: Group | None) -> bool:
    return (
        present is not None
        and group.type == present.type == FAILOVER_GROUP
        and group.buckets[:1] == present.buckets[:1]
    )


def _next_of(leisurely: Patch, leftovers: Leftovers, held: Programmed) -> Patch:
    deletions = leftovers.deletions(held.tables)
    flows = islice((leisurely.flows | deletions.flows).items(), _MOST_LEISURELY_FLOWS)
    return Patch(dict(flows), leisurely.groups | deletions.groups)
