"""Demands in the formats of the public data sets: SNDlib, REPETITA and TOTEM."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from xml.etree.ElementTree import Element

import numpy as np

from geminet.errors import InputError, quoted
from geminet.formats.syntax import repetita, sndlib, totem
from geminet.formats.syntax.xml_text import line_of
from geminet.formats.traffic.names import NodeNumbers
from geminet.formats.traffic.options import DemandOptions
from geminet.formats.traffic.series import REPEATS_ADD
from geminet.network.demands import Demands
from geminet.network.topology import Topology

_Entry = tuple[str, Sequence[str]]  # where it stands; its source, target and rate
_MANY_PAIRS = 10  # Fewer may all run one way by chance.


def demands_from_sndlib(
    topology: Topology, instance: sndlib.Instance, options: DemandOptions
) -> Demands:
    if instance.demands is None:
        raise InputError("is an SNDlib file without demands")
    options.assume("Each SNDlib demand runs one way, from its source to its target.")
    node = NodeNumbers(topology).__getitem__
    demands = _summed(topology, instance.demands, node, options, instance.unit)
    pairs = {(node(source), node(target)) for _, (source, target, _) in instance.demands}
    if len(pairs) >= _MANY_PAIRS and not any(a != b and (b, a) in pairs for a, b in pairs):
        options.warn(
            "no demand has a way back, as in SNDlib's undirected instances; "
            "if traffic flows both ways, list both"
        )
    return demands


def demands_from_repetita(topology: Topology, text: str, options: DemandOptions) -> Demands:
    (rows,) = repetita.parse_sections(text, "DEMANDS")
    node = partial(repetita.position, node_count=len(topology.nodes))
    options.follow_node_order("REPETITA gives nodes by their position in the topology.")
    positions = tuple(map(str, range(len(topology.nodes))))
    if topology.node_ids != positions and set(topology.node_ids) == set(positions):
        options.warn("the nodes are numbered from 0 in another order; positions count, not ids")
    entries = [(where, cells[1:]) for where, cells in rows]
    # The unit is a convention that the file does not state, so an option may replace it.
    return _summed(topology, entries, node, options, None if options.unit else repetita.KILOBIT)


def demands_from_totem(topology: Topology, root: Element, options: DemandOptions) -> Demands:
    matrices = root.findall("IntraTM")
    if len(matrices) != 1:
        raise InputError(f"must hold one TOTEM <IntraTM>, not {len(matrices)}")
    for part in root:
        if part.tag not in ("info", "IntraTM"):
            options.leave_unused(f"<{part.tag}>")
            if len(part):
                options.warn(f"any traffic in {quoted(part.tag)} is left out")
    _require_only(matrices, "src")
    _require_only(matrices[0], "dst")
    entries = [
        (line_of(target), (source.get("id", ""), target.get("id", ""), target.text or ""))
        for source in matrices[0].iterfind("src")
        for target in source.iterfind("dst")
    ]
    node = NodeNumbers(topology).__getitem__
    return _summed(topology, entries, node, options, totem.bandwidth_unit(root))


def demands_from_sndlib_xml(topology: Topology, root: Element, options: DemandOptions) -> Demands:
    _require_only(root.iterfind("demands"), "demand")
    return demands_from_sndlib(topology, sndlib.parse_xml_instance(root), options)


def _require_only(parents: Iterable[Element], tag: str) -> None:
    """Refuse children with any other tag, since a misspelt element would drop its traffic."""
    for child in (child for parent in parents for child in parent):
        if child.tag != tag:
            raise InputError(f"must be a <{tag}>, not {quoted(child.tag)}", line_of(child))


def _summed(
    topology: Topology,
    entries: Iterable[_Entry],
    node: Callable[[str], int],
    options: DemandOptions,
    stated_unit: float | None,
) -> Demands:
    unit = options.scale(stated_unit)
    numerals = options.numerals(lambda: (cells[2] for _, cells in entries), point_is_usual=True)
    matrix = np.zeros((len(topology.nodes),) * 2)
    for where, (source, target, rate) in entries:
        try:
            if matrix[pair := (node(source), node(target))]:
                options.assume(REPEATS_ADD)
            matrix[pair] += numerals.rate(rate.strip(), unit)
        except InputError as error:
            raise InputError(error.reason, where) from None
    return Demands.from_matrix(topology, matrix)
