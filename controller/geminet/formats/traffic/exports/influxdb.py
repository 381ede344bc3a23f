"""CSV of InfluxDB: Flux's tables, with or without annotations, and InfluxQL's replies."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from geminet.errors import InputError
from geminet.formats.findings import role_of
from geminet.formats.syntax.table import Row
from geminet.formats.traffic.exports.metric_names import has_unit, is_traffic, measure_of
from geminet.formats.traffic.exports.streams import (
    Stream,
    end_labels,
    fitted,
    is_part,
    named_as,
    one_metric,
    rows_of,
    series_from_streams,
)
from geminet.formats.traffic.options import DemandFormat, DemandOptions
from geminet.formats.traffic.series import Series
from geminet.network.topology import Topology

# With spaces and quotes taken out. The group is the delimiter, which a spreadsheet may change.
_START = re.compile(
    r"^(?:#(?:datatype|group|default)([,;\t])|[,;\t]?result([,;\t])table\2"
    r"|name([,;\t])(?:tags\3time\3|time\3.*\n[^,;\t\n]*\3\d{19}\3))",
    re.MULTILINE | re.IGNORECASE,
)
_ANNOTATIONS = ("#datatype", "#group", "#default")
_OWN_TITLES = frozenset(
    ("result", "table", "_start", "_stop", "_time", "_value", "_field", "name", "tags", "time")
)
_TAG = re.compile(r"(?:^|(?<!\\),)((?:\\.|[^\\,=])++)=")
_NUMBER = re.compile(r"[+-]?(?:\d[\d.,]*+(?:e[+-]?\d+)?|inf)|nan|", re.IGNORECASE)


@dataclass
class _Block:
    """The rows under one header."""

    titles: list[str]
    annotations: dict[str, list[str]]
    rows: list[Row] = field(default_factory=list)


def _start(text: str) -> tuple[int, str] | None:
    """The number of lines above the first table, and the delimiter."""
    head = text[:8192].replace('"', "").replace(" ", "")
    found = _START.search(head)
    return found and (head.count("\n", 0, found.start()), found[1] or found[2] or found[3])


def _read(topology: Topology, text: str, document: object, options: DemandOptions) -> Series:
    skipped, delimiter = _start(text) or (0, ",")
    found: dict[object, Stream] = {}
    for block in _blocks(rows_of(text, delimiter, skipped)):
        _add_samples(block, found, options)
    streams = one_metric(list(found.values()), options)
    name = streams[0].name
    measurement = streams[0].labels.get("_measurement") or streams[0].labels.get("name", "")
    if not has_unit(name) and has_unit(measurement):
        name = f"{measurement}.{name}"
    # A field keeps its name through derivative() and map(), so it proves no counter.
    measure = measure_of(name, options, is_raw=False)
    if delimiter == "," and not any("," in cell for one in streams for cell in one.cells):
        return series_from_streams(topology, streams, options, measure)
    numerals = options.numerals(
        lambda: (cell for one in streams for cell in one.cells), point_is_usual=delimiter != ";"
    )
    return series_from_streams(
        topology, streams, options, measure, lambda cell: numerals.rate(cell, measure.bits)
    )


def _blocks(rows: Iterator[Row]) -> list[_Block]:
    blocks: list[_Block] = []
    annotations: dict[str, list[str]] = {}
    for line, cells in rows:
        start = [cell.lower() for cell in cells[:3]]
        if start[0] in _ANNOTATIONS:
            annotations[start[0]] = cells
        elif start[0].startswith("#"):
            continue
        elif annotations or not blocks or _is_header(start):
            titles = [cell.lower() if cell.lower() in _OWN_TITLES else cell for cell in cells]
            if annotations or not blocks or titles != blocks[-1].titles:
                blocks.append(_Block(titles, annotations))
            annotations = {}
        elif "error" in blocks[-1].titles[:2] and "reference" in blocks[-1].titles:
            report = " ".join(filter(None, cells))[:300]
            raise InputError(f"is InfluxDB's report of an error: {report!r}", f"line {line}")
        else:
            blocks[-1].rows.append((line, fitted((line, cells), blocks[-1].titles)))
    return blocks


def _is_header(start: list[str]) -> bool:
    first = [cell for cell in start if cell][:2]
    return first in (
        ["result", "table"],
        ["name", "tags"],
        ["name", "time"],
        ["error", "reference"],
    )


def _add_samples(block: _Block, streams: dict[object, Stream], options: DemandOptions) -> None:
    titles = block.titles
    places = {title: at for at, title in enumerate(titles) if title}
    if len(places) < sum(map(bool, titles)) and block.rows:
        raise InputError("is under a header that has a title twice", f"line {block.rows[0][0]}")
    clocks: list[str] = [title for title in ("_time", "time", "_stop") if title in places]
    clocks = named_as("time", clocks, options) or clocks
    defaults = dict(enumerate(block.annotations.get("#default", [])[1:], 1))
    free = [
        title for title in places if title not in ("table", "_start", *clocks, "_stop", "_time")
    ]
    named_as("rate", [title for title in free if title == "_value"], options)
    fields = ["_value"] if "_value" in places else _fields(block, free, options)
    keys = [title for title in free if title not in fields]
    if not fields and block.rows:
        raise InputError("has no column of numbers", f"line {block.rows[0][0]}")
    for line, written in block.rows:
        cells = [cell or defaults.get(at, "") for at, cell in enumerate(written)]
        key = tuple((title, cells[places[title]]) for title in keys)
        for title in fields:
            if (stream := streams.get((title, key))) is None:
                labels = dict(key)
                labels |= _tags(labels.pop("tags", ""))
                name = labels.pop("_field", "") if title == "_value" else title
                stream = streams[title, key] = Stream(name, labels, f"line {line}")
            stream.add(cells[places[clocks[0]]] if clocks else "", cells[places[title]], line)


def _fields(block: _Block, titles: list[str], options: DemandOptions) -> list[str]:
    """The columns that hold measurements, in a table with a column for each field."""
    types = dict(zip(block.titles, block.annotations.get("#datatype", []), strict=False))
    tags = {"result", "name", "tags", "_measurement"}
    tags.update(*(end_labels(role, titles, options) for role in ("source", "target")))

    def is_field(title: str) -> bool:
        if entry := role_of(title, options.named):
            return entry[0] == "rate"
        if title in tags or is_part(title) or types.get(title) == "string":
            return False
        at = block.titles.index(title)
        return is_traffic(title) or all(_NUMBER.fullmatch(cells[at]) for _, cells in block.rows)

    fields = list(filter(is_field, titles))
    for title in named_as("ignore", titles, options):
        options.leave_unused(title)
    return fields


def _tags(text: str) -> dict[str, str]:
    """Read "dst=par,src=New\\ York". The command-line client escapes nothing."""
    parts = [re.sub(r"\\([ ,=])", r"\1", part) for part in _TAG.split(text)[1:]]
    return dict(zip(parts[::2], parts[1::2], strict=True))


INFLUXDB = DemandFormat(
    "influxdb", lambda text, document: document is None and bool(_start(text)), _read
)
