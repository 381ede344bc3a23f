"""Builds gRPC responses."""

import json
from collections.abc import Iterator
from typing import Any, TypeVar

import numpy as np
from google.protobuf.json_format import ParseDict
from google.protobuf.message import Message
from pydantic_core import to_jsonable_python

from geminet.daemon.inputs.snapshot import Inputs
from geminet.daemon.inputs.topologies import with_faults_marked
from geminet.daemon.interfaces import SwitchStatus
from geminet.daemon.operations.replies import ActivationReply, LinkLoads
from geminet.daemon.operations.splits import SplitsPage
from geminet.daemon.operations.stream import AdmittedRates, Part, PlanUpdate
from geminet.formats.topologies.node_link import prefix_entry
from geminet.network.arrays import Floats, Ints
from geminet.network.classes import DEFAULT_CLASS
from geminet.network.demands import Demands
from geminet.network.topology import Node
from geminet.v1 import traffic_engineering_pb2 as pb

_LENGTH_DELIMITED = 2
_MORE = 0x80  # set on each byte of a varint but its last
Reply = TypeVar("Reply", bound=Message)

_PIECE_BYTES = 2**20


def fill_packed(message: Message, **fields: Ints | Floats) -> None:
    """Fill repeated fields from arrays, by writing their wire format.

    Floats go to `double` fields; integers, which must be below 2 ** 14, to `uint32` fields.
    """
    for name, values in fields.items():
        is_float = values.dtype.kind == "f"
        payload = values.astype("<f8", copy=False).tobytes() if is_float else _varints(values)
        tag = message.DESCRIPTOR.fields_by_name[name].number << 3 | _LENGTH_DELIMITED
        message.MergeFromString(_varint(tag) + _varint(len(payload)) + payload)


def _varints(values: Ints) -> bytes:
    if values.max(initial=0) >= 2**14:
        raise ValueError("a number needs more than two bytes as a varint")
    both = np.empty((len(values), 2), np.uint8)
    needed = np.ones(both.shape, bool)
    needed[:, 1] = values >= _MORE
    both[:, 0] = values.astype(np.uint8) | needed[:, 1] * np.uint8(_MORE)
    both[:, 1] = values >> 7
    return np.compress(needed.ravel(), both.ravel()).tobytes()


def _varint(value: int) -> bytes:
    return bytes([value]) if value < _MORE else bytes([value % _MORE | _MORE]) + _varint(value >> 7)


def message_from(reply: object, message: Reply) -> Reply:
    """Fill `message` from a reply whose JSON has the same field names."""
    return ParseDict(to_jsonable_python(reply), message)


def summary(values: dict[str, Any]) -> pb.PlanSummary:
    return ParseDict(values, pb.PlanSummary(), ignore_unknown_fields=True)


def topology(inputs: Inputs, *, without_faults: bool) -> pb.GetTopologyResponse:
    shown = inputs.cabled_topology if without_faults else with_faults_marked(inputs)
    nodes, links = map(_node, shown.nodes), (pb.Link(**vars(link)) for link in shown.links)
    message = pb.Topology(directed=True, nodes=nodes, links=links)
    return pb.GetTopologyResponse(revision=inputs.revision, topology=message)


def pairs(inputs: Inputs) -> pb.GetPairsResponse:
    rules = (
        pb.PairRule(
            source=rule.source,
            target=rule.target,
            max_delay_ms=rule.max_delay_ms,
            tunnels=[pb.Tunnel(nodes=each) for each in rule.tunnels],
        )
        for rule in inputs.rules
    )
    return pb.GetPairsResponse(revision=inputs.revision, pairs=rules)


def _node(node: Node) -> pb.Node:
    prefixes = [pb.Prefix(**prefix_entry(each)) for each in node.prefixes]
    return pb.Node(**dict[str, Any](vars(node), prefixes=prefixes))


def demands(inputs: Inputs, planned: Demands) -> pb.GetDemandsResponse:
    response = pb.GetDemandsResponse(
        revision=inputs.revision,
        planned_for=inputs.planned_for.value,
        measurements=len(inputs.measurements.matrices),
        nodes=planned.node_ids,
    )
    fill_packed(response.matrix, rates=planned.matrix.ravel())
    for name, own in planned.classes.items():
        fill_packed(response.classes.add(name=name).matrix, rates=own.matrix.ravel())
    return response


def model(description: dict[str, Any]) -> pb.Model:
    facts = {key: value for key, value in description.items() if key != "card"}
    return pb.Model(**facts, card_json=json.dumps(description["card"]))


def models(listing: dict[str, Any]) -> pb.ModelStore:
    stored = map(model, listing["models"])
    return pb.ModelStore(active=listing["active"], previous=listing["previous"], models=stored)


def activation(reply: ActivationReply) -> pb.Activation:
    return message_from({"plan": reply.plan}, pb.Activation(**reply.model_dump(exclude={"plan"})))


def splits(page: SplitsPage) -> pb.ListSplitsResponse:
    response = pb.ListSplitsResponse(
        revision=page.revision,
        plan_number=page.plan_number,
        next_page_token=page.next_page_token,
        unsteered_pairs=page.unsteered_pairs,
    )
    for split in page.splits:
        paths = [pb.WeightedPath(nodes=path.nodes, ratio=path.ratio) for path in split.paths]
        response.splits.add(**vars(split) | {"paths": paths})
    return response


def link_loads(loads: LinkLoads) -> pb.ListLinkLoadsResponse:
    links = [ParseDict(vars(one), pb.LinkLoad(), ignore_unknown_fields=True) for one in loads.links]
    return pb.ListLinkLoadsResponse(
        revision=loads.revision, plan_number=loads.plan_number, links=links
    )


def switch(status: SwitchStatus) -> pb.Switch:
    return pb.Switch(
        node=status.node or "",
        dpid=status.dpid,
        state=status.state.value,
        revision=status.revision,
        error=status.error or "",
        protocol=status.protocol or "",
        hosts=status.hosts,
        notes=status.notes,
    )


def update_begin(update: PlanUpdate) -> pb.WatchPlanResponse:
    nodes = update.published.plan.topology.node_ids if update.is_snapshot else ()
    plan = summary(update.published.summary())
    begin = pb.UpdateBegin(plan=plan, snapshot=update.is_snapshot, nodes=nodes)
    return pb.WatchPlanResponse(begin=begin)


def update_chunk(own: Part) -> pb.WatchPlanResponse:
    name, chunk = own
    response = pb.WatchPlanResponse(traffic_class="" if name == DEFAULT_CLASS else name)
    if isinstance(chunk, AdmittedRates):
        fill_packed(response.admitted, **chunk._asdict())
        return response
    pairs = chunk.pairs
    part = response.ratios if chunk.ratios_only else response.paths
    fill_packed(part, sources=pairs.sources, targets=pairs.targets)
    fill_packed(part, path_counts=pairs.path_counts, ratios=pairs.ratios)
    if not chunk.ratios_only:
        fill_packed(part, path_lengths=pairs.path_lengths, path_nodes=pairs.path_nodes)
    return response


def pieces(content: bytes) -> Iterator[bytes]:
    """Cut a file into pieces that each fit in a message."""
    return (content[first : first + _PIECE_BYTES] for first in range(0, len(content), _PIECE_BYTES))
