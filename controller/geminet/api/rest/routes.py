"""The REST routes for inputs, plans and probes. Their docstrings are in the OpenAPI document."""

import asyncio
import json
from collections.abc import AsyncIterator
from typing import Annotated

from fastapi import APIRouter, Depends, Query, Request, Response
from fastapi.responses import StreamingResponse
from prometheus_client.exposition import CONTENT_TYPE_PLAIN_0_0_4
from pydantic_core import to_json

from geminet.api.admission import Cargo
from geminet.api.requests import LinkChanges, link_changes_from_document
from geminet.api.rest import parameters, schemas
from geminet.api.rest.openapi import BINARY, PROBLEMS, json_content, request_body
from geminet.api.rest.parameters import Daemon, DryRun, Force, Wait, exit_stack
from geminet.api.rest.problems import problem_response
from geminet.daemon.inputs.snapshot import Inputs
from geminet.daemon.inputs.topologies import with_faults_marked
from geminet.daemon.operations.replies import (
    FileReply,
    LinkLoads,
    LinksReply,
    PlanSummary,
    Protection,
    TopologyReply,
    WriteReply,
)
from geminet.daemon.operations.splits import (
    DEFAULT_PAGE_SIZE,
    LARGEST_PAGE_SIZE,
    PoliciesPage,
    SplitsPage,
    SplitsQuery,
)
from geminet.daemon.refusals import Reason, Refusal
from geminet.formats.plans.classes import ClassesDocument, classes_to_document
from geminet.formats.plans.pair_rules import PairsDocument, rules_to_document
from geminet.formats.syntax.json_text import parse_json
from geminet.formats.topologies.node_link import NodeLinkDocument, topology_to_document
from geminet.formats.topologies.node_order import parse_node_order
from geminet.formats.topologies.reading import TopologyUpload
from geminet.formats.topologies.registry import FORMAT_NAMES
from geminet.network.demands import Demands

REVISION_HEADER = "Geminet-Revision"
PLAN_NUMBER_HEADER = "Geminet-Plan-Number"
_JSON = "application/json"
_FILE = "application/octet-stream"

router = APIRouter(responses=PROBLEMS, dependencies=[Depends(parameters.refuse_false_dry_run)])

_LINK_CHANGES = request_body(json_content(LinkChanges), parameters.LARGEST_LINK_CHANGES_BYTES)
_TOPOLOGY = request_body(
    {**json_content(NodeLinkDocument), "application/octet-stream": BINARY},
    parameters.LARGEST_TOPOLOGY_BYTES,
) | {"parameters": [parameters.COLUMN_QUERY]}
_DEMANDS = request_body(
    json_content(schemas.DemandList, schemas.DemandMatrix, schemas.ClassMatrices)
    | dict.fromkeys((parameters.NPY_TYPE, "text/csv", "application/octet-stream"), BINARY),
    parameters.LARGEST_DEMANDS_BYTES,
) | {"parameters": parameters.DEMAND_QUERY}


def _revised_json(document: object, revision: int) -> Response:
    return Response(
        json.dumps(document), headers={REVISION_HEADER: str(revision)}, media_type=_JSON
    )


def _json_response(reply: object) -> Response:
    return Response(to_json(reply), media_type=_JSON)


def _matrix_field(demands: Demands) -> bytes:
    # A row at a time, so that other threads get their turn.
    return b'"matrix":[%s]' % b",".join(to_json(row.tolist()) for row in demands.matrix)


@router.put("/v1/topology", response_model_exclude_unset=True, openapi_extra=_TOPOLOGY)
async def put_topology(
    request: Request,
    service: Daemon,
    wait: Wait = False,
    format: Annotated[str, Query(description=f"Overrides detection: {FORMAT_NAMES}.")] = "",
    default_capacity: Annotated[str, Query(description="For links that give none.")] = "",
    node_order: Annotated[str, Query(description="`listed` or `id`.")] = "",
    dry_run: DryRun = False,
) -> TopologyReply:
    """Replace the topology, with a file in any format. Demands stay with their nodes, by id."""
    body = await parameters.read_body(request, parameters.LARGEST_TOPOLOGY_BYTES, Cargo.UPLOAD)
    upload = TopologyUpload(
        body,
        format,
        default_capacity,
        node_order and parse_node_order(node_order),
        parameters.columns_of(request),
    )
    return await service.put_topology(upload.read, wait, dry_run)


@router.get(
    "/v1/topology",
    response_class=Response,
    responses={200: {"content": json_content(NodeLinkDocument)}},
)
async def get_topology(
    service: Daemon,
    without_faults: Annotated[
        bool, Query(description="Leave out drains and what switches observe: a topology to save.")
    ] = False,
) -> Response:
    """The newest topology, link changes included. `Geminet-Revision` gives its revision."""

    def encode(inputs: Inputs) -> Response:
        topology = inputs.cabled_topology if without_faults else with_faults_marked(inputs)
        return _revised_json(topology_to_document(topology), inputs.revision)

    return await service.read_inputs(encode)


@router.patch("/v1/links", response_model_exclude_unset=True, openapi_extra=_LINK_CHANGES)
async def update_links(
    request: Request,
    service: Daemon,
    wait: Wait = False,
    force: Force = False,
) -> LinksReply:
    """Take links down or up, drain them, or change their capacity or metric."""
    body = await parameters.read_body(request, parameters.LARGEST_LINK_CHANGES_BYTES, Cargo.LINKS)
    return await service.change_links(
        lambda: link_changes_from_document(parse_json(body), force), wait
    )


@router.put("/v1/demands", response_model_exclude_unset=True, openapi_extra=_DEMANDS)
async def put_demands(request: Request, service: Daemon, wait: Wait = False) -> FileReply:
    """Plan for this predicted matrix, until another or a measurement comes."""
    upload = await parameters.demands_upload(request)
    return upload.reply(await service.put_demands(upload.read, wait))


@router.post("/v1/measurements", response_model_exclude_unset=True, openapi_extra=_DEMANDS)
async def add_measurement(request: Request, service: Daemon, wait: Wait = False) -> FileReply:
    """Add a measurement of the last interval's traffic, and plan for a forecast of the next."""
    upload = await parameters.demands_upload(request)
    return upload.reply(await service.add_measurement(upload.read, wait))


@router.get("/v1/demands", response_model=schemas.PlannedDemands)
async def get_demands(service: Daemon) -> Response:
    """The predicted matrix or the forecast, whichever the newest revision is planned for."""

    def encode(inputs: Inputs, demands: Demands) -> Response:
        reply = {
            "revision": inputs.revision,
            "planned_for": inputs.planned_for,
            "measurements": len(inputs.measurements.matrices),
            "nodes": demands.node_ids,
        }
        fields = [to_json(reply)[1:-1], _matrix_field(demands)]
        if classes := [
            b'{"name":%s,%s}' % (to_json(name), _matrix_field(own))
            for name, own in demands.classes.items()
        ]:
            fields.append(b'"classes":[%s]' % b",".join(classes))
        return Response(b"{%s}" % b",".join(fields), media_type=_JSON)

    return await service.read_demands(encode)


@router.put(
    "/v1/pairs",
    response_model_exclude_unset=True,
    openapi_extra=request_body(json_content(PairsDocument), parameters.LARGEST_TOPOLOGY_BYTES),
)
async def put_pairs(request: Request, service: Daemon, wait: Wait = False) -> WriteReply:
    """Replace all rules for single pairs: limits on delay, and a controller's own tunnels."""
    body = await parameters.read_body(request, parameters.LARGEST_TOPOLOGY_BYTES, Cargo.UPLOAD)
    return await service.put_pairs(lambda: parse_json(body), wait)


@router.get(
    "/v1/pairs", response_class=Response, responses={200: {"content": json_content(PairsDocument)}}
)
async def get_pairs(service: Daemon) -> Response:
    """The rules for single pairs. `Geminet-Revision` gives their revision."""
    return await service.read_inputs(
        lambda inputs: _revised_json(rules_to_document(inputs.rules), inputs.revision)
    )


@router.put(
    "/v1/classes",
    response_model_exclude_unset=True,
    openapi_extra=request_body(json_content(ClassesDocument), parameters.LARGEST_CHOICE_BYTES),
)
async def put_classes(request: Request, service: Daemon, wait: Wait = False) -> WriteReply:
    """Replace all classes of traffic. The traffic of one that goes becomes that of `default`."""
    body = await parameters.read_body(request, parameters.LARGEST_CHOICE_BYTES)
    return await service.put_classes(lambda: parse_json(body), wait)


@router.get(
    "/v1/classes",
    response_class=Response,
    responses={200: {"content": json_content(ClassesDocument)}},
)
async def get_classes(service: Daemon) -> Response:
    """The classes above `default`, the highest first. `Geminet-Revision` gives their revision."""
    revision, classes = service.classes()
    return _revised_json(classes_to_document(classes), revision)


@router.get("/v1/plan")
async def get_plan(service: Daemon) -> PlanSummary:
    """The summary of the plan in force."""
    return PlanSummary(**service.plan_summary())


async def _page_query(
    source: str = "",
    target: str = "",
    traffic_class: Annotated[
        str, Query(alias="class", description="Without it: splits of `default`; all policies.")
    ] = "",
    page_size: Annotated[
        int, Query(ge=0, description=f"At most so many pairs, and {LARGEST_PAGE_SIZE:,} at most.")
    ] = DEFAULT_PAGE_SIZE,
    page_token: Annotated[str, Query(description="The last page's `next_page_token`.")] = "",
) -> SplitsQuery:
    return SplitsQuery(
        source=source,
        target=target,
        traffic_class=traffic_class,
        page_size=page_size,
        page_token=page_token,
    )


_Page = Annotated[SplitsQuery, Depends(_page_query)]


@router.get("/v1/plan/splits", response_model=SplitsPage)
async def list_splits(service: Daemon, query: _Page) -> Response:
    """The paths and ratios of connected pairs. All pages come from the first page's plan."""
    return await service.list_splits(query, _json_response)


@router.get("/v1/policies", response_model=PoliciesPage)
async def list_policies(service: Daemon, query: _Page) -> Response:
    """The steered pairs as SR policies. It needs the base igp, and segments in the topology."""
    return await service.list_policies(query, _json_response)


@router.get("/v1/plan/links", response_model=LinkLoads)
async def list_link_loads(
    service: Daemon, limit: Annotated[int, Query(ge=0, description="0 for all links.")] = 0
) -> Response:
    """The load that the plan in force puts on each live bundle, busiest first."""
    return await service.link_loads(limit, _json_response)


@router.get("/v1/plan/protection")
async def get_protection(service: Daemon) -> Protection:
    """How much of the plan's traffic has a backup path. It takes seconds on a large network."""
    return await service.protection()


@router.get(
    "/v1/plan/export", response_class=Response, responses={200: {"content": {_FILE: BINARY}}}
)
async def export_plan(request: Request, service: Daemon) -> Response:
    """The plan in force, as a NumPy .npz file. Headers give its revision and number."""
    published, content = await exit_stack(request).enter_async_context(service.export_plan())
    name = f"plan-{published.revision}-{published.number}.npz"
    headers = {REVISION_HEADER: str(published.revision), PLAN_NUMBER_HEADER: str(published.number)}
    return _download(content, name, headers)


@router.get("/v1/backup", response_class=Response, responses={200: {"content": {_FILE: BINARY}}})
async def export_backup(request: Request, service: Daemon) -> Response:
    """All stored state, for `geminet restore`. `Geminet-Revision` gives its revision."""
    revision, content = await exit_stack(request).enter_async_context(service.backup())
    return _download(content, f"geminet-{revision}.zip", {REVISION_HEADER: str(revision)})


def _download(content: bytes, name: str, headers: dict[str, str]) -> Response:
    async def pieces() -> AsyncIterator[bytes]:
        for first in range(0, len(content), parameters.MIB):
            yield content[first : first + parameters.MIB]
            await asyncio.sleep(0)  # A quick reader must not keep the event loop to itself.

    about = {
        "Content-Length": str(len(content)),
        "Content-Disposition": f'attachment; filename="{name}"',
    }
    return StreamingResponse(pieces(), headers=headers | about, media_type=_FILE)


@router.get("/v1/switches")
async def list_switches(service: Daemon) -> schemas.Switches:
    """Each switch's state. Empty unless the daemon listens for OpenFlow."""
    statuses = service.switch_statuses()
    return schemas.Switches(switches=[schemas.Switch.model_validate(each) for each in statuses])


@router.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
async def get_metrics(service: Daemon) -> Response:
    """Metrics in Prometheus's text format."""
    return Response(service.render_metrics(), media_type=CONTENT_TYPE_PLAIN_0_0_4)


@router.get("/healthz")
async def get_health() -> schemas.Health:
    """Answers while the daemon is alive."""
    return schemas.Health(status="alive")


@router.get("/readyz", response_model=schemas.Health)
async def get_readiness(service: Daemon) -> schemas.Health | Response:
    """200 once the daemon is warmed up and has solved the inputs that it began with; else 503."""
    if service.ready:
        return schemas.Health(status="ready")
    # Not raised: a probe that is told to wait does not count as a refused request.
    return problem_response(Refusal(Reason.UNAVAILABLE, "the daemon is warming up or stopping"))


@router.get("/leaderz", response_model=schemas.Health)
async def get_leadership(service: Daemon) -> schemas.Health | Response:
    """200 from a ready daemon that takes writes; else 503. For load balancers."""
    if service.ready and service.leading:
        return schemas.Health(status="leading")
    return problem_response(Refusal(Reason.UNAVAILABLE, "the daemon is not a ready leader"))
