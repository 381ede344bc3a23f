"""The operator's commands, against a real daemon and on files."""

import json
import re
import subprocess
import sys

import pytest

from harness.daemon import running_daemon
from harness.examples import SQUARE_DEMANDS, load_square, square, write


@pytest.fixture(scope="module")
def daemon():
    with running_daemon("--hold-doubtful") as running:
        yield running


@pytest.fixture
def ask(geminet, daemon, monkeypatch):
    """A command's output, with runs of spaces made one."""
    load_square(daemon.http)
    monkeypatch.setenv("GEMINET_REST", daemon.rest)

    def run(*words):
        result = geminet(*words)
        assert result.returncode == 0, result.stderr
        return re.sub(" +", " ", result.stdout)

    return run


@pytest.mark.parametrize(
    ("words", "shown", "key"),
    [
        (["status"], "MLU 0.400", "doubts"),
        (["links"], "a -> b 40.0% 4 Gbit/s 10 Gbit/s", "links"),
        (["topology"], '"source_port": 1', "edges"),
        (["link", "a", "b"], "a -> d 4 Gbit/s 50%", "pairs"),
        (["pair", "a", "d"], "50.0% a - b - d", "splits"),
        (["why"], "keep it from going below 0.", "links"),
        (["switches"], "no OpenFlow port", "switches"),
        (["plans"], "0.400", "oldest_kept"),
        (["history", "--traffic"], "demands: 8 Gbit/s", "events"),
        (["drains"], "Nothing is drained", "drains"),
        (["what-if", "--fail-link", "a", "b", "--scale", "2"], "After local repair 1.600", "plan"),
        (["what-if", "--scale", "2"], "0.400\nBefore solving again 0.800", "plan"),
        (["sweep", "--kind", "node"], "node b - 0.800 0.800", "failures"),
    ],
)
def test_each_view_has_a_table_and_json(ask, words, shown, key):
    assert shown in ask(*words)
    assert key in json.loads(ask(*words, "--json"))


def test_the_status_says_when_a_link_is_overloaded(ask, daemon):
    assert "Overload" not in ask("status")
    thin = [{"source": "a", "target": target, "capacity": "1Gbps"} for target in "bc"]
    write(daemon.http, "PATCH", "links", {"links": thin})
    assert "Overload a link gets more than it can carry" in ask("status")


@pytest.mark.parametrize("files", [(), ("square.json", "square-demands.json")])
@pytest.mark.parametrize(
    ("words", "named"),
    [
        ("--fail-link a d", "--fail-link a d"),
        ("--drain-link a x --fail-link a b", "--drain-link a x"),
        ("--capacity a b 1Gbps --capacity a c much", "--capacity a c much"),
        ("--fail-node x", "--fail-node"),
        ("--drain-srlg x", "--drain-srlg"),
        ("--scale -1", "--scale"),
        ("--scale-class x 2", "--scale-class"),
    ],
)
def test_a_bad_what_if_names_the_flag(ask, geminet, folder, files, words, named):
    (folder / "square.json").write_text(json.dumps(square()))
    (folder / "square-demands.json").write_text(json.dumps(SQUARE_DEMANDS))
    assert geminet("what-if", *files, *words.split()).stderr.startswith(
        f"geminet: error: {named}: "
    )


def test_a_bad_link_in_a_file_is_not_blamed_on_a_flag(geminet, folder):
    network = {"nodes": [{"id": "a"}, {"id": "b"}], "links": [{"source": "a", "target": "x"}]}
    (folder / "bad.json").write_text(json.dumps(network))
    said = geminet("what-if", "bad.json", "demands.csv", "--fail-link", "a", "b").stderr
    assert "links[0]" in said
    assert "--fail-link" not in said


def test_status_loads_neither_grpc_nor_the_solver(daemon):
    command = [sys.executable, "-X", "importtime", "-m", "geminet", "status", "--rest", daemon.rest]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "geminet.client.rest" in imported
    assert not imported & {"grpc", "google.protobuf", "numba"}


def test_drains_come_and_go(ask, geminet):
    assert "from 0.400 to 0.800" in ask("drain", "--link", "a", "b", "--reason", "\x1b[2Jwork")
    assert r"\x1b[2Jwork" in ask("drains")
    refused = geminet("drain", "--link", "a", "c")
    assert (refused.returncode, "no other way; force it" in refused.stderr) == (2, True)
    assert "MLU 0.400" in ask("undrain", "--link", "b", "a")
    ask("drain", "--node", "b")
    planned = json.loads(ask("drain", "--node", "b", "--start", "2090-01-01T00:00Z", "--json"))
    assert "MLU 0.400" in ask("undrain", "--node", "b")
    assert "to come 2090-01-01 00:00:00Z" in ask("drains")
    ask("undrain", "--id", planned["drain"]["id"])
    assert geminet("undrain", "--node", "b").returncode == 2


def test_modes_rollback_and_held_updates(ask, daemon):
    def send_doubtful():
        daemon.http.put(
            "/v1/demands", json={"demands": [{"source": "a", "target": "b", "rate": 3e9}]}
        )
        return re.search(r"Held update (\d+)", ask("status"))[1]

    assert ask("discard", send_doubtful()) == "Discarded.\n"
    assert "MLU 0.15" in ask("confirm", send_doubtful())
    assert "Mode frozen\nMLU 0.300" in ask("rollback", "--force")
    assert "Mode active\nECMP would give 0.300\nMLU 0.15" in ask("mode", "active")


def test_what_if_and_sweep_work_on_files(geminet):
    files = "topology.json", "demands.csv"
    reply = json.loads(geminet("what-if", *files, "--fail-node", "Paris", "--json").stdout)
    assert (reply["mlu_before"], reply["plan"]["mlu"]) == pytest.approx((0.6, 1.2), rel=0.01)
    sweep = json.loads(geminet("sweep", *files, "--json").stdout)
    assert [one["mlu"] for one in sweep["failures"]] == pytest.approx([1.2] * 4 + [0, 0])
    assert "did you mean 'Paris'" in geminet("what-if", *files, "--fail-node", "paris").stderr
