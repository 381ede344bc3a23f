"""SR policies, judged by a model of how routers forward them."""

import json
from dataclasses import asdict, replace
from itertools import combinations, pairwise

import networkx as nx
import numpy as np
import pytest

import geminet
from geminet.cli.main import main
from geminet.daemon.inputs.snapshot import Inputs, Mode
from geminet.daemon.loop.planner import Planner
from geminet.daemon.settings import Settings
from geminet.formats.plans import stored
from geminet.formats.topologies.node_link import topology_from_document, topology_to_document
from geminet.network.demands import Demands
from geminet.planning.policy import PairRule
from geminet.planning.sr_policies import sr_policies
from geminet.routers.lab.routers import with_lab_segments
from harness.check_plan import check_plan
from harness.examples import SQUARE_DEMANDS, square
from harness.label_forwarding import Network


def random_inputs(seed, depth=4):
    """A mesh with many ties. Some links have adjacency labels, and some routers' blocks differ."""
    rng = np.random.default_rng(seed)
    graph = nx.connected_watts_strogatz_graph(14, 4, 0.4, seed=seed)
    blocks = rng.choice([16_000, 800_000], 14).tolist() if seed % 2 else [None] * 14
    nodes = [
        {"id": one, "sid": (block or 16_000) + one, "srgb": block, "max_segments": depth}
        for one, block in zip(range(14), blocks, strict=True)
    ]
    edges = [
        {
            "source": a,
            "target": b,
            "capacity": rng.choice([1.0, 4.0]),
            "metric": rng.choice([1, 1, 3]),
        }
        | ({"source_sid": 24_000 + b, "target_sid": 24_000 + a} if rng.random() < 0.5 else {})
        for a, b in graph.edges
    ]
    topology = topology_from_document({"nodes": nodes, "edges": edges})
    return Inputs(
        topology=topology, demands=Demands.from_matrix(topology, rng.random((14, 14)) ** 4)
    )


def planned(inputs, in_force=None, **settings):
    planner = Planner(Settings(base="igp", device="cpu", **settings))
    return planner.next_plan(inputs, in_force, in_force, lambda: False)


def forwarded(plan):
    """The policies, once it is checked that routers would load every link as the plan says."""
    policies, names = list(map(asdict, sr_policies(plan, 100))), plan.topology.node_ids
    loads = Network(topology_to_document(plan.topology)).loads(policies, plan.demands.matrix)
    ends = ((names[source], names[target]) for source, target in plan.topology.members)
    np.testing.assert_allclose([loads[one] for one in ends], plan.flow, atol=1e-9 * plan.flow.max())
    assert len(policies) == plan.steered_pairs
    return policies


def changed(inputs, places, **values):
    ends = {
        frozenset((one.source, one.target))
        for one in map(inputs.topology.links.__getitem__, places)
    }
    links = (
        replace(one, **values) if {one.source, one.target} in ends else one
        for one in inputs.topology.links
    )
    return replace(inputs, topology=inputs.topology.with_links(links))


@pytest.mark.parametrize("seed", range(8))
def test_routers_forward_what_is_planned_through_failures_new_metrics_and_drains(seed):
    inputs, rng = random_inputs(seed, depth=2 + seed % 3), np.random.default_rng(seed)
    slots, planner = (256, 12)[seed // 4], Planner(Settings(base="igp", device="cpu"))
    plan = planned(inputs, slots=slots)
    assert forwarded(plan)
    assert plan.mlu < plan.mlu_ecmp
    for values in {"up": False}, {"metric": 2.0}, {"drained": True}, {"up": False}:
        inputs = changed(inputs, rng.choice(len(inputs.topology.links), 1), **values)
        forwarded(planner.rerouted(inputs, plan, plan))
        forwarded(planned(replace(inputs, mode=Mode.FROZEN), plan, slots=slots))
        plan = planned(inputs, plan, slots=slots)
        policies = forwarded(plan)
    paths = stored.paths_from_bytes(stored.paths_to_bytes(plan.paths))
    restored = stored.plan_from_bytes(stored.plan_to_bytes(plan, slots), paths)
    assert forwarded(replace(restored, demands=plan.demands)) == policies


@pytest.mark.parametrize("seed", range(4))
def test_no_shorter_stack_names_the_same_path(seed):
    plan = planned(random_inputs(seed, depth=6))
    network = Network(topology_to_document(plan.topology))
    labelled = {(node, ahead) for (node, label), ahead in network.adjacencies.items() if label}

    def is_segment(nodes):
        ways = nx.all_shortest_paths(network.graph, nodes[0], nodes[-1], "metric")
        return nodes in labelled or list(ways) == [list(nodes)]

    def fewest_labels(nodes):
        return 1 + min(
            count
            for count in range(len(nodes) - 1)
            for cuts in combinations(range(1, len(nodes) - 1), count)
            if all(is_segment(nodes[a : b + 1]) for a, b in pairwise([0, *cuts, len(nodes) - 1]))
        )

    for policy in sr_policies(plan, 100):
        paths = plan.splits(policy.source, policy.target)
        on_ecmp = [1] * (sum(path.ratio for path in paths) < 1)
        expected = [fewest_labels(path.nodes) for path in paths] + on_ecmp
        assert sorted(len(one.labels) for one in policy.segment_lists) == sorted(expected)


@pytest.mark.parametrize("seed", range(3))
def test_head_ends_get_no_more_lists_and_policies_than_allowed(seed):
    inputs = random_inputs(seed)
    free = planned(inputs)
    assert free.steering.most_per_source > 1
    limits = {"max_lists": 2, "max_policies": 1}
    later = replace(inputs, demands=random_inputs(seed + 2).demands)
    plan = planned(inputs, **limits)
    assert free.mlu <= 1.01 * plan.mlu < plan.mlu_ecmp
    frozen, drained = replace(inputs, mode=Mode.FROZEN), changed(inputs, [0], drained=True)
    others = (later, plan), (frozen, free), (drained, plan)
    for one in plan, *(planned(*each, **limits) for each in others):
        policies = forwarded(one)
        assert len({policy["source"] for policy in policies}) == len(policies)
        assert max(len(policy["segment_lists"]) for policy in policies) <= 2


def test_a_drain_is_steered_round_since_the_igp_knows_nothing_of_it():
    def left_on_link(depth):
        plan = planned(changed(random_inputs(0, depth), [0], drained=True))
        forwarded(plan)
        return plan.flow[plan.topology.bundles.drained].sum(), plan.summary()["warnings"]

    assert left_on_link(8) == (0, [])
    load, (warning,) = left_on_link(1)
    assert load > 0
    assert "labels" in warning


def labelled_square(**values):
    document = square()
    for number, node in enumerate(document["nodes"], 1):
        node |= {"sid": 16_000 + number, **values}
    document["edges"][3]["metric"] = 2
    return document


def test_a_rule_that_no_stack_fits_is_reported():
    topology = topology_from_document(labelled_square(max_segments=1))
    rules = (PairRule("a", "d", tunnels=(("a", "c", "d"),)),)
    plan = planned(Inputs(topology=topology, rules=rules))
    assert (plan.steered_pairs, "too few labels" in plan.unmet_limits[0].reason) == (0, True)


@pytest.mark.parametrize("cause", ["metric", "members", "label", "router_id"])
def test_nothing_is_steered_that_routers_could_not_or_should_not_take(cause):
    document = labelled_square()
    edge = document["edges"][3] | {"source_port": None, "target_port": None, "source_sid": 24_001}
    if cause == "metric":
        document["edges"][3] = edge | {"metric": 65_535}
    elif cause == "members":  # Each label would put it all on one member.
        document["edges"][3:] = [edge | {"metric": 9}, edge | {"metric": 9, "source_sid": 24_002}]
    elif cause == "label":
        document["edges"][3] = edge | {"metric": 9, "source_sid": 16_002}
    else:
        document["nodes"][3]["router_id"] = "10.0.0.4"
    plan = geminet.solve(topology_from_document(document), {("a", "d"): 8e9}, base="igp")
    assert (plan.steered_pairs, plan.mlu) == (0, pytest.approx(0.8))
    assert ("also name a node" in str(plan.summary()["warnings"])) == (cause == "label")


def test_solve_writes_policies_and_refuses_where_there_could_be_none(tmp_path, capsys):
    def solve(document, *flags):
        for name, content in ("net.json", document), ("demands.json", SQUARE_DEMANDS):
            (tmp_path / name).write_text(json.dumps(content))
        inputs = (str(tmp_path / name) for name in ("net.json", "demands.json"))
        return main(["solve", *inputs, "--policies", str(tmp_path / "policies.json"), *flags])

    assert solve(labelled_square(), "--base", "igp", "--color", "7", "--slots", "4") == 0
    lists = [{"weight": 1, "labels": [16_003, 16_004]}, {"weight": 1, "labels": [16_004]}]
    assert json.loads((tmp_path / "policies.json").read_text())["policies"] == [
        {"source": "a", "target": "d", "color": 7, "segment_lists": lists}
    ]
    for document, flags, complaint in [
        (labelled_square(), [], "--base igp"),
        (square(), ["--base", "igp"], "have a sid"),
        (labelled_square(sid=16_001), [], "already the sid of nodes[0]"),
        (labelled_square(sid=3), [], "nodes[0].sid: must be an absolute label"),
        (labelled_square(router_id="::1"), [], "nodes[0].router_id: must be an IPv4"),
        (labelled_square(), ["--max-lists", "1"], "--max-lists: must be from 2"),
    ]:
        assert solve(document, *flags) == 2
        assert complaint in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "most_policies"), [("geant", 7), ("interoute", 1453), ("orange13", 609)]
)
def test_real_networks_come_near_the_best_routing_with_five_labels(
    networks, tmp_path, name, most_policies
):
    files = networks / name / "topology.json", next((networks / name).glob("demands.*"))
    topology = geminet.read_topology(files[0], node_order="listed")
    topology = with_lab_segments(topology, 5, adjacencies=False)
    plan = planned(Inputs(topology=topology, demands=geminet.read_demands(files[1], topology)))
    geminet.write_plan(plan, tmp_path / "plan.npz")
    report = check_plan(*files, tmp_path / "plan.npz", "--igp")
    assert len(forwarded(plan)) <= most_policies
    assert plan.mlu <= 1.03 * report["lower_bound_any_routing"]
