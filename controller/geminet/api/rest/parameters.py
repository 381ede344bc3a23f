"""What routes take from a request: the service, shared query parameters, and the body.

A body is taken as bytes, since FastAPI would parse it on the event loop.
"""

import re
from contextlib import AsyncExitStack
from dataclasses import dataclass
from typing import Annotated, Any

from fastapi import Depends, Query, Request
from starlette.requests import ClientDisconnect

from geminet.api.admission import Admission, Cargo
from geminet.daemon.operations.replies import FileReply, WriteReply
from geminet.daemon.operations.service import Service
from geminet.daemon.refusals import Reason, Refusal
from geminet.errors import InputError, quoted
from geminet.formats.contents import unzipped
from geminet.formats.findings import (
    Findings,
    NamedColumns,
    parse_named_column,
    require_named_columns,
)
from geminet.formats.topologies.reading import MAX_UPLOAD_BYTES
from geminet.formats.traffic.files import demands_from_upload
from geminet.formats.traffic.npy import matrices_from_npy
from geminet.formats.traffic.options import DATE_ORDERS, DECIMAL_MARKS, FORMAT_NAMES, DemandOptions
from geminet.network.demands import Demands
from geminet.network.topology import Topology
from geminet.traffic.by_class import as_defined

EXIT_STACK = "geminet.exit_stack"  # a key of the ASGI scope

MIB = 2**20
LARGEST_TOPOLOGY_BYTES = MAX_UPLOAD_BYTES
LARGEST_LINK_CHANGES_BYTES = 8 * MIB
LARGEST_CHOICE_BYTES = MIB
LARGEST_DEMANDS_BYTES = 256 * MIB

NPY_TYPE = "application/x-npy"
DEMAND_PARAMETERS = {
    "format": "--demands-format",
    "unit": "--unit",
    "decimal": "--decimal",
    "date_order": "--date-order",
    "encoding": "--encoding",
    "column": "--column",
}
COLUMN_QUERY = {
    "name": "column",
    "in": "query",
    "description": "ROLE=NAME: the column, key or label that has a role. It can be repeated.",
    "schema": {"type": "array", "items": {"type": "string"}},
}
DEMAND_QUERY = [  # as OpenAPI describes them
    {"name": name, "in": "query", "description": meaning, "schema": {"type": "string", **values}}
    for name, meaning, values in (
        ("format", "Where the content should not decide.", {"enum": list(FORMAT_NAMES)}),
        ("unit", "Of bare numbers, such as `Mbps` or `bytes/5min`.", {}),
        ("decimal", "The decimal mark in a number such as 1,200.", {"enum": list(DECIMAL_MARKS)}),
        ("date_order", "Of a date such as 01/02/2030.", {"enum": list(DATE_ORDERS)}),
        ("encoding", "Of text that is not Unicode, such as `cp1250`.", {}),
        ("classes", "Of each matrix in a .npy of [classes, N, N], such as `voice,default`.", {}),
    )
] + [COLUMN_QUERY]


async def _service(request: Request) -> Service:
    service: Service = request.app.state.service
    return service


Daemon = Annotated[Service, Depends(_service)]
Wait = Annotated[
    bool, Query(description="Answer once a plan includes the change and avoids every dead link.")
]
Force = Annotated[bool, Query(description="The same as `force` in the body.")]
DryRun = Annotated[bool, Query(description="Only say what it would do.")]


async def refuse_false_dry_run(request: Request) -> None:
    """Refuse a write whose caller takes it for a dry run, when it would be carried out."""
    offered = request.scope["path"] in ("/v1/topology", "/v1/plan/rollback")
    for name in request.query_params if request.method != "GET" else ():
        if re.sub("[-_]", "", name.lower()) == "dryrun" and not (offered and name == "dry_run"):
            advice = "write dry_run" if offered else "try POST /v1/what-if"
            raise InputError(f"is not supported here; {advice}", name)


def exit_stack(request: Request) -> AsyncExitStack:
    """The request's stack of resources, which are released once its response has been sent."""
    stack: AsyncExitStack = request.scope[EXIT_STACK]
    return stack


async def read_body(request: Request, limit: int, cargo: Cargo = Cargo.OTHER) -> bytes:
    """Read a body of at most `limit` bytes, once there is memory for it."""
    too_large = Refusal(
        Reason.TOO_LARGE, f"body: is over this route's limit of {limit // MIB} MiB", field="body"
    )
    declared = int(request.headers.get("content-length", 0))
    if declared > limit:
        raise too_large
    room = limit if "transfer-encoding" in request.headers else declared
    admission: Admission = request.app.state.admission
    await exit_stack(request).enter_async_context(admission.room_for(room, cargo))
    parts, size = [], 0
    try:
        async for part in request.stream():
            parts.append(part)
            size += len(part)
            if size > limit:
                raise too_large
    except ClientDisconnect:
        raise InputError("the client left before it had sent all of it", "body") from None
    return b"".join(parts)


def columns_of(request: Request) -> NamedColumns:
    return tuple(map(parse_named_column, request.query_params.getlist("column")))


@dataclass
class DemandsUpload:
    """One matrix in any format, as a request carries it. It can be read once."""

    body: bytes
    options: DemandOptions
    findings: Findings
    stacked: list[str]  # if any, the body is a .npy with a matrix for each of these classes

    def read(self, topology: Topology) -> Demands:
        body, self.body = self.body, b""  # A request that waits for its plan must not hold it.
        if self.stacked:
            return self._read_classes(topology, body)
        try:
            demands = demands_from_upload(topology, body, self.options, LARGEST_DEMANDS_BYTES)
            require_named_columns(self.options.named, self.findings)
        except InputError as error:
            names = (name for name, option in DEMAND_PARAMETERS.items() if option in str(error))
            hint = "".join(f" (in a request: {name})" for name in names)
            raise InputError(error.reason + hint, error.field) from None
        return as_defined(demands, self.options.classes, self.findings.warn)

    def _read_classes(self, topology: Topology, body: bytes) -> Demands:
        matrices = matrices_from_npy(unzipped(body, LARGEST_DEMANDS_BYTES), len(topology.nodes))
        if len(matrices) != len(self.stacked):
            reason = f"names {len(self.stacked)}, but the body's matrices number {len(matrices)}"
            raise InputError(reason, "classes")
        parts, unit = {}, self.options.scale()
        for place, (name, matrix) in enumerate(zip(self.stacked, matrices, strict=True)):
            if name in parts:
                raise InputError(f"names {quoted(name)} twice", "classes")
            parts[name] = Demands.from_matrix(topology, matrix * unit, f"matrix[{place}]")
        self.options.found_format("npy")
        return Demands.from_classes(parts)

    def reply(self, written: WriteReply) -> FileReply:
        """Add the reader's account, unless the body is one that the API itself defines."""
        findings = self.findings
        is_own = findings.formats in (["json"], ["npy"]) and not (
            findings.unused or findings.warnings
        )
        facts = (
            {} if is_own else {key: listed for key, listed in findings.facts().items() if listed}
        )
        return FileReply.model_validate(written.model_dump(exclude_unset=True) | facts)


async def demands_upload(request: Request) -> DemandsUpload:
    """Take a request's body, and the options for reading it from the query."""
    body, findings = await read_body(request, LARGEST_DEMANDS_BYTES, Cargo.UPLOAD), Findings()
    given: dict[str, Any] = {name: request.query_params.get(name) for name in DEMAND_PARAMETERS}
    del given["column"]
    if request.headers.get("content-type", "").lower().startswith(NPY_TYPE):
        given["format"] = given["format"] or "npy"
    _, defined = (await _service(request)).classes()
    options = DemandOptions(
        **given, findings=findings, columns=columns_of(request), classes=defined
    )
    if "class" in request.query_params:  # Ignored, it would make one class's traffic all there is.
        raise InputError("is not supported: a body holds the traffic of all classes", "class")
    listed = request.query_params.getlist("classes")
    stacked = [name for names in listed if names for name in names.split(",")]
    return DemandsUpload(body, options, findings, stacked)
