"""Works out the format and the encoding of demands from their bytes, and calls its reader."""

import mmap
import re
from collections.abc import Callable

import numpy as np

from geminet.errors import InputError, quoted
from geminet.formats.contents import JSON_START
from geminet.formats.syntax import repetita, sndlib
from geminet.formats.syntax.json_text import MAX_CONTAINERS, MAX_VALUES, parse_json_text
from geminet.formats.syntax.text import decode_text
from geminet.formats.syntax.xml_text import parse_xml
from geminet.formats.traffic import csv_grid, csv_list, documents, flat_text, npy, research
from geminet.formats.traffic.options import DemandOptions
from geminet.formats.traffic.series import Series
from geminet.network.demands import Demands
from geminet.network.topology import Topology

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
    topology: Topology, data: bytes | mmap.mmap, options: DemandOptions, *, one_matrix: bool = False
) -> Series:
    if options.format == "npy" or data[: len(npy.MAGIC)] == npy.MAGIC:
        return _from_npy(topology, data, options)
    data = bytes(data)
    text = _decoded(topology, data, options)
    if not text or text.isspace():
        raise InputError("is empty")
    xml = text.encode(errors="replace") if options.encoding else data
    name = options.format or _format(topology, text)
    if one_matrix and name not in ("json", *_XML_FORMATS.values()):  # Those have their own limits.
        _check_size(text)
    document = parse_json_text(text) if name == "json" else None
    if documents.is_topology(document):
        raise HoldsTopology
    match options.found_format(name):
        case "json":
            return documents.series_from_document(topology, document, options)
        case "csv":
            return csv_list.series_from_list(topology, text, options)
        case "grid" | "grid-transposed":
            return csv_grid.series_from_grid(topology, text, options)
        case "text":
            return flat_text.series_from_text(topology, text, options)
        case "repetita":
            return _one(lambda: research.demands_from_repetita(topology, text, options))
        case "totem":
            return _one(lambda: research.demands_from_totem(topology, parse_xml(xml), options))
        case "sndlib":
            instance = sndlib.parse_native(text)
            return _one(lambda: research.demands_from_sndlib(topology, instance, options))
        case _:
            return _one(lambda: research.demands_from_sndlib_xml(topology, parse_xml(xml), options))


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


def _format(topology: Topology, text: str) -> str:
    head = text[:_HEAD]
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
    if csv_list.lists_links(text):
        raise HoldsTopology
    if csv_list.find_list(text):
        return "csv"
    if csv_grid.find_grid(topology, text):
        return "grid"
    if root:
        parse_xml(text.encode(errors="replace"))  # A fault in it says more than its root.
        raise InputError(f"is XML with the root {quoted(root[1])}, which is not SNDlib or TOTEM")
    # Rows of numbered nodes under an incomplete header would pass for bare numbers.
    if flat_text.holds_bare_numbers(text) and not csv_list.missing_header(text).field:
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
    options.assume(
        "Rows are sources and columns are targets, in the order of the topology's nodes."
    )
    field = "matrix[{}]" if len(matrices) > 1 else "matrix"

    def read(index: int) -> Demands:
        with np.errstate(over="ignore"):
            matrix = matrices[index] if unit == 1 else matrices[index].astype(float) * unit
        return Demands.from_matrix(topology, matrix, field.format(index))

    return Series(read, range(len(matrices)))
