"""Keeps each ingress's desired groups and routes current, for just the pairs an event concerns.

Nothing sends traffic to an entry until its switch has confirmed it. Each pair waits for its own
tunnels only, so a slow switch delays no pair that does not cross it.

Pairs whose traffic must move go first, the largest first. A step takes only so many pairs, so that
switches work on those while the next are prepared, and a new failure never waits for long.
"""

from collections import defaultdict
from collections.abc import Container, Iterable, Mapping, Sequence, Set
from itertools import chain, islice
from operator import attrgetter

from geminet.network.arrays import Floats
from geminet.switches.sync.desired import Desired, Fabric, Obstacle, Transit
from geminet.switches.tables import pipeline
from geminet.switches.tables.entries import (
    FAILOVER_GROUP,
    Bucket,
    Flow,
    FlowKey,
    Group,
    Network,
    Op,
    value_of,
)
from geminet.switches.tables.intent import Egress, Intent, Splits
from geminet.switches.tables.programmed import SwitchNumbers
from geminet.switches.tables.tunnels import Share, Split, Tunnel
from geminet.switches.weights import SLOTS, bucket_weights

PAIRS_PER_STEP = 600
_ANY_PORT = -1  # awaited in place of a switch, where no write to that would help
_INGRESS = attrgetter("dpid")


class Pair:
    """The groups and routes that one ingress needs for one egress."""

    def __init__(
        self,
        dpid: int,
        egress: Egress,
        prefixes: Mapping[Network, Flow],
        desired: Desired,
        transit: Transit,
    ) -> None:
        self.dpid = dpid
        self.egress = egress
        self.split: Split | None = None
        self.next_split: Split | None = None  # It becomes `split` when the pair has its turn.
        self.is_new = True  # It has never desired an entry.
        self._prefixes = prefixes
        self._desired = desired
        self._transit = transit
        self._cookie = egress.cookie
        self._groups: list[int] = []
        self._routed_by: Flow | None = None  # what all its routes are to be, once that is settled
        self._obstacles: set[Obstacle] = set()
        self._backup_obstacles: set[Obstacle] = set()

    @property
    def is_blocked(self) -> bool:
        """Whether its traffic does not yet go as its split says."""
        return bool(self._obstacles)

    def doubt_routes(self) -> None:
        self._routed_by = None

    def update(self, fabric: Fabric, crowded: Container[int]) -> set[int]:
        """Set its desired entries. Returns the switches that it is waiting for."""
        desired, self.is_new = self._desired, False
        for number in self._groups:
            del desired.groups[number]
        self._groups, self._obstacles, self._backup_obstacles = [], set(), set()
        if self.egress.dpid == self.dpid:
            self._deliver(fabric)
        elif self.split is None:  # Without a route, a shorter prefix would take it somewhere wrong.
            self._route(fabric, pipeline.DROP)
        else:
            group = self._set_split(fabric, self.split, crowded)
            self._route(
                fabric, None if group is None else pipeline.enter_group(self._cookie, group)
            )

        desired.touched = True
        for reported, found in (
            (desired.obstacles, self._obstacles),
            (desired.backup_obstacles, self._backup_obstacles),
        ):
            if found:
                reported[self.egress] = found
            else:
                reported.pop(self.egress, None)
        found = self._obstacles | self._backup_obstacles
        awaited = {_ANY_PORT if obstacle.port is not None else obstacle.dpid for obstacle in found}
        if awaited and fabric.programmed[self.dpid].pending is not None:
            awaited.add(self.dpid)  # What it has chosen to keep may be about to change.
        return awaited

    def _set_split(self, fabric: Fabric, split: Split, crowded: Container[int]) -> int | None:
        """Desire its own group, unless a fork's serves. Returns the one for its routes, if any."""
        obstacle = self._transit.obstacle_in(split.fork) if split.fork else None
        if split.fork and not obstacle:
            return self._transit.group_of(split.fork)
        number = self._desired.numbers.groups.number_for(self._cookie)
        group = self._choose_group(fabric, split, number, crowded)
        if split.fork and obstacle:
            self._obstacles.add(obstacle)
            self._transit.hurry(split.fork)
        if group is None or (self._obstacles and self._is_on_working_fork(fabric, number)):
            return None
        self._set_group(number, group)
        return number

    def _is_on_working_fork(self, fabric: Fabric, own_group: int) -> bool:
        tables = fabric.programmed[self.dpid].tables
        routes = (tables.flows.get(pipeline.route_key(prefix)) for prefix in self._prefixes)
        numbers = {route and value_of(Op.GROUP, route.actions) for route in routes}
        return all(
            number is not None
            and number != own_group
            and number in tables.groups
            and fabric.delivers(self.dpid, tables.groups[number].buckets)
            for number in numbers
        )

    def _choose_group(
        self, fabric: Fabric, split: Split, number: int, crowded: Container[int]
    ) -> Group | None:
        """The plan's split; else the present one if it works; else whichever paths are ready."""
        ready = []
        for share in split.shares:
            if obstacle := self._transit.obstacle(self.dpid, share.hop):
                self._obstacles.add(obstacle)
                self._transit.hurry(share.hop.tunnel)
            else:
                ready.append(share)
        if not self._obstacles:
            return self._select(fabric, ready)

        programmed = fabric.programmed[self.dpid].tables.groups
        if present := programmed.get(number):
            bare = Group(tuple(pipeline.first_choice(each, programmed) for each in present.buckets))
            if any(obstacle.dpid in crowded for obstacle in self._obstacles):
                present = bare  # Its backup paths may be what keeps its new labels out.
            if fabric.delivers(self.dpid, bare.buckets):
                return present
        if ready:
            return self._select(fabric, ready)
        for hop in split.hops():
            if (obstacle := self._transit.obstacle(self.dpid, hop)) is None:
                return Group((pipeline.push_bucket(SLOTS, *self._transit.way(hop)),))
            self._backup_obstacles.add(obstacle)
        return present

    def _select(self, fabric: Fabric, shares: Sequence[Share]) -> Group:
        failovers = [self._failover(fabric, share) for share in shares]
        buckets: list[Bucket] = []
        for place, weight in bucket_weights([share.slots for share in shares]):
            if (number := failovers[place]) is None:
                buckets.append(pipeline.push_bucket(weight, *self._transit.way(shares[place].hop)))
            else:
                buckets.append(pipeline.failover_bucket(weight, number))
        return Group(tuple(buckets))

    def _failover(self, fabric: Fabric, share: Share) -> int | None:
        """The id of a share's failover group, made early so that backup paths change only it."""
        if not share.backups:
            return None
        ways = [self._transit.way(share.hop)]
        for hop in share.backups:
            if obstacle := self._transit.obstacle(self.dpid, hop):
                self._backup_obstacles.add(obstacle)
            else:
                ways.append(self._transit.way(hop))
        group = pipeline.failover_group(ways)
        number = self._desired.numbers.groups.number_for(pipeline.failover_meaning(*ways[0]))
        if len(ways) <= len(share.backups):
            present = fabric.programmed[self.dpid].tables.groups.get(number)
            if (
                present is not None
                and (present.type, present.buckets[:1]) == (FAILOVER_GROUP, group.buckets[:1])
                and (len(ways) == 1 or fabric.delivers(self.dpid, present.buckets[1:]))
            ):
                group = present
        self._set_group(number, group)
        return number

    def _set_group(self, number: int, group: Group) -> None:
        self._groups.append(number)
        self._desired.set_group(number, group)

    def _route(self, fabric: Fabric, route: Flow | None) -> None:
        """Desire the routes. Each stays as it is without a group, or a delivery at the egress."""
        if route is not None and route == self._routed_by:
            return
        self._routed_by = route
        for prefix, delivery in self._prefixes.items():
            key = pipeline.route_key(prefix)
            arrives = route is pipeline.DROP or fabric.holds(
                self.egress.dpid, pipeline.delivery_key(prefix), delivery
            )
            if not arrives:
                self._obstacles.add(Obstacle(self.egress.dpid))
                self._routed_by = None
            present = fabric.programmed[self.dpid].tables.flows.get(key)
            self._set_flow(fabric, key, route if route and arrives else present)

    def _deliver(self, fabric: Fabric) -> None:
        for prefix, delivery in self._prefixes.items():
            for key in pipeline.route_key(prefix), pipeline.delivery_key(prefix):
                self._set_flow(fabric, key, delivery)

    def _set_flow(self, fabric: Fabric, key: FlowKey, flow: Flow | None) -> None:
        if key in fabric.programmed[self.dpid].foreign:
            self._obstacles.add(Obstacle(self.dpid, key=key))
            self._routed_by = flow = None
        self._desired.set_flow(key, flow)


class NetworkGoal:
    """Every switch's desired entries, while the nodes and the numbers' meanings stay the same."""

    def __init__(self, intent: Intent, numbers: Mapping[int, SwitchNumbers]) -> None:
        self.tunnels = intent.tunnels
        self.desired = {dpid: Desired(numbers[dpid]) for dpid in intent.splits}
        self.transit = Transit(self.desired)
        self._pairs = {
            dpid: {
                egress: Pair(dpid, egress, prefixes, desired, self.transit)
                for egress, prefixes in intent.prefixes.items()
            }
            for dpid, desired in self.desired.items()
        }
        self._splits: Splits = {}
        self._urgent: dict[Pair, None] = {}
        self._leisurely: dict[Pair, None] = {}
        # Ingresses that were found empty, and their new pairs. While any switch has yet to get its
        # labels, those wait in a hurried step, so that their groups are made and written only once.
        self._fresh: set[int] = set()
        self._parked: dict[Pair, None] = {}
        self._numbers = {node.dpid: at for at, node in enumerate(intent.plan.topology.nodes)}
        self._fabric = Fabric()
        self._crowded: Set[int] = frozenset()
        # By the switch that they wait for. Dicts keep an order, so runs choose the same numbers.
        self._waiting: dict[int, dict[Pair, None]] = defaultdict(dict)

    @property
    def has_urgent_backlog(self) -> bool:
        return bool(self._urgent)

    @property
    def has_backlog(self) -> bool:
        return bool(self._urgent or self._leisurely or self._parked)

    def update(
        self, splits: Splits, traffic: Floats, fabric: Fabric, crowded: Set[int], hurried: bool
    ) -> list[int]:
        """Do one step's work. Returns the ingresses that had urgent work, the busiest first.

        `traffic` is [source, target], in the order of the topology's nodes.
        """
        is_first = not self._splits
        self._take(splits)
        surprised = self._see(fabric, crowded)

        def rate(pair: Pair) -> float:
            return traffic.item(self._numbers[pair.dpid], self._numbers[pair.egress.dpid])

        # After a surprise, no switch is written to until all its desired entries are known again.
        most = None if is_first or surprised else PAIRS_PER_STEP
        if not (hurried and (most is None or self._has_blank_switch())):
            self._urgent |= self._parked
            self._parked, self._fresh = {}, set()
        turn = (sorted(self._urgent, key=rate, reverse=True) if most else [*self._urgent])[:most]
        ingresses = [*dict.fromkeys(pair.dpid for pair in turn)]
        if most is None or not (hurried or (turn and len(turn) + len(self._leisurely) > most)):
            turn += islice(self._leisurely, most)
        self._serve([*dict.fromkeys(turn)], hurried)
        return ingresses

    def _see(self, fabric: Fabric, crowded: Set[int]) -> bool:
        """Queue the pairs that a new fabric concerns. Whether a switch held a surprise."""
        before, self._fabric = self._fabric, fabric
        ports, surprised = {*(before.usable ^ fabric.usable)}, False
        for dpid, programmed in fabric.programmed.items():
            earlier = before.programmed.get(dpid)
            if earlier is None or earlier.epoch is not programmed.epoch:
                surprised = True
                self._doubt_everything(dpid)
                self._urgent |= dict.fromkeys(self._pairs[dpid].values())
                self._fresh = (
                    self._fresh - {dpid} if programmed.tables.flows else {*self._fresh, dpid}
                )
                ports |= {port for port, peer in fabric.peers.items() if peer == dpid}
            elif earlier is not programmed and (
                programmed.pending is None or earlier.tables is not programmed.tables
            ):
                self._stir(self._waiting.pop(dpid, {}))
        bits = sum({self.tunnels.port_bits[port] for port in ports})
        if ports or surprised or crowded != self._crowded:
            self._stir_crossing(bits)
            while self._waiting:
                self._stir(self._waiting.popitem()[1])
        self._crowded = crowded
        self.transit.see(fabric, bits, only_our_writes=not surprised)
        return surprised

    def _has_blank_switch(self) -> bool:
        programmed = self._fabric.programmed.items()
        return any(self.desired[dpid].flows for dpid, one in programmed if not one.tables.flows)

    def _serve(self, pairs: list[Pair], hurried: bool) -> None:
        released: list[Tunnel] = []
        for pair in pairs:
            for queue in self._urgent, self._leisurely, self._parked:
                queue.pop(pair, None)
            if pair.next_split is not pair.split:
                for tunnel in pair.next_split.tunnels() if pair.next_split else ():
                    self.transit.need(tunnel)
                released += pair.split.tunnels() if pair.split else ()
                pair.split = pair.next_split
        for tunnel in released:
            self.transit.release(tunnel)
        parking = self._fresh if hurried and self._has_blank_switch() else ()
        for pair in pairs:
            if pair.split and pair.is_new and pair.dpid in parking:
                self._parked[pair] = None
            elif pair.dpid in self._fabric.programmed:
                for dpid in pair.update(self._fabric, self._crowded):
                    self._waiting[dpid][pair] = None
        urgent = set(map(_INGRESS, chain(self._urgent, self._parked)))
        leisurely = set(map(_INGRESS, self._leisurely))
        for dpid, desired in self.desired.items():
            backlogs = dpid in urgent, dpid in urgent or dpid in leisurely
            desired.touched |= backlogs != (desired.urgent_backlog, desired.backlog)
            desired.urgent_backlog, desired.backlog = backlogs

    def _stir(self, pairs: Iterable[Pair]) -> None:
        for pair in pairs:
            (self._urgent if pair.is_blocked else self._leisurely)[pair] = None

    def _take(self, splits: Splits) -> None:
        """Queue the pairs whose splits have changed."""
        for dpid, by_egress in splits.items():
            if by_egress is self._splits.get(dpid):
                continue
            for egress, pair in self._pairs[dpid].items():
                if (split := by_egress.get(egress)) is pair.next_split or split == pair.next_split:
                    continue
                pair.next_split, old = split, pair.split
                calm = split and old and split.forwards_as(old) and not pair.is_blocked
                (self._leisurely if calm else self._urgent)[pair] = None
        self._splits = splits

    def _doubt_everything(self, dpid: int) -> None:
        desired, programmed = self.desired[dpid], self._fabric.programmed[dpid]
        desired.flows_in_doubt.update(
            desired.flows, (key for key, _ in programmed.possible_flows())
        )
        desired.groups_in_doubt.update(desired.groups)
        desired.touched = True
        for pair in self._pairs[dpid].values():
            pair.doubt_routes()

    def _stir_crossing(self, ports: int) -> None:
        for pairs in self._pairs.values():
            for pair in pairs.values():
                if (split := pair.split) and split.ports & ports:
                    self._urgent[pair] = None
                elif split and split.backup_ports & ports:
                    self._leisurely[pair] = None
