"""The REST transport raises the errors that the gRPC clients do."""

import pytest

from geminet.client import ClientError, InvalidInput, NotFound, Unavailable
from geminet.client.errors import KINDS
from geminet.client.rest import RestClient
from geminet.daemon.addresses import Address
from geminet.daemon.refusals import Reason
from tests.client.stand_in import dead_address


@pytest.mark.parametrize(
    ("method", "route", "body", "kind", "reason"),
    [
        ("PUT", "/v1/topology", {"nodes": 1}, InvalidInput, "invalid_input"),
        ("GET", "/v1/models/absent", None, NotFound, "not_found"),
        ("DELETE", "/v1/status", None, ClientError, "method_not_allowed"),
    ],
)
def test_a_refusal_has_the_class_of_its_reason(daemon, method, route, body, kind, reason):
    with pytest.raises(ClientError) as caught:
        RestClient(Address.parse(daemon.rest)).request(method, route, body)
    assert (caught.type, caught.value.reason) == (kind, reason)


def test_no_answer_is_unavailable():
    with dead_address() as address, pytest.raises(Unavailable, match="no answer from a daemon"):
        RestClient(Address.parse(address)).request("GET", "/healthz")


def test_the_client_knows_every_reason_of_the_daemon():
    assert set(Reason) ^ KINDS.keys() == {"method_not_allowed", "solve_failed", "internal"}
