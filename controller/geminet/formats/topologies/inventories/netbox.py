"""NetBox's cables: a table as it is exported or imported, or the reply to `/api/dcim/cables/`."""

import re
from collections import defaultdict
from itertools import islice
from typing import Any

from geminet.errors import InputError, first_few, quoted
from geminet.formats.contents import located
from geminet.formats.findings import role_of
from geminet.formats.syntax.numerals import Numerals
from geminet.formats.syntax.sheets import is_records, table_of_records
from geminet.formats.syntax.table import Table, find_table
from geminet.formats.topologies.builder import Content, TopologyBuilder, TopologyFormat
from geminet.formats.topologies.draft import MAX_ENTRIES, Entry, check_entries
from geminet.formats.topologies.inventories.cabling import Cable, End, Kind, add_cabling
from geminet.formats.topologies.link_fields import LinkFields, meaning_of, parse_truth
from geminet.network.topology import node_id

_SIDES = ("a", "b")
_HEADINGS = {
    **{f"device {x}": (f"side {x} device|device {x}", f"side {x}") for x in _SIDES},
    **{
        f"port {x}": (f"side {x} name|termination {x}|{x} terminations", f"interface {x}")
        for x in _SIDES
    },
    **{f"kind {x}": (f"(?:side|termination) {x} type",) for x in _SIDES},
    **{f"site {x}": (f"side {x} site|site {x}",) for x in _SIDES},
    "up": ("(?:connection )?status", "reachable"),
    "type": ("type",),
}
_TELLING_HEADING = re.compile(
    r"side[ _]a[ _]name|termination[ _]a|a_terminations|connection_status|\breachable\b",
    re.IGNORECASE,
)
_KINDS: dict[str, Kind] = {
    "interface": "interface",
    "frontport": "front",
    "rearport": "rear",
    "circuittermination": "circuit",
    "consoleport": "console",
    "consoleserverport": "console",
    "powerport": "power",
    "poweroutlet": "power",
    "powerfeed": "power",
}
_IS_CONNECTED = {"connected": True, "planned": False, "decommissioning": False}
# An export does not say what a termination is, so its name must.
_KINDS_BY_NAME: dict[Kind, re.Pattern[str]] = {
    "console": re.compile(r"console|^(?:con|aux|tty\w?|rs-?232)[\W_]*\d*$", re.IGNORECASE),
    "power": re.compile(r"power|outlet|inlet|\bfeed|^(?:psu?|pem|pwr)[\W_]*\w?$", re.IGNORECASE),
    "front": re.compile(r"front|^fp?[\W_]*\d+$", re.IGNORECASE),
    "rear": re.compile(r"rear|^rp?[\W_]*\d+$", re.IGNORECASE),
}
_CIRCUIT_END = re.compile(r"(?:(.*): )?Termination [AZ](?:: .*)?")
_PANEL = re.compile(r"patch|panel|(?<![a-z])(?:pp|odf)(?![a-z])", re.IGNORECASE)
_INTERFACE = re.compile(
    r".*(?:eth|gig|mgmt|management)|(?:[gxtf]e|et|gi|fa|fo|hu|twe|e|en[ops]|swp|q?sfp|fxp)[ -]?\d",
    re.IGNORECASE,
)


def _recognises(content: Content) -> bool:
    if content.is_xml or not _TELLING_HEADING.search(content.text, 0, 2**16):
        return False
    if not content.is_json:
        return _table(content.text) is not None
    first = content.json
    for _ in range(2):  # It may be a list of pages.
        first = first.get("results", first) if isinstance(first, dict) else first
        first = first[0] if isinstance(first, list) and first else first
    keys = ("a_terminations", "termination_a", "termination_a_type", "side_a_name")
    return any(map(Entry(first).has, keys))


def _read(content: Content, builder: TopologyBuilder) -> None:
    if not content.is_json:
        cables = _listed_cables(content.text, builder)
    elif is_records(content.json) and "side_a_name" in content.json[0]:
        cables = _listed_cables(table_of_records(content.json), builder)
    else:
        cables = _replied_cables(Entry(content.json), builder)
    try:
        add_cabling(cables, builder)
        builder.topology()
    except InputError as error:
        if error.field != "nodes":
            raise
        raise InputError("has no cable that leads from one device's interface to another") from None


def _replied_cables(reply: Entry, builder: TopologyBuilder) -> list[Cable]:
    pages = list(reply.items())
    entries = [
        one for page in pages for one in (page["results"] if page.has("results") else page).items()
    ]
    check_entries(len(entries))
    listed = len({str(entry["id"].value or entry.field) for entry in entries})
    counts = [count for page in pages if isinstance(count := page["count"].value, int)]
    is_cut = listed < max(counts) if counts else any(page["next"].value for page in pages[-1:])
    if is_cut:
        total = f"{max(counts):,}" if counts else "the"
        builder.findings.warn(
            f"the reply holds only {listed:,} of {total} cables; "
            "ask for ?limit=0, or put all its pages in one list"
        )
    link_fields, cables = LinkFields(builder), []
    for entry in entries:
        custom = entry["custom_fields"].value
        given = {
            key: value.get("value", value) if isinstance(value, dict) else value
            for key, value in (custom.items() if isinstance(custom, dict) else ())
            if value != ""
        }
        status = entry["status"]
        if isinstance(status.value, dict):
            status = status["value"] if status.has("value") else status["name"]
        with located(entry.field):
            values = _with_status(link_fields.read(given), status.value, builder)
        cables.append(Cable((_ends(entry, "a"), _ends(entry, "b")), values, entry.field))
    return cables


def _ends(cable: Entry, side: str) -> list[End]:
    if cable.has(f"{side}_terminations"):
        listed = cable[f"{side}_terminations"].items()
        return [_end(one["object_type"], one["object"]) for one in listed]
    return [_end(cable[f"termination_{side}_type"], cable[f"termination_{side}"])]


def _end(stated_kind: Entry, port: Entry) -> End:
    if (kind := stated_kind.required(_kind)) in ("power", "console"):
        return End(kind, "", "")
    if port.value is None:
        raise InputError("is missing, and an id alone names no device", port.field)
    if kind == "circuit":
        circuit = port["circuit"]
        name = circuit["id"] if circuit.has("id") else circuit["cid"]
        return End(kind, name.required(node_id), str(port["term_side"].value))
    device = port["device"]
    name = device["display"] if device["display"].value else device["display_name"]
    name = device["name"] if device["name"].value or not name.value else name
    scope = device["id"].optional(node_id) or ""
    return End(kind, name.required(node_id), port["name"].required(node_id), scope)


def _kind(written: object) -> Kind:
    plain = re.sub(r"[ _-]", "", re.split(r"[.|>]", str(written))[-1].lower())
    if plain not in _KINDS:
        raise InputError(f"must be a type such as dcim.interface, not {quoted(written)}")
    return _KINDS[plain]


def _with_status(
    values: dict[str, Any], status: object, builder: TopologyBuilder
) -> dict[str, Any]:
    if status in (None, ""):
        return values
    if (is_up := _IS_CONNECTED.get(str(status).strip().lower())) is None:
        try:
            is_up = parse_truth(status)
        except InputError:
            reason = f"must be connected, planned or decommissioning, not {quoted(status)}"
            raise InputError(reason, "status") from None
    if not is_up:
        builder.assume(f"A cable whose status is {quoted(status)} is down.")
    return values | {"up": is_up and values.get("up", True)}


def _table(text: str) -> Table | None:
    named = find_table(text, _HEADINGS, ("port a", "port b"))
    return named or find_table(text, _HEADINGS, ("kind a", "kind b"))


def _listed_cables(text: str, builder: TopologyBuilder) -> list[Cable]:
    if (table := _table(text)) is None:
        raise InputError('has no header with "Termination A" or "side_a_name", as NetBox\'s have')
    own = {name: at for name in _HEADINGS if (at := table.column(name, _HEADINGS)) is not None}
    if not all(f"{part} {side}" in own for part in ("device", "port") for side in _SIDES):
        raise InputError(
            'does not name the devices and their ports; export the cables with "All Data"',
            f"line {table.line}",
        )
    others = {
        title if role_of(title, builder.columns) else title.removeprefix("cf_"): at
        for at, title in enumerate(table.titles)
        if title and at not in own.values()
    }
    rows = list(islice(table.body(), MAX_ENTRIES + 1))
    check_entries(len(rows))
    numeric = [at for key, at in others.items() if meaning_of(key) or role_of(key, builder.columns)]
    numerals = Numerals(
        lambda: (cells[at] for _, cells in rows for at in numeric), table.delimiter != ";"
    )
    link_fields, cables = LinkFields(builder, (), numerals), []
    for line, written in rows:
        cells = ["" if cell in ("\u2014", "-") else cell for cell in written]
        row = defaultdict(str, {name: cells[at] for name, at in own.items()})
        with located(f"line {line}"):
            values = link_fields.read({key: cells[at] for key, at in others.items() if cells[at]})
            ends = _row_ends(row, "a", builder), _row_ends(row, "b", builder)
            cables.append(Cable(ends, _with_status(values, row["up"], builder), f"line {line}"))
    if not all(f"kind {side}" in own for side in _SIDES):
        _find_panels(cables, builder)
    return cables


def _row_ends(row: dict[str, str], side: str, builder: TopologyBuilder) -> list[End]:
    device, port, site = (
        " ".join(row[f"{part} {side}"].split()) for part in ("device", "port", "site")
    )
    stated = _kind(row[f"kind {side}"]) if row[f"kind {side}"] else None
    if row["type"].lower() == "power":
        return [End("power", device, port)]
    if (circuit := _CIRCUIT_END.fullmatch(port)) or stated == "circuit":
        name = (circuit and circuit[1]) or device
        return [End("circuit", name, port)] if name else []
    guessed = (kind for kind, pattern in _KINDS_BY_NAME.items() if pattern.search(port))
    usual: Kind = "through" if _PANEL.search(device) else "interface"
    kind: Kind = stated or next(guessed, None) or usual
    if kind in ("power", "console"):
        return [End(kind, device, port)]
    if "," in device and "," in port:
        builder.findings.warn("cables that fan out to several devices are left out")
        return []
    if not device and port:
        builder.findings.warn(f"cables to no device are left out, such as to {quoted(port)}")
    ports = [port] if stated else sorted(map(str.strip, port.split(",")))
    return [End(kind, node_id(device), name, site) for name in ports] if device else []


def _find_panels(cables: list[Cable], builder: TopologyBuilder) -> None:
    """Mark the ports of devices that pass signals on: only there do two cables meet at one name."""
    far_ends, panels = defaultdict(set), set()
    for cable in cables:
        for near, far in (cable.ends, cable.ends[::-1]):
            for end in near:
                far_ends[end].add(tuple(far[:1]))
                if end.port and len(far_ends[end]) > 1 and not _INTERFACE.match(end.port):
                    panels.add((end.device, end.scope))
    doubtful: dict[str, None] = {}
    for cable in cables:
        is_data = all(end.kind not in ("power", "console") for ends in cable.ends for end in ends)
        for ends in cable.ends:
            for place, end in enumerate(ends):
                if end.kind == "interface" and (end.device, end.scope) in panels:
                    ends[place] = end._replace(kind="through")
                elif end.kind == "interface" and is_data and not _INTERFACE.match(end.port):
                    doubtful[quoted(f"{end.device} {end.port}")] = None
    builder.assume("The table does not say what kind each port is, so that is told from its name.")
    if doubtful:
        builder.findings.warn(
            f"ports such as {first_few(list(doubtful), 3)} are taken for network interfaces; "
            "if they are not, give the reply of /api/dcim/cables/, which says so"
        )


NETBOX = TopologyFormat("netbox", _recognises, _read)
