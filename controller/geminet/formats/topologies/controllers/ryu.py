"""The replies of Ryu and os-ken to `/v1.0/topology/links` and `/v1.0/topology/switches`."""

import re
from dataclasses import replace

from geminet.errors import InputError, quoted
from geminet.formats.fields import parse_dpid
from geminet.formats.topologies.builder import Content, TopologyBuilder, TopologyFormat
from geminet.formats.topologies.controllers.link_values import LinkValues, leaves
from geminet.formats.topologies.draft import Draft, DraftLink, Entry, add_reply, port_or_none
from geminet.network.topology import Link, Node

_HEXADECIMAL = re.compile(r"(?:0x)?[0-9a-fA-F]{1,16}")
_STRUCTURE = ("dpid", "port_no", "hw_addr", "name")


def _entries(reply: object) -> list[Entry]:
    """The items of one reply's list, of two joined, or of two under "switches" and "links"."""
    if isinstance(reply, dict) and ("switches" in reply or "links" in reply):
        return [*Entry(reply)["switches"].items(), *Entry(reply)["links"].items()]
    if isinstance(reply, list):
        return list(Entry(reply).items())
    raise InputError("is not a reply of Ryu: a list of links or of switches")


def _recognises(content: Content) -> bool:
    if not content.is_json:
        return False
    listed = content.json
    if isinstance(listed, dict) and "nodes" not in listed:
        listed = listed.get("links") or listed.get("switches") or None
    if not isinstance(listed, list):
        return False
    first = Entry(listed[0] if listed else None)
    return not listed or first.has("dpid") or (first.has("src") and first["src"].has("dpid"))


def _read(content: Content, builder: TopologyBuilder) -> None:
    draft, values = Draft(), LinkValues(builder, {})
    for entry in _entries(content.json):
        if entry.has("dpid"):
            draft.nodes.append((_switch(entry["dpid"].required(_name)), entry.field))
            continue
        # Ryu states no values, but applications add their own.
        found = values.read(dict(leaves(entry.value, _STRUCTURE)), entry.field)
        link = Link(
            source=entry["src"]["dpid"].required(_name),
            target=entry["dst"]["dpid"].required(_name),
            capacity=None,
            source_port=port_or_none(entry["src"]["port_no"].optional(_number)),
            target_port=port_or_none(entry["dst"]["port_no"].optional(_number)),
        )
        draft.links.append(DraftLink(replace(link, **found), entry.field, both_directions=False))
    builder.assume("Switch ids and ports are hexadecimal. A switch's label is its id in decimal.")
    add_reply(draft, _switch, builder)


def _number(value: object) -> int:
    if not isinstance(value, str):
        return parse_dpid(value)
    if not _HEXADECIMAL.fullmatch(value):
        raise InputError(f"must be up to 16 hexadecimal digits, not {quoted(value)}")
    return int(value, 16)


def _name(dpid: object) -> str:
    return f"{_number(dpid):016x}"


def _switch(name: str) -> Node:
    return Node(name, int(name, 16), label=str(int(name, 16)))


RYU = TopologyFormat("ryu", _recognises, _read)
