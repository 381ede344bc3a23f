"""The order of a topology's nodes, which is that of the rows of a matrix without names."""

import re
from dataclasses import replace

from geminet.errors import InputError, first_few, quoted
from geminet.formats.findings import Findings
from geminet.network.topology import Topology

NODE_ORDERS = ("listed", "id")
_NUMBERED = re.compile(r"(\D*?)(-?[0-9]{1,20})")


def parse_node_order(text: str) -> str:
    if text not in NODE_ORDERS:
        raise InputError(f"must be listed or id, not {quoted(text)}", "node_order")
    return text


def in_order(
    topology: Topology, chosen: str | None, findings: Findings, *, has_node_list: bool
) -> tuple[Topology, str | None]:
    """Order the nodes. If that is in doubt, also return a warning for a matrix without names."""
    ids = topology.node_ids
    numbered = [_NUMBERED.fullmatch(name) for name in ids]
    are_numbered = len({match and match[1] for match in numbered}) == 1 and all(numbered)
    by_id = tuple(sorted(ids, key=_natural))
    if by_id == ids or (chosen and parse_node_order(chosen) == "listed"):
        return topology, None
    if chosen or (are_numbered and not has_node_list):
        if not chosen:
            findings.assume("There is no list of nodes, so they are in the order of their numbers.")
        nodes = tuple(topology.nodes[topology.node_numbers[name]] for name in by_id)
        return replace(topology, nodes=nodes), None
    if has_node_list and not are_numbered:
        return topology, None
    how = "are numbered, but listed out of order" if has_node_list else "are not listed"
    return topology, (
        f"the nodes {how}, and a matrix without names is taken to have its rows as "
        f"{first_few(list(map(quoted, ids)), 4)}; give --node-order id if they go by id, "
        "or --node-order listed"
    )


def _natural(name: str) -> tuple[list[tuple[str, int]], str]:
    """A key that puts 9 before 10, and r9 before r10."""
    if re.fullmatch(r"-?[0-9]{1,20}", name):
        return [("", int(name))], name
    parts = re.findall(r"([^0-9]*)([0-9]{0,20})", name)
    return [(text, int(digits or -1)) for text, digits in parts], name
