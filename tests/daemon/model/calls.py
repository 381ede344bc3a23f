"""One call, made over REST, gRPC or the command line, with its reply in one form."""

import io
import json
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass, field

import grpc
from google.protobuf.json_format import ParseDict
from google.protobuf.message import Message
from google.protobuf.message_factory import GetMessageClass

from geminet.cli.main import main
from geminet.v1 import operator_pb2, traffic_engineering_pb2
from harness.daemon import PATIENCE_SECONDS

METHODS = {
    method.name: method
    for module in (operator_pb2, traffic_engineering_pb2)
    for service in module.DESCRIPTOR.services_by_name.values()
    for method in service.methods
}


@dataclass
class Reply:
    ok: bool
    body: dict = field(default_factory=dict)  # Only REST gives one for a refusal.
    reason: str | None = None  # The command line gives none.

    def __getitem__(self, key):
        return self.body[key]

    def get(self, key, default=None):
        return self.body.get(key, default)

    def is_refused_as(self, *reasons):
        return not self.ok and (self.reason is None or self.reason in reasons)


def over_rest(daemon, method, route, body=None, *, expected=None):
    headers = {} if expected is None else {"Geminet-Expected-Revision": str(expected)}
    response = daemon.http.request(method, f"/v1/{route}", json=body, headers=headers)
    assert response.status_code < 500, response.text
    return Reply(response.is_success, response.json(), response.json().get("reason"))


def over_grpc(daemon, name, fields=None, *, expected=None):
    method = METHODS[name]
    request, response = map(GetMessageClass, (method.input_type, method.output_type))
    call = daemon.channel.unary_unary(
        f"/{method.containing_service.full_name}/{name}",
        request.SerializeToString,
        response.FromString,
    )
    metadata = [] if expected is None else [("geminet-expected-revision", str(expected))]
    try:
        reply = call(ParseDict(fields or {}, request()), PATIENCE_SECONDS, metadata)
    except grpc.RpcError as error:
        reason = dict(error.trailing_metadata())["geminet-reason"]
        return Reply(False, {"detail": error.details()}, reason)
    return Reply(True, _plain(reply))


def over_cli(daemon, *words):
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as complaint:
        status = main([*map(str, words), "--rest", daemon.rest, "--json"])
    assert status in (0, 2), complaint.getvalue()
    if status:
        return Reply(False, {"detail": complaint.getvalue()})
    return Reply(True, json.loads(out.getvalue()))


def without_blanks(value):
    """Drop null, zero and empty fields, which the interfaces spell differently."""
    if isinstance(value, dict):
        return {key: kept for key, one in value.items() if (kept := without_blanks(one))}
    return list(map(without_blanks, value)) if isinstance(value, list) else value


def _plain(value):
    if isinstance(value, Message):
        return {
            one.name: _plain(getattr(value, one.name))
            if not one.has_presence or value.HasField(one.name)
            else None
            for one in value.DESCRIPTOR.fields
        }
    if isinstance(value, str | int | float):
        return value
    return dict(value) if hasattr(value, "items") else list(map(_plain, value))
