"""Turns an inventory's cables into links, by following them through patch panels and circuits."""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

from geminet.errors import first_few, quoted
from geminet.formats.topologies.builder import TopologyBuilder
from geminet.formats.topologies.draft import Draft, DraftLink, check_entries
from geminet.network.topology import Link, Node

# "through" is a port of a panel, on a side that is not known.
Kind = Literal["interface", "front", "rear", "through", "circuit", "power", "console"]

_MOST_CABLES_IN_A_LINK = 64
_MANAGEMENT = re.compile(
    r"mgmt|management|(?:fxp|me|vme|ma)\d*(?:/\d)?$|(?:idrac|ilo|ipmi|bmc|oob)(?![a-z])",
    re.IGNORECASE,
)


class End(NamedTuple):
    """What a cable is plugged into."""

    kind: Kind
    device: str  # or the circuit
    port: str
    scope: str = ""  # what tells apart devices of one name: a site or an id


@dataclass
class Cable:
    """A cable, which may have several terminations at an end."""

    ends: tuple[list[End], list[End]]
    values: dict[str, Any]  # `Link`'s fields
    where: str


class _Plug(NamedTuple):
    """One end of a strand, which joins two terminations."""

    near: End
    far: End
    cable: int


def add_cabling(cables: list[Cable], builder: TopologyBuilder) -> None:
    """Add a link for each way from one device's interface to another's."""
    plugs = _plugs(cables, builder)
    panels, done, draft = _Panels(plugs), set(), Draft()
    links, dead_ends, management, guessed = [], [], 0, 0
    for start in plugs:
        if start.near.kind != "interface" or start in done:
            continue
        path = panels.trace(start)
        back = _Plug(path[-1].far, path[-1].near, path[-1].cable) if path else start
        # A guess at a panel's wiring stands only if it also leads back.
        if not path or [one.far for one in panels.trace(back)[-1:]] != [start.near]:
            dead_ends.append(quoted(f"{start.near.device} {start.near.port}"))
            continue
        done.add(back)
        if _MANAGEMENT.match(start.near.port) or _MANAGEMENT.match(back.near.port):
            management += 1
            continue
        guessed += any(plug.near.kind in ("front", "rear", "through") for plug in path)
        if any(plug.near.kind == "circuit" for plug in path):
            builder.assume("A circuit that is cabled at both ends is a link, whatever its status.")
        links.append((start.near, back.near, [cables[plug.cable] for plug in path]))
    if management:
        builder.assume(f"Links of management interfaces are left out: {management:,}.")
    if guessed:
        builder.findings.warn(
            "cables do not tell how a patch panel is wired, so links are followed through ports "
            f"of the same number: {guessed:,}"
        )
    if dead_ends:
        builder.findings.warn(
            "cables that end at a panel or a circuit, and lead to no interface, are left out: "
            f"those of {first_few(dead_ends, 3)}"
        )
    ids = _node_ids([end for a, b, _ in links for end in (a, b)], builder)
    draft.nodes += [(Node(name), "") for name in dict.fromkeys(ids.values())]
    for a, b, run in links:
        link = _joined(ids[a.device, a.scope], ids[b.device, b.scope], run)
        draft.links.append(DraftLink(link, run[0].where, both_directions=True))
    builder.has_node_list = False
    draft.add_to(builder)


def _plugs(cables: list[Cable], builder: TopologyBuilder) -> list[_Plug]:
    """Both ends of every strand that carries data."""
    check_entries(sum(max(map(len, cable.ends)) for cable in cables))
    plugs, seen, left_out = [], set(), Counter[str]()
    for place, cable in enumerate(cables):
        a, b = cable.ends
        if other := {end.kind for end in (*a, *b)} & {"power", "console"}:
            left_out[f"{min(other).title()} cables"] += 1
        elif not (a and b):
            left_out["Cables with a loose end"] += 1
        else:
            for near, far in _strands(a, b, builder):
                if (near, far) in seen:
                    left_out["Cables that are listed again"] += 1
                    continue
                seen |= {(near, far), (far, near)}
                plugs += [_Plug(near, far, place), _Plug(far, near, place)]
    for what, count in left_out.items():
        builder.assume(f"{what} are left out: {count:,}.")
    return plugs


def _strands(a: list[End], b: list[End], builder: TopologyBuilder) -> list[tuple[End, End]]:
    if len(a) + len(b) > 2:
        builder.findings.warn(
            "a cable with several terminations at an end is one link for each interface there, "
            "each with the cable's capacity"
        )
    few, many = sorted((a, b), key=len)
    if len(few) == 1 < len(many) and many[0].kind == "interface":  # a breakout cable
        return [(few[0], end) for end in many]
    return list(zip(a, b, strict=False))


class _Panels:
    """The ports that pass a signal on: those of patch panels, and the two ends of circuits."""

    def __init__(self, plugs: list[_Plug]) -> None:
        self._ports: dict[tuple[str, str, Kind], dict[str, list[_Plug]]] = defaultdict(dict)
        for plug in plugs:
            if (end := plug.near).kind != "interface":
                self._side(end, end.kind).setdefault(_number(end), []).append(plug)

    def trace(self, start: _Plug) -> list[_Plug]:
        """The strands from one interface to another, or none if the way ends before that."""
        path, position = [start], None
        while (end := path[-1].far).kind != "interface":
            number = _number(end)
            if end.kind == "front":
                rears, position = self._side(end, "rear"), number
                # A lone rear port is a trunk for all the front ports.
                onward = next(iter(rears.values())) if len(rears) == 1 else rears.get(number, [])
            elif end.kind == "rear":
                fronts, is_trunk = self._side(end, "front"), len(self._side(end, "rear")) == 1
                onward = fronts.get(position if is_trunk and position in fronts else number, [])
            else:
                both = self._side(end, end.kind)[number]
                onward = [one for one in both[:3] if one.cable != path[-1].cable]
            if len(onward) != 1 or len(path) == _MOST_CABLES_IN_A_LINK:
                return []
            path.append(onward[0])
        return path

    def _side(self, end: End, kind: Kind) -> dict[Any, list[_Plug]]:
        return self._ports[end.device, end.scope, kind]


def _number(end: End) -> str:
    """What a port shares with its counterpart: "Front 01" and "Rear 1" both give "1"."""
    digits = [] if end.kind == "circuit" else re.findall(r"\d+", end.port)
    return "/".join(part.lstrip("0") or "0" for part in digits)


def _node_ids(ends: list[End], builder: TopologyBuilder) -> dict[tuple[str, str], str]:
    devices = dict.fromkeys((end.device, end.scope) for end in ends)
    uses = Counter(name for name, scope in devices if scope)
    if shared := [quoted(name) for name, count in uses.items() if count > 1]:
        builder.assume(f"Devices of one name get their site or id after an @: {first_few(shared)}.")
    return {(name, scope): f"{name}@{scope}" if uses[name] > 1 else name for name, scope in devices}


def _joined(source: str, target: str, run: list[Cable]) -> Link:
    """The link over cables that are plugged end to end."""

    def stated(field: str) -> list[Any]:
        return [cable.values[field] for cable in run if field in cable.values]

    link = Link(
        source,
        target,
        min(stated("capacity"), default=None),
        metric=max(stated("metric"), default=1.0),
        up=all(stated("up")),
        srlgs=tuple(dict.fromkeys(group for groups in stated("srlgs") for group in groups)),
    )
    return replace(link, delay_ms=sum(stated("delay_ms"))) if stated("delay_ms") else link
