"""Works out the format and the encoding of demands from their bytes, and calls its reader."""

import mmap
import re
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from geminet.errors import InputError, first_few, quoted
from geminet.formats.contents import JSON_START, located
from geminet.formats.syntax import repetita, sndlib
from geminet.formats.syntax.json_text import MAX_CONTAINERS, MAX_VALUES, parse_json_or_lines
from geminet.formats.syntax.sheets import sheets_in
from geminet.formats.syntax.text import decode_text
from geminet.formats.syntax.xml_text import parse_xml
from geminet.formats.traffic import (
    csv_grid,
    csv_list,
    documents,
    exports,
    flat_text,
    npy,
    planning_tools,
    research,
)
from geminet.formats.traffic.exports import grafana, topohub
from geminet.formats.traffic.options import DemandOptions
from geminet.formats.traffic.series import Series, chained
from geminet.network.demands import Demands
from geminet.network.topology import Topology

MAX_UNPACKED_BYTES = 2**30

_OTHER_TOOLS = {each.name: each for each in (*exports.FORMATS, *planning_tools.FORMATS)}
_DEMAND_SHEET = re.compile(r"traffic|demand|matri[xc]", re.IGNORECASE)
_OTHER_SHEET = re.compile(
    r"link|edge|topo|cable|node|capacit|metric|cost|distance|delay", re.IGNORECASE
)
_HEAD = 2**16  # characters that show the format
_PIECE = 2**20
_NO_SEPARATORS = dict.fromkeys(
    map(ord, ",;|" + "".join(filter(str.isspace, map(chr, range(2**14)))))
)
_XML_ROOT = re.compile(
    r"\s*+(?:(?:<!--.*?-->|<[?!][^>]*+>|\]\s*+>)\s*+)*+<(?:\w++:)?([\w.-]*+)", re.DOTALL
)
_XML_FORMATS = {"network": "sndlib-xml", "TrafficMatrixFile": "totem"}
_GRAPH_START = re.compile(r"\s*+(?:strict\s++)?(?:di)?graph\b[^\n{\[,;]{0,100}+\s*+[{\[]")
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"),
    *("cp932", "gbk", "cp949", "cp950", "mac-roman", "cp850"),
)


class HoldsTopology(InputError):
    """A network where demands were expected."""

    def __init__(self) -> None:
        super().__init__("holds a topology, not demands")


def series_from_bytes(
    topology: Topology,
    data: bytes | mmap.mmap,
    options: DemandOptions,
    *,
    one_matrix: bool = False,
    among_others: bool = False,
    unpacked_limit: int = MAX_UNPACKED_BYTES,
) -> Series:
    """Read one file. `among_others`: a topology beside files of demands adds none of its own."""
    if options.format == "npy" or data[: len(npy.MAGIC)] == npy.MAGIC:
        return _from_npy(topology, data, options)
    data = bytes(data)
    if (sheets := sheets_in(data, unpacked_limit)) is not None:
        return _from_sheets(topology, sheets, options, one_matrix)
    text = _decoded(topology, data, options)
    if not text or text.isspace():
        raise InputError("is empty")
    xml = text.encode(errors="replace") if options.encoding else data
    return _from_text(topology, text, xml, options, one_matrix, among_others)


def _from_sheets(
    topology: Topology, sheets: dict[str, str], options: DemandOptions, one_matrix: bool
) -> Series:
    """Read the sheets that hold demands, as one series."""

    def holds_demands(name: str, text: str) -> bool:
        if len(sheets) == 1 or _DEMAND_SHEET.search(name):
            return True
        with suppress(InputError):
            kind = _format(topology, text, None, options)
            is_list = kind == "csv" and csv_list.find_list(text, options.named)
            return not _OTHER_SHEET.search(name) and bool(is_list or kind not in ("csv", "json"))
        return False

    found = {}
    for name, text in sheets.items():
        if not holds_demands(name, text):
            options.leave_unused(f"the sheet {name}")
            continue
        with located(f"sheet {quoted(name)}" * bool(name)):
            found[name] = _from_text(topology, text, b"", options, one_matrix)
    if not found:
        listed = first_few(list(map(quoted, sheets)), 10)
        raise InputError(f'has no sheet of demands among {listed}; name it "Traffic"')
    if len(found) > 1:
        options.warn(
            f"the sheets {first_few(list(map(quoted, found)))} are a series, and are not added"
        )
    elif len(sheets) > 1:
        options.assume(f"The demands are those of the sheet {quoted(next(iter(found)))}.")
    return chained(found.values())


def _from_text(
    topology: Topology,
    text: str,
    xml: bytes,
    options: DemandOptions,
    one_matrix: bool,
    among_others: bool = False,
) -> Series:
    is_json = options.format == "json" or JSON_START.match(text)
    document = parse_json_or_lines(text) if is_json else None
    name = options.format or _format(topology, text, document, options)
    # JSON and XML have their own limits.
    if one_matrix and not is_json and name not in _XML_FORMATS.values():
        _check_size(text)
    if name in _OTHER_TOOLS:
        return _OTHER_TOOLS[options.found_format(name)].read(topology, text, document, options)
    if documents.is_topology(document, options) and (
        among_others or not topohub.has_demands(document)
    ):
        raise HoldsTopology
    match options.found_format(name):
        case "json":
            return documents.series_from_document(topology, document, options)
        case "csv":
            return csv_list.series_from_list(topology, text, options)
        case "grid" | "grid-transposed":
            return csv_grid.series_from_grid(topology, text, options)
        case "text":
            return _from_bare_numbers(topology, text, options)
        case "repetita":
            return _one(lambda: research.demands_from_repetita(topology, text, options))
        case "totem":
            return _one(lambda: research.demands_from_totem(topology, parse_xml(xml), options))
        case "sndlib":
            instance = sndlib.parse_native(text)
            return _one(lambda: research.demands_from_sndlib(topology, instance, options))
        case _:
            return _one(lambda: research.demands_from_sndlib_xml(topology, parse_xml(xml), options))


def _from_bare_numbers(topology: Topology, text: str, options: DemandOptions) -> Series:
    try:
        return flat_text.series_from_text(topology, text, options)
    except InputError as error:
        if not (other := csv_list.missing_header(text, options.named)).field or options.format:
            raise
        raise InputError(
            f"{error.reason}. If it lists pairs: {other.reason}", error.field
        ) from None


def _check_size(text: str) -> None:
    """Refuse too many lines or cells: each becomes an object, many times the size of its text."""
    lines = gaps = 0
    for start in range(0, len(text), _PIECE):
        lines += text.count("\n", start, start + _PIECE)
        gaps += len(piece := text[start : start + _PIECE]) - len(piece.translate(_NO_SEPARATORS))
        if lines > MAX_CONTAINERS or gaps > MAX_VALUES:
            raise InputError(
                f"is beyond the limits of {MAX_CONTAINERS:,} lines and {MAX_VALUES:,} separators; "
                "send .npy instead"
            )


def _one(read: Callable[[], Demands]) -> Series:
    return Series(lambda _: read(), range(1))


def _format(topology: Topology, text: str, document: object, options: DemandOptions) -> str:
    head, named = text[:_HEAD], options.named
    for other in _OTHER_TOOLS.values():
        if other.recognises(text, document):
            return other.name
    if JSON_START.match(text):
        return "json"
    if (root := _XML_ROOT.match(head)) and root[1] in _XML_FORMATS:
        return _XML_FORMATS[root[1]]
    section = repetita.first_section(head)
    if (
        (root and root[1] in ("domain", "graphml"))
        or section == "NODES"
        or _GRAPH_START.match(head)
    ):
        raise HoldsTopology
    if section:
        return "repetita"
    if sndlib.is_native(head):
        return "sndlib"
    if csv_list.lists_links(text, named):
        raise HoldsTopology
    if csv_list.find_list(text, named):
        return "csv"
    if grafana.has_column_for_each_pair(topology, text, options):
        return "grafana"
    if csv_grid.find_grid(topology, text, named):
        return "grid"
    if root:
        parse_xml(text.encode(errors="replace"))  # A fault in it says more than its root.
        raise InputError(f"is XML with the root {quoted(root[1])}, which is not SNDlib or TOTEM")
    # Rows of numbered nodes under an incomplete header would pass for bare numbers.
    if flat_text.holds_bare_numbers(text) and not csv_list.lacks_one_column(text, named):
        return "text"
    return "csv"


def _decoded(topology: Topology, data: bytes, options: DemandOptions) -> str:
    """The text. If it is not Unicode, the code page that spells most nodes' names is used."""
    if encoding := options.encoding:
        try:
            return decode_text(data.decode(encoding).encode())
        except UnicodeError:
            raise InputError(f"is not text in the encoding {quoted(encoding)}") from None
    try:
        return decode_text(data)
    except InputError:
        names = (name for node in topology.nodes for name in (node.id, node.label or ""))
        accented = [name.casefold() for name in names if not name.isascii()][:100]

    def names_spelled(code_page: str) -> int:
        head = data[: 2**18].decode(code_page, "replace").casefold()
        return sum(name in head for name in accented)

    # Names must match the topology's, so a wrong guess shows as an unknown node.
    code_page = max(_CODE_PAGES, key=names_spelled)
    text = decode_text(data, code_page)
    if not _XML_ROOT.match(text[:_HEAD]):  # XML declares its own.
        options.assume(f"The text is not Unicode, so it is taken for {code_page}.")
    return text


def _from_npy(topology: Topology, data: bytes | mmap.mmap, options: DemandOptions) -> Series:
    matrices, unit = npy.matrices_from_npy(data, len(topology.nodes)), options.scale()
    options.found_format("npy")
    options.follow_node_order()
    field = "matrix[{}]" if len(matrices) > 1 else "matrix"

    def read(index: int) -> Demands:
        with np.errstate(over="ignore"):
            matrix = matrices[index] if unit == 1 else matrices[index].astype(float) * unit
        return Demands.from_matrix(topology, matrix, field.format(index))

    return Series(read, range(len(matrices)))
