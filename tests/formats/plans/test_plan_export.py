import io
import json

import networkx as nx
import numpy as np
import pytest

import geminet
from geminet.formats.contents import replacing
from geminet.formats.plans import export
from geminet.formats.plans.export import plan_to_npz, write_plan
from geminet.formats.topologies.node_link import topology_to_document
from harness.check_plan import check_plan


@pytest.fixture(scope="module")
def plan():
    """Pairs with one path, with several and with none, and a dead link."""
    graph = nx.lollipop_graph(4, 2)
    graph.add_edge(5, "island", up=False)
    matrix = np.random.default_rng(0).random((7, 7))
    return geminet.solve(graph, matrix, default_capacity=10, iterations=5)


@pytest.fixture(autouse=True)
def several_batches(monkeypatch):
    monkeypatch.setattr(export, "_PAIRS_PER_BATCH", 7)


def all_paths(plan):
    pairs = zip(*plan.connected_pairs(), strict=True)
    return [(path.nodes, path.ratio) for pair in pairs for path in plan.splits(*pair)]


def test_npz_lists_every_path(plan):
    arrays = np.load(io.BytesIO(plan_to_npz(plan)), allow_pickle=False)
    paths = np.split(arrays["nodes"][arrays["path_nodes"]], arrays["path_offsets"][1:-1])
    assert list(zip(map(tuple, paths), arrays["path_ratio"], strict=True)) == all_paths(plan)
    assert arrays["format_version"] == 1


def test_json_lists_every_path(plan, tmp_path):
    write_plan(plan, tmp_path / "plan.json")
    document = json.loads((tmp_path / "plan.json").read_text())
    paths = [path for split in document["splits"] for path in split["paths"]]
    assert [(tuple(path["nodes"]), path["ratio"]) for path in paths] == all_paths(plan)
    assert len({(split["source"], split["target"]) for split in document["splits"]}) == 6 * 5
    assert document["summary"] == plan.summary()
    assert document["format_version"] == 1


def test_the_checker_confirms_the_summary_from_the_exports(plan, tmp_path):
    files = [tmp_path / name for name in ("topology.json", "demands.npy", "plan.npz")]
    files[0].write_text(json.dumps(topology_to_document(plan.topology)))
    np.save(files[1], plan.demands.matrix)
    write_plan(plan, files[2])
    report = check_plan(*files, "--shortest", 4)
    for key in ("mlu", "lower_bound", "unroutable_demand"):
        assert report[key] == pytest.approx(plan.summary()[key], rel=1e-5)


def test_a_plan_without_paths_is_exported(tmp_path):
    plan = geminet.solve(nx.empty_graph(2), np.ones((2, 2)))
    write_plan(plan, tmp_path / "plan.json")
    assert json.loads((tmp_path / "plan.json").read_text())["splits"] == []
    assert np.load(io.BytesIO(plan_to_npz(plan)))["path_offsets"].tolist() == [0]


def test_an_interrupted_write_leaves_the_old_file_alone(tmp_path):
    path = tmp_path / "plan.npz"
    path.write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt), replacing(path) as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert [entry.read_bytes() for entry in tmp_path.iterdir()] == [b"old"]


def test_a_write_keeps_links_and_permissions(tmp_path):
    path, link = tmp_path / "plan.npz", tmp_path / "latest.npz"
    path.touch(0o600)
    link.symlink_to(path)
    with replacing(link) as file:
        file.write(b"new")
    assert (path.read_bytes(), path.stat().st_mode & 0o777) == (b"new", 0o600)
