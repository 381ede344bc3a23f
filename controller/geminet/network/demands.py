"""The traffic between every pair of nodes."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from geminet.errors import InputError, quoted
from geminet.network.arrays import Floats
from geminet.network.classes import DEFAULT_CLASS
from geminet.network.topology import Topology
from geminet.network.units import LARGEST_RATE, parse_rate


@dataclass(frozen=True, eq=False)
class Demands:
    """A traffic matrix in bit/s. Build one with the class methods, which validate."""

    node_ids: tuple[str, ...]
    matrix: Floats  # [source, target]; read-only, C-contiguous, with a zero diagonal
    # By name, `default` too, if any other class has traffic. `matrix` is then their sum.
    classes: Mapping[str, "Demands"] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.matrix.flags.writeable = False

    @classmethod
    def zero(cls, topology: Topology) -> "Demands":
        return cls(topology.node_ids, np.zeros((len(topology.nodes),) * 2))

    @classmethod
    def from_matrix(cls, topology: Topology, values: ArrayLike, field: str = "matrix") -> "Demands":
        """Check a matrix of [source, target] in node order. The diagonal is ignored."""
        size = len(topology.nodes)
        try:
            given = np.asarray(values)
        except ValueError:
            raise InputError("its rows differ in length", field) from None
        if given.dtype.kind not in "iuf":
            raise InputError("must hold real numbers only", field)
        if given.shape != (size, size):
            shape = " x ".join(map(str, given.shape)) or "a single number"
            raise InputError(f"must be {size} x {size} for {size} nodes, not {shape}", field)
        matrix = np.array(given, np.float64, order="C")
        np.fill_diagonal(matrix, 0)
        if not (matrix.min(initial=0) >= 0 and matrix.max(initial=0) <= LARGEST_RATE):
            row, column = np.argwhere(~((matrix >= 0) & (matrix <= LARGEST_RATE)))[0]
            raise InputError(
                f"the rate from {quoted(topology.node_ids[row])} to "
                f"{quoted(topology.node_ids[column])} must be finite and from 0 to "
                f"{LARGEST_RATE:g}, not {matrix[row, column]}",
                f"{field}[{row}][{column}]",
            )
        return cls(topology.node_ids, matrix)

    @classmethod
    def from_entries(
        cls, topology: Topology, entries: Iterable[tuple[object, object, object]], field: str
    ) -> "Demands":
        """Build the matrix from (source, target, rate) entries. Repeated pairs add."""
        matrix = np.zeros((len(topology.nodes),) * 2)
        for place, (source, target, rate) in enumerate(entries):
            key = "source"
            try:
                row, key = topology.node_number(source), "target"
                column, key = topology.node_number(target), "rate"
                matrix[row, column] += parse_rate(rate)
            except InputError as error:
                raise InputError(error.reason, f"{field}[{place}].{key}") from None
        return cls.from_matrix(topology, matrix, field)

    @classmethod
    def from_classes(cls, classes: Mapping[str, "Demands"]) -> "Demands":
        """Join the traffic of some classes, which all have the same nodes in the same order."""
        first = next(iter(classes.values()))
        if classes.keys() == {DEFAULT_CLASS}:
            return first
        nothing = cls(first.node_ids, np.zeros(first.matrix.shape))
        parts = {**classes, DEFAULT_CLASS: classes.get(DEFAULT_CLASS, nothing)}
        return cls(
            first.node_ids, sum((one.matrix for one in classes.values()), nothing.matrix), parts
        )

    def of_class(self, name: str) -> "Demands":
        """One class's traffic, which is none if it was not given."""
        if name == DEFAULT_CLASS and not self.classes:
            return self
        return self.classes.get(name) or Demands(self.node_ids, np.zeros(self.matrix.shape))

    def by_priority(self, names: Sequence[str]) -> list["Demands"]:
        """The traffic of each of these classes, and last all the rest, which is the default."""
        rest = [one for name, one in self.classes.items() if name not in names]
        if len(rest) > 1:
            rest = [Demands(self.node_ids, np.sum([one.matrix for one in rest], axis=0))]
        return [*map(self.of_class, names), rest[0] if rest else self]

    def on(self, topology: Topology) -> "Demands":
        """The same traffic in another topology's node order, less that of nodes it lacks."""
        if self.node_ids == topology.node_ids:
            return self
        number = np.array([topology.node_numbers.get(name, -1) for name in self.node_ids], int)
        kept = np.flatnonzero(number >= 0)
        matrix = np.zeros((len(topology.nodes),) * 2)
        matrix[np.ix_(number[kept], number[kept])] = self.matrix[np.ix_(kept, kept)]
        classes = {name: one.on(topology) for name, one in self.classes.items()}
        return Demands(topology.node_ids, matrix, classes)

    def scaled(self, topology: Topology, factor: float, field: str) -> "Demands":
        """This traffic, which is in `topology`'s node order, times a factor in every class."""
        total = Demands.from_matrix(topology, self.matrix * factor, field)
        classes = {name: one.scaled(topology, factor, field) for name, one in self.classes.items()}
        return Demands(total.node_ids, total.matrix, classes)

    def total_of(self, nodes: Collection[str]) -> float:
        """The traffic from or to any of these nodes."""
        chosen = np.array([name in nodes for name in self.node_ids], bool)
        return float(self.matrix[chosen].sum() + self.matrix[np.ix_(~chosen, chosen)].sum())
