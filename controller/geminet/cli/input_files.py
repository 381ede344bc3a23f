"""Reads a command's topology and demands as its options say, and reports how they were read."""

import argparse
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from geminet.cli.demand_arguments import demand_options
from geminet.cli.terminal import printable
from geminet.formats.files import examine_topology, naming_file, read_series
from geminet.formats.findings import Findings, require_named_columns
from geminet.formats.traffic.files import matrix_of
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
        self.interval, self.intervals = 0, 0  # the one that `matrix` took, and how many there are
        if demands is None:
            require_named_columns(self._columns, self.reading.findings)

    def topology(self, *, needs_capacities: bool = True) -> Topology:
        reading = self.reading
        with naming_file(self._given.topology):
            return reading.require_capacities() if needs_capacities else reading.require_nodes()

    def series(self) -> Sequence[Demands]:
        assert self._demands is not None
        topology, findings = self.topology(needs_capacities=False), self.demand_findings
        series = read_series(
            self._demands, topology, demand_options(self._given, topology, findings)
        )
        series[0]  # Some readers look at a matrix only when it is asked for.
        require_named_columns(self._columns, self.reading.findings, findings)
        self.intervals = len(series)
        return series

    def matrix(self, interval: int) -> Demands:
        demands = matrix_of(self.series(), interval, self._demands or "")
        self.interval = interval % self.intervals
        return demands

    def topology_facts(self) -> dict[str, Any]:
        order_matters = self._demands is None or self.demand_findings.follows_node_order
        return {"format": self.reading.format, **self.reading.facts(order_matters=order_matters)}

    def demand_facts(self) -> dict[str, Any]:
        return {"format": ", ".join(self.demand_findings.formats), **self.demand_findings.facts()}

    def warnings(self) -> list[str]:
        files = (self._given.topology, self.topology_facts()), (self._demands, self.demand_facts())
        return [f"{path}: {clause}" for path, facts in files for clause in facts["warnings"]]


def account_rows(facts: dict[str, Any], *, with_warnings: bool = False) -> list[tuple[str, str]]:
    """A reader's assumptions and unused fields, as rows of a table."""
    rows = [("" if place else "Assumed", text) for place, text in enumerate(facts["assumptions"])]
    rows += [("Unused", ", ".join(facts["unused"]))] if facts["unused"] else []
    return rows + [("Warning", clause) for clause in facts["warnings"] if with_warnings]


def print_warnings(warnings: Iterable[str]) -> None:
    for warning in warnings:
        print(f"geminet: warning: {printable(warning)}", file=sys.stderr)
