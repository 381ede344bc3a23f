"""Reads demands from JSON: a list of pairs, a matrix, one for each class, a series, or records."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any
from unicodedata import normalize

import numpy as np

from geminet.errors import InputError, quoted
from geminet.formats.contents import naming_file
from geminet.formats.syntax.sheets import is_records
from geminet.formats.syntax.table import parse_unit
from geminet.formats.traffic.class_names import by_names, class_title, row_classes
from geminet.formats.traffic.exports import records, topohub
from geminet.formats.traffic.options import DemandOptions
from geminet.formats.traffic.series import Series
from geminet.network.arrays import Floats
from geminet.network.classes import DEFAULT_CLASS, MOST_CLASSES, check_class_name
from geminet.network.demands import Demands
from geminet.network.topology import Topology
from geminet.network.units import parse_rate

_ENTRY_KEYS = {"source", "target", "rate"}
_OWN_KEYS = ("demands", "matrix", "series")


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


def is_topology(document: object, options: DemandOptions) -> bool:
    if isinstance(document, list):
        return is_records(document[:1]) and records.lists_links(document, options)
    keys = set(document) if isinstance(document, dict) else set()
    if isinstance(document, dict) and _has_classes(document):
        keys.discard("nodes")
    return not keys.isdisjoint(("nodes", "links", "edges")) and keys.isdisjoint(_OWN_KEYS)


def series_from_document(topology: Topology, document: object, options: DemandOptions) -> Series:
    if is_records(document):
        if not _holds_matrix(document[0]):
            return _from_list(topology, document, options)
        return _from_matrices(topology, document, {}, options, "")
    keys = document if isinstance(document, dict) else {}
    if keys and "series" not in keys and not _holds_matrix(keys):
        return _from_other_object(topology, keys, options)
    if "series" not in keys or "demands" in keys or "matrix" in keys:
        return _from_one(topology, document, {}, options)
    if not isinstance(documents := keys["series"], list) or not documents:
        raise InputError('must be a list of objects with "demands" or "matrix"', "series")
    shared = {key: keys[key] for key in ("nodes", "unit") if key in keys}
    return _from_matrices(topology, documents, shared, options, "series")


def _holds_matrix(record: dict[str, Any]) -> bool:
    return "demands" in record or isinstance(record.get("matrix"), list) or _has_classes(record)


def _has_classes(record: dict[str, Any]) -> bool:
    """Whether "classes" holds traffic by name, and is not some other tool's key."""
    if is_records(classes := record.get("classes")):
        return any("matrix" in one or "demands" in one for one in classes)
    return isinstance(classes, dict) and any(
        isinstance(one, list) and one and isinstance(one[0], list | dict)
        for one in classes.values()
    )


def _from_matrices(
    topology: Topology,
    documents: list[Any],
    shared: dict[str, Any],
    options: DemandOptions,
    key: str,
) -> Series:
    def read(index: int) -> Demands:
        with naming_file(records.place_of(index, key)):
            if len(series := _from_one(topology, documents[index], shared, options)) > 1:
                raise InputError(f"holds {len(series)} matrices; give each an object of its own")
            return series[0]

    return Series(read, range(len(documents)))


def _from_list(topology: Topology, entries: records.Records, options: DemandOptions) -> Series:
    """Read a bare list of records, or JSON Lines."""
    if options.named or not all(entry.keys() == _ENTRY_KEYS for entry in entries):
        return records.series_from_records(topology, entries, options)
    if not all(type(entry["rate"]) in (int, float) for entry in entries):
        return records.series_from_records(topology, entries, options)
    try:
        return _from_one(topology, {"demands": entries}, {}, options)
    except InputError:  # The rules of a table are slower, but more lenient with names.
        return records.series_from_records(topology, entries, options)


def _from_other_object(topology: Topology, given: dict[str, Any], options: DemandOptions) -> Series:
    """Read a graph's demands, a lone record, or the only list of records in an object."""
    if topohub.has_demands(given):
        return _only(topohub.demands_from_graph(topology, given, options))
    lists = [key for key, value in given.items() if is_records(value)]
    if not lists and records.lists_demands([given], options):
        return records.series_from_records(topology, [given], options)
    if len(lists) == 1 and records.lists_demands(given[lists[0]], options):
        return _from_records(topology, given, lists[0], options)
    return _from_one(topology, given, {}, options)


def _from_records(
    topology: Topology, holder: dict[str, Any], key: str, options: DemandOptions
) -> Series:
    entries = holder[key]
    if unit := _unit(holder, "unit"):
        options.scale(unit)  # It refuses a --unit that disagrees.
        options = replace(options, unit=str(holder["unit"]))
    for other in holder:
        if other not in (key, "unit"):
            options.leave_unused(other)
    return records.series_from_records(topology, entries, options, key)


def _only(demands: Demands) -> Series:
    return Series(lambda _: demands, range(1))


def _from_one(
    topology: Topology, document: object, shared: dict[str, Any], options: DemandOptions
) -> Series:
    """Read an object with "demands" or "matrix". Its entries may turn out to be a series."""
    if isinstance(document, list) and document:
        document = {"matrix" if isinstance(document[0], list) else "demands": document}
    given = shared | document if isinstance(document, dict) else {}
    if _has_classes(given):
        return _only(_from_classes(topology, given, options))
    entries, plain = given.get("demands"), None
    if isinstance(entries, list) and given.get("matrix") is None:
        has_other_keys = is_records(entries[:1]) and not entries[0].keys() >= _ENTRY_KEYS
        if (options.named or has_other_keys) and is_records(entries):
            if records.lists_demands(entries, options):
                return _from_records(topology, given, "demands", options)
        elif (plain := _plain_entries(entries)) is None and is_records(entries):
            return _from_records(topology, given, "demands", options)
    unit = options.scale(_unit(given, "unit"))
    if plain is not None:
        return _only(_from_entries(topology, plain, unit, options))
    if given.get("matrix") is not None and entries is None:
        if given.get("nodes") is not None:
            return _only(_in_own_order(topology, given["nodes"], given["matrix"], unit))
        options.follow_node_order()
    return _only(demands_from_document(topology, given, unit))


def _from_entries(
    topology: Topology, entries: list[Any], unit: float, options: DemandOptions
) -> Demands:
    total = demands_from_document(topology, {"demands": entries}, unit)
    keys = _other_keys(entries)
    key = class_title(keys, options)
    for other in keys:
        if other != key:
            options.leave_unused(other)
    if key is None:
        return total
    cells = ["" if entry.get(key) is None else str(entry[key]) for entry in entries]
    codes = {cell: code for code, cell in enumerate(dict.fromkeys(cells))}
    found = row_classes(key, list(codes), np.array([codes[cell] for cell in cells]), options)
    if found is None:
        return total
    classes = {}
    for number, name in enumerate(found.names):
        own = [entries[row] for row in np.flatnonzero(found.numbers == number)]
        classes[name] = demands_from_document(topology, {"demands": own}, unit)
    return replace(total, classes=classes)


def _from_classes(topology: Topology, given: dict[str, Any], options: DemandOptions) -> Demands:
    """Read a matrix or a list of pairs for each class. Any that stands beside them is their sum."""
    shared = {key: value for key, value in given.items() if key in ("nodes", "unit")}

    def one_matrix(document: object) -> Demands:
        if len(series := _from_one(topology, document, shared, options)) > 1:
            raise InputError(f"holds {len(series)} matrices; give each an object of its own")
        return series[0]

    listed, classes = _by_class(given["classes"]), dict[str, Demands]()
    for written, name in zip(listed, by_names("classes", list(listed), options), strict=True):
        with naming_file(f"classes.{written}"):
            matrix = one_matrix(listed[written]).matrix
        earlier = classes[name].matrix if name in classes else 0
        classes[name] = Demands(topology.node_ids, matrix + earlier)
    demands = Demands.from_classes(classes)
    Demands.from_matrix(topology, demands.matrix, "classes")  # The sum has a limit too.
    stated = {key: given[key] for key in ("demands", "matrix") if given.get(key) is not None}
    if stated and not np.allclose(one_matrix(stated).matrix, demands.matrix, rtol=1e-6, atol=0):
        raise InputError(
            f'must be the sum of "classes"; list other traffic there, as "{DEFAULT_CLASS}"',
            next(iter(stated)),
        )
    return demands


def _by_class(classes: dict[str, Any] | records.Records) -> dict[str, dict[str, Any]]:
    """Each class's object with "demands" or "matrix", from `{name: rows}` or from a list."""
    if isinstance(classes, dict):
        classes = [
            {"name": name, "demands" if rows == [] or is_records(rows) else "matrix": rows}
            for name, rows in classes.items()
        ]
    listed = {}
    for place, entry in enumerate(classes):
        if not isinstance(name := entry.get("name"), str):
            raise InputError(f"must be text, not {quoted(name)}", f"classes[{place}].name")
        check_class_name(name, f"classes[{place}].name")
        if name in listed:
            raise InputError(f"{quoted(name)} is listed already", f"classes[{place}].name")
        listed[name] = {key: value for key, value in entry.items() if key != "classes"}
    if len(listed.keys() - {DEFAULT_CLASS}) > MOST_CLASSES:
        raise InputError(f"there may be {MOST_CLASSES} beside {DEFAULT_CLASS}", "classes")
    return listed


def _unit(holder: dict[str, Any], field: str) -> float | None:
    try:
        return None if holder.get("unit") is None else parse_unit(str(holder["unit"]))
    except InputError as error:
        raise InputError(error.reason, field) from None


def _plain_entries(entries: list[Any]) -> list[Any] | None:
    """Apply each entry's unit. None if repeats of a pair differ in other keys."""
    plain = list(entries)
    for place, entry in enumerate(entries):
        if isinstance(entry, dict) and "unit" in entry:
            rate = str(entry.get("rate")).strip()
            if _unit(entry, f"demands[{place}].unit") and not rate[-1:].isalpha():
                plain[place] = entry | {"rate": f"{rate} {entry['unit']}"}
    if _other_keys(entries) and is_records(entries) and _repeats_differ(entries):
        return None
    return plain


def _other_keys(entries: list[Any]) -> list[str]:
    keys = dict[str, None]()
    for entry in entries:
        if isinstance(entry, dict) and not entry.keys() <= _ENTRY_KEYS:
            keys.update(entry)
    return [key for key in keys if key not in (*_ENTRY_KEYS, "unit")]


def _repeats_differ(entries: records.Records) -> bool:
    first: dict[tuple[str, str], dict[str, Any]] = {}
    blank = dict.fromkeys((*_ENTRY_KEYS, "unit"))
    for entry in entries:
        earlier = first.setdefault((str(entry.get("source")), str(entry.get("target"))), entry)
        if earlier is not entry and earlier | blank != entry | blank:
            return True
    return False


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
