"""The REST routes of the operator's controls. Their docstrings appear in the OpenAPI document."""

from typing import Annotated, Any

from fastapi import APIRouter, Query, Request
from pydantic import BaseModel

from geminet.api import operations, requests
from geminet.api.operations import DEFAULT_LIMIT, Operations
from geminet.api.rest import bodies
from geminet.api.rest.openapi import PROBLEMS, json_content, request_body
from geminet.api.rest.parameters import Daemon, Wait
from geminet.daemon.operations.replies import WriteReply
from geminet.daemon.operations.what_ifs import SweepReport
from geminet.formats.syntax.json_text import parse_json

router = APIRouter(responses=PROBLEMS)

Limit = Annotated[int, Query(ge=0, le=2**32 - 1, description=f"0 for {DEFAULT_LIMIT}.")]


def _takes(model: type[BaseModel], limit: int = bodies.LARGEST_CHOICE_BYTES) -> dict[str, Any]:
    return {
        "openapi_extra": request_body(json_content(model), limit),
        "response_model_exclude_unset": True,
    }


async def _document(request: Request) -> object:
    """An empty body chooses every default."""
    return parse_json(await bodies.read_body(request, bodies.LARGEST_CHOICE_BYTES) or b"{}")


@router.get("/v1/status")
async def get_status(service: Daemon) -> operations.StatusReply:
    """The mode, the plan, what is down or drained, the switches, and any doubts."""
    return Operations(service).status()


@router.get("/v1/plan/bottlenecks")
async def list_bottlenecks(service: Daemon) -> operations.Bottlenecks:
    """The links that limit the MLU, and so where more capacity would help."""
    return await Operations(service).bottlenecks()


@router.get("/v1/plan/link-traffic")
async def get_link_traffic(
    service: Daemon, source: str, target: str, limit: Limit = 0
) -> operations.LinkTrafficReply:
    """The pairs that load one direction of a bundle."""
    return await Operations(service).link_traffic(source, target, limit)


@router.get("/v1/plans")
async def list_plans(service: Daemon, limit: Limit = 0) -> operations.PlanList:
    """Recent plans, with their MLU and its bound."""
    return Operations(service).plans(limit)


@router.post("/v1/plan/rollback", **_takes(requests.RollbackChoice))
async def roll_back_plan(request: Request, service: Daemon, wait: Wait = False) -> WriteReply:
    """Put an earlier plan's splits back in force, if it is still valid, and freeze them."""
    return await Operations(service).roll_back(await _document(request), wait)


@router.put("/v1/mode", **_takes(requests.ModeChoice))
async def set_mode(request: Request, service: Daemon, wait: Wait = False) -> WriteReply:
    """Choose active, shadow, frozen or shortest."""
    return await Operations(service).set_mode(await _document(request), wait)


@router.get("/v1/drains")
async def list_drains(service: Daemon) -> operations.Drains:
    """Those in force and those to come."""
    return Operations(service).drains()


@router.post("/v1/drains", **_takes(requests.NewDrain))
async def add_drain(request: Request, service: Daemon, wait: Wait = False) -> operations.DrainReply:
    """Drain a link, a node or a shared-risk group. A harmful drain gets a 409 unless forced."""
    return await Operations(service).add_drain(await _document(request), wait)


@router.delete("/v1/drains/{drain_id}", response_model_exclude_unset=True)
async def remove_drain(drain_id: int, service: Daemon, wait: Wait = False) -> WriteReply:
    """End a drain, or call off one that is to come."""
    return await Operations(service).remove_drain(drain_id, wait)


@router.post("/v1/what-if", **_takes(requests.WhatIfChanges, bodies.LARGEST_LINK_CHANGES_BYTES))
async def evaluate_what_if(request: Request, service: Daemon) -> operations.WhatIfReply:
    """What would follow from failures, drains, other capacities or more traffic."""
    body = await bodies.read_body(request, bodies.LARGEST_LINK_CHANGES_BYTES)
    return await Operations(service).what_if(lambda: parse_json(body))


@router.post("/v1/failure-sweep", **_takes(requests.SweepChoice))
async def start_failure_sweep(request: Request, service: Daemon) -> SweepReport:
    """Begin to try every single failure against the plan in force. One sweep runs at a time."""
    return await Operations(service).start_sweep(await _document(request))


@router.get("/v1/failure-sweep")
async def get_failure_sweep(service: Daemon, limit: Limit = 0) -> SweepReport:
    """The last sweep's progress, and its worst failures so far."""
    return Operations(service).sweep(limit)


@router.delete("/v1/failure-sweep")
async def cancel_failure_sweep(service: Daemon) -> SweepReport:
    """Stop the sweep. What it has found stays."""
    return Operations(service).cancel_sweep()


@router.get("/v1/history")
async def list_events(
    service: Daemon,
    limit: Limit = 0,
    before: Annotated[int, Query(ge=0, description="Only events with a lower id.")] = 0,
    skip_traffic: Annotated[bool, Query(description="Leave out routine matrices.")] = False,
) -> operations.Events:
    """Who changed what and when, with the MLU before and after."""
    return Operations(service).history(limit, before, skip_traffic)


@router.post("/v1/held-updates/{update_id}/confirm", response_model_exclude_unset=True)
async def confirm_update(update_id: int, service: Daemon, wait: Wait = False) -> WriteReply:
    """Apply a doubtful topology or matrix that is being held."""
    return await Operations(service).confirm_update(update_id, wait)


@router.delete("/v1/held-updates/{update_id}")
async def discard_update(update_id: int, service: Daemon) -> operations.StatusReply:
    """Drop it instead."""
    return Operations(service).discard_update(update_id)
