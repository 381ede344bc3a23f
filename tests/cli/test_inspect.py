import json

import pytest

from geminet.cli.terminal import table


@pytest.fixture
def untidy(folder):
    edges = [
        {"source": "a", "target": "b", "capacity": "1Gbps"},
        {"source": "a", "target": "b", "capacity": "10Gbps"},
        {"source": "b", "target": "a"},
        {"source": "b", "target": "b"},
        {"source": "b", "target": "c", "capacity": 0},
    ]
    document = {"directed": True, "nodes": [{"id": name} for name in "abc"], "edges": edges}
    (folder / "untidy.json").write_text(json.dumps(document))
    return "untidy.json"


def test_json_counts_what_is_there(geminet, untidy):
    assert json.loads(geminet("inspect", untidy, "--json").stdout) == {
        "nodes": 3,
        "links": 4,
        "links_without_capacity": 1,
        "links_down": 1,
        "bundles": 3,
        "one_way_bundles": 1,
        "components": 2,
        "least_capacity": 1e9,
        "greatest_capacity": 1e10,
        "nodes_with_dpid": 0,
        "links_with_ports": 0,
        "prefixes": 0,
        "labels": 0,
        "coordinates": 0,
        "format": "node-link",
        "assumptions": [],
        "unused": [],
        "warnings": [],
    }


def test_the_report_says_what_stands_in_the_way_of_solving(geminet, untidy):
    report = geminet("inspect", untidy).stdout
    assert "1 Gbit/s to 10 Gbit/s; missing on 1 link; solving needs --default-capacity" in report
    assert "no: 2 parts" in report
    assert "missing" not in geminet("inspect", untidy, "--default-capacity", "1G").stdout


def test_the_format_and_the_assumptions_are_told(geminet, folder):
    (folder / "net").write_text("graph { a -- b [cost=3]; b -- b }")
    found = json.loads(geminet("inspect", "net", "--json", "--default-capacity", "1G").stdout)
    assert (found["format"], found["links"], len(found["assumptions"])) == ("dot", 2, 5)
    assert "Links that give no capacity get 1 Gbit/s: 2." in found["assumptions"]
    assert "Links that give no metric get 1." in found["assumptions"]
    assert 'Assumed    Metrics come from "cost".' in geminet("inspect", "net").stdout


def test_an_empty_reply_is_empty_and_not_malformed(geminet, folder):
    (folder / "reply").write_text('{"topology": [{"topology-id": "flow:1"}]}')
    assert json.loads(geminet("inspect", "reply", "--json").stdout)["nodes"] == 0
    assert "this opendaylight reply is empty" in geminet("solve", "reply", "demands.csv").stderr


@pytest.mark.parametrize(
    "command", ["inspect", "convert", "solve", "replay", "sweep", "train --out model"]
)
def test_every_command_lets_the_format_be_named(geminet, command):
    name, *options = command.split()
    files = ["topology.json", "demands.csv"][: 1 if name in ("inspect", "convert") else 2]
    result = geminet(name, *files, *options, "--format", "gml")
    assert result.returncode == 2
    assert "topology.json: line 1: not valid GML" in result.stderr


def test_columns_line_up_under_wide_letters():
    assert table([("東京", "1"), ("Paris", "22")], "<>") == "東京    1\nParis  22"
