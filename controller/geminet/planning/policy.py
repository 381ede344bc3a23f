"""Which paths a plan may use."""

from dataclasses import dataclass

from geminet.errors import InputError, quoted
from geminet.paths.shortest import DEFAULT_PATHS_PER_PAIR, MAX_PATHS_PER_PAIR

MODES = ("shortest", "adaptive")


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

    def __post_init__(self) -> None:
        if self.mode not in MODES:
            raise InputError(f"must be shortest or adaptive, not {quoted(self.mode)}", "paths")
        if not 1 <= self.paths_per_pair <= MAX_PATHS_PER_PAIR:
            raise InputError(f"must be from 1 to {MAX_PATHS_PER_PAIR}", "paths_per_pair")
        if self.max_stretch is not None and not 1 <= self.max_stretch < float("inf"):
            raise InputError(f"must be finite and 1 or more, not {self.max_stretch}", "max_stretch")
        for place, rule in enumerate(self.rules):
            if len(rule.tunnels) > self.paths_per_pair:
                raise InputError(
                    f"lists {len(rule.tunnels)}, and a pair has at most {self.paths_per_pair} "
                    "paths; raise --paths-per-pair",
                    f"pairs[{place}].tunnels",
                )

    @property
    def is_adaptive(self) -> bool:
        return self.mode == "adaptive"

    @property
    def edits_paths(self) -> bool:
        """Whether the candidates can be other than each pair's K shortest."""
        return self.is_adaptive or self.max_stretch is not None or bool(self.rules)

    @property
    def limits_delay(self) -> bool:
        return any(rule.max_delay_ms is not None for rule in self.rules)
