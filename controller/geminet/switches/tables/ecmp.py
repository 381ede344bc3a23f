"""ECMP as tunnels that fork, so that a switch has one label and one group for each destination.

A label still never changes its meaning, which here is the whole DAG behind it. When a link changes,
the switches upstream of it get new labels beside the old, so no mix of old and new can loop.
"""

from collections.abc import Sequence
from itertools import groupby, pairwise

from geminet.paths.ecmp import NextHops
from geminet.switches.tables.tunnels import Bundle, Hop, Path, Share, Tunnel, Tunnels
from geminet.switches.weights import round_to_slots


class EcmpTunnels:
    """Every node's tunnel toward one destination, for one IP version."""

    def __init__(
        self, hops: NextHops, target: int, end: Tunnel, tunnels: Tunnels, bundles: Sequence[Bundle]
    ) -> None:
        self._tunnels, self._bundles, self._link_target = tunnels, bundles, hops.link_target
        self.at = {target: end}  # by node
        self._passes = {
            target: 1 << target
        }  # by node, a bit for each node that its traffic may pass
        links = hops.link[hops.start[target] : hops.start[target + 1]].tolist()
        for node, own in groupby(links, hops.link_source.item):
            onward, shares, passes = [], [], 1 << node
            for link in own:
                ahead, members = hops.link_target.item(link), bundles[link].members
                onward += [Hop(port, self.at[ahead]) for _, port in members]
                shares += [end - start for start, end in pairwise([0.0, *dict(members)])]
                passes |= self._passes[ahead]
            dpid, version = bundles[link].source, self.at[target].ip_version
            self.at[node] = tunnels.get(dpid, version, onward, round_to_slots(shares))
            self._passes[node] = passes

    def shares(self, source: int, slots: int, backup: Path) -> list[Share]:
        """Some of a pair's slots, divided as ECMP does. Its other next hops back each one up."""
        tunnel = self.at[source]
        if len(tunnel.onward) == 1:
            return [Share(slots, tunnel.onward[0], self._detour(source, backup))]
        parts, hops = round_to_slots(tunnel.weights, slots), tunnel.onward
        return [
            Share(part, hops[place], hops[place + 1 :] + hops[:place])
            for place, part in enumerate(parts)
            if part
        ]

    def _detour(self, source: int, backup: Path) -> tuple[Hop, ...]:
        """Follow a backup path only as far as the first node whose ECMP does not lead back."""
        for count, link in enumerate(backup, 1):
            if not self._passes[node := self._link_target.item(link)] >> source & 1:
                hop = Hop(self._bundles[link].members[0][1], self.at[node])
                for bundle in (self._bundles[link] for link in backup[: count - 1][::-1]):
                    tunnel = self._tunnels.get(bundle.target, hop.tunnel.ip_version, [hop])
                    hop = Hop(bundle.members[0][1], tunnel)
                return (hop,)
        return ()
