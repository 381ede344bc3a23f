"""Where traffic can go, and how its pairs are numbered, for one set of nodes and classes."""

import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from geminet.network.arrays import Flags, Ints
from geminet.network.classes import DSCPS, TrafficClass
from geminet.network.topology import Topology
from geminet.switches.tables.entries import Flow, FlowKey, Network
from geminet.switches.tables.pipeline import (
    TO_NEIGHBOUR_TABLE,
    class_route_keys,
    cookie_for,
    deliver,
    route_key,
)
from geminet.switches.tables.splits import Pairs
from geminet.switches.tables.tunnels import PRIVATE, Tunnels

CLASS_BITS = len(DSCPS).bit_length()  # the low bits of a route's cookie, which vary by class


class Egress(NamedTuple):
    """Where a group sends its traffic, and which class that is."""

    dpid: int
    ip_version: int
    dscp: tuple[int, ...] = ()  # none for the default class

    @property
    def cookie(self) -> int:
        return cookie_for(self.dpid, self.ip_version) ^ (min(self.dscp, default=-1) + 1)


@dataclass(frozen=True, eq=False)
class Layout:
    """What intents share for as long as the nodes and the classes stay the same.

    A **pair** is numbered ingress x egresses + egress, where an ingress is a node's number. The
    egresses of all classes toward one switch stand together.
    """

    dpids: list[int]  # by node; 0 if it has none, and then no live link touches it
    classes: tuple[TrafficClass, ...]  # those that switches can tell apart, the default last
    prefixes: dict[Egress, dict[Network, Flow]]  # each with its delivery
    tunnels: Tunnels

    @classmethod
    def of(cls, topology: Topology, classes: Sequence[TrafficClass]) -> "Layout":
        prefixes: dict[Egress, dict[Network, Flow]] = defaultdict(dict)
        for node in topology.nodes:
            for each in node.prefixes:
                delivery = TO_NEIGHBOUR_TABLE if each.is_routed else deliver(each.port)
                for one in classes:
                    egress = Egress(node.dpid or 0, each.prefix.version, one.dscp)
                    prefixes[egress][each.prefix] = delivery
        dpids = [node.dpid or 0 for node in topology.nodes]
        return cls(dpids, tuple(classes), dict(prefixes), Tunnels(dpids))

    @cached_property
    def egress_switch(self) -> Ints:
        switches = {dpid: number for number, dpid in enumerate(self.dpids)}
        return np.array([switches[egress.dpid] for egress in self.prefixes], np.int64)

    @property
    def pair_count(self) -> int:
        return len(self.dpids) * len(self.prefixes)

    @cached_property
    def routes(self) -> list[list[tuple[FlowKey, Network]]]:
        """By egress: the keys of the routes that lead there, each with its prefix."""
        everywhere = {prefix for own in self.prefixes.values() for prefix in own}

        def routes_to(egress: Egress) -> Iterator[tuple[FlowKey, Network]]:
            for prefix in self.prefixes[egress]:
                marked = class_route_keys(prefix, egress.dscp, everywhere)
                yield from (
                    (key, prefix) for key in (marked if egress.dscp else [route_key(prefix)])
                )

        return [list(routes_to(egress)) for egress in self.prefixes]

    def pairs(self, place: int, chosen: Flags) -> Pairs:
        """One class's pairs between the chosen nodes, which are flagged by [target, source]."""
        egresses = np.arange(place, len(self.prefixes), len(self.classes))
        row, source = np.nonzero(chosen[self.egress_switch[egresses]])
        egress = egresses[row]
        target = self.egress_switch[egress]
        among = np.searchsorted(np.flatnonzero(chosen), target * len(chosen) + source)
        payload = np.array([each.ip_version for each in self.prefixes], np.int64)[egress]
        if avoid := self.classes[place].avoid:  # Others' backups and bypasses may not suit it.
            payload += PRIVATE * (1 + zlib.crc32(repr(sorted(avoid)).encode()))
        return Pairs(source * len(self.prefixes) + egress, among, source, target, payload)
