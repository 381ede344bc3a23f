"""Which paths a plan may use."""

from dataclasses import dataclass, replace

from geminet.errors import InputError, quoted
from geminet.network.classes import TrafficClass, check_classes
from geminet.network.topology import MAX_NODES
from geminet.paths.segments import DEEPEST_STACK
from geminet.paths.shortest import DEFAULT_PATHS_PER_PAIR, MAX_PATHS_PER_PAIR

MODES = ("shortest", "adaptive")
BASES = ("none", "igp")
MOST_PATHS = 256  # Switches share a pair's traffic out in no more slots.
MOST_LISTS = 24  # So many of the deepest stacks still fit one BGP message.


@dataclass(frozen=True)
class PairRule:
    """One pair's limit on delay, or its tunnels. It applies as far as its nodes and links exist."""

    source: str
    target: str
    max_delay_ms: float | None = None
    tunnels: tuple[tuple[str, ...], ...] = ()  # if any, the pair has exactly these paths


@dataclass(frozen=True, kw_only=True)
class PathPolicy:
    """How many paths a pair has, how they are found, and what limits them."""

    mode: str = "shortest"
    paths_per_pair: int = DEFAULT_PATHS_PER_PAIR
    max_stretch: float | None = None
    rules: tuple[PairRule, ...] = ()
    max_paths: int | None = None  # for a pair that needs more than `paths_per_pair`
    classes: tuple[TrafficClass, ...] = ()  # above the default, the highest first
    avoid: tuple[tuple[str, str], ...] = ()  # only in a class's own policy: see `for_class`
    base: str = "none"  # with igp, traffic follows ECMP unless steered, always on adaptive paths
    max_steered: int | None = None
    # For routers, which the base igp is taken to be for if the topology has segments.
    max_segments: int = 4  # of a head-end that does not say; the least that real ones can push
    max_lists: int = 8  # in one policy
    max_policies: int = 1000  # of one head-end

    def __post_init__(self) -> None:
        check_classes(self.classes)
        if self.mode not in MODES:
            raise InputError(f"must be shortest or adaptive, not {quoted(self.mode)}", "paths")
        if not 1 <= self.paths_per_pair <= MAX_PATHS_PER_PAIR:
            raise InputError(f"must be from 1 to {MAX_PATHS_PER_PAIR}", "paths_per_pair")
        if self.base not in BASES:
            raise InputError(f"must be none or igp, not {quoted(self.base)}", "base")
        if self.max_paths is not None and not self.paths_per_pair <= self.max_paths <= MOST_PATHS:
            span = f"from the paths per pair, {self.paths_per_pair}, to {MOST_PATHS}"
            raise InputError(f"must be {span}, not {self.max_paths}", "max_paths")
        if self.max_paths is not None and not self.is_adaptive:
            raise InputError("needs adaptive paths: add --paths adaptive", "max_paths")
        if self.max_steered is not None and self.max_steered < 0:
            raise InputError(f"must be 0 or more, not {self.max_steered}", "max_steered")
        if self.max_steered is not None and not self.is_igp:
            raise InputError("needs ECMP for the other pairs: add --base igp", "max_steered")
        spans = {"max_segments": (1, DEEPEST_STACK), "max_lists": (2, MOST_LISTS)}
        for name, (least, most) in (spans | {"max_policies": (0, MAX_NODES)}).items():
            if not least <= (value := getattr(self, name)) <= most:
                raise InputError(f"must be from {least} to {most:,}, not {value}", name)
        if self.max_stretch is not None and not 1 <= self.max_stretch < float("inf"):
            raise InputError(f"must be finite and 1 or more, not {self.max_stretch}", "max_stretch")
        for place, rule in enumerate(self.rules):
            if len(rule.tunnels) > self.paths_per_pair:
                raise InputError(
                    f"lists {len(rule.tunnels)}, and a pair has at most {self.paths_per_pair} "
                    "paths; raise --paths-per-pair",
                    f"pairs[{place}].tunnels",
                )

    def for_class(self, one: TrafficClass) -> "PathPolicy":
        """The policy of one class's own plan."""
        stretch = one.max_stretch or self.max_stretch
        return replace(self, classes=(), max_stretch=stretch, avoid=one.avoid)

    @property
    def is_adaptive(self) -> bool:
        return self.mode == "adaptive" or self.is_igp

    @property
    def is_igp(self) -> bool:
        return self.base == "igp"

    @property
    def most_paths(self) -> int:
        return self.max_paths or self.paths_per_pair

    @property
    def lists_paths(self) -> bool:
        """Whether plans are a `Steering`, and not K paths for each pair."""
        return self.is_igp or self.most_paths > self.paths_per_pair

    def has_limits_of(self, other: "PathPolicy") -> bool:
        """Whether both list paths, on the same base, and as many for as many pairs."""
        names = "lists_paths", "base", "most_paths", "max_steered", "max_lists", "max_policies"
        return all(getattr(self, name) == getattr(other, name) for name in names)

    def check_options(self, iterations: int | None = None, robust: float | None = None) -> None:
        """Refuse the options that work only on K paths for each pair."""
        if robust and self.classes:
            raise InputError("cannot be used with classes", "robust")
        for name, is_given in (("iterations", iterations is not None), ("robust", bool(robust))):
            if is_given and self.lists_paths:
                other = "--base igp" if self.is_igp else "--max-paths"
                raise InputError(f"cannot be used with {other}", name)

    @property
    def limits_delay(self) -> bool:
        return any(rule.max_delay_ms is not None for rule in self.rules)
