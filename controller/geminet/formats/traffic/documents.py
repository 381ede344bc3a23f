"""Reads demands from JSON: a list of pairs, a matrix, or a series of either."""

import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any
from unicodedata import normalize

import numpy as np

from geminet.errors import InputError, quoted
from geminet.formats.contents import naming_file
from geminet.formats.syntax.table import parse_unit
from geminet.formats.traffic.options import DemandOptions
from geminet.formats.traffic.series import TIME_HEADINGS, Series
from geminet.network.arrays import Floats
from geminet.network.demands import Demands
from geminet.network.topology import Topology
from geminet.network.units import parse_rate

_ENTRY_KEYS = {"source", "target", "rate"}


def demands_from_document(topology: Topology, document: object, unit: float = 1.0) -> Demands:
    """Read `{"demands": [{"source", "target", "rate"}, ...]}` or `{"matrix": [[...], ...]}`.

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


def is_topology(document: object) -> bool:
    keys = set(document) if isinstance(document, dict) else set()
    return "nodes" in keys and keys.isdisjoint(("demands", "matrix", "series"))


def series_from_document(topology: Topology, document: object, options: DemandOptions) -> Series:
    keys = document if isinstance(document, dict) else {}
    if "series" not in keys or "demands" in keys or "matrix" in keys:
        return Series(lambda _: _demands(topology, document, {}, options), range(1))
    if not isinstance(documents := keys["series"], list) or not documents:
        raise InputError('must be a list of objects with "demands" or "matrix"', "series")
    shared = {key: keys[key] for key in ("nodes", "unit") if key in keys}

    def read(index: int) -> Demands:
        with naming_file(f"series[{index}]"):
            return _demands(topology, documents[index], shared, options)

    return Series(read, range(len(documents)))


def _demands(
    topology: Topology, document: object, shared: dict[str, Any], options: DemandOptions
) -> Demands:
    if isinstance(document, list) and document:
        document = {"matrix" if isinstance(document[0], list) else "demands": document}
    given = shared | document if isinstance(document, dict) else {}
    unit = options.scale(_unit(given, "unit"))
    if isinstance(entries := given.get("demands"), list):
        given["demands"] = _plain_entries(entries, options)
    elif given.get("matrix") is not None and entries is None:
        if given.get("nodes") is not None:
            return _in_own_order(topology, given["nodes"], given["matrix"], unit)
        options.follow_node_order()
    return demands_from_document(topology, given, unit)


def _unit(holder: dict[str, Any], field: str) -> float | None:
    try:
        return None if holder.get("unit") is None else parse_unit(str(holder["unit"]))
    except InputError as error:
        raise InputError(error.reason, field) from None


def _plain_entries(entries: list[Any], options: DemandOptions) -> list[Any]:
    """Apply each entry's unit, refuse times that make two matrices of one, and skip other keys."""
    plain, times = list(entries), dict[tuple[str, ...], object]()
    for place, entry in enumerate(entries):
        if not isinstance(entry, dict) or entry.keys() <= _ENTRY_KEYS:
            continue
        for key in (key for key in entry if key not in _ENTRY_KEYS):
            if key == "unit":
                rate = str(entry.get("rate")).strip()
                if _unit(entry, f"demands[{place}].unit") and not rate[-1:].isalpha():
                    plain[place] = entry | {"rate": f"{rate} {entry['unit']}"}
                continue
            options.assume(f"The key {quoted(key)} is ignored.")
            if re.fullmatch(TIME_HEADINGS[0], key.lower()):
                pair = str(entry.get("source")), str(entry.get("target"))
                if times.setdefault((key, *pair), entry[key]) != entry[key]:
                    raise InputError(
                        f"repeats a pair with another {quoted(key)}; "
                        'put each time\'s demands in an object of "series"',
                        f"demands[{place}]",
                    )
    return plain


def _in_own_order(topology: Topology, names: object, rows: object, unit: float) -> Demands:
    """Read a matrix that lists its nodes, as the daemon's reply does, in any order."""
    if not isinstance(names, list):
        raise InputError(f"must list the node of each row, not {quoted(names)}", "nodes")
    places: dict[int, int] = {}
    for place, name in enumerate(names):
        given = name.get("id") if isinstance(name, dict) else name
        if places.setdefault(topology.node_number(given, f"nodes[{place}]"), place) != place:
            raise InputError(f"{quoted(given)} is listed already", f"nodes[{place}]")
    own = Topology(tuple(topology.nodes[number] for number in places), ())
    return Demands.from_matrix(own, matrix_from_rows(rows, len(places), unit)).on(topology)
