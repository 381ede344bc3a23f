"""The reply of Floodlight to `/wm/topology/links/json`."""

from dataclasses import replace

from geminet.errors import InputError, quoted
from geminet.formats.fields import parse_dpid
from geminet.formats.topologies.builder import Content, TopologyBuilder, TopologyFormat
from geminet.formats.topologies.controllers.link_values import Leaf, LinkValues, delay_in, leaves
from geminet.formats.topologies.draft import Draft, DraftLink, Entry, add_reply, port_or_none
from geminet.network.topology import Link, Node

_MODEL = {"latency": Leaf("delay_ms", delay_in("ms"), "ms")}
_STRUCTURE = ("src-switch", "src-port", "dst-switch", "dst-port", "type", "direction")


def _recognises(content: Content) -> bool:
    if not content.is_json or not isinstance(listed := content.json, list) or not listed:
        return False
    try:
        return bool(Entry(listed[0]).has("dst-switch") and _name(listed[0].get("src-switch")))
    except InputError:  # Switches with other names are in someone's own list of links.
        return False


def _read(content: Content, builder: TopologyBuilder) -> None:
    if not isinstance(content.json, list):
        raise InputError("is not a reply of Floodlight: a list of links")
    draft, values, seen = Draft(), LinkValues(builder, _MODEL), set()
    for entry in Entry(content.json).items():
        ends = [
            (entry[f"{end}-switch"].required(_name), entry[f"{end}-port"].optional(str))
            for end in ("src", "dst")
        ]
        found = values.read(dict(leaves(entry.value, _STRUCTURE)), entry.field)
        link = Link("", "", found.pop("capacity", None), **found)
        if (kind := entry["type"].value) in ("external", "tunnel"):
            builder.findings.warn(
                f'links of the type "{kind}" count as cables, though they may share one'
            )
        elif kind == "invalid":
            builder.assume('A link of the type "invalid" is down.')
            link = replace(link, up=False)
        if (both := entry["direction"].optional(_is_bidirectional)) is None:
            builder.assume('A link without a "direction" is one direction.')
        for tail, head in (ends, ends[::-1])[: 2 if both else 1]:
            if (tail, head) in seen and None not in (*tail, *head):
                builder.assume("A direction that is listed twice between two ports counts once.")
                continue
            seen.add((tail, head))
            ported = replace(
                link,
                source=tail[0],
                target=head[0],
                source_port=port_or_none(tail[1]),
                target_port=port_or_none(head[1]),
            )
            draft.links.append(DraftLink(ported, entry.field, both_directions=False))
    builder.assume("A switch's label is its id in decimal.")
    add_reply(draft, _switch, builder)


def _is_bidirectional(direction: object) -> bool:
    if (word := str(direction).strip().lower()) not in ("bidirectional", "unidirectional"):
        raise InputError(f"must be bidirectional or unidirectional, not {quoted(direction)}")
    return word == "bidirectional"


def _name(dpid: object) -> str:
    return parse_dpid(dpid).to_bytes(8, "big").hex(":")


def _switch(name: str) -> Node:
    return Node(name, parse_dpid(name), label=str(parse_dpid(name)))


FLOODLIGHT = TopologyFormat("floodlight", _recognises, _read)
