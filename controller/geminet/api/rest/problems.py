"""Turns REST errors into RFC 9457 problem documents. None holds a request's value as JSON."""

from collections.abc import Mapping
from http import HTTPStatus
from urllib.parse import quote

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.routing import Match
from starlette.types import Scope

from geminet.api.admission import refusal_for
from geminet.api.rest.schemas import Problem
from geminet.daemon.metrics import Metrics
from geminet.daemon.refusals import Reason, Refusal
from geminet.errors import InputError, quoted

MEDIA_TYPE = "application/problem+json"

STATUSES = {
    Reason.INVALID_INPUT: HTTPStatus.BAD_REQUEST,
    Reason.TOO_LARGE: HTTPStatus.REQUEST_ENTITY_TOO_LARGE,
    Reason.NOT_FOUND: HTTPStatus.NOT_FOUND,
    Reason.METHOD_NOT_ALLOWED: HTTPStatus.METHOD_NOT_ALLOWED,
    Reason.NO_TOPOLOGY: HTTPStatus.CONFLICT,
    Reason.NO_TRAFFIC: HTTPStatus.CONFLICT,
    Reason.TRIAL_FAILED: HTTPStatus.CONFLICT,
    Reason.UNAUTHENTICATED: HTTPStatus.UNAUTHORIZED,
    Reason.FORBIDDEN: HTTPStatus.FORBIDDEN,
    Reason.UNSAFE_DRAIN: HTTPStatus.CONFLICT,
    Reason.UNSAFE_ROLLBACK: HTTPStatus.CONFLICT,
    Reason.HELD: HTTPStatus.CONFLICT,
    Reason.CONFLICT: HTTPStatus.CONFLICT,
    Reason.STALE_REVISION: HTTPStatus.CONFLICT,
    Reason.PAGE_EXPIRED: HTTPStatus.GONE,
    Reason.BUSY: HTTPStatus.TOO_MANY_REQUESTS,
    Reason.TOO_SLOW: HTTPStatus.REQUEST_TIMEOUT,
    Reason.NOT_LEADER: HTTPStatus.SERVICE_UNAVAILABLE,  # unless it names a leader
    Reason.NOT_STORED: HTTPStatus.INSUFFICIENT_STORAGE,
    Reason.UNAVAILABLE: HTTPStatus.SERVICE_UNAVAILABLE,
    Reason.SOLVE_FAILED: HTTPStatus.INTERNAL_SERVER_ERROR,
    Reason.INTERNAL: HTTPStatus.INTERNAL_SERVER_ERROR,
}
_HEADERS = {
    Reason.UNAUTHENTICATED: {"WWW-Authenticate": 'Bearer realm="geminet"'},
    Reason.BUSY: {"Retry-After": "1"},
    Reason.NOT_LEADER: {"Retry-After": "1"},
    Reason.UNAVAILABLE: {"Retry-After": "1"},
}
_METHODS = ("GET", "PUT", "PATCH", "POST", "DELETE")


def problem_response(refusal: Refusal, headers: Mapping[str, str] | None = None) -> Response:
    status = HTTPStatus.TEMPORARY_REDIRECT if refusal.leader else STATUSES[refusal.reason]
    problem = Problem(
        type="about:blank",
        title=status.phrase,
        status=status.value,
        detail=str(refusal),
        reason=refusal.reason,
        field=refusal.field or None,
        revision=refusal.revision,
        trial=refusal.trial,
        effect=refusal.effect,
        leader=refusal.leader.rest if refusal.leader else None,
    )
    headers = {**_HEADERS.get(refusal.reason, {}), **(headers or {})}
    return Response(problem.model_dump_json(exclude_none=True), status, headers, MEDIA_TYPE)


def response_for(
    error: Exception, scope: Scope, metrics: Metrics, headers: Mapping[str, str] | None = None
) -> Response:
    """Count an error and answer it with a problem document, or a redirect to the leader."""
    refusal, headers = refusal_for(error, "rest", metrics), dict(headers or {})
    if refusal.leader is not None:
        query = quote(scope["query_string"], safe="=&%+")
        place = "/" + quote(scope["path"].lstrip("/")) + (query and f"?{query}")
        headers["Location"] = refusal.leader.rest + place
    return problem_response(refusal, headers)


def answer_errors_with_problems(app: FastAPI, metrics: Metrics) -> None:
    async def answer(request: Request, error: Exception) -> Response:
        headers = {}
        if isinstance(error, RequestValidationError):  # FastAPI checks query parameters only.
            fault = error.errors()[0]
            error = InputError(fault["msg"].replace("Input should", "must"), fault["loc"][-1])
        elif isinstance(error, HTTPException):
            if allowed := _allowed_methods(app, request):
                headers["Allow"] = allowed
                error = Refusal(Reason.METHOD_NOT_ALLOWED, f"this route takes {allowed}")
            else:
                detail = f"there is no route {quoted(request.scope['path'])}; see /openapi.json"
                error = Refusal(Reason.NOT_FOUND, detail)
        return response_for(error, request.scope, metrics, headers)

    for kind in (InputError, Refusal, RequestValidationError, HTTPException, Exception):
        app.add_exception_handler(kind, answer)


def _allowed_methods(app: FastAPI, request: Request) -> str:
    """List every method that the path takes. The router names only its first route's."""

    def served(method: str) -> bool:
        scope = {**request.scope, "method": method}
        return any(route.matches(scope)[0] is Match.FULL for route in app.routes)

    return ", ".join(filter(served, _METHODS))
