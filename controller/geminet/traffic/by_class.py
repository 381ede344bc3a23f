"""Changes to traffic that treat its classes differently."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace

from geminet.errors import InputError, quoted
from geminet.network.classes import DEFAULT_CLASS, TrafficClass
from geminet.network.demands import Demands
from geminet.network.topology import Topology

LARGEST_SCALE = 1e6


def class_names(classes: Iterable[TrafficClass]) -> list[str]:
    """The names of these classes and of the default, the highest first."""
    return [*(one.name for one in classes), DEFAULT_CLASS]


def require_known(names: Iterable[str], known: Sequence[str], field: str) -> None:
    for name in names:
        if name not in known:
            reason = f"no class {quoted(name)} is defined; the classes are {', '.join(known)}"
            raise InputError(reason, field)


def within(demands: Demands, classes: Iterable[TrafficClass]) -> Demands:
    """The same traffic, with that of any other class moved to the default."""
    names = class_names(classes)
    if demands.classes.keys() <= set(names):
        return demands
    kept = {name: one for name, one in demands.classes.items() if name in names[:-1]}
    rest = [one.matrix for name, one in demands.classes.items() if name not in kept]
    default = Demands(demands.node_ids, sum(rest[1:], rest[0]))
    return Demands.from_classes(kept | {DEFAULT_CLASS: default})


def as_defined(
    demands: Demands, classes: Sequence[TrafficClass], warn: Callable[[str], None]
) -> Demands:
    """A file's traffic for a daemon. Until that has classes, a column of them is passed over."""
    if classes or not demands.classes:
        return demands
    warn("no class is defined, so its classes of traffic are added up")
    return replace(demands, classes={})


def scaled(demands: Demands, topology: Topology, scales: Mapping[str, float]) -> Demands:
    """The traffic, with that of some classes multiplied."""
    if not scales:
        return demands
    demands = demands.on(topology)
    parts = dict(demands.classes or {DEFAULT_CLASS: demands})
    for name, scale in scales.items():
        field = f"class_scales[{quoted(name)}]"
        if not 0 <= scale <= LARGEST_SCALE:
            raise InputError(f"must be from 0 to {LARGEST_SCALE:,.0f}", field)
        if name in parts:
            parts[name] = Demands.from_matrix(topology, parts[name].matrix * scale, field)
    return Demands.from_classes(parts)
