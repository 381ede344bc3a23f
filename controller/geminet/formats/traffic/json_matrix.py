"""One traffic matrix from a JSON document."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any
from unicodedata import normalize

import numpy as np

from geminet.errors import InputError, quoted
from geminet.network.arrays import Floats
from geminet.network.demands import Demands
from geminet.network.topology import Topology
from geminet.network.units import parse_rate


def demands_from_document(topology: Topology, document: object, unit: float = 1.0) -> Demands:
    """From `{"demands": [{"source", "target", "rate"}, ...]}` or `{"matrix": [[...], ...]}`.

    `unit` scales bare numbers.
    """
    given = document if isinstance(document, dict) else {}
    entries, rows = given.get("demands"), given.get("matrix")
    if (entries is None) == (rows is None):
        raise InputError('demands must be a JSON object with either "demands" or "matrix"')
    if rows is None:
        return Demands.from_entries(topology, _entries(topology, entries, unit), "demands")
    return Demands.from_matrix(topology, matrix_from_rows(rows, len(topology.nodes), unit))


def _entries(
    topology: Topology, entries: object, unit: float
) -> Iterator[tuple[object, object, object]]:
    if not isinstance(entries, list):
        raise InputError(f"must be a list, not {quoted(entries)}", "demands")
    # An accent is one character or two, depending on the system that wrote the name.
    names = topology.node_ids
    spellings = {normalize(form, name): name for form in ("NFC", "NFD") for name in names}
    spellings.update(zip(names, names, strict=True))

    def node(name: object) -> object:
        return spellings.get(name, name) if isinstance(name, str) else name

    for place, entry in enumerate(entries):
        if not isinstance(entry, dict):
            raise InputError(f"must be an object, not {quoted(entry)}", f"demands[{place}]")
        try:
            yield node(entry["source"]), node(entry["target"]), _scaled(entry["rate"], unit)
        except KeyError as missing:
            raise InputError("is missing", f"demands[{place}].{missing.args[0]}") from None


def matrix_from_rows(rows: object, size: int, unit: float) -> Floats:
    matrix = np.zeros((size, size))
    for source, row in enumerate(_one_per_node(rows, size, "rows", "matrix")):
        rates = _one_per_node(row, size, "rates", f"matrix[{source}]")
        # numpy would also take true for 1 and null for NaN, so it sees plain numbers only.
        if unit == 1 and set(map(type, rates)) <= {int, float}:
            with suppress(OverflowError):
                matrix[source] = rates
                continue
        for target, rate in enumerate(rates):
            try:
                matrix[source, target] = 0 if source == target else parse_rate(_scaled(rate, unit))
            except InputError as error:
                raise InputError(error.reason, f"matrix[{source}][{target}]") from None
    return matrix


def _scaled(rate: object, unit: float) -> object:
    if unit != 1 and not (isinstance(rate, str) and rate.strip()[-1:].isalpha()):
        with suppress(InputError):  # The caller's own reading names the field.
            return parse_rate(rate) * unit
    return rate


def _one_per_node(items: object, size: int, noun: str, field: str) -> list[Any]:
    if not isinstance(items, list):
        raise InputError(f"must be a list of {size} {noun}, not {quoted(items)}", field)
    if len(items) != size:
        raise InputError(f"must have {size} {noun} for {size} nodes, not {len(items)}", field)
    return items
