"""The REST routes for the operator's controls and the model store.

Their docstrings appear in the OpenAPI document.
"""

import json
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Query, Request, Response
from pydantic import BaseModel

from geminet.api import requests
from geminet.api.admission import Cargo
from geminet.api.rest import parameters, schemas
from geminet.api.rest.openapi import BINARY, PROBLEMS, json_content, request_body
from geminet.api.rest.parameters import Daemon, DryRun, Force, Wait
from geminet.daemon.operations import replies
from geminet.daemon.operations.replies import ActivationReply, WriteReply
from geminet.daemon.operations.service import DEFAULT_LIMIT
from geminet.daemon.operations.what_ifs import SweepReport
from geminet.formats.syntax.json_text import parse_json
from geminet.learning.checkpoint import MAX_CHECKPOINT_BYTES

router = APIRouter(responses=PROBLEMS, dependencies=[Depends(parameters.refuse_false_dry_run)])

Limit = Annotated[int, Query(ge=0, le=2**32 - 1, description=f"0 for {DEFAULT_LIMIT}.")]


def _takes(model: type[BaseModel], limit: int = parameters.LARGEST_CHOICE_BYTES) -> dict[str, Any]:
    return {
        "openapi_extra": request_body(json_content(model), limit),
        "response_model_exclude_unset": True,
    }


async def _choice(request: Request, model: type[requests.Request]) -> requests.Request:
    """Read and validate a small body. An empty one chooses every default."""
    body = await parameters.read_body(request, parameters.LARGEST_CHOICE_BYTES)
    return requests.validated(model, parse_json(body or b"{}"))


def _with_cards(reply: object) -> Response:
    """Encode models as ASCII JSON, since a card's text need not be valid Unicode."""
    return Response(json.dumps(reply), media_type="application/json")


@router.get("/v1/status")
async def get_status(service: Daemon) -> replies.StatusReply:
    """The mode, the plan, what is down or drained, the switches, and any doubts."""
    return await service.status()


@router.get("/v1/plan/bottlenecks")
async def list_bottlenecks(service: Daemon) -> replies.Bottlenecks:
    """The links that limit the MLU, and so where more capacity would help."""
    return await service.bottlenecks()


@router.get("/v1/plan/link-traffic")
async def get_link_traffic(
    service: Daemon, source: str, target: str, limit: Limit = 0
) -> replies.LinkTrafficReply:
    """The pairs that load one direction of a bundle."""
    return await service.link_traffic(source, target, limit)


@router.get("/v1/plans")
async def list_plans(service: Daemon, limit: Limit = 0) -> replies.PlanList:
    """Recent plans, with their MLU and its bound."""
    return service.list_plans(limit)


@router.get("/v1/plans/compare")
async def compare_plans(
    service: Daemon,
    before: Annotated[int, Query(ge=0, description="0 for the last with other splits.")] = 0,
    after: Annotated[int, Query(ge=0, description="0 for the plan in force.")] = 0,
    limit: Limit = 0,
) -> replies.PlanComparison:
    """Which pairs moved from one kept plan to another, and which links got hotter."""
    return await service.compare_plans(before, after, limit)


@router.post("/v1/plan/rollback", **_takes(requests.RollbackChoice))
async def roll_back_plan(
    request: Request,
    service: Daemon,
    wait: Wait = False,
    force: Force = False,
    dry_run: DryRun = False,
) -> replies.RollbackReply:
    """Restore an earlier plan's splits, and freeze them. A worse MLU gets a 409 unless forced."""
    choice = await _choice(request, requests.RollbackChoice)
    return await service.roll_back_plan(choice.order(force=force, dry_run=dry_run), wait)


@router.put("/v1/mode", **_takes(requests.ModeChoice))
async def set_mode(request: Request, service: Daemon, wait: Wait = False) -> WriteReply:
    """Choose active, shadow, frozen or shortest."""
    return await service.set_mode((await _choice(request, requests.ModeChoice)).mode, wait)


@router.get("/v1/drains")
async def list_drains(service: Daemon) -> replies.Drains:
    """The drains that are active, and those to come."""
    return await service.drains()


@router.post("/v1/drains", **_takes(requests.NewDrain))
async def add_drain(request: Request, service: Daemon, wait: Wait = False) -> replies.DrainReply:
    """Drain a link, a node or a shared-risk group. A harmful drain gets a 409 unless forced."""
    return await service.add_drain((await _choice(request, requests.NewDrain)).request(), wait)


@router.delete("/v1/drains/{drain_id}", response_model_exclude_unset=True)
async def remove_drain(drain_id: int, service: Daemon, wait: Wait = False) -> replies.NotedReply:
    """End a drain, or call off one that is to come."""
    return await service.remove_drain(drain_id, wait)


@router.post("/v1/what-if", **_takes(requests.WhatIfChanges, parameters.LARGEST_LINK_CHANGES_BYTES))
async def evaluate_what_if(request: Request, service: Daemon) -> replies.WhatIfReply:
    """What would follow from failures, drains, other capacities or more traffic."""
    body = await parameters.read_body(request, parameters.LARGEST_LINK_CHANGES_BYTES)
    return await service.what_if(lambda: requests.what_if_from_document(parse_json(body)))


@router.post("/v1/failure-sweep", **_takes(requests.SweepChoice))
async def start_failure_sweep(request: Request, service: Daemon) -> SweepReport:
    """Begin to try every single failure against the plan in force. Only one may run at a time."""
    return await service.start_failure_sweep((await _choice(request, requests.SweepChoice)).kinds)


@router.get("/v1/failure-sweep")
async def get_failure_sweep(service: Daemon, limit: Limit = 0) -> SweepReport:
    """The last failure sweep's progress, and its worst failures so far."""
    return service.failure_sweep(limit)


@router.delete("/v1/failure-sweep")
async def cancel_failure_sweep(service: Daemon) -> SweepReport:
    """Stop the failure sweep. What it has found stays."""
    return service.cancel_failure_sweep()


@router.get("/v1/history")
async def list_events(
    service: Daemon,
    limit: Limit = 0,
    before: Annotated[int, Query(ge=0, description="Only events with a lower id.")] = 0,
    skip_traffic: Annotated[bool, Query(description="Leave out routine matrices.")] = False,
    only_orders: Annotated[bool, Query(description="List only what operators did.")] = False,
) -> replies.Events:
    """Who changed what and when, with the MLU before and after."""
    return service.history(limit, before, skip_traffic, only_orders)


@router.post("/v1/held-updates/{update_id}/confirm", response_model_exclude_unset=True)
async def confirm_update(
    update_id: int, service: Daemon, wait: Wait = False
) -> replies.TopologyReply:
    """Apply a doubtful topology or matrix that is being held."""
    return await service.confirm_update(update_id, wait)


@router.delete("/v1/held-updates/{update_id}")
async def discard_update(update_id: int, service: Daemon) -> replies.StatusReply:
    """Drop a doubtful topology or matrix that is being held."""
    return await service.discard_update(update_id)


@router.get("/v1/models", response_model=schemas.Models)
async def list_models(service: Daemon) -> Response:
    """The shipped model, then the added ones from the oldest."""
    return _with_cards(service.list_models())


@router.post(
    "/v1/models",
    response_model=schemas.Model,
    openapi_extra=request_body({"application/octet-stream": BINARY}, MAX_CHECKPOINT_BYTES),
)
async def add_model(request: Request, service: Daemon) -> Response:
    """Store a checkpoint file without activating it. Adding it again changes nothing."""
    data = await parameters.read_body(request, MAX_CHECKPOINT_BYTES, Cargo.UPLOAD)
    return _with_cards(await service.add_model(data))


@router.post(
    "/v1/models/activate",
    openapi_extra=request_body(json_content(schemas.ModelChoice), parameters.LARGEST_CHOICE_BYTES),
)
async def activate_model(request: Request, service: Daemon, wait: Wait = False) -> ActivationReply:
    """Try a model on the live network. If it passes, make it the active one and solve again."""
    document = parse_json(await parameters.read_body(request, parameters.LARGEST_CHOICE_BYTES))
    choice = requests.validated(schemas.ModelChoice, document)
    return await service.activate_model(choice.model, wait, force=choice.force)


@router.post("/v1/models/rollback")
async def roll_back_model(service: Daemon, wait: Wait = False) -> ActivationReply:
    """Undo the last activation, with no trial, and solve again."""
    return await service.roll_back_model(wait)


@router.get("/v1/models/{model:path}", response_model=schemas.Model)
async def get_model(model: str, service: Daemon) -> Response:
    """One model with its card: by id, by either half of one, or as `shipped`."""
    return _with_cards(service.describe_model(model))


@router.delete("/v1/models/{model:path}", response_model=schemas.Models)
async def remove_model(model: str, service: Daemon) -> Response:
    """Remove a model that is neither active nor the shipped one. Answers with those left."""
    return _with_cards(await service.remove_model(model))
