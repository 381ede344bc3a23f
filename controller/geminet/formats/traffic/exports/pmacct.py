"""What the print plugin of pmacct writes as CSV or JSON: bytes for each set of primitives."""

import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from geminet.errors import InputError, first_few, quoted
from geminet.formats.contents import located
from geminet.formats.syntax.sheets import is_records
from geminet.formats.traffic.class_names import class_title
from geminet.formats.traffic.dates import intervals_of, seconds_of
from geminet.formats.traffic.exports.streams import (
    Stream,
    end_labels,
    fitted,
    named_as,
    rows_of,
    series_from_streams,
)
from geminet.formats.traffic.names import NodeNumbers
from geminet.formats.traffic.options import DemandFormat, DemandOptions
from geminet.formats.traffic.series import Series
from geminet.formats.traffic.volumes import Measure, interval_seconds
from geminet.network.topology import Topology
from geminet.network.units import parse_rate

# As pmacct writes it; or in any order and case, if it has a primitive that no other tool has.
_HEADER = re.compile(
    r"^(?:(?=.*(?:SRC_|DST_|TAG|LABEL|_IFACE))(?=.*\bPACKETS\b)(?=.*\bBYTES\b)"
    r"|(?i:(?=.*\bpeer_src_(?:ip|as)\b)(?=.*\bbytes\b)))\w++([,;|\t])",
    re.MULTILINE,
)
# The primitives that may name two nodes, as JSON and as CSV spell them.
_ENDS = (
    *(("peer_ip_src", "peer_ip_dst"), ("peer_src_ip", "peer_dst_ip"), ("tag", "tag2")),
    *(("peer_as_src", "peer_as_dst"), ("peer_src_as", "peer_dst_as")),
    *((f"{kind}_src", f"{kind}_dst") for kind in ("as", "net", "ip", "mac", "country_ip")),
    *((f"src_{kind}", f"dst_{kind}") for kind in ("as", "net", "ip", "mac")),
    *(("sh_country", "dh_country"), ("sh_pocode", "dh_pocode"), ("pocode_ip_src", "pocode_ip_dst")),
)
# Where these differ, the same packets may have been counted at two places.
_OBSERVERS = ("peer_ip_src", "peer_src_ip", "sampling_direction")
_COUNTERS = ("packets", "flows", "bytes")
_OWN = ("event_type", "writer_id", "stamp_inserted", "stamp_updated", "sampling_rate")
_LATEST_PURGE_SECONDS = 5


class _Record(NamedTuple):
    place: str
    purge: int  # counted by the markers or headers before it
    cells: dict[str, str]  # by the primitive, in lower case


def _header(text: str) -> tuple[int, str] | None:
    """The number of lines above the header, and the delimiter."""
    head = text[:4096].replace('"', "").replace(" ", "")
    found = _HEADER.search(head) if "BYTES" in head.upper() else None
    return found and (head.count("\n", 0, found.start()), found[1])


def _recognises(text: str, document: object) -> bool:
    if document is None:
        return bool(_header(text))
    first = document[0] if isinstance(document, list) and document else document
    if not isinstance(first, dict):
        return False
    is_purge = first.get("event_type") in ("purge", "purge_init")
    return is_purge or {"stamp_inserted", "bytes"} <= first.keys()


def _read(topology: Topology, text: str, document: object, options: DemandOptions) -> Series:
    records = list(_from_csv(text) if document is None else _from_json(document))
    if not records:
        raise InputError("holds no record of traffic")
    keys = list(dict.fromkeys(key for record in records for key in record.cells))
    amount = (named_as("rate", keys, options) or ["bytes"])[0]
    clock = (named_as("time", keys, options) or ["stamp_inserted"])[0]
    primitives = [key for key in keys if key not in (*_COUNTERS, *_OWN, amount, clock)]
    ends = _ends(records, primitives, NodeNumbers(topology), options)
    named_as("ignore", keys, options)
    # Its primitive "class" is the application, and no class of service.
    marks = class_title([key for key in primitives if key not in ends], options, names=False)
    for name in keys:
        if name not in (*_OWN, *ends, amount, clock, marks):
            options.leave_unused(name)
    if clock not in keys:
        _refuse_hidden_bins(records, primitives)
        if records[0].purge != records[-1].purge:
            options.assume("Each purge is one matrix.")
    labels = [*ends, *(key for key in (*_OBSERVERS, marks) if key in keys)]
    is_scaled = "sampling_rate" in keys and not named_as("ignore", ["sampling_rate"], options)
    options.assume(
        "Bytes are multiplied by their sampling_rate."
        if is_scaled
        else "No sampling rate is applied, so sampled traffic must have been renormalised."
    )
    streams: dict[tuple[str, ...], Stream] = {}
    sums = defaultdict[tuple[str, ...], dict[str, float]](dict)
    for place, purge, cells in records:
        key = tuple(cells.get(label, "") for label in labels)
        if key not in streams:
            streams[key] = Stream(amount, dict(zip(labels, key, strict=True)), place)
        time = cells.get(clock, "") if clock in keys else f"purge {purge}"
        try:
            value = _count(cells, amount) * (_sampling(cells, options) if is_scaled else 1)
        except InputError as error:
            raise InputError(error.reason, f"{place}, {error.field}") from None
        sums[key][time] = sums[key].get(time, 0) + value
    for key, stream in streams.items():
        stream.times, stream.cells = list(sums[key]), list(map(repr, sums[key].values()))
    measure = _measure(records, clock, options)
    return series_from_streams(topology, list(streams.values()), options, measure, ends=ends)


def last_purge(
    text: str, document: object, options: DemandOptions
) -> list[tuple[str, str, float, str]]:
    """The exporter, BGP next hop, bytes and any ToS of each record of pmacct's last turn."""
    records = list(_from_csv(text) if document is None else _from_json(document))
    found, seen = [], set()
    for place, purge, cells in reversed(records):
        ends = next((ends for ends in _ENDS[:2] if cells.keys() >= {*ends}), None)
        if ends is None:
            raise InputError("lacks its ends; set aggregate to peer_src_ip, peer_dst_ip", place)
        # Without markers, an earlier turn shows by its time, or by repeating a record.
        key = tuple(cell for name, cell in cells.items() if name not in _COUNTERS)
        stamps = (one.get("stamp_updated") for one in (cells, records[-1].cells))
        if purge != records[-1].purge or len(set(stamps)) > 1 or key in seen:
            break
        seen.add(key)
        with located(place):
            scale = _sampling(cells, options) if "sampling_rate" in cells else 1
            count = _count(cells, "bytes") * scale
        found.append((cells[ends[0]], cells[ends[1]], count, cells.get("tos", "")))
    return found


def _from_csv(text: str) -> Iterator[_Record]:
    skipped, delimiter = _header(text) or (0, ",")
    titles: list[str] = []
    purge = 1
    for line, cells in rows_of(text, delimiter, skipped):
        is_header = "BYTES" in map(str.upper, cells)
        if cells[0].startswith("--START") or (titles and is_header):
            purge += 1
        if cells[0].startswith(("--START", "--END", "#")):
            continue
        if not titles or is_header:
            titles = [cell.lower() for cell in cells]
        else:
            record = dict(zip(titles, fitted((line, cells), titles), strict=True))
            yield _Record(f"line {line}", purge, record)


def _from_json(document: object) -> Iterator[_Record]:
    records = [document] if isinstance(document, dict) else document
    if not is_records(records):
        raise InputError("must have one JSON object a line")
    purge = 0
    for number, record in enumerate(records, 1):
        purge += record.get("event_type") == "purge_init"
        if record.get("event_type") not in ("purge_init", "purge_close"):
            cells = {
                key.lower(): "" if value is None else str(value) for key, value in record.items()
            }
            yield _Record(f"record {number}", purge, cells)


def _count(cells: dict[str, str], key: str) -> float:
    cell = cells.get(key, "")
    if cell.isascii() and cell.isdigit():
        return float(cell)
    # A count has no fraction, so a point in it would group digits.
    if not re.fullmatch(r"\d+\.0{1,2}|\d(?:\.\d+)?[eE]\+?\d+", cell):
        raise InputError(f"must be a whole number, not {quoted(cell)}", key)
    with located(key):
        return parse_rate(cell)


def _sampling(cells: dict[str, str], options: DemandOptions) -> float:
    """pmacct writes 1 once it has renormalised the counts, and 0 if it does not know."""
    if not (rate := _count(cells, "sampling_rate")):
        options.warn("a sampling_rate of 0 is unknown, and is taken for 1")
    return rate or 1


def _ends(
    records: list[_Record], primitives: list[str], numbers: NodeNumbers, options: DemandOptions
) -> tuple[str, str]:
    """The primitives that the user has named, or else the only two that name nodes."""
    sources, targets = (end_labels(role, primitives, options) for role in ("source", "target"))
    if len(sources) == len(targets) == 1:
        return sources[0], targets[0]

    def names_nodes(source: str, target: str) -> bool:
        pairs = {(one.cells.get(source, ""), one.cells.get(target, "")) for one in records}
        names = {name for pair in pairs for name in pair if name}
        differ = any(first and second and first != second for first, second in pairs)
        return differ and 2 * sum(map(numbers.knows, names)) > len(names)

    usual = {
        (sources[0] if sources else source, targets[0] if targets else target)
        for source, target in _ENDS
    }
    fitting = [ends for ends in usual if {*ends} <= {*primitives} and names_nodes(*ends)]
    if len(fitting) != 1:
        raise InputError(
            f"{'several pairs' if fitting else 'no usual pair'} of its primitives "
            f"{first_few(list(map(quoted, primitives)), 20)} can name the nodes; "
            "give --column source=NAME and --column target=NAME"
        )
    options.assume("The source is {} and the target is {}.".format(*map(quoted, fitting[0])))
    return fitting[0]


def _refuse_hidden_bins(records: list[_Record], primitives: list[str]) -> None:
    """A purge lists a set of primitives once for each time bin, but CSV has no column for that."""
    seen: dict[object, str] = {}
    for place, purge, cells in records:
        key = (purge, cells.get("sampling_rate"), *map(cells.get, primitives))
        if seen.setdefault(key, place) != place:
            raise InputError(
                f"repeats {seen[key]}, so the file holds several intervals but not their times; "
                "set print_output to json with print_history, or write a file for each interval",
                place,
            )


def _measure(records: list[_Record], clock: str, options: DemandOptions) -> Measure:
    """The bits a second in one byte of a time bin."""
    if options.unit is not None:
        if not re.match(r"byte|octet|B\b", options.unit):
            options.warn(f"pmacct counts bytes, but --unit is {quoted(options.unit)}")
        return options.measure("")
    starts = {one.cells[clock]: one.place for one in reversed(records) if one.cells.get(clock)}
    intervals = intervals_of(starts, options.date_order)
    last = max(intervals, key=intervals.__getitem__, default="")
    filled = _seconds_filled(records, clock, last, options)
    if len(set(intervals.values())) > 1:
        length = interval_seconds(seconds_of(intervals, options.date_order))
        if 0 < filled < length:
            options.warn(f"the last interval was written after {filled:g} of its {length:g} s")
        return options.measure("bytes/interval")
    if 60 <= filled <= 3_600 + _LATEST_PURGE_SECONDS and filled % 60 <= _LATEST_PURGE_SECONDS:
        minutes = int(filled // 60)
        options.warn(
            f"its one interval is taken to last the {minutes} min until stamp_updated; "
            "if print_history is another length, give it as in --unit bytes/5min"
        )
        return options.measure(f"bytes/{minutes}min")
    raise InputError(
        "does not show in how long its bytes passed; give the length of print_history, or else "
        "of print_refresh_time, as in --unit bytes/5min"
    )


def _seconds_filled(
    records: list[_Record], clock: str, start: str, options: DemandOptions
) -> float:
    """The time from the start of a bin to its last update, or 0 if that is not known."""
    updates = {
        one.cells.get("stamp_updated", "") for one in records if one.cells.get(clock) == start
    }
    with suppress(InputError):
        return float(seconds_of({start: 0, max(updates, default=""): 1}, options.date_order)[1])
    return 0.0


PMACCT = DemandFormat("pmacct", _recognises, _read)
