"""Demands in JSON: the API's bodies, a series of them, and what other tools make of a table."""

import re
from typing import Any

from geminet.errors import InputError, quoted
from geminet.formats.contents import naming_file
from geminet.formats.syntax.table import parse_unit
from geminet.formats.traffic.entries import TIME_HEADINGS
from geminet.formats.traffic.json_matrix import demands_from_document, matrix_from_rows
from geminet.formats.traffic.options import DemandOptions
from geminet.formats.traffic.series import Series
from geminet.network.demands import Demands
from geminet.network.topology import Topology

_ENTRY_KEYS = {"source", "target", "rate"}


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
        options.assume(
            "Rows are sources and columns are targets, in the order of the topology's nodes."
        )
    return demands_from_document(topology, given, unit)


def _unit(holder: dict[str, Any], field: str) -> float | None:
    try:
        return None if holder.get("unit") is None else parse_unit(str(holder["unit"]))
    except InputError as error:
        raise InputError(error.reason, field) from None


def _plain_entries(entries: list[Any], options: DemandOptions) -> list[Any]:
    """Other keys are ignored, but not a unit, nor a time that makes two matrices of one."""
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
    """The daemon's reply lists its nodes, whose order need not be this topology's."""
    if not isinstance(names, list):
        raise InputError(f"must list the node of each row, not {quoted(names)}", "nodes")
    places: dict[int, int] = {}
    for place, name in enumerate(names):
        given = name.get("id") if isinstance(name, dict) else name
        if places.setdefault(topology.node_number(given, f"nodes[{place}]"), place) != place:
            raise InputError(f"{quoted(given)} is listed already", f"nodes[{place}]")
    own = Topology(tuple(topology.nodes[number] for number in places), ())
    return Demands.from_matrix(own, matrix_from_rows(rows, len(places), unit)).on(topology)
