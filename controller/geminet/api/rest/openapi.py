"""Adds to the OpenAPI document what FastAPI cannot see: request bodies and problem documents."""

from typing import Any

from fastapi import FastAPI
from pydantic import BaseModel
from pydantic.json_schema import models_json_schema

from geminet.api import requests
from geminet.api.admission import EXPECTED_REVISION_KEY, Need
from geminet.api.rest import problems
from geminet.api.rest.callers import need_of
from geminet.api.rest.parameters import MIB
from geminet.api.rest.schemas import ClassMatrices, DemandList, DemandMatrix, ModelChoice, Problem
from geminet.formats.plans.classes import ClassesDocument
from geminet.formats.plans.pair_rules import PairsDocument
from geminet.formats.topologies.node_link import NodeLinkDocument

_REFERENCE = "#/components/schemas/{model}"
_UNSEEN_MODELS: list[type[BaseModel]] = [
    NodeLinkDocument,
    requests.LinkChanges,
    PairsDocument,
    ClassesDocument,
    ClassMatrices,
    DemandList,
    DemandMatrix,
    ModelChoice,
    requests.ModeChoice,
    requests.NewDrain,
    requests.RollbackChoice,
    requests.SweepChoice,
    requests.WhatIfChanges,
    Problem,
]
_EXPECTED_REVISION = {
    "name": EXPECTED_REVISION_KEY.title(),
    "in": "header",
    "description": "Apply the write only if this is still the newest revision.",
    "schema": {"type": "integer", "minimum": 0},
}
BINARY = {"schema": {"type": "string", "format": "binary"}}


def json_content(*models: type[BaseModel], media_type: str = "application/json") -> dict[str, Any]:
    references = [{"$ref": _REFERENCE.format(model=model.__name__)} for model in models]
    return {media_type: {"schema": references[0] if len(models) == 1 else {"anyOf": references}}}


def request_body(content: dict[str, Any], limit: int) -> dict[str, Any]:
    description = f"At most {limit // MIB} MiB."
    return {"requestBody": {"required": True, "description": description, "content": content}}


# Having a default also stops FastAPI from describing a 422 reply, which is never sent.
PROBLEMS: dict[int | str, dict[str, Any]] = {
    "default": {
        "description": "An error.",
        "content": json_content(Problem, media_type=problems.MEDIA_TYPE),
    }
}


def complete_document(app: FastAPI) -> None:
    """Add the missing schemas and the security rules, once all routes are in place.

    FastAPI keeps the document that is changed here.
    """
    _, found = models_json_schema(
        [(model, "validation") for model in _UNSEEN_MODELS], ref_template=_REFERENCE
    )
    document = app.openapi()
    document["components"]["schemas"].update(found["$defs"])
    document["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            need = need_of(method.upper(), path)
            if need is not Need.NOTHING:  # and the daemon may have no tokens
                operation["security"] = [{"token": []}, {}]
            if need is Need.WRITE:
                operation.setdefault("parameters", []).append(_EXPECTED_REVISION)
