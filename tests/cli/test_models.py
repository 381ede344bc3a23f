import json
import socket
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from geminet.daemon.inputs.snapshot import Inputs
from geminet.daemon.inputs.store import Store
from geminet.formats.topologies.node_link import topology_from_document
from geminet.formats.traffic.documents import demands_from_document
from geminet.storage.folder import open_folder
from harness.daemon import running_daemon
from harness.examples import SQUARE_DEMANDS, square
from tests.daemon.checkpoints import filled, id_of, twin, untrained

GOOD, POOR = twin("../good"), filled("poor", -1)


@pytest.fixture(autouse=True)
def closed_port(monkeypatch):
    """The default address, so that no test can reach a real daemon."""
    with socket.socket() as unlistening:
        unlistening.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{unlistening.getsockname()[1]}"
        monkeypatch.setenv("GEMINET_REST", address)
        yield address


@pytest.fixture(params=["daemon", "folder"])
def place(request, folder):
    """The options for a store whose network a poor model routes badly."""
    document = square()
    document["edges"][2]["metric"] = 2
    topology = topology_from_document(document)
    demands = demands_from_document(topology, SQUARE_DEMANDS)
    with open_folder(folder / "state") as record_stores:
        Store(record_stores.state).save(
            Inputs(revision=1, declared_topology=topology, demands=demands)
        )
    if request.param == "folder":
        yield "--state-dir", "state"
    else:
        with running_daemon("--state-dir", folder / "state") as daemon:
            yield "--rest", daemon.rest


def complaint(result):
    assert (result.returncode, result.stdout) == (2, "")
    (line,) = result.stderr.splitlines()
    return line


def test_a_model_from_its_file_to_its_removal(geminet, folder, place):
    def models(*words):
        return geminet("models", *words, *place)

    for name, data in [("good", GOOD.to_bytes()), ("poor", POOR.to_bytes()), ("cut", b"\0" * 9)]:
        (folder / f"{name}.safetensors").write_bytes(data)
    assert "cut.safetensors: is damaged" in complaint(models("add", "cut.safetensors"))
    added = json.loads(models("add", "good.safetensors", "--json").stdout)
    assert (added["id"], added["active"]) == (id_of(GOOD), False)
    assert json.loads(models("show", "../good", "--json").stdout) == added
    assert POOR.card.checksum in models("add", "poor.safetensors").stdout

    assert f"{id_of(POOR)} failed its trial" in complaint(models("activate", "poor"))
    assert f"{id_of(GOOD)} passed its trial" in models("activate", "../good").stdout
    forced = json.loads(models("activate", "poor", "--force", "--json").stdout)
    assert (forced["replaced"], forced["trial"]) == (id_of(GOOD), None)
    rows = [line.split()[:2] for line in models("list").stdout.splitlines()]
    assert rows[2:] == [[id_of(GOOD), "previous"], [id_of(POOR), "active"]]
    assert f"{id_of(GOOD)} is active" in models("rollback").stdout
    assert models("remove", "poor").returncode == 0
    assert "no model 'poor'" in complaint(models("show", "poor"))


def test_a_file_and_the_shipped_model_are_shown_without_a_daemon(geminet, folder):
    (folder / "own").write_bytes(twin("own", data="\x1b[2J").to_bytes())
    assert "\\x1b[2J" in geminet("models", "show", "own").stdout
    (folder / "own").write_bytes(untrained("primal").to_bytes())
    assert "primal" in geminet("models", "show", "own").stdout
    assert json.loads(geminet("models", "show", "shipped", "--json").stdout)["weights"] > 0
    assert "absent.safetensors: No such" in complaint(
        geminet("models", "show", "absent.safetensors")
    )


def test_a_store_that_is_out_of_reach_is_named(geminet, folder, closed_port):
    assert f"no answer from a daemon at {closed_port}" in complaint(geminet("models", "list"))
    assert "not a state folder" in complaint(geminet("models", "list", "--state-dir", "typo"))
    assert not (folder / "typo").exists()
    with open_folder(folder / "state"):
        assert "another daemon" in complaint(geminet("models", "list", "--state-dir", "state"))


def test_another_kind_of_server_is_told_from_a_daemon(geminet):
    class Quiet(BaseHTTPRequestHandler):
        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Quiet) as server:
        threading.Thread(target=server.handle_request, daemon=True).start()
        result = geminet("models", "list", "--rest", f"127.0.0.1:{server.server_port}")
    assert "is not a Geminet daemon" in complaint(result)
