"""The graph that paths and the solver see: one directed link for each bundle."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from geminet.network.arrays import Flags, Floats, Ints


@dataclass(frozen=True, eq=False)
class Bundles:
    """The directed links that traffic is routed on, as arrays sorted by source and then target.

    A bundle with no live member stays, at capacity 0, so that a failure renumbers nothing.
    """

    node_count: int
    source: Ints  # uint16 node numbers
    target: Ints
    capacity: Floats
    metric: Floats
    drained: Flags = field(default_factory=lambda: np.zeros(0, bool))  # left out: none is

    def __post_init__(self) -> None:
        if not len(self.drained):
            object.__setattr__(self, "drained", np.zeros(len(self.source), bool))

    def __len__(self) -> int:
        return len(self.source)

    @cached_property
    def live(self) -> Flags:
        return self.capacity > 0

    @cached_property
    def routing_metric(self) -> Floats:
        """The metric that paths follow: a drained bundle is longer than any path without one."""
        return np.asarray(self.metric + self.drained * (2 * self.metric.sum() or 1))

    def mlu(self, flow: Floats) -> float:
        return float((flow[self.live] / self.capacity[self.live]).max(initial=0))

    def same_ends(self, other: "Bundles") -> bool:
        """Whether a bundle's number means the same in both."""
        return (
            self.node_count == other.node_count
            and np.array_equal(self.source, other.source)
            and np.array_equal(self.target, other.target)
        )

    def same_routes(self, other: "Bundles") -> bool:
        """Whether the shortest paths of one are shortest paths of the other."""
        return (
            self.same_ends(other)
            and np.array_equal(self.live, other.live)
            and np.array_equal(self.metric[self.live], other.metric[self.live])
            and np.array_equal(self.drained[self.live], other.drained[self.live])
        )
