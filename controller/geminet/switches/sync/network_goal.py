"""Keeps every switch's desired entries up to date, looking only at pairs that an event concerns."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Set

from geminet.switches.sync.desired import Desired
from geminet.switches.sync.fabric import Fabric
from geminet.switches.sync.ingress import Pair
from geminet.switches.sync.transit import Transit
from geminet.switches.tables.intent import Intent, Splits
from geminet.switches.tables.numbering import SwitchNumbers
from geminet.switches.tables.tunnels import Hop, port_bit


class NetworkGoal:
    """It serves for as long as the nodes stay the same and no number changes its meaning."""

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
        for dpid, held in fabric.programmed.items():
            earlier = before.programmed.get(dpid)
            if earlier is None or earlier.history is not held.history:
                surprised = True
                self._doubt_everything(dpid)
                stirred |= dict.fromkeys(self._pairs[dpid].values())
                ports |= {port for port, peer in fabric.peers.items() if peer == dpid}
            elif earlier is not held and (
                held.pending is None or earlier.tables is not held.tables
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
        """Returns the pairs whose splits changed."""
        changed = []
        released: list[Hop] = []
        for dpid, by_egress in splits.items():
            if by_egress is self._splits.get(dpid):
                continue
            for egress, pair in self._pairs[dpid].items():
                if (split := by_egress.get(egress)) is pair.split or split == pair.split:
                    continue
                for hop in split.hops() if split else ():
                    self.transit.need(hop.tunnel)
                released += pair.split.hops() if pair.split else ()
                pair.split = split
                changed.append(pair)
        for hop in released:
            self.transit.release(hop.tunnel)
        self._splits = splits
        return changed

    def _doubt_everything(self, dpid: int) -> None:
        desired, held = self.desired[dpid], self._fabric.programmed[dpid]
        desired.flows_in_doubt.update(desired.flows, (key for key, _ in held.possible_flows()))
        desired.touched = True
        for pair in self._pairs[dpid].values():
            pair.doubt_routes()

    def _crossing(self, bits: set[int]) -> Iterator[Pair]:
        ports = sum(bits)
        for pairs in self._pairs.values():
            yield from (pair for pair in pairs.values() if pair.split and pair.split.ports & ports)
