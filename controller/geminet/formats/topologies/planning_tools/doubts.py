"""Warnings that the readers of planning tools' files share."""

from collections.abc import Sequence

from geminet.errors import quoted
from geminet.formats.topologies.builder import TopologyBuilder
from geminet.network.topology import Link


def warn_of(builder: TopologyBuilder, clause: str, places: Sequence[str]) -> None:
    """Warn if there are any such entries, with their number and the first one's place."""
    if places:
        builder.findings.warn(f"{clause}: {len(places):,}, such as {places[0]}")


def warn_of_one_way_links(builder: TopologyBuilder, links: Sequence[Link]) -> None:
    """For formats that list each direction, where a missing one is likely an oversight."""
    pairs = dict.fromkeys((link.source, link.target) for link in links)
    alone = [f"{quoted(a)} to {quoted(b)}" for a, b in pairs if (b, a) not in pairs]
    warn_of(builder, "links whose way back is not listed carry traffic one way only", alone)


def report_missing_metrics(builder: TopologyBuilder, places: Sequence[str], total: int) -> None:
    """Say which of `total` links got the metric 1. Beside real metrics, it draws their paths."""
    if places and len(places) == total:
        builder.assume("No link has a metric, so every metric is 1.")
    else:
        warn_of(builder, "links without a metric get 1, though others have one", places)
