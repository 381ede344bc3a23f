"""What-ifs and failure sweeps on files, with classes, a base, an objective and protection."""

import json
import re
from pathlib import Path

import networkx as nx
import numpy as np
import pytest

from geminet.client import Client
from geminet.v1 import operator_pb2
from harness.check_plan import check_plan
from harness.daemon import running_daemon
from harness.examples import square
from tests.planning.test_paths import network

SQUARE = ["square.json", "mixed.csv"]
MESH = ["mesh.json", "rest.npy"]
VOICE = ["--class", "voice=voice.npy"]
FINE = [*VOICE, "--gap", 0.002]  # A lower class may end four gaps above its bound.


@pytest.fixture(autouse=True)
def files(folder):
    """The square, where voice must keep off a - c, and a mesh."""
    Path("square.json").write_text(json.dumps(square()))
    Path("mixed.csv").write_text("source,target,class,rate\na,d,voice,2Gbps\na,d,,10Gbps\n")
    voice = {"name": "voice", "avoid": [{"source": "a", "target": "c"}]}
    Path("classes.json").write_text(json.dumps({"classes": [voice]}))
    graph, matrix = network(2, 7)
    save_graph(graph, "mesh.json")
    np.save("rest.npy", matrix / 2)
    np.save("voice.npy", matrix.T / 5)
    return graph


def save_graph(graph, path):
    Path(path).write_text(json.dumps(nx.node_link_data(graph, edges="edges"), default=float))


@pytest.fixture
def reply(geminet):
    def run(*words):
        result = geminet(*words, "--json")
        assert result.returncode == 0, result.stderr
        return json.loads(result.stdout)

    return run


def of_classes(found, key="mlu"):
    return {one["name"]: one[key] for one in found["classes"]}


def near(value):
    return pytest.approx(value, rel=0.03)


def test_each_class_keeps_its_limits_and_has_its_own_scale(reply, geminet):
    words = "what-if", *SQUARE, "--classes", "classes.json"
    scaled = reply(*words, "--scale-class", "voice", 4)
    assert of_classes(scaled["plan"]) == near({"voice": 0.8, "default": 0.9})
    # The rest had 4 of its 10 Gbit/s beside voice, and keeps them there until it is replanned.
    assert (scaled["mlu_before"], scaled["mlu_after_local_repair"]) == near((0.6, 1.2))
    cut = reply(*words, "--fail-link", "a", "b")["plan"]
    assert (of_classes(cut), cut["unroutable_demand"]) == (near({"voice": 0, "default": 1}), 2e9)
    assert "voice: MLU 0.800" in geminet(*words, "--scale-class", "voice", 4).stdout
    overloaded = geminet(*words, "--scale", 2, "--objective", "throughput").stdout
    assert "if no rate is limited" in overloaded


def test_a_class_that_is_not_defined_scales_with_the_default(reply, geminet):
    words = "what-if", *SQUARE, "--scale-class"
    assert reply(*words, "default", 2)["plan"]["mlu"] == near(1.2)
    assert reply(*words, "default", 2, "--class", "video")["plan"]["mlu"] == near(1.2)
    refused = geminet(*words, "voice", 2)
    assert (refused.returncode, "no class 'voice' is defined" in refused.stderr) == (2, True)
    assert "--class NAME for each of voice" in refused.stderr


def test_a_sweep_says_what_each_class_loses(reply, geminet):
    words = "sweep", *SQUARE, "--classes", "classes.json", "--kind", "link"
    words += "--objective", "throughput"
    failures = reply(*words)["failures"]
    assert [one["name"] for one in failures[:2]] == ["a - b", "b - d"]
    assert of_classes(failures[0], "cut_off_demand") == {"voice": 2e9, "default": 0}
    assert of_classes(failures[2], "refused_demand") == near({"voice": 0, "default": 2e9})
    assert of_classes(failures[2], "mlu_after_local_repair") == near({"voice": 0.2, "default": 1.2})
    shown = re.sub(" +", " ", geminet(*words).stdout)
    assert "Cut off Refused" in shown
    assert "\n class voice 2 Gbit/s - 0.000 0.000\n" in shown


@pytest.mark.parametrize(
    ("words", "keys"),
    [
        (FINE, ["mlu"]),
        ([*VOICE, "--base", "igp"], ["mlu"]),
        ([*VOICE, "--objective", "throughput"], ["admitted"]),
        (["--protect", 0.1], ["mlu_after_failure"]),
    ],
)
def test_a_failure_gives_what_solving_the_changed_network_gives(files, reply, words, keys):
    worst = reply("sweep", *MESH, *words, "--kind", "link", "--limit", 1)["failures"][0]
    ends = worst["name"].split(" - ")
    tried = reply("what-if", *MESH, *words, "--fail-link", *ends)["plan"]
    files.remove_edge(*ends)
    save_graph(files, "cut.json")
    solved = reply("solve", "cut.json", MESH[1], *words, "--out", "plan.npz")
    assert [tried[key] for key in keys] == near([solved[key] for key in keys])
    assert tried["base"] == solved["base"]
    if "admitted" in keys:
        offered = sum(np.load(f).sum() - np.load(f).trace() for f in ("rest.npy", "voice.npy"))
        assert offered - worst["refused_demand"] == near(solved["admitted"]) != offered
    else:
        assert worst["mlu"] == pytest.approx(tried["mlu"], rel=0.005)
    if words == FINE:
        judged = check_plan("cut.json", MESH[1], "plan.npz", *VOICE)["class_mlu"]
        assert of_classes(worst)["voice"] == near(of_classes(tried)["voice"]) == judged["voice"]


def test_files_answer_as_a_daemon_does(reply):
    settings = "--classes", "classes.json", "--objective", "throughput"
    change = "--scale-class", "voice", 6, "--capacity", "a", "c", "5Gbps"
    with running_daemon("--topology", SQUARE[0], *settings) as daemon:
        live, offline = ("--rest", daemon.rest), (*SQUARE, *settings)
        reply("send-demands", SQUARE[1], *live)
        for place in live, offline:
            plan = reply("what-if", *place, *change)["plan"]
            assert of_classes(plan, "admitted") == near({"voice": 10e9, "default": 5e9})
        sweeps = (reply("sweep", *place)["failures"] for place in (live, offline))
        theirs, ours = ({one["name"]: one for one in sweep} for sweep in sweeps)
        assert theirs.keys() == ours.keys()
        for name, outcome in ours.items():
            for key in "mlu", "mlu_after_local_repair", "cut_off_demand", "refused_demand":
                assert of_classes(outcome, key) == near(of_classes(theirs[name], key))
        with Client(daemon.grpc) as client:
            worst = client.call(operator_pb2.GetFailureSweepRequest()).sweep.failures[0]
        assert (worst.classes[0].name, worst.classes[0].cut_off_demand) == ("voice", 2e9)


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        ("what-if --class voice", "--class: applies to TOPOLOGY and DEMANDS"),
        ("sweep --protect 0.05", "--protect: applies to TOPOLOGY and DEMANDS"),
        ("sweep square.json mixed.csv --base igp --protect 0.1", "--protect: cannot be used"),
        ("what-if square.json mixed.csv --mode frozen", "--mode: needs a daemon"),
        ("what-if square.json mixed.csv --scale-class default -1", "must be from 0"),
    ],
)
def test_options_that_would_have_no_effect_or_make_no_sense_are_refused(geminet, words, complaint):
    result = geminet(*words.split())
    assert (result.returncode, complaint in result.stderr) == (2, True), result.stderr
