"""What fits of the traffic when not all of it does."""

from dataclasses import dataclass
from typing import Any

from geminet.network.arrays import Floats


@dataclass(frozen=True, eq=False)
class Admission:
    """How much of each pair's demand a plan's ratios can carry, with no link over its capacity."""

    share: Floats  # [source, target], from 0 to 1. In a plan with classes, that of the default.
    price: Floats  # [bundles]; it proves `upper_bound`
    admitted: float  # in bit/s
    upper_bound: float

    def summary(self) -> dict[str, Any]:
        return {"admitted": self.admitted, "upper_bound": self.upper_bound}

    def warnings(self) -> list[str]:
        return []
