"""Reads a command's topology and demands as its options say, and reports how they were read."""

import argparse
import sys
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from geminet.cli.demand_arguments import demand_options
from geminet.cli.terminal import printable
from geminet.formats.files import examine_topology, naming_file, read_series
from geminet.formats.findings import Findings, require_named_columns
from geminet.formats.traffic.files import matrix_of
from geminet.formats.traffic.series import Series
from geminet.network.classes import TrafficClass
from geminet.network.demands import Demands
from geminet.network.topology import Topology


class InputFiles:
    """A topology, read at once, and the demands that go with it, if there are any."""

    def __init__(self, given: argparse.Namespace, demands: Path | None) -> None:
        self._given, self._demands, self._columns = given, demands, tuple(given.column)
        self.reading = examine_topology(
            given.topology,
            given.default_capacity,
            given.format,
            node_order=given.node_order,
            columns=self._columns,
        )
        self.demand_findings = Findings()
        self._others: list[tuple[Path, Findings, int]] = []  # with how many intervals each has
        self.interval, self.intervals = 0, 0  # the one that `matrix` took, and how many there are
        if demands is None:
            require_named_columns(self._columns, self.reading.findings)

    def topology(self, *, needs_capacities: bool = True) -> Topology:
        reading = self.reading
        with naming_file(self._given.topology):
            return reading.require_capacities() if needs_capacities else reading.require_nodes()

    def series(self, classes: tuple[TrafficClass, ...] | None = None) -> Sequence[Demands]:
        """The demands. A command that takes `classes` gives those defined; others get the sum."""
        assert self._demands is not None
        series = self._read(self._demands, self.demand_findings, classes or ())
        require_named_columns(self._columns, self.reading.findings, *self._findings())
        self.intervals = len(series)

        def summed(interval: int) -> Demands:
            if (demands := series[interval]).classes:
                self.demand_findings.warn("its classes of traffic are added up here")
            return replace(demands, classes={})

        return Series(summed, range(len(series))) if classes is None else series

    def matrix(self, interval: int, classes: tuple[TrafficClass, ...] | None = None) -> Demands:
        demands = matrix_of(self.series(classes), interval, self._demands or "")
        self.interval = interval % self.intervals
        return demands

    def other_series(self, path: Path, of: TrafficClass) -> Sequence[Demands]:
        """One class's own file. Read those first: a named column may be only in them."""
        series = self._read(path, findings := Findings(), (of,))
        self._others.append((path, findings, len(series)))
        return series

    def _read(
        self, path: Path, findings: Findings, classes: tuple[TrafficClass, ...]
    ) -> Sequence[Demands]:
        topology = self.topology(needs_capacities=False)
        series = read_series(
            path, topology, demand_options(self._given, topology, findings, classes)
        )
        series[0]  # Some readers look at a matrix only when it is asked for.
        return series

    def _findings(self) -> list[Findings]:
        return [self.demand_findings, *(findings for _, findings, _ in self._others)]

    def topology_facts(self) -> dict[str, Any]:
        order_matters = self._demands is None or any(
            one.follows_node_order for one in self._findings()
        )
        return {"format": self.reading.format, **self.reading.facts(order_matters=order_matters)}

    def demand_facts(self) -> dict[str, Any]:
        return _facts(self.demand_findings)

    def other_facts(self) -> list[dict[str, Any]]:
        return [{"file": str(path), **_facts(findings)} for path, findings, _ in self._others]

    def warnings(self) -> list[str]:
        files = (self._given.topology, self.topology_facts()), (self._demands, self.demand_facts())
        warnings = [f"{path}: {clause}" for path, facts in files for clause in facts["warnings"]]
        for path, findings, count in self._others:
            warnings += (f"{path}: {clause}" for clause in findings.warnings)
            if count != self.intervals:
                warnings.append(
                    f"{path}: it has {count:,} intervals and {self._demands} has "
                    f"{self.intervals:,}, so their times may differ"
                )
        return warnings


def _facts(findings: Findings) -> dict[str, Any]:
    return {"format": ", ".join(findings.formats), **findings.facts()}


def account_rows(facts: dict[str, Any], *, with_warnings: bool = False) -> list[tuple[str, str]]:
    """A reader's assumptions and unused fields, as rows of a table."""
    rows = [("" if place else "Assumed", text) for place, text in enumerate(facts["assumptions"])]
    rows += [("Unused", ", ".join(facts["unused"]))] if facts["unused"] else []
    return rows + [("Warning", clause) for clause in facts["warnings"] if with_warnings]


def print_warnings(warnings: Iterable[str]) -> None:
    for warning in warnings:
        print(f"geminet: warning: {printable(warning)}", file=sys.stderr)
