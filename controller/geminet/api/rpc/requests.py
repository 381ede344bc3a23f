"""Reads gRPC requests through the same validation as their JSON counterparts."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from google.protobuf.message import Message
from google.protobuf.unknown_fields import UnknownFieldSet

from geminet.api.requests import Request, link_changes_from_document, validated
from geminet.daemon.operations.splits import SplitsQuery
from geminet.errors import InputError, quoted
from geminet.formats.findings import parse_named_column
from geminet.formats.topologies.node_order import parse_node_order
from geminet.formats.topologies.reading import (
    Reading,
    TopologyDefaults,
    TopologyUpload,
    read_document,
)
from geminet.network.changes import LinkChange
from geminet.network.classes import DEFAULT_CLASS
from geminet.network.demands import Demands
from geminet.network.topology import Topology
from geminet.v1 import traffic_engineering_pb2 as pb


def topology(request: pb.PutTopologyRequest, defaults: TopologyDefaults) -> Reading:
    if request.HasField("topology") == request.HasField("file"):
        raise InputError("give either this or a file", "topology")
    order = parse_node_order(request.node_order) if request.node_order else defaults.node_order
    if request.HasField("file"):
        file, columns = request.file, tuple(map(parse_named_column, request.file.columns))
        upload = TopologyUpload(file.data, file.format, file.default_capacity, order, columns)
        return upload.read(defaults)
    document = {"nodes": [], "links": [], **_document(request.topology)}
    reading = read_document(document, defaults.capacity, node_order=order)
    if not defaults.discovering:
        reading.require_capacities()
    return reading


def link_changes(request: pb.UpdateLinksRequest) -> tuple[list[LinkChange], bool]:
    return link_changes_from_document({"links": []} | strict_document(request))


def page_query(request: pb.ListSplitsRequest | pb.ListPoliciesRequest) -> SplitsQuery:
    return SplitsQuery(**_document(request))


def choice(request: Message, model: type[Request]) -> Request:
    return validated(model, strict_document(request))


def strict_document(request: Message) -> dict[str, Any]:
    """Turn a request into its REST body, refusing a newer client's unknown fields."""
    parts = [
        (f"{key}[{place}]", entry)
        for key in ("links", "classes")
        for place, entry in enumerate(getattr(request, key, ()))
    ]
    for field, message in [("", request), *parts]:
        if len(unknown := UnknownFieldSet(message)):
            raise InputError(f"field number {unknown[0].field_number} is not supported", field)
    return {key: value for key, value in _document(request).items() if key != "wait"}


def pairs_document(request: pb.PutPairsRequest) -> dict[str, Any]:
    return {
        "pairs": [
            _document(rule) | {"tunnels": [list(tunnel.nodes) for tunnel in rule.tunnels]}
            for rule in request.pairs
        ]
    }


def classes_document(request: pb.PutClassesRequest) -> dict[str, Any]:
    return {"classes": []} | strict_document(request)


def demands(
    request: pb.PutDemandsRequest | pb.AddMeasurementRequest, topology: Topology
) -> Demands:
    parts = {}
    if request.HasField("demands") or not request.classes:
        parts[DEFAULT_CLASS] = _traffic(request, topology, "")
    for place, one in enumerate(request.classes):
        if one.name in parts:
            raise InputError(f"{quoted(one.name)} has traffic already", f"classes[{place}].name")
        parts[one.name] = _traffic(one, topology, f"classes[{place}].")
    return Demands.from_classes(parts)


def _traffic(
    request: pb.PutDemandsRequest | pb.AddMeasurementRequest | pb.ClassDemands,
    topology: Topology,
    where: str,
) -> Demands:
    if request.HasField("list"):
        entries = ((each.source, each.target, each.rate) for each in request.list.demands)
        return Demands.from_entries(topology, entries, f"{where}list.demands")
    if not request.HasField("matrix"):
        raise InputError("set either matrix or list", f"{where}demands")
    size, rates = len(topology.nodes), np.asarray(request.matrix.rates, np.float64)
    if len(rates) != size * size:
        reason = f"must hold {size * size:,} rates for {size:,} nodes, not {len(rates):,}"
        raise InputError(reason, f"{where}matrix.rates")
    return Demands.from_matrix(topology, rates.reshape(size, size), f"{where}matrix.rates")


def _document(message: Message) -> dict[str, Any]:
    """Return the fields that are set. Unlike `MessageToDict`, it leaves numbers as numbers."""

    def plain(value: object) -> object:
        if isinstance(value, Message):
            return _document(value)
        if isinstance(value, Mapping):
            return dict(value)
        if isinstance(value, Sequence) and not isinstance(value, str):
            return list(map(plain, value))
        return value

    return {field.name: plain(value) for field, value in message.ListFields()}
