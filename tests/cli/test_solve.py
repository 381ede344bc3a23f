import json
import re

import pytest

from harness.check_plan import check_plan
from tests.support.examples import triangle_document

FILES = ["topology.json", "demands.csv"]


def summary_of(result):
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


def test_json_holds_the_summary(geminet):
    summary = summary_of(geminet("solve", *FILES, "--json", "--paths", "shortest", "--gap", 0.001))
    assert summary["mlu"] == pytest.approx(0.6, rel=0.001)
    assert summary["lower_bound"] == pytest.approx(0.6, rel=0.001)
    assert summary["stop_reason"] == "gap_reached"
    assert summary["unroutable_demand"] == 0
    assert {"paths", "solve"} <= set(summary["seconds"])
    assert summary["busiest_links"][0]["utilisation"] == pytest.approx(summary["mlu"])
    assert summary["warnings"] == []


def test_the_report_shows_the_busiest_links(geminet, folder):
    result = geminet("solve", *FILES, "--paths-per-pair", 1, "--out", "plan.json")
    assert re.search(r"^MLU +1\.2$", result.stdout, re.MULTILINE)
    assert re.search(r"Zürich -> Köln +120\.0% +1\.2 Gbit/s +1 Gbit/s\n\n", result.stdout)
    assert len(json.loads((folder / "plan.json").read_text())["splits"]) == 6


def test_iterations_are_limited(geminet):
    assert summary_of(geminet("solve", *FILES, "--json", "--iterations", 1))["iterations"] <= 1


def test_a_name_cannot_drive_the_terminal(geminet, folder):
    document = json.dumps(triangle_document()).replace("Paris", r"\u001b[2J\nParis")
    (folder / "topology.json").write_text(document)
    output = geminet("solve", *FILES).stdout
    assert r"\x1b[2J\nParis" in output
    assert "\x1b" not in output


@pytest.mark.parametrize(
    ("change", "warning"),
    [({"up": False}, "100% of the traffic"), ({"capacity": 1}, "differ in unit")],
)
def test_warnings_go_to_standard_error_and_into_json(geminet, folder, change, warning):
    document = triangle_document()
    document["edges"] = [edge | change for edge in document["edges"]]
    (folder / "topology.json").write_text(json.dumps(document))
    result = geminet("solve", *FILES, "--json")
    assert warning in result.stderr
    assert warning in summary_of(result)["warnings"][0]


def test_a_missing_capacity_needs_a_default(geminet, folder):
    document = triangle_document()
    del document["edges"][0]["capacity"]
    (folder / "topology.json").write_text(json.dumps(document))
    assert re.search("topology.json.*2 of 6 links.*--default-cap", geminet("solve", *FILES).stderr)
    summary = summary_of(geminet("solve", *FILES, "--json", "--default-capacity", "3Gbps"))
    assert summary["mlu"] == pytest.approx(0.3, rel=0.01)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["absent.json", "demands.csv"], "absent.json: No such file"),
        ([".", "demands.csv"], ".: Is a directory"),
        (FILES[::-1], "demands.csv: line 1: looks like demands"),
        (["topology.json"], "required: DEMANDS"),
        ([*FILES, "--interval", "1"], "has no interval 1"),
        ([*FILES, "--gap", "nan"], "--gap: must be a finite number"),
        ([*FILES, "--gap", "0.1", "--iterations", "3"], "not allowed with"),
        ([*FILES, "--iterations", "-1"], "--iterations: must be 0 or more"),
        ([*FILES, "--time-limit", "-1"], "--time-limit: must be 0 or more"),
        ([*FILES, "--paths-per-pair", "17"], "--paths-per-pair"),
        ([*FILES, "--default-capacity", "fast"], "'fast' is not a rate"),
        ([*FILES, "--model", "demands.csv"], "demands.csv"),
        ([*FILES, "--out", "topology.json"], "would overwrite"),
        # --out is judged before any file is read.
        (["absent", "absent", "--out", "plan.txt"], "must end in .npz or .json"),
        (["absent", "absent", "--out", "nowhere/plan.npz"], "folder does not exist"),
    ],
)
def test_bad_input_gets_one_line(geminet, words, message):
    result = geminet("solve", *words, "--json")
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (2, "", 1)
    assert message in result.stderr


def solve_and_check(geminet, topology, demands, interval):
    chosen = ["--interval", interval]
    summary = summary_of(geminet("solve", topology, demands, *chosen, "--json", "--out", "p.npz"))
    report = check_plan(topology, demands, "p.npz", *chosen, "--lp", "--shortest", 4)
    assert report["mlu"] <= 1.02 * report["optimum"]
    assert summary["mlu"] == pytest.approx(report["mlu"], rel=1e-5)
    assert summary["lower_bound"] == pytest.approx(report["lower_bound"], rel=1e-5)
    return summary


@pytest.mark.parametrize("interval", [0, 600])
def test_geant_is_near_optimal_before_and_after_its_busiest_link_fails(
    geminet, folder, networks, interval
):
    topology, demands = networks / "geant/topology.json", networks / "geant/demands.hist"
    busiest = solve_and_check(geminet, topology, demands, interval)["busiest_links"][0]

    document = json.loads(topology.read_text())
    ends = {int(busiest["source"]), int(busiest["target"])}
    for link in document["links"]:
        link["up"] = {link["source"], link["target"]} != ends
    assert sum(not link["up"] for link in document["links"]) == 2
    (folder / "failed.json").write_text(json.dumps(document))
    solve_and_check(geminet, folder / "failed.json", demands, interval)


def test_it_says_how_it_read_the_files_and_which_interval_it_took(geminet, folder):
    (folder / "links.csv").write_text("a_end,z_end,gig,usable bw\nc,a,10,5\na,b,10,5\n")
    (folder / "flows.csv").write_text("tm,from,to,p95,site\n1,a,b,4,x\n2,a,b,6,x\n")
    named = ["--column=capacity=gig", "--column=rate=p95", "--column=source=a_end"]
    words = "solve", "links.csv", "flows.csv", *named, "--column=target=z_end", "--interval=-1"
    shown, found = geminet(*words), json.loads(geminet(*words, "--json").stdout)
    assert (found["mlu"], found["interval"], found["intervals"]) == (0.6, 1, 2)
    assert (found["topology"]["unused"], found["demands"]["unused"]) == (["usable bw"], ["site"])
    assert "interval 1 of 2" in shown.stdout and re.search("Unused +usable bw", shown.stdout)
    assert "links.csv: 'usable bw' looks like a capacity" in shown.stderr
    assert "no 'p59' to read as the time" in geminet(*words, "--column=time=p59").stderr


def test_a_doubtful_node_order_is_warned_of_only_beside_a_matrix_without_names(geminet, folder):
    edges = [{"source": 0, "target": 1, "capacity": 10}, {"source": 0, "target": 2, "capacity": 5}]
    nodes = [{"id": one} for one in (0, 2, 1)]
    (folder / "net.json").write_text(json.dumps({"nodes": nodes, "edges": edges}))
    (folder / "bare.txt").write_text("0 1 0 0 0 0 0 0 0")
    (folder / "named.csv").write_text("source,target,rate\n0,1,1")
    for words, mlu, warns in [
        (["bare.txt"], 0.2, True),
        (["bare.txt", "--node-order", "listed"], 0.2, False),
        (["bare.txt", "--node-order", "id"], 0.1, False),
        (["named.csv"], 0.1, False),
    ]:
        result = geminet("solve", "net.json", *words, "--json")
        assert (json.loads(result.stdout)["mlu"], "--node-order" in result.stderr) == (mlu, warns)
