"""Keeps each ingress's desired groups and routes current, for just the pairs an event concerns.

Nothing sends traffic to an entry until its switch has confirmed it. Each pair waits for its own
tunnels only, so a slow switch delays no pair that does not cross it.
"""

from collections import defaultdict
from collections.abc import Container, Iterator, Mapping, Sequence, Set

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
from geminet.switches.tables.tunnels import Share, Split, Tunnel, port_bit
from geminet.switches.weights import SLOTS, bucket_weights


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
        self._prefixes = prefixes
        self._desired = desired
        self._transit = transit
        self._cookie = egress.cookie
        self._groups: list[int] = []
        self._routed_by: Flow | None = None  # what all its routes are to be, once that is settled
        self._obstacles: set[Obstacle] = set()
        self._backup_obstacles: set[Obstacle] = set()

    def doubt_routes(self) -> None:
        self._routed_by = None

    def update(self, fabric: Fabric, crowded: Container[int]) -> set[int]:
        """Set its desired entries. Returns the switches that it is waiting for."""
        desired = self._desired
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
        awaited = {obstacle.dpid for obstacle in self._obstacles | self._backup_obstacles}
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
        self._fabric = Fabric()
        self._crowded: Set[int] = frozenset()
        # By the switch that they wait for. Dicts keep an order, so runs choose the same numbers.
        self._waiting: dict[int, dict[Pair, None]] = defaultdict(dict)

    def update(self, splits: Splits, fabric: Fabric, crowded: Set[int]) -> None:
        before, self._fabric = self._fabric, fabric
        stirred = dict.fromkeys(self._take(splits))
        ports = {*(before.usable ^ fabric.usable)}
        surprised = False
        for dpid, programmed in fabric.programmed.items():
            earlier = before.programmed.get(dpid)
            if earlier is None or earlier.epoch is not programmed.epoch:
                surprised = True
                self._doubt_everything(dpid)
                stirred |= dict.fromkeys(self._pairs[dpid].values())
                ports |= {port for port, peer in fabric.peers.items() if peer == dpid}
            elif earlier is not programmed and (
                programmed.pending is None or earlier.tables is not programmed.tables
            ):
                stirred |= self._waiting.pop(dpid, {})
        if ports or surprised or crowded != self._crowded:
            stirred |= dict.fromkeys(self._crossing({port_bit(port) for port in ports}))
            while self._waiting:
                stirred |= self._waiting.popitem()[1]
        self._crowded = crowded

        self.transit.see(fabric, only_our_writes=not ports and not surprised)
        for pair in stirred:
            if pair.dpid in fabric.programmed:
                for dpid in pair.update(fabric, crowded):
                    self._waiting[dpid][pair] = None

    def _take(self, splits: Splits) -> list[Pair]:
        """Give each pair its new split, and return those whose splits changed."""
        changed = []
        released: list[Tunnel] = []
        for dpid, by_egress in splits.items():
            if by_egress is self._splits.get(dpid):
                continue
            for egress, pair in self._pairs[dpid].items():
                if (split := by_egress.get(egress)) is pair.split or split == pair.split:
                    continue
                for tunnel in split.tunnels() if split else ():
                    self.transit.need(tunnel)
                released += pair.split.tunnels() if pair.split else ()
                pair.split = split
                changed.append(pair)
        for tunnel in released:
            self.transit.release(tunnel)
        self._splits = splits
        return changed

    def _doubt_everything(self, dpid: int) -> None:
        desired, programmed = self.desired[dpid], self._fabric.programmed[dpid]
        desired.flows_in_doubt.update(
            desired.flows, (key for key, _ in programmed.possible_flows())
        )
        desired.groups_in_doubt.update(desired.groups)
        desired.touched = True
        for pair in self._pairs[dpid].values():
            pair.doubt_routes()

    def _crossing(self, bits: set[int]) -> Iterator[Pair]:
        ports = sum(bits)
        for pairs in self._pairs.values():
            yield from (pair for pair in pairs.values() if pair.split and pair.split.ports & ports)
