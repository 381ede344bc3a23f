"""Tokens, TLS, expected revisions and several addresses, against stand-ins."""

import shutil
import subprocess

import grpc
import pytest
from grpc import StatusCode

from geminet.client import (
    Busy,
    Client,
    ClientError,
    Conflict,
    Denied,
    InvalidInput,
    Tls,
    Unavailable,
)
from harness.requirements import require
from tests.client.stand_in import Abort, dead_address, standby, standing_in


def test_the_token_and_the_expected_revision_travel_as_metadata(connect):
    with standing_in(7) as server:
        assert connect(server.address).put_demands({}).revision == 7
        connect(server.address, token="secret\n").put_demands({}, expected_revision=0)
    plain, guarded = server.metadata
    added = {key: value for key, value in guarded.items() if key not in plain}
    assert added == {"authorization": "Bearer secret", "geminet-expected-revision": "0"}


@pytest.mark.parametrize(
    ("code", "kind"),
    [
        (StatusCode.ABORTED, Conflict),
        (StatusCode.UNAUTHENTICATED, Denied),
        (StatusCode.PERMISSION_DENIED, Denied),
        (StatusCode.RESOURCE_EXHAUSTED, Busy),
        (StatusCode.INTERNAL, ClientError),
    ],
)
def test_a_refusal_is_final(connect, code, kind):
    refusing = Abort(code, (("geminet-reason", "some_reason"),))
    with standing_in(refusing, 1) as server, pytest.raises(kind, match="as scripted") as caught:
        connect(server.address).put_demands({})
    assert (caught.type, caught.value.reason) == (kind, "some_reason")


def test_a_write_goes_to_the_named_leader_and_the_next_starts_there(connect):
    with (
        standing_in(1, 2) as leader,
        standing_in(standby()) as bystander,
        standing_in(standby(leader.address)) as first,
    ):
        client = connect([first.address, bystander.address, leader.address])
        assert [client.add_measurement({}).revision for _ in range(2)] == [1, 2]
    assert (len(first.requests), len(bystander.requests)) == (1, 0)


def test_a_leader_that_the_user_did_not_give_is_never_called(connect):
    with (
        standing_in(1) as stranger,
        standing_in(2) as second,
        standing_in(standby(stranger.address)) as first,
    ):
        assert connect([first.address, second.address]).put_demands({}).revision == 2
    assert not stranger.requests


def test_a_stale_hint_does_not_hide_the_other_addresses(connect):
    with dead_address() as dead, standing_in(standby(dead)) as stale, standing_in(3) as leader:
        assert connect([dead, stale.address, leader.address]).add_measurement({}).revision == 3


def test_a_write_waits_for_a_leader_to_be_elected(connect):
    with standing_in(standby()) as first, standing_in(standby(), standby(), 4) as second:
        assert connect([first.address, second.address]).add_measurement({}).revision == 4
    assert len(first.requests) == 3


def test_a_measurement_that_may_have_counted_is_sent_again_only_under_a_guard(connect):
    cut = Abort(StatusCode.UNAVAILABLE)
    with standing_in(cut, cut, 5) as server:
        client = connect(server.address)
        with pytest.raises(Unavailable, match="may have been applied"):
            client.add_measurement({})
        assert len(server.requests) == 1
        assert client.add_measurement({}, expected_revision=4).revision == 5


def test_giving_up_names_the_address(connect):
    with dead_address() as dead, pytest.raises(Unavailable, match=f"within 0.2 s. {dead}: "):
        connect(dead, timeout=0.2).get_plan()


@pytest.fixture(scope="module")
def pems(tmp_path_factory):
    """NAME.crt and NAME.key, each self-signed and good for 127.0.0.1."""
    require(shutil.which("openssl"), "openssl is not installed")
    folder = tmp_path_factory.mktemp("pems")
    for name in "server", "client":
        command = (
            f"openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name}"
            f" -addext subjectAltName=IP:127.0.0.1 -keyout {name}.key -out {name}.crt"
        )
        subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
    return folder


def test_tls_and_mutual_tls(connect, pems):
    identity = [((pems / "server.key").read_bytes(), (pems / "server.crt").read_bytes())]
    one_way = grpc.ssl_server_credentials(identity)
    mutual = grpc.ssl_server_credentials(identity, (pems / "client.crt").read_bytes(), True)
    trusting = Tls(ca=pems / "server.crt")
    proving = Tls(ca=pems / "server.crt", certificate=pems / "client.crt", key=pems / "client.key")
    distrusting = Tls(ca=pems / "client.crt")
    for credentials, good, bad in (one_way, trusting, distrusting), (mutual, proving, trusting):
        with standing_in(6, credentials=credentials) as server:
            assert connect(server.address, tls=good).put_demands({}).revision == 6
            with pytest.raises(Unavailable):
                connect(server.address, tls=bad, timeout=0.3).put_demands({})
        assert len(server.requests) == 1


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"addresses": []}, "at least one"),
        ({"addresses": "http://127.0.0.1:50051"}, "must be like"),
        ({"addresses": "127.0.0.1:70000"}, "must be like"),
        ({"token": ""}, "^token: must be one line of printable ASCII$"),
        ({"token": "two\nlines"}, "^token: must be one line of printable ASCII$"),
        ({"timeout": 0}, "timeout"),
        ({"tls": Tls(key=__file__)}, "both certificate and key"),
        ({"tls": Tls(ca="absent.pem")}, "tls.ca: cannot read 'absent.pem'"),
        ({"tls": Tls(ca=__file__)}, "holds no unencrypted PEM certificate"),
    ],
)
def test_bad_settings_are_refused_at_once(settings, message):
    with pytest.raises(InvalidInput, match=message):
        Client(**settings)
