"""Each gRPC operation as a request and a reader of its response. Clients make them methods."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic, ParamSpec, TypeAlias, TypeVar

from google.protobuf.json_format import ParseDict, ParseError
from google.protobuf.message import Message
from google.protobuf.message_factory import GetMessageClass

from geminet.client.connection import Channel
from geminet.client.errors import InvalidInput
from geminet.errors import InputError, quoted
from geminet.network.units import parse_rate
from geminet.v1 import traffic_engineering_pb2 as pb

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from geminet.network.topology import Topology

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Method = TypeVar("Method", bound=Callable[..., object])
Network: TypeAlias = "Topology | pb.Topology | dict[str, Any]"
Traffic: TypeAlias = "Mapping[tuple[str, str], float | str] | ArrayLike"

_REPEATABLE_VERBS = ("Get", "List", "Compare", "Evaluate", "Put", "Set", "Update")


@dataclass(frozen=True)
class Written:
    """The revision that a write received and, with `wait`, the first plan that includes it."""

    revision: int
    plan: pb.PlanSummary | None


class Call(Generic[Result]):
    """One request, its metadata, and the function that reads its response."""

    def __init__(
        self, request: Message, read: Callable[[Any], Result], expected_revision: int | None = None
    ) -> None:
        self.request = request
        self.read = read
        self.metadata = _expecting(expected_revision)
        self._method = _method_taking(request)
        # Whether it does no harm to arrive twice. An expected revision lets only one through.
        self.is_repeatable = bool(self.metadata) or self._method.name.startswith(_REPEATABLE_VERBS)

    def on(self, channel: Channel) -> Any:
        return channel.unary_unary(
            f"/{self._method.containing_service.full_name}/{self._method.name}",
            request_serializer=type(self.request).SerializeToString,
            response_deserializer=GetMessageClass(self._method.output_type).FromString,
        )


def put_topology(
    topology: Network, *, wait: bool = False, expected_revision: int | None = None
) -> Call[Written]:
    """Replace the topology: node-link data, a `geminet.Topology`, or the API's own message."""
    request = pb.PutTopologyRequest(topology=_topology_message(topology), wait=wait)
    return Call(request, _written, expected_revision)


def update_links(
    changes: Iterable[pb.LinkChange],
    *,
    force: bool = False,
    wait: bool = False,
    expected_revision: int | None = None,
) -> Call[Written]:
    """Apply all of the changes, or none. `force` drains even where that is unsafe."""
    request = pb.UpdateLinksRequest(links=changes, force=force, wait=wait)
    return Call(request, _written, expected_revision)


def put_demands(
    traffic: Traffic,
    *,
    classes: Mapping[str, Traffic] | None = None,
    wait: bool = False,
    expected_revision: int | None = None,
) -> Call[Written]:
    """Plan for this traffic, in bit/s: by (source, target), or a matrix in the nodes' order.

    It is that of the class `default`. `classes` gives that of the others, by name.
    """
    request = pb.PutDemandsRequest(wait=wait)
    _fill_classes(request, traffic, classes or {})
    return Call(request, _written, expected_revision)


def add_measurement(
    traffic: Traffic,
    *,
    classes: Mapping[str, Traffic] | None = None,
    wait: bool = False,
    expected_revision: int | None = None,
) -> Call[Written]:
    """Add the last interval's traffic to the measurements, and plan for a forecast of the next."""
    request = pb.AddMeasurementRequest(wait=wait)
    _fill_classes(request, traffic, classes or {})
    return Call(request, _written, expected_revision)


def put_classes(
    classes: Iterable[Mapping[str, Any] | pb.TrafficClass],
    *,
    wait: bool = False,
    expected_revision: int | None = None,
) -> Call[Written]:
    """Replace the classes above `default`, the highest first: each as in JSON, or as a message."""
    request = pb.PutClassesRequest(wait=wait)
    for place, one in enumerate(classes):
        if isinstance(one, pb.TrafficClass):
            request.classes.append(one)
            continue
        try:
            ParseDict(dict(one), request.classes.add())
        except (ParseError, TypeError, ValueError) as error:
            raise InvalidInput(f"classes[{place}]: {str(error).splitlines()[0]}") from None
    return Call(request, _written, expected_revision)


def get_classes() -> Call[pb.GetClassesResponse]:
    """The `classes` above `default`, the highest first, and the newest `revision`."""
    return Call(pb.GetClassesRequest(), lambda response: response)


def get_topology() -> Call[pb.GetTopologyResponse]:
    """The newest `topology`, link changes included, and the newest `revision`."""
    return Call(pb.GetTopologyRequest(), lambda response: response)


def get_plan() -> Call[pb.PlanSummary]:
    """The summary of the plan in force."""
    return Call(pb.GetPlanRequest(), lambda response: response.plan)


def call(request: Message, *, expected_revision: int | None = None) -> Call[Any]:
    """Send any request of `geminet.v1` that has a single response, and return that."""
    return Call(request, lambda response: response, expected_revision)


def described_as(operation: Callable[..., object], method: Method) -> Method:
    """Lets `help` show a client's method with the operation's name, parameters and text."""
    own = inspect.Parameter("self", inspect.Parameter.POSITIONAL_ONLY)
    parameters = inspect.signature(operation).parameters.values()
    method.__dict__["__signature__"] = inspect.Signature([own, *parameters])
    method.__name__ = method.__qualname__ = operation.__name__
    method.__doc__ = operation.__doc__
    return method


def _method_taking(request: Message) -> Any:
    """The descriptor of the RPC that takes this request. Its class depends on protobuf's build."""
    for service in request.DESCRIPTOR.file.services_by_name.values():
        for method in service.methods:
            if method.input_type is request.DESCRIPTOR and not method.server_streaming:
                return method
    raise InvalidInput(f"no RPC with a single response takes a {request.DESCRIPTOR.name}")


def _expecting(revision: int | None) -> tuple[tuple[str, str], ...]:
    if revision is None:
        return ()
    if not (str(revision).isascii() and str(revision).isdecimal()):
        raise InvalidInput(f"expected_revision: must be a whole number, not {quoted(revision)}")
    return (("geminet-expected-revision", str(revision)),)


def _written(response: Any) -> Written:
    return Written(response.revision, response.plan if response.HasField("plan") else None)


def _topology_message(topology: Network) -> pb.Topology:
    if isinstance(topology, pb.Topology):
        return topology
    # Imported late, so that a controller which sends messages never loads pydantic.
    from geminet.formats.findings import raise_warnings
    from geminet.formats.topologies.node_link import topology_to_document
    from geminet.formats.topologies.reading import read_document
    from geminet.network.topology import Topology

    if not isinstance(topology, Topology):
        try:
            reading = read_document(topology)
        except InputError as error:
            raise InvalidInput(str(error)) from None
        raise_warnings(reading.findings.warnings, "the topology")
        topology = reading.topology
    document = topology_to_document(topology)
    document["links"] = document.pop("edges")
    return ParseDict(document, pb.Topology(), ignore_unknown_fields=True)


def _fill_classes(
    request: pb.PutDemandsRequest | pb.AddMeasurementRequest,
    traffic: Traffic,
    classes: Mapping[str, Traffic],
) -> None:
    _fill_traffic(request, traffic)
    for name, own in classes.items():
        try:
            _fill_traffic(request.classes.add(name=str(name)), own)
        except InvalidInput as error:
            raise InvalidInput(f"classes[{quoted(name)}]: {error}") from None


def _fill_traffic(
    request: pb.PutDemandsRequest | pb.AddMeasurementRequest | pb.ClassDemands, traffic: Traffic
) -> None:
    if isinstance(traffic, Mapping):
        request.list.SetInParent()  # No traffic at all is a valid list.
        request.list.demands.extend(_demand(pair, rate) for pair, rate in traffic.items())
        return
    import numpy as np

    wanted = "traffic: must be a square matrix of numbers, or rates by (source, target)"
    try:
        matrix = np.asarray(traffic)
    except ValueError:
        raise InvalidInput(f"{wanted}; its rows differ in length") from None
    if matrix.dtype.kind not in "iuf" or matrix.ndim != 2 or len(matrix) != matrix.shape[1]:
        raise InvalidInput(f"{wanted}, not {matrix.dtype.name} of shape {matrix.shape}")
    request.matrix.SetInParent()
    for row in matrix:  # All at once, the Python floats would take four times the matrix's memory.
        request.matrix.rates.extend(row.tolist())


def _demand(pair: object, rate: object) -> pb.Demand:
    if not (isinstance(pair, tuple) and len(pair) == 2):
        raise InvalidInput(f"traffic: each key must be (source, target), not {quoted(pair)}")
    try:
        return pb.Demand(source=str(pair[0]), target=str(pair[1]), rate=parse_rate(rate))
    except InputError as error:
        raise InvalidInput(f"traffic[{quoted(pair)}]: {error}") from None
