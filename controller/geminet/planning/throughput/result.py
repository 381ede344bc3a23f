"""What fits of the traffic when not all of it does."""

from dataclasses import dataclass
from typing import Any

from geminet.errors import quoted
from geminet.network.arrays import Floats
from geminet.network.units import format_rate


@dataclass(frozen=True)
class StarvedPair:
    """A pair that has demand and a path, and is admitted next to nothing. Rates are in bit/s."""

    source: str
    target: str
    demand: float
    admitted: float
    traffic_class: str | None = None  # in a plan with classes

    def summary(self) -> dict[str, Any]:
        ends = {"source": self.source, "target": self.target}
        named = {} if self.traffic_class is None else {"class": self.traffic_class}
        return ends | {"demand": self.demand, "admitted": self.admitted} | named


@dataclass(frozen=True, eq=False)
class Admission:
    """How much of each pair's demand a plan's ratios can carry, with no link over its capacity."""

    share: Floats  # [source, target], from 0 to 1. In a plan with classes, that of the default.
    price: Floats  # [bundles]; it proves `upper_bound`
    admitted: float  # in bit/s
    upper_bound: float
    starved_pairs: int = 0
    starved: tuple[StarvedPair, ...] = ()  # the few of them with the most demand
    notes: tuple[str, ...] = ()  # warnings of what was asked for and not reached

    def summary(self) -> dict[str, Any]:
        return {
            "admitted": self.admitted,
            "upper_bound": self.upper_bound,
            "starved_pairs": self.starved_pairs,
            "starved": [one.summary() for one in self.starved],
        }

    def warnings(self) -> list[str]:
        starved = [
            f"pairs that are admitted next to nothing: {self.starved_pairs:,}, such as "
            f"{quoted(first.source)} to {quoted(first.target)}, which asks for "
            f"{format_rate(first.demand)}; --min-share guarantees each pair a share"
            for first in self.starved[:1]
        ]
        return [*self.notes, *starved]
