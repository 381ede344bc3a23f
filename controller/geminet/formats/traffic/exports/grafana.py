"""CSV of a Grafana panel: a column for each series, or the older rows of Series;Time;Value."""

import re
from collections.abc import Callable, Iterator
from itertools import chain, islice

from geminet.errors import InputError, quoted
from geminet.formats.contents import located
from geminet.formats.findings import column_option, role_of
from geminet.formats.syntax.table import (
    RATE_UNIT,
    REMARKS,
    TOTAL,
    Table,
    parse_unit,
    possible_tables,
    split_heading,
    unit_in_title,
)
from geminet.formats.traffic.exports.metric_names import has_unit, is_other_quantity, measure_of
from geminet.formats.traffic.exports.streams import (
    Stream,
    ends_of,
    fitted,
    named_as,
    one_metric,
    rows_of,
    series_from_streams,
)
from geminet.formats.traffic.names import NodeNumbers
from geminet.formats.traffic.options import DemandFormat, DemandOptions
from geminet.formats.traffic.series import TIME_HEADINGS, Series
from geminet.formats.traffic.volumes import Measure
from geminet.network.topology import Topology

_ROWS_HEADER = ["series", "time", "value"]
_LONGEST_NAME = 2_000
_BRACES = re.compile(r"([^{}]*)\{(.*[=:].*)\}(.*)", re.DOTALL)
_LABEL = re.compile(r'(?<![\w.])"?([\w.]++)"?\s*+[=:]\s*+(?:"((?:[^"\\]|\\.)*+)"|([^,]*+))')
_BOTH_WAYS = re.compile(r"<[-=]*>|[\u2194\u21d4\u21c4\u27f7]")
_ARROW = re.compile(r"[-=]{0,2}>{1,2}|[\u2192\u21d2\u27f6\u2794\u279c]|(?P<back><-{1,2}|\u2190)")
_JOINT = re.compile(r"[ _-]to[ _-]|[-\u2013\u2014_/:|,. ]", re.IGNORECASE)
_UNIT_AT_END = re.compile(rf"(.*)[(\[]({RATE_UNIT}|[kmgt]ib/s)[)\]]", re.IGNORECASE)
_VALUE = re.compile(r"([-+]?[\d.,][\d.,' \u2019\xa0\u202f]*+(?:[eE][+-]?\d+)?)\s*(.*)")
_BYTES = re.compile(r"(?:[kKMGTP]i?)?B")
# The unit "short" abbreviates numbers, and says nothing of what they count.
_SHORT = {"": 1.0, "K": 1e3, "k": 1e3, "M": 1e6, "G": 1e9, "Mil": 1e6, "Bil": 1e9, "Tri": 1e12}
_FRACTIONS = {"m": 1e-3, "\xb5": 1e-6, "\u03bc": 1e-6, "n": 1e-9}


def _headers(text: str, options: DemandOptions) -> Iterator[Table]:
    """The first lines that have the title of a time."""
    if not re.search(r"[^\W\d_eE]", text[:4096]):
        return
    for table in islice(possible_tables(text), 20):
        if table.delimiter == " " or table.width < 2:
            continue
        if _is_rows(table) or _time_column(table, options) is not None:
            yield table


def _time_column(table: Table, options: DemandOptions) -> int | None:
    """Grafana puts it first, under any usual title. Elsewhere it must be called "Time"."""
    for at, title in enumerate(table.titles):
        is_named = (role_of(title, options.named) or ("",))[0] == "time"
        if is_named or re.fullmatch("time" if at else TIME_HEADINGS[0], split_heading(title)[0]):
            return at
    return None


def _series_titles(table: Table, options: DemandOptions) -> list[str]:
    time_at = _time_column(table, options)
    return [title for at, title in enumerate(table.titles[:6]) if at != time_at]


def _is_rows(table: Table) -> bool:
    return [title.lower() for title in table.titles[: table.width]] == _ROWS_HEADER


def _recognises(text: str, document: object) -> bool:
    def names_series(title: str) -> bool:
        return bool(_BRACES.fullmatch(title[:_LONGEST_NAME]))

    options = DemandOptions()
    tables = _headers(text, options) if document is None else ()
    return any(_is_rows(one) or names_series(_series_titles(one, options)[0]) for one in tables)


def _table_of_pairs(topology: Topology, text: str, options: DemandOptions) -> Table | None:
    numbers = NodeNumbers(topology)
    for table in _headers(text, options):
        titles = [title[:200] for title in _series_titles(table, options)]
        if any(map(numbers.knows, titles)):
            continue
        if any(_ARROW.search(one) or _BOTH_WAYS.search(one) for one in titles[:1]):
            return table
        if any(_BRACES.fullmatch(one) or _pairs(one, numbers) for one in titles):
            return table
    return None


def has_column_for_each_pair(topology: Topology, text: str, options: DemandOptions) -> bool:
    """Whether titles such as "ams - fra" follow a time, which only the nodes' names can show."""
    return _table_of_pairs(topology, text, options) is not None


def _read(topology: Topology, text: str, document: object, options: DemandOptions) -> Series:
    table = _table_of_pairs(topology, text, options) or next(_headers(text, options), None)
    if table is None:
        raise InputError('has no header that starts with "Time", and not "Series;Time;Value"')
    named_as("time", table.titles, options)
    numbers, streams = NodeNumbers(topology), []
    time_at = _time_column(table, options) or 0
    for stream in _in_rows(table) if _is_rows(table) else _in_columns(table, time_at):
        title = stream.name
        is_total = TOTAL.fullmatch(title) or re.fullmatch(REMARKS, title.lower())
        if is_total or named_as("ignore", [title], options):
            options.leave_unused(title)
            continue
        with located(stream.place):
            _label(stream, numbers, options)
        streams.append(stream)
    streams = one_metric(streams, options)
    _number_namesakes(streams)
    cells = {cell for stream in streams for cell in stream.cells}
    suffixes = {found[2] for cell in cells if (found := _VALUE.fullmatch(cell))}
    measure = _measure(streams[0].name, suffixes, table, options)
    numerals = options.numerals(lambda: cells, point_is_usual=table.delimiter != ";")
    bits = _reader(numerals.rate, measure, options)
    return series_from_streams(topology, streams, options, measure, bits, ("source", "target"))


def _in_rows(table: Table) -> list[Stream]:
    streams: dict[str, Stream] = {}
    for line, cells in rows_of(table.text, table.delimiter, table.line):
        if table.is_aside(cells):
            continue
        name, time, cell = fitted((line, cells), _ROWS_HEADER)
        if name not in streams:
            streams[name] = Stream(name, {}, f"line {line}")
        streams[name].add(time, cell, line)
    return list(streams.values())


def _in_columns(table: Table, time_at: int) -> list[Stream]:
    """Series that are not joined by time follow each other, each under its own header."""
    streams: list[Stream] = []
    titles: list[str] = []
    current: list[Stream] = []
    rows = rows_of(table.text, table.delimiter, table.line)
    for line, written in chain([(table.line, table.titles)], rows):
        cells = [*written[time_at : time_at + 1], *written[:time_at], *written[time_at + 1 :]]
        if cells[0] == table.titles[time_at]:
            if cells != titles:
                titles = cells
                current = [Stream(title, {}, f"column {quoted(title)}") for title in titles[1:]]
                streams += current
        elif not (cells[0].startswith("#") or TOTAL.fullmatch(cells[0])):
            time, *values = fitted((line, cells), titles)
            for stream, cell in zip(current, values, strict=True):
                stream.add(time, cell, line)
    return [stream for stream in streams if stream.name or any(stream.cells)]


def _label(stream: Stream, numbers: NodeNumbers, options: DemandOptions) -> None:
    """Take a series' ends, its other labels and its metric from its title."""
    title = stream.name[:_LONGEST_NAME]
    if with_unit := _UNIT_AT_END.fullmatch(title):
        title, unit = with_unit[1].strip(), with_unit[2]
        stream.cells = [f"{one} {unit}" if one[-1:].isdigit() else one for one in stream.cells]
    if (braces := _BRACES.fullmatch(title)) or len(re.findall(r"\w=[^>]", title)) > 1:
        name, inside, rest = braces.groups() if braces else ("", title, "")
        labels = {
            label: re.sub(r"\\(.)", r"\1", in_quotes) or bare.strip()
            for label, in_quotes, bare in _LABEL.findall(inside)
        }
        stream.name = labels.pop("__name__", name.strip())
        source, target = (labels.pop(end) for end in ends_of(list(labels), options))
        stream.labels = labels | {"source": source, "target": target}
    else:
        source, target, rest = _only_pair(title, numbers)
        stream.labels = {"source": source, "target": target}
        is_metric = has_unit(rest) or is_other_quantity(rest)
        stream.name, rest = (rest, "") if is_metric else ("", rest)
        if not _ARROW.search(title):
            options.assume("In the name of a series, the first node is the source.")
    if rest.strip():
        stream.labels["series"] = rest.strip()


def _only_pair(title: str, numbers: NodeNumbers) -> tuple[str, str, str]:
    if _BOTH_WAYS.search(title):
        raise InputError("is the traffic of both directions; export a series for each")
    if len(pairs := _pairs(title[:200], numbers)) == 1:
        return pairs.pop()
    if pairs:
        raise InputError('can be split into nodes in several ways; name it like "ams -> fra"')
    if joint := _ARROW.search(title) or re.search(" - ", title):
        for name in (title[: joint.start()], title[joint.end() :]):
            numbers[name.strip()]  # It raises, with a near miss.
    raise InputError(
        'does not name two nodes, as "ams -> fra" does; set the legend so, or leave it out with '
        f"{column_option('ignore', title)}"
    )


def _pairs(title: str, numbers: NodeNumbers) -> set[tuple[str, str, str]]:
    """The readings of a title as source, target and other words, with the fewest of those."""
    found: set[tuple[str, str, str]] = set()
    for joint in list(_ARROW.finditer(title)) or _JOINT.finditer(title):
        before, after = title[: joint.start()].split(), title[joint.end() :].split()
        starts = (at for at in range(len(before)) if numbers.knows(" ".join(before[at:])))
        stops = (at for at in range(len(after), 0, -1) if numbers.knows(" ".join(after[:at])))
        if (start := next(starts, None)) is not None and (stop := next(stops, None)) is not None:
            ends = [" ".join(before[start:]), " ".join(after[:stop])]
            source, target = ends[::-1] if joint.groupdict().get("back") else ends
            found.add((source, target, " ".join(before[:start] + after[stop:]).strip(" :()[]-")))
    least = min((len(rest) for _, _, rest in found), default=0)
    return {pair for pair in found if len(pair[2]) == least}


def _number_namesakes(streams: list[Stream]) -> None:
    """Tell apart series of one name, whose legend hides the label by which they differ."""
    seen = set()
    for at, stream in enumerate(streams):
        if (key := tuple(sorted(stream.labels.items()))) in seen:
            stream.labels["series"] = f"#{at}"
        seen.add(key)


def _measure(name: str, suffixes: set[str], table: Table, options: DemandOptions) -> Measure:
    if amount := min(filter(_BYTES.fullmatch, suffixes), default=None):
        if not (options.unit or "").lower().startswith("byte"):
            raise InputError(
                f"its values are amounts such as {quoted(amount)}, not rates; give --unit bytes/s "
                "if they are per second, --unit bytes/interval or --unit bytes-counter"
            )
        return options.measure("")
    if rates := suffixes - _SHORT.keys():
        options.assume("Values that were exported as formatted are rounded.")
        if rates == suffixes and options.unit is None:
            return Measure(1.0)
    if not has_unit(name) and unit_in_title(table.preamble):
        return options.measure("", table.preamble)
    # Only a name that the legend did not make up is known to be the metric's own.
    return measure_of(name, options, is_raw=f"{name}{{" in table.text or "__name__" in table.text)


def _reader(
    number: Callable[[str], float], measure: Measure, options: DemandOptions
) -> Callable[[str], float]:
    """Reads a cell, which may be formatted with a unit."""
    factors = {suffix: factor * measure.bits for suffix, factor in _SHORT.items()}

    def factor_of(suffix: str) -> float:
        if _BYTES.fullmatch(suffix):
            return parse_unit(f"{suffix}/s") / 8 * measure.bits
        if measure.counts:
            raise InputError(f"states a unit other than {quoted(options.unit)}; leave out --unit")
        if suffix[0] in _FRACTIONS and suffix[1:] in ("b/s", "B/s"):
            options.warn(f"{quoted(suffix)} is less than 1 {suffix[1:]}, as Grafana means it")
            return _FRACTIONS[suffix[0]] * parse_unit(suffix[1:])
        # Older versions write "MBs" and "Mibps".
        return parse_unit(re.sub(r"(?<=B)s$|(?<=i[bB])ps$|(?<=ib)$", "/s", suffix))

    def bits(cell: str) -> float:
        if not (parts := _VALUE.fullmatch(cell)):
            raise ValueError
        if parts[2] not in factors:
            factors[parts[2]] = factor_of(parts[2])
        return number(parts[1].strip()) * factors[parts[2]]

    return bits


GRAFANA = DemandFormat("grafana", _recognises, _read)
