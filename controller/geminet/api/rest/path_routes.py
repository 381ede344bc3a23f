"""The REST routes for rules on paths, and for backups."""

from dataclasses import asdict

from fastapi import APIRouter, Request, Response

from geminet.api.admission import Cargo
from geminet.api.operations import Operations
from geminet.api.rest import bodies, schemas
from geminet.api.rest.openapi import PROBLEMS, json_content, request_body
from geminet.api.rest.parameters import Daemon, Wait
from geminet.api.rest.routes import revised_json
from geminet.daemon.operations.replies import WriteReply
from geminet.formats.plans.pair_rules import PairsDocument, rules_to_document
from geminet.formats.syntax.json_text import parse_json

router = APIRouter(responses=PROBLEMS)


@router.put(
    "/v1/pairs",
    response_model_exclude_unset=True,
    openapi_extra=request_body(json_content(PairsDocument), bodies.LARGEST_TOPOLOGY_BYTES),
)
async def put_pairs(request: Request, service: Daemon, wait: Wait = False) -> WriteReply:
    """Replace all rules for single pairs: limits on delay, and a controller's own tunnels."""
    body = await bodies.read_body(request, bodies.LARGEST_TOPOLOGY_BYTES, Cargo.UPLOAD)
    revision = await service.writes.put_pairs(lambda: parse_json(body))
    return await Operations(service).acknowledge(revision, wait)


@router.get(
    "/v1/pairs", response_class=Response, responses={200: {"content": json_content(PairsDocument)}}
)
async def get_pairs(service: Daemon) -> Response:
    """The rules for single pairs. `Geminet-Revision` gives their revision."""
    return await service.read_inputs(
        lambda inputs: revised_json(rules_to_document(inputs.rules), inputs.revision)
    )


@router.get("/v1/plan/protection")
async def get_protection(service: Daemon) -> schemas.Protection:
    """How much of the plan's traffic has a backup. It takes seconds on a large network."""
    published, shares = await service.protection()
    return schemas.Protection(
        revision=published.revision, plan_number=published.number, **asdict(shares)
    )
