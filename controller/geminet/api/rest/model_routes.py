"""The REST routes of the model store. Their docstrings appear in the OpenAPI document."""

import json

from fastapi import APIRouter, Request, Response

from geminet.api.admission import Cargo
from geminet.api.requests import validated
from geminet.api.rest import bodies, schemas
from geminet.api.rest.openapi import BINARY, PROBLEMS, json_content, request_body
from geminet.api.rest.parameters import Daemon, Wait
from geminet.daemon.operations.models import Activation
from geminet.daemon.operations.replies import PlanSummary
from geminet.daemon.operations.service import Service
from geminet.formats.syntax.json_text import parse_json
from geminet.learning.checkpoint import MAX_CHECKPOINT_BYTES

router = APIRouter(responses=PROBLEMS)


def _with_cards(reply: object) -> Response:
    """As ASCII, since a card's text need not be valid Unicode."""
    return Response(json.dumps(reply), media_type="application/json")


async def _acknowledge(
    service: Service, activation: Activation, wait: bool
) -> schemas.ActivationReply:
    published = await service.plan_after(activation) if wait else None
    plan = None if published is None else PlanSummary(**published.summary())
    return schemas.ActivationReply(**activation.summary(), plan=plan)


@router.get("/v1/models", response_model=schemas.Models)
async def list_models(service: Daemon) -> Response:
    """The shipped model, then the added ones from the oldest."""
    return _with_cards(service.models.listing())


@router.post(
    "/v1/models",
    response_model=schemas.Model,
    openapi_extra=request_body({"application/octet-stream": BINARY}, MAX_CHECKPOINT_BYTES),
)
async def add_model(request: Request, service: Daemon) -> Response:
    """Store a checkpoint file without activating it. Adding it again changes nothing."""
    data = await bodies.read_body(request, MAX_CHECKPOINT_BYTES, Cargo.UPLOAD)
    return _with_cards(await service.models.add(data))


@router.post(
    "/v1/models/activate",
    openapi_extra=request_body(json_content(schemas.ModelChoice), bodies.LARGEST_CHOICE_BYTES),
)
async def activate_model(
    request: Request, service: Daemon, wait: Wait = False
) -> schemas.ActivationReply:
    """Try a model on the live network. If it passes, make it the active one and solve again."""
    document = parse_json(await bodies.read_body(request, bodies.LARGEST_CHOICE_BYTES))
    choice = validated(schemas.ModelChoice, document)
    activation = await service.models.activate(choice.model, force=choice.force)
    return await _acknowledge(service, activation, wait)


@router.post("/v1/models/rollback")
async def roll_back_model(service: Daemon, wait: Wait = False) -> schemas.ActivationReply:
    """Undo the last activation, with no trial, and solve again."""
    return await _acknowledge(service, await service.models.roll_back(), wait)


@router.get("/v1/models/{model:path}", response_model=schemas.Model)
async def get_model(model: str, service: Daemon) -> Response:
    """One model with its card: by id, by either half of one, or as `shipped`."""
    return _with_cards(service.models.describe(model))


@router.delete("/v1/models/{model:path}", response_model=schemas.Models)
async def remove_model(model: str, service: Daemon) -> Response:
    """Remove a model that is neither active nor the shipped one. Answers with those left."""
    return _with_cards(await service.models.remove(model))
