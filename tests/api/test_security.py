"""Nobody is let in: tokens, TLS, foreign pages, and addresses beyond loopback."""

import json
import re
import socket
import ssl
import subprocess
from types import SimpleNamespace

import grpc
import httpx
import pytest
from google.protobuf import descriptor_pool
from grpc_health.v1 import health_pb2  # noqa: F401 (it adds its service to the pool)
from grpc_reflection.v1alpha import reflection_pb2, reflection_pb2_grpc

from geminet.api.rest.server import ROUTERS
from geminet.cli.daemon.wiring import check_exposure
from geminet.cli.main import main
from geminet.client import Client, ClientError, Tls
from geminet.daemon.addresses import Address
from geminet.daemon.operations.tokens import parse_tokens
from geminet.daemon.settings import Settings
from geminet.errors import InputError
from geminet.formats.topologies.node_link import topology_to_document
from geminet.tls import TlsFiles
from geminet.v1 import operator_pb2  # noqa: F401 (it adds its service to the pool)
from harness.daemon import COMMAND, complaint, running_daemon
from harness.examples import SQUARE_DEMANDS, square, write
from harness.waiting import eventually
from tests.support.certificates import Authority
from tests.switches.ring import ring_lab, until_in_sync

READER, WRITER = "reader-0123456789abcdef", "writer-0123456789abcdef"
TOKENS = f"""
[[tokens]]
name = "dashboard"
role = "read"
token = "{READER}"

[[tokens]]
name = "controller"
role = "write"
token = "{WRITER}"
"""
# Anything that is not listed must need a token, and if it is not a GET, a writer's.
OPEN_ROUTES = {"/healthz", "/readyz", "/leaderz", "/", "/page/{name}"}
READING_ROUTES = {"POST /v1/what-if", "POST /v1/failure-sweep", "DELETE /v1/failure-sweep"}
READING_RPCS = {
    *("GetTopology", "GetDemands", "GetPairs", "GetProtection", "GetPlan", "ListSplits"),
    *("ListPolicies", "GetClasses"),
    *("ListLinkLoads", "ExportPlan", "WatchPlan", "EvaluateWhatIf", "ListSwitches", "ListModels"),
    *(
        "GetModel",
        "GetStatus",
        "ListBottlenecks",
        "GetLinkTraffic",
        "ListPlans",
        "ComparePlans",
        "ListDrains",
    ),
    *("StartFailureSweep", "GetFailureSweep", "CancelFailureSweep", "ListEvents", "ExportBackup"),
    "ServerReflectionInfo",
}


def bearing(token):
    return {"authorization": f"Bearer {token}"} if token else {}


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    file = tmp_path_factory.mktemp("tokens") / "tokens.toml"
    file.write_text(TOKENS)
    with running_daemon(
        "--tokens", file, "--log-level", "debug", "--allowed-hosts", "te.example"
    ) as daemon:
        daemon.tokens = file
        daemon.http.put("/v1/topology?wait=true", json=square(), headers=bearing(WRITER))
        yield daemon
        shown = daemon.http.get("/metrics", headers=bearing(READER)).text
        shown += daemon.http.get("/v1/history", headers=bearing(READER)).text
    assert "0123456789abcdef" not in shown + "".join(daemon.lines)


def test_every_route_is_guarded(guarded):
    routes = {(way, one.path) for router in ROUTERS for one in router.routes for way in one.methods}
    described = guarded.http.get("/openapi.json", headers=bearing(READER)).json()["paths"]
    assert sum(map(len, described.values())) == len(routes) - 2  # less the page
    for method, path in routes | {("GET", "/openapi.json"), ("PUT", "/not/yet/written")}:
        url = re.sub(r"\{.*\}", "main.js", path)
        statuses = [
            guarded.http.request(method, url, headers=bearing(token)).status_code
            for token in (None, WRITER[:-1], READER, WRITER)
        ]
        refused = [status if status in (401, 403) else None for status in statuses]
        if path in OPEN_ROUTES:
            assert statuses == [200] * 4, path
        elif method == "GET" or f"{method} {path}" in READING_ROUTES:
            assert refused == [401, 401, None, None], (method, path)
        else:
            assert refused == [401, 401, 403, None], (method, path)
    assert guarded.http.get("/page/%2e%2e/v1/status").status_code == 404


def test_every_rpc_is_guarded(guarded):
    def refusal(path, token):
        call = channel.stream_stream(path)(iter([b""]), metadata=list(bearing(token).items()))
        try:
            next(call)
        except grpc.RpcError as error:
            return {"UNAUTHENTICATED": 401, "PERMISSION_DENIED": 403}.get(error.code().name)
        finally:
            call.cancel()

    with grpc.insecure_channel(guarded.grpc, [("grpc.enable_http_proxy", 0)]) as channel:
        ask = reflection_pb2_grpc.ServerReflectionStub(channel).ServerReflectionInfo
        request = reflection_pb2.ServerReflectionRequest(list_services="")
        (reply,) = ask(iter([request]), metadata=list(bearing(READER).items()))
        walked = set()
        for service in reply.list_services_response.service:
            for method in descriptor_pool.Default().FindServiceByName(service.name).methods:
                path = f"/{service.name}/{method.name}"
                refused = [refusal(path, token) for token in (None, WRITER[:-1], READER, WRITER)]
                if service.name == "grpc.health.v1.Health":
                    assert refused == [None] * 4
                else:
                    reading = method.name in READING_RPCS
                    assert refused == [401, 401, None if reading else 403, None], path
                walked.add(method.name)
    assert walked > READING_RPCS | {"PutTopology", "SetMode", "Check"}


def test_the_history_names_the_holder_whatever_the_caller_claims(guarded):
    headers = bearing(WRITER) | {"Geminet-Actor": "dashboard"}
    guarded.http.put("/v1/demands", json=SQUARE_DEMANDS, headers=headers)
    newest = guarded.http.get("/v1/history", headers=headers).json()["events"][0]
    assert newest["by"] == "controller (dashboard) at 127.0.0.1"


def test_a_new_token_works_without_a_restart_and_a_broken_file_changes_nothing(
    guarded, capsys, monkeypatch
):
    assert main(["token", "night shift", "--role", "read", "--tokens", str(guarded.tokens)]) == 0
    token = capsys.readouterr().out.strip()
    assert token not in guarded.tokens.read_text()
    assert main(["status", "--rest", guarded.rest]) == 2
    assert "GEMINET_TOKEN" in capsys.readouterr().err
    monkeypatch.setenv("GEMINET_TOKEN", token)
    eventually(lambda: main(["status", "--rest", guarded.rest]) == 0)
    assert main(["mode", "frozen", "--rest", guarded.rest]) == 2

    guarded.tokens.write_text(TOKENS.replace(f'"{WRITER}"', WRITER))
    guarded.wait_for("tokens_not_reloaded")
    assert "tokens file cannot be used" not in capsys.readouterr().out
    assert main(["status", "--rest", guarded.rest]) == 0
    assert "tokens file cannot be used" in "".join(capsys.readouterr())
    assert "geminet_tokens_failing 1.0" in guarded.http.get("/metrics", headers=bearing(token)).text
    guarded.tokens.write_text(TOKENS)
    eventually(lambda: main(["status", "--rest", guarded.rest]) == 2)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (WRITER, "short", "tokens[1].token: must be 16"),
        (WRITER, READER, "repeats the token of 'dashboard'"),
        ('"write"', '"admin"', "tokens[1].role"),
        ("token =", "sha256 =", "tokens[0].sha256"),
        ("token =", f"{READER} =", "tokens[0]: must have name"),
        ("[[tokens]]", f"[{READER}]", "not TOML in UTF-8 (at line 7"),
        ("\n[[", "format_version = 2\n[[", "format"),
    ],
)
def test_a_fault_in_the_tokens_is_named_without_any_token(old, new, words):
    with pytest.raises(InputError, match=re.escape(words)) as refused:
        parse_tokens(TOKENS.replace(old, new).encode())
    assert "0123456789" not in str(refused.value)


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Host": "localhost:9", "Origin": "http://localhost:9"}, 200),
        ({"Host": "[::1]"}, 200),
        ({"Host": "TE.example"}, 200),
        ({"Host": "rebound.example", "Origin": "http://rebound.example"}, 403),
        ({"Host": "127.0.0.1.rebound.example"}, 403),
        ({"Host": "["}, 403),
        ({"Origin": "http://other.example"}, 403),
        ({"Origin": "http://127.0.0.1:1"}, 403),
        ({"Origin": "null"}, 403),
    ],
)
def test_a_foreign_page_is_turned_away(guarded, headers, status):
    assert guarded.http.get("/v1/status", headers=headers | bearing(READER)).status_code == status


@pytest.mark.parametrize(("path", "status"), [("/healthz", 200), ("/readyz", 200), ("/", 403)])
def test_probes_answer_to_a_pods_address(guarded, path, status):
    assert guarded.http.get(path, headers={"Host": "10.244.0.7:8080"}).status_code == status


@pytest.mark.parametrize("name", ["rest", "grpc", "openflow"])
def test_beyond_loopback_it_needs_authentication_or_to_be_told(name, tmp_path):
    everywhere = Address("0.0.0.0", 0)
    assert "--allow-unauthenticated" in complaint(f"--{name}", everywhere)
    for_apis, for_switches = Settings(tokens=tmp_path), Settings(openflow_ca=tmp_path)
    own, other = (for_switches, for_apis) if name == "openflow" else (for_apis, for_switches)
    for settings in (own, Settings(allow_unauthenticated=True)):
        assert check_exposure(settings, name, everywhere) == everywhere
    for settings in (other, Settings(tls_cert=tmp_path, openflow_cert=tmp_path)):
        with pytest.raises(InputError, match="beyond loopback"):
            check_exposure(settings, name, everywhere)


@pytest.fixture(scope="module")
def mutual(tmp_path_factory):
    ours, theirs = (Authority(tmp_path_factory.mktemp(name)) for name in ("ours", "theirs"))
    own, foreign = ours.issue("daemon"), theirs.issue("stranger")
    flags = ["--tls-cert", own.cert, "--tls-key", own.key, "--tls-client-ca", own.ca]
    flags += ["--openflow-cert", own.cert, "--openflow-key", own.key, "--openflow-ca", own.ca]
    with running_daemon(*flags, "--openflow", "127.0.0.1:0") as daemon:
        strangers = [TlsFiles(ca=own.ca), TlsFiles(foreign.cert, foreign.key, own.ca)]
        yield SimpleNamespace(daemon=daemon, friend=ours.issue("friend"), strangers=strangers)


def https(daemon, files):
    verify = files.client_context()
    return httpx.Client(base_url=f"https://{daemon.rest}", verify=verify, trust_env=False)


def test_both_apis_demand_a_certificate_from_the_right_authority(mutual):
    daemon, friend = mutual.daemon, mutual.friend

    def put_over_grpc(files):
        tls = files and Tls(ca=files.ca, certificate=files.cert, key=files.key)
        with Client(daemon.grpc, tls=tls, timeout=60 if files is friend else 0.5) as client:
            return client.put_topology(square()).revision

    revision = put_over_grpc(friend)
    for files in [None, *mutual.strangers]:
        with pytest.raises(ClientError):
            put_over_grpc(files)
        with pytest.raises(httpx.TransportError):
            (https(daemon, files) if files else daemon.http).put("/v1/topology", json=square())
    options = ["--rest", daemon.rest, "--ca", friend.ca, "--cert", friend.cert, "--key", friend.key]
    shown = subprocess.run(
        [*COMMAND, "status", "--json", *options], capture_output=True, check=True
    )
    assert json.loads(shown.stdout)["revision"] == revision
    assert [main(["health", *map(str, options[:count])]) for count in (2, 4, 8)] == [1, 1, 0]


def test_switches_need_a_certificate_too(mutual):
    daemon, friend = mutual.daemon, mutual.friend
    host, port = daemon.openflow.split(":")
    for files in mutual.strangers:
        with socket.create_connection((host, int(port))) as plain:
            try:
                greeting = files.client_context().wrap_socket(plain, server_hostname=host).recv(8)
            except (ssl.SSLError, ConnectionError):
                greeting = b""
        assert greeting == b""
    with ring_lab() as lab, https(daemon, friend) as http:
        lab.ovs.configure("set-ssl", *map(str, (friend.key, friend.cert, friend.ca)))
        lab.connect(daemon.openflow, how="ssl")
        write(http, "PUT", "topology", topology_to_document(lab.topology))
        until_in_sync(http, 14)


def test_tls_files_that_do_not_fit_are_named(mutual):
    friend, foreign = mutual.friend, mutual.strangers[1]
    for files, words in [
        (TlsFiles(ca=friend.ca), "tls_cert: is needed too"),
        (TlsFiles(friend.cert, foreign.key), "stranger.key: must hold a certificate and its own"),
        (TlsFiles(friend.cert, friend.key, friend.key), "friend.key: holds no certificate"),
        (TlsFiles(friend.cert.with_name("absent")), "absent: No such file"),
    ]:
        with pytest.raises(InputError, match=words):
            files.server_context("tls_cert")
