"""Link-state routes as a topology, which keeps what they have ceased to describe.

A node's label comes from its loopback's prefix SID; anycast SIDs, and those that two routers claim,
are not used. Its label depth is that of its links, or else its own. A LAN of more than two routers
becomes a node.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from ipaddress import ip_address
from itertools import chain
from typing import NamedTuple

from geminet.errors import first_few
from geminet.formats.fields import MPLS_LABELS
from geminet.network.learned import WITHDRAWN, Learned, LinkOrigin
from geminet.network.topology import Link, Node, Topology
from geminet.routers.link_state import (
    LinkFacts,
    LinkRoute,
    NodeFacts,
    NodeRoute,
    Route,
    SidRoute,
    igp_id,
    is_pseudonode,
)

FORGOTTEN_AFTER_SECONDS = 86_400.0  # a withdrawn link
_OVERLOAD_METRIC = 2**24  # on each way out, so that no path goes through an overloaded router
# The IGP charges a LAN's whole metric on the way in. Here the way out, which cannot be free, takes
# this much of it, so that paths keep their lengths.
_LAN_EXIT_METRIC = 0.5
_NO_FACTS = LinkFacts(None, None, (), None, None, None, {})

LinkKey = tuple[str, str, str]  # the keys of its ends, and its interface


class _Seen(NamedTuple):
    """A link that the IGP uses, with keys for ends."""

    scope: str
    link: Link | None  # None if its attribute was discarded


class IgpView:
    """What some routes describe. Of two for one thing, the later counts."""

    def __init__(self, routes: Iterable[Route]) -> None:
        self.notes: list[str] = []
        self._facts: dict[str, NodeFacts | None] = {}
        self._sids: dict[str, list[SidRoute]] = defaultdict(list)
        self._described: set[tuple[str, str]] = set()  # scopes and keys
        links: list[LinkRoute] = []
        for route in routes:
            if isinstance(route, LinkRoute):
                links.append(route)
            elif isinstance(route, NodeRoute):
                self._add_node(route)
            else:
                self._sids[route.key].append(route)
        self._same = self._merge_protocols()
        self._described |= {(route.scope, route.source) for route in links}
        self._described = {(scope, self._same.get(key, key)) for scope, key in self._described}
        self._link_depths: dict[str, list[int]] = defaultdict(list)
        self._links = dict(self._used_links(self._bundles(links)))

    def applied_to(self, earlier: Learned, now: float, *, may_withdraw: bool) -> Learned:
        """Bring a topology up to date, keeping its order.

        A link that is absent goes down, unless neither of its ends is described either: then it is
        the news that has been lost, and not the link.
        """
        known = dict(zip(earlier.node_keys, earlier.topology.nodes, strict=True))
        current = self._nodes(known)
        nodes = _with_absent_nodes(known, current)
        links = list(self._updated_links(earlier, nodes, now, may_withdraw))
        linked = {end for link, _ in links for end in (link.source, link.target)}
        nodes = {key: one for key, one in nodes.items() if key in current or one.id in linked}
        old, new = earlier.topology, Topology(tuple(nodes.values()), tuple(one for one, _ in links))
        ends = ([(one.source, one.target) for one in each.links] for each in (old, new))
        if old.nodes == new.nodes and next(ends) == next(ends):
            new = old.with_links(new.links)
        origins = tuple(origin for _, origin in links)
        return replace(earlier, topology=new, node_keys=tuple(nodes), origins=origins)

    # Nodes

    def _add_node(self, route: NodeRoute) -> None:
        self._described.add((route.scope, route.key))
        if not is_pseudonode(route.key):
            self._facts[route.key] = _completed(route.facts, self._facts.get(route.key))

    def _merge_protocols(self) -> dict[str, str]:
        """Make one node of a router that runs two IGPs. Returns the key that each other takes."""
        by_address, same = defaultdict(list), {}
        for key in sorted(self._facts):
            by_address[self._router_id(key)].append(key)
        for address, (first, *others) in by_address.items():
            domains = {key.rpartition("/")[0] for key in (first, *others)}
            for key in others if address and len(domains) > len(others) else ():
                same[key] = first
                self._facts[first] = _completed(self._facts[first], self._facts.pop(key))
                self._sids[first] += self._sids.pop(key, [])
        return same

    def _router_id(self, key: str) -> str | None:
        stated = (self._facts[key] or NodeFacts()).router_id
        if not stated and key.startswith("ospf/") and len(igp_id(key)) == 4 and any(igp_id(key)):
            return str(ip_address(igp_id(key)))
        return stated

    def _nodes(self, known: dict[str, Node]) -> dict[str, Node]:
        owners = Counter(one for own in self._sids.values() for one in {sid.address for sid in own})
        blocks = {facts.srgb for facts in self._facts.values() if facts and facts.srgb}
        nodes = {}
        for key, facts in self._facts.items():
            if facts is None and key in known:
                nodes[key] = known[key]
                continue
            facts, address = facts or NodeFacts(), self._router_id(key)
            # An address that several routers have is anycast, and names none of them.
            sids = [one for one in self._sids.get(key, ()) if owners[one.address] == 1]
            sid = min(
                sids,
                key=lambda one: (one.address != address, not one.is_of_node, one),
                default=None,
            )
            label, srgb = _node_label(sid, facts.srgb, blocks) if sid else (None, None)
            nodes[key] = Node(
                facts.name or "",
                router_id=address or (sid.address if sid else None),
                sid=label,
                max_segments=min(self._link_depths.get(key, ()), default=facts.depth),
                srgb=srgb,
            )
        nodes |= {key: Node("") for ends in self._links for key in ends[:2] if is_pseudonode(key)}
        return _named(self._without_clashes(nodes))

    def _without_clashes(self, nodes: dict[str, Node]) -> dict[str, Node]:
        uses = Counter(claim for node in nodes.values() for claim in node.claims)
        shared = {claim for claim, count in uses.items() if count > 1 and claim[0] != "id"}
        if names := sorted(
            one.id or _spelled(key) for key, one in nodes.items() if one.claims & shared
        ):
            self.notes.append(
                f"routers that share a router id or a SID lose it: {first_few(names)}"
            )
        return {key: node.yielding(shared) for key, node in nodes.items()} if shared else nodes

    # Links

    def _bundles(self, routes: list[LinkRoute]) -> dict[tuple[str, str], list[LinkRoute]]:
        """Each pair of nodes' links, once each, however many levels and IP versions have them."""
        scopes = defaultdict[tuple[str, str], dict[str, dict[str, LinkRoute]]](dict)
        for route in routes:
            ends = (
                self._same.get(route.source, route.source),
                self._same.get(route.target, route.target),
            )
            if ends[0] != ends[1] and all(end in self._facts or is_pseudonode(end) for end in ends):
                scopes[ends].setdefault(route.scope, {})[route.interface] = route
        bundles = {}
        for ends, by_scope in scopes.items():
            members = max((by_scope[scope] for scope in sorted(by_scope)), key=len)
            ipv4 = [name for name in members if not name.startswith(":")]
            bundles[ends] = [members[name] for name in sorted(ipv4 or members)]
        return bundles

    def _used_links(
        self, bundles: dict[tuple[str, str], list[LinkRoute]]
    ) -> Iterator[tuple[LinkKey, _Seen]]:
        """The links that pass the IGP's two-way check. A LAN of two routers is just a link."""
        bundles = {ends: routes for ends, routes in bundles.items() if ends[::-1] in bundles}
        on_lan = defaultdict(list)
        for source, target in bundles:
            if is_pseudonode(target) and not is_pseudonode(source):
                on_lan[target].append(source)
        for (source, target), routes in bundles.items():
            routers = on_lan.get(target, [])
            for route in routes if not is_pseudonode(source) and len(routers) != 1 else ():
                facts, far = route.facts or _NO_FACTS, target
                metric, label = float(facts.metric or 1), facts.label
                if facts.depth is not None:
                    self._link_depths[source].append(facts.depth)
                if len(routers) == 2:
                    far = routers[routers[0] == source]
                    label = facts.lan_labels.get(
                        igp_id(far), label if _is_dr(far, target) else None
                    )
                elif routers:
                    metric, label = metric - _LAN_EXIT_METRIC, None
                    back = Link(far, source, facts.capacity, _LAN_EXIT_METRIC, srlgs=facts.srlgs)
                    yield (far, source, route.interface), _Seen(route.scope, route.facts and back)
                metric += _OVERLOAD_METRIC * (self._facts[source] or NodeFacts()).is_overloaded
                link = Link(
                    *(source, far, facts.capacity, metric),
                    srlgs=facts.srlgs,
                    delay_ms=facts.delay_ms,
                    source_sid=label,
                )
                yield (source, far, route.interface), _Seen(route.scope, route.facts and link)

    def _updated_links(
        self, earlier: Learned, nodes: dict[str, Node], now: float, may_withdraw: bool
    ) -> Iterator[tuple[Link, LinkOrigin]]:
        key_of = dict(zip(earlier.topology.node_ids, earlier.node_keys, strict=True))
        old = {
            (key_of[link.source], key_of[link.target], origin.interface): (link, origin)
            for link, origin in zip(earlier.topology.links, earlier.origins, strict=True)
        }
        new = defaultdict(list)
        for key in sorted(self._links.keys() - old.keys()):
            new[key[:2]].append(key)

        def entry(key: LinkKey, link: Link, origin: LinkOrigin | None) -> tuple[Link, LinkOrigin]:
            if origin is None:
                scope, seen = self._links[key]
                link, origin = seen or replace(link, up=True, fault=None), LinkOrigin(scope, key[2])
            return replace(link, source=nodes[key[0]].id, target=nodes[key[1]].id), origin

        for key, (link, origin) in old.items():
            if key in self._links:
                yield entry(key, link, None)
            elif key[0] not in nodes or key[1] not in nodes:
                continue
            elif new[key[:2]] and (may_withdraw or not link.up):  # It has been renumbered.
                yield entry(new[key[:2]].pop(0), link, None)
            elif not link.up:
                if now < (origin.withdrawn_at or 0) + FORGOTTEN_AFTER_SECONDS:
                    yield entry(key, link, origin)
            elif may_withdraw and any((origin.scope, end) in self._described for end in key[:2]):
                down = replace(link, up=False, fault=WITHDRAWN)
                yield entry(key, down, origin._replace(withdrawn_at=now))
            else:
                yield entry(key, link, origin)
        for key in chain.from_iterable(new.values()):
            yield entry(key, Link(*key[:2], None), None)


def _completed(facts: NodeFacts | None, other: NodeFacts | None) -> NodeFacts | None:
    """One router's facts from two levels or protocols, of which one may say less."""
    if facts is None or other is None or facts == other:
        return facts or other
    return NodeFacts._make(
        theirs if ours in (None, ()) else ours for ours, theirs in zip(facts, other, strict=True)
    )


def _is_dr(router: str, pseudonode: str) -> bool:
    """Whether it is OSPF's designated router, which others reach by their plain adjacency label."""
    return len(igp_id(pseudonode)) == 8 and igp_id(pseudonode)[:4] == igp_id(router)


def _node_label(
    route: SidRoute, own: tuple[range, ...], blocks: set[tuple[range, ...]]
) -> tuple[int | None, int | None]:
    """A node's label, and where routers' global blocks differ, the first label of its own."""
    label, srgb, own = None, None, own or (min(blocks, key=str) if len(blocks) == 1 else ())
    if not route.is_index:
        label = route.sid
    elif len(blocks) == 1:
        index = route.sid
        for block in own:
            label, index = block[index] if 0 <= index < len(block) else label, index - len(block)
    elif own and all(route.sid < len(each[0]) for each in blocks):
        label, srgb = own[0][route.sid], own[0].start
    is_valid = all(one is None or one in MPLS_LABELS for one in (label, srgb))
    return (label, srgb) if is_valid else (None, None)


def _named(nodes: dict[str, Node]) -> dict[str, Node]:
    """Give each node as its id the first that is unique of its name, router id and IGP id."""
    choices = {
        key: [
            *dict.fromkeys(
                filter(None, (node.id or node.label, node.router_id, _spelled(key), key))
            )
        ]
        for key, node in nodes.items()
    }
    uses, named = Counter(chain.from_iterable(choices.values())), {}
    for key, node in nodes.items():
        name = next((one for one in choices[key] if uses[one] == 1), key)
        label = node.label or node.id or None
        named[key] = node if name == node.id else replace(node, id=name, label=label)
    return dict(sorted(named.items(), key=lambda entry: entry[1].id))


def _spelled(key: str) -> str:
    """A node's id in the IGP, as routers print it."""
    name = igp_id(key)
    if len(name) in (6, 7):
        return name.hex(".", -2)
    return "-".join(str(ip_address(name[at : at + 4])) for at in range(0, len(name), 4))


def _with_absent_nodes(known: dict[str, Node], current: dict[str, Node]) -> dict[str, Node]:
    """All nodes in their old order. One that is absent gives way to any that has its names."""
    if known.keys() <= current.keys():
        return known | current
    taken = {claim for node in current.values() for claim in node.claims}
    kept = {key: one for key, one in known.items() if key in current or ("id", one.id) not in taken}
    return {key: node.yielding(taken) for key, node in kept.items()} | current
