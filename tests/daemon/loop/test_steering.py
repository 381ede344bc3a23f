"""ECMP as the base, and many paths for a pair, through the real daemon."""

from itertools import pairwise

import grpc
import networkx as nx
import numpy as np
import pytest

from geminet.daemon.inputs.snapshot import Inputs, Mode
from geminet.daemon.loop.planner import Planner
from geminet.daemon.settings import Settings
from geminet.formats.files import read_series, read_topology
from geminet.formats.topologies.graph import topology_from_graph
from geminet.network.changes import LinkChange, apply_link_changes
from geminet.network.demands import Demands
from geminet.planning.carry import moved_shares
from geminet.v1 import traffic_engineering_pb2 as pb
from geminet.v1.traffic_engineering_pb2_grpc import TrafficEngineeringServiceStub
from harness.daemon import complaint, running_daemon
from harness.examples import down, write
from tests.daemon.loop.test_paths import DEMANDS, load_ladder
from tests.planning.test_paths import candidates, network

IGP, WIDE = Settings(base="igp"), Settings(paths="adaptive", max_paths=16)


def following(settings, in_force, topology, matrix, mode=Mode.ACTIVE):
    inputs = Inputs(topology=topology, demands=Demands.from_matrix(topology, matrix), mode=mode)
    return Planner(settings).next_plan(inputs, in_force, in_force, lambda: False)


def test_a_pair_is_steered_while_it_needs_it_and_no_longer(tmp_path):
    flags = "--base", "igp", "--state-dir", tmp_path
    with running_daemon(*flags) as daemon:
        http, plan = daemon.http, load_ladder(daemon.http)
        assert (plan["mlu_ecmp"], plan["mlu"]) == pytest.approx((2, 0.5), rel=0.01)
        assert (plan["steered_pairs"], plan["changed_pairs"]) == (1, 1)
        page = http.get("/v1/plan/splits").json()
        (split,) = page["splits"]
        assert sum(path["ratio"] for path in split["paths"]) == pytest.approx(0.75, abs=0.01)
        assert page["unsteered_pairs"] == 12 * 11 - 1
        with grpc.insecure_channel(daemon.grpc, [("grpc.enable_http_proxy", 0)]) as channel:
            stub = TrafficEngineeringServiceStub(channel)
            assert stub.GetPlan(pb.GetPlanRequest()).plan.steered_pairs == 1
        assert "geminet_steered_pairs 1.0" in http.get("/metrics").text

        tried = http.post("/v1/what-if", json=down("w", "x")).json()
        assert (tried["plan"]["mlu"], tried["mlu_after_local_repair"]) == pytest.approx((2, 2))
        assert write(http, "PATCH", "links", down("s", "a"))["changed_pairs"] == 0
        moved = http.get("/v1/plans/compare", params={"before": plan["plan_number"]}).json()
        assert moved["moved_demand"] == pytest.approx(0.5, abs=0.02)  # the share on ECMP
        before = http.get("/v1/plan/splits").json()["splits"]
    with running_daemon(*flags) as daemon:
        assert daemon.http.get("/v1/plan/splits").json()["splits"] == before
        wider = {"links": [{"source": "e", "target": "t", "capacity": 1000}]}
        write(daemon.http, "PATCH", "links", wider)
        elsewhere = {"demands": [*DEMANDS["demands"], {"source": "a", "target": "e", "rate": 9}]}
        plan = write(daemon.http, "PUT", "demands", elsewhere)
        assert (plan["steered_pairs"], plan["mlu"]) == (0, pytest.approx(0.9))


def test_real_traffic_changes_few_policies(networks):
    topology, plans = (
        read_topology(networks / "geant" / "topology.json", node_order="listed"),
        [None],
    )
    for demands in read_series(networks / "geant" / "demands.hist", topology)[:60]:
        plans.append(following(IGP, plans[-1], topology, demands.matrix))
    assert max(plan.gap_any_routing for plan in plans[1:]) < 0.02
    assert np.mean([plan.changed_pairs for plan in plans[2:]]) < 2
    assert max(plan.steered_pairs for plan in plans[1:]) < 25


@pytest.mark.parametrize("settings", [IGP, WIDE], ids=["igp", "wide"])
def test_failures_and_operators_move_only_what_they_must(settings):
    graph, matrix = network(5)
    topology = topology_from_graph(graph)
    plan = following(settings, None, topology, matrix)
    assert following(settings, plan, topology, matrix).changed_pairs <= 1
    assert following(settings, plan, topology, matrix.T, Mode.FROZEN).changed_pairs == 0
    assert following(settings, plan, topology, matrix, Mode.SHORTEST).mlu > 1.2 * plan.mlu

    cut = next(paths[-1][:2] for paths in candidates(plan).values() if len(paths) > 1)
    failed = apply_link_changes(topology, [LinkChange(source=cut[0], target=cut[1], up=False)])
    stopgap = Planner(settings).rerouted(Inputs(topology=failed, demands=plan.demands), plan, plan)
    assert not stopgap.flow[~failed.bundles.live].any()
    number, moved = topology.node_numbers, moved_shares(plan, stopgap)
    for (source, target), paths in candidates(plan).items():
        crosses = any(set(hop) == set(cut) for path in paths for hop in pairwise(path))
        assert crosses or not moved[number[source], number[target]]
    assert moved.any()

    frozen = following(settings, stopgap, topology, matrix, Mode.FROZEN)
    assert frozen.changed_pairs == 0
    assert following(settings, frozen, topology, matrix).gap_any_routing < 0.02


def test_a_restart_under_other_settings_starts_from_the_plan_in_force():
    graph, matrix = network(2)
    topology, plan = topology_from_graph(graph), None
    for settings in Settings(), IGP, WIDE, Settings(paths="adaptive"), WIDE, IGP, Settings():
        if plan is not None:
            plan = following(settings, plan, topology, matrix, Mode.FROZEN)
        plan = following(settings, plan, topology, matrix)
        assert plan.gap < 0.02
        assert (plan.steered_pairs or 0) < 40


def test_the_steered_pairs_stay_within_their_limit():
    graph, _ = network(4)
    topology, rng, plan = topology_from_graph(graph), np.random.default_rng(0), None
    for _ in range(8):
        plan = following(
            Settings(base="igp", max_steered=3), plan, topology, rng.lognormal(0, 1, (12, 12))
        )
        assert plan.steered_pairs <= 3
        assert plan.mlu < plan.mlu_ecmp


def test_a_pair_has_no_more_paths_than_slots():
    topology, matrix = (
        topology_from_graph(nx.complete_graph(20), default_capacity=1),
        np.zeros((20, 20)),
    )
    matrix[0, 1] = 8
    plan = following(Settings(paths="adaptive", max_paths=256, slots=8), None, topology, matrix)
    assert [path.ratio for path in plan.splits(0, 1)] == [1 / 8] * 8
    assert plan.mlu == 1


def test_settings_that_do_not_go_together_are_named():
    assert "--robust: cannot be used with --base igp" in complaint("--base", "igp", "--robust")
