"""Rolls an intent out to the switches, make before break, one step at a time and with no I/O.

Every change in a step is safe whatever becomes of the others, on its own switch or elsewhere. So
switches work at their own pace, and a write that is cut short leaves no loop and no black hole. A
step's writes may also be ignored: the next step returns whatever is still to do.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping, Set
from dataclasses import dataclass
from itertools import islice

from geminet.switches.sync.capacity import Needs, admit, fit, needs_of
from geminet.switches.sync.clean_up import CleanUp, Leftovers
from geminet.switches.sync.desired import Desired, Fabric, Obstacle, Transit
from geminet.switches.sync.network_goal import NetworkGoal
from geminet.switches.tables.entries import FAILOVER_GROUP, FlowKey, Group, Patch
from geminet.switches.tables.intent import Intent, Splits
from geminet.switches.tables.pipeline import is_route
from geminet.switches.tables.programmed import Programmed, SwitchNumbers
from geminet.switches.tables.wiring import Port

# An urgent write waits for the one before it, so those that are not urgent are kept short.
_MOST_LEISURELY_FLOWS = 500


@dataclass(frozen=True)
class Comparison:
    """How one switch's programmed entries differ from the desired ones."""

    programmed: Programmed
    write: Patch  # empty while another is pending
    urgent: bool  # traffic is waiting for the write
    forwarding: bool  # as the plan says
    complete: bool  # with its backup paths and spare tunnels too; it may have yet to clean up
    shortage: str | None  # what the plan's traffic needs, and the switch has no room for
    depends_on_others: bool  # so it does not last even if this switch stays as it is


def compare(
    desired: Desired,
    programmed: Programmed,
    needs: Needs,
    transit: Transit,
    leftovers: Leftovers,
) -> Comparison:
    """Find a switch's next write. What traffic is waiting for goes first, and by itself."""
    urgent, leisurely, deferred = Patch(), Patch(), False

    def leads_nowhere_yet(entry: FlowKey | int) -> bool:
        return entry in desired.tunnels and bool(transit.obstacle_after(desired.tunnels[entry]))

    for key in list(desired.flows_in_doubt):
        flow = desired.flows.get(key)
        if flow is not None and leftovers.unused_since:
            leftovers.keep_flow(key)
        if programmed.holds(key, flow) or (flow is None and not is_route(key)):
            desired.flows_in_doubt.remove(key)
            desired.awaited.discard(key)
        elif key.label is None:
            urgent.flows[key] = flow
        elif key in programmed.tables.flows and leads_nowhere_yet(key):
            deferred = True  # The label may carry traffic, so it too waits for its next hop.
        else:
            (urgent if key in desired.awaited else leisurely).flows[key] = flow
    for number in sorted(desired.groups_in_doubt):
        group = desired.groups.get(number)
        if group is not None:
            leftovers.keep_group(number)
        if group is None or programmed.holds_group(number, group):
            desired.groups_in_doubt.remove(number)
        elif number in programmed.tables.groups and leads_nowhere_yet(number):
            deferred = True
        elif _only_backups_differ(group, programmed.tables.groups.get(number)):
            leisurely.groups[number] = group
        else:
            urgent.groups[number] = group
    desired.touched = False

    unfinished = bool(urgent or leisurely or deferred or desired.backup_obstacles)
    unfinished |= desired.backlog
    write, shortage = Patch(), None
    if programmed.pending is None:
        shortage = admit(urgent, leisurely, programmed, needs)
        write = urgent or _next_of(leisurely, leftovers, programmed)
    if not programmed.tables.flows and leisurely:  # An empty switch gets all its labels at once.
        urgent = Patch(urgent.flows | leisurely.flows, urgent.groups | leisurely.groups)
        write = urgent if programmed.pending is None else write
    forwarding = not (urgent or shortage or desired.obstacles or desired.urgent_backlog)
    complete = forwarding and not unfinished
    return Comparison(programmed, write, bool(urgent), forwarding, complete, shortage, deferred)


def _only_backups_differ(group: Group, present: Group | None) -> bool:
    return (
        present is not None
        and group.type == present.type == FAILOVER_GROUP
        and group.buckets[:1] == present.buckets[:1]
    )


def _next_of(leisurely: Patch, leftovers: Leftovers, programmed: Programmed) -> Patch:
    deletions = leftovers.deletions(programmed.tables)
    flows = islice((leisurely.flows | deletions.flows).items(), _MOST_LEISURELY_FLOWS)
    return Patch(dict(flows), leisurely.groups | deletions.groups)


@dataclass(frozen=True)
class Standing:
    """How far one switch has come, and what to write to it next."""

    write: Patch  # what to send it next, if anything
    urgent: bool  # traffic is waiting for that
    forwarding: bool  # as the plan says
    complete: bool  # with its backup paths and spare tunnels too; it may have yet to clean up
    obstacles: frozenset[Obstacle]
    shortage: str | None  # what the traffic needs, and it has no room for
    left_out: int  # backup paths and spare tunnels that it has no room for


@dataclass(frozen=True)
class Step:
    """The outcome of one step of the rollout."""

    switches: dict[int, Standing]  # by dpid; first those with the most traffic to move
    labels: dict[int, dict[int, int]]  # all meanings, of each switch where some changed
    due: float | None  # when a further step has work even if nothing else happens
    has_urgent_backlog: bool  # and traffic is waiting for that work


class Rollout:
    """Decides each switch's next write, from the intent, the time and what is programmed."""

    def __init__(self, labels: Mapping[int, Mapping[int, int]] | None = None) -> None:
        """`labels` are meanings from an earlier process, by dpid. What a switch holds wins."""
        self._numbers: dict[int, SwitchNumbers] = defaultdict(SwitchNumbers)
        for dpid, meanings in (labels or {}).items():
            self._numbers[dpid].labels.adopt(meanings)
            self._numbers[dpid].labels.changed = False
        self._fabric = Fabric()
        self._goal: NetworkGoal | None = None
        self._clean_up = CleanUp()
        self._compared: dict[int, tuple[Comparison, frozenset[Obstacle]]] = {}
        self._crowded: frozenset[int] = frozenset()
        self._fitted_for: tuple[Intent, frozenset[int]] | None = None
        self._splits: Splits = {}
        self._left_out: Counter[int] = Counter()
        self._needs: dict[int, Needs] = {}

    def step(
        self,
        intent: Intent,
        programmed: Mapping[int, Programmed],
        down_ports: Set[Port],
        now: float,
        *,
        hurried: bool = False,
    ) -> Step:
        """Take one step. `programmed` has the intent's switches ever read, connected or not.

        A `hurried` step does only what moves traffic.
        """
        # Set again only on success: after a fault halfway, the next step starts afresh.
        goal, self._goal = self._goal, None
        # The peers of links that are gone are kept, since entries may lead there.
        peers = {**self._fabric.peers, **intent.wiring.peers}
        fabric = Fabric(programmed, peers, intent.wiring.live - down_ports)
        if self._adopt_surprises(fabric) or goal is None or goal.tunnels is not intent.tunnels:
            goal, self._compared = NetworkGoal(intent, self._numbers), {}
        if self._fabric.usable - fabric.usable:
            self._clean_up.make_way(now)
        self._fabric = fabric

        if self._fitted_for != (intent, self._crowded):
            rooms = {dpid: switch.room for dpid, switch in programmed.items()}
            self._splits, self._left_out = fit(intent, rooms, self._crowded)
            self._fitted_for, self._needs = (intent, self._crowded), needs_of(intent)
        traffic = intent.plan.demands.matrix
        busiest = goal.update(self._splits, traffic, fabric, self._crowded, hurried)

        is_due = self._clean_up.due is not None and now >= self._clean_up.due
        # A pair that awaits its turn may yet want entries that seem unused.
        if looked := is_due and not (hurried or goal.has_backlog):
            all_read = all(dpid in programmed for dpid, _ in intent.wiring.live)
            self._clean_up.look(fabric, goal.desired, all_read, now)
        order = dict.fromkeys([*(dpid for dpid in busiest if dpid in programmed), *programmed])
        is_whole = intent.unfinished is None
        switches = {dpid: self._standing(goal, dpid, is_whole, looked, now) for dpid in order}
        before, self._crowded = self._crowded, self._still_crowded()
        self._goal = goal
        due = self._clean_up.due if before == self._crowded and not goal.has_backlog else now
        has_urgent_backlog = goal.has_urgent_backlog or before != self._crowded
        return Step(switches, self._changed_labels(), due, has_urgent_backlog)

    def _adopt_surprises(self, fabric: Fabric) -> bool:
        """Take in switches that hold what we did not write. Whether a number was overruled."""
        overruled = False
        for dpid, programmed in fabric.programmed.items():
            earlier = self._fabric.programmed.get(dpid)
            if earlier is None or earlier.epoch is not programmed.epoch:
                overruled |= self._numbers[dpid].adopt(programmed)
                self._clean_up.distrust()
                self._compared, self._fitted_for = {}, None
        return overruled

    def _standing(
        self, goal: NetworkGoal, dpid: int, is_whole: bool, looked: bool, now: float
    ) -> Standing:
        desired, programmed = goal.desired[dpid], self._fabric.programmed[dpid]
        found, obstacles = self._compared.get(dpid, (None, frozenset()))
        changed = found is None or found.programmed is not programmed or desired.touched
        if found is None or changed or looked or found.depends_on_others:
            leftovers = self._clean_up.leftovers[dpid]
            found = compare(desired, programmed, self._needs[dpid], goal.transit, leftovers)
            obstacles = _obstacles(desired)
            self._compared[dpid] = found, obstacles
        if changed:
            self._clean_up.something_changed(now)
        left_out = self._left_out[dpid]
        return Standing(
            found.write,
            found.urgent,
            found.forwarding,
            found.complete and is_whole,
            obstacles,
            found.shortage,
            left_out,
        )

    def _still_crowded(self) -> frozenset[int]:
        return frozenset(
            dpid
            for dpid, (found, _) in self._compared.items()
            if found.shortage or (found.programmed.pending is not None and dpid in self._crowded)
        )

    def _changed_labels(self) -> dict[int, dict[int, int]]:
        changed = {}
        for dpid, numbers in self._numbers.items():
            if numbers.labels.changed:
                changed[dpid], numbers.labels.changed = numbers.labels.meanings(), False
        return changed


def _obstacles(desired: Desired) -> frozenset[Obstacle]:
    return frozenset().union(*(desired.obstacles or desired.backup_obstacles).values())
