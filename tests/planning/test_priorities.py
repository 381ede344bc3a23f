"""Plans with classes, against lexicographic LPs, networkx and the outside judge."""

import json
from collections import Counter
from dataclasses import replace
from itertools import pairwise, permutations

import networkx as nx
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

import geminet
from benchmarks.classes import three_classes
from benchmarks.link_flow import LinkFlowLp
from geminet.analysis.bottlenecks import link_traffic
from geminet.analysis.comparison import compare
from geminet.analysis.failures import sweep_failures
from geminet.daemon.inputs.snapshot import Inputs, Mode
from geminet.daemon.loop.planner import Planner
from geminet.daemon.settings import Settings
from geminet.formats.plans import stored
from geminet.formats.topologies.node_link import topology_to_json
from geminet.learning.checkpoint import load_model
from geminet.network.classes import TrafficClass
from geminet.network.demands import Demands
from geminet.network.topology import Link, Node, Topology
from geminet.planning.carry import moved_shares
from geminet.planning.few_changes import check_still_valid, leaves_paths_of
from geminet.planning.hedging import hedge
from geminet.planning.protection.result import AfterFailure
from geminet.planning.rounding import rounded
from geminet.planning.throughput.maximise import for_throughput
from geminet.solver.solution import SolveOptions
from harness.check_plan import check_plan
from tests.planning.test_steering import loads_by_networkx

KINDS = {
    "shortest": {},
    "adaptive": {"paths": "adaptive"},
    "wide": {"paths": "adaptive", "max_paths": 32},
    "igp": {"base": "igp"},
}
EVERY_KIND = pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
NAMES = "voice", "video", "default"


def cabled(cables, sids=False):
    """From (one end, the other, capacity, metric)."""
    names = sorted({str(end) for cable in cables for end in cable[:2]})
    nodes = tuple(Node(name, sid=16_000 + at if sids else None) for at, name in enumerate(names))
    ways = ((*map(str, ends), *rest) for a, b, *rest in cables for ends in ((a, b), (b, a)))
    return Topology(nodes, tuple(Link(*way) for way in ways))


def mesh(seed, sids=False):
    """A ring of nine with chords, and three unlike matrices."""
    random, graph = np.random.default_rng(seed), nx.newman_watts_strogatz_graph(9, 2, 0.6, seed)
    cables = [
        (*ends, float(random.choice([4, 10])), int(random.integers(1, 9))) for ends in graph.edges
    ]
    matrix = random.exponential(size=(9, 9)) ** 2 * (1 - np.eye(9)) / 5
    return cabled(cables, sids), three_classes(matrix, "sites", seed)


def solved(topology, matrices, voice=None, **options):
    classes = [
        {"name": name, "demands": own} for name, own in zip(NAMES, matrices[:-1], strict=False)
    ]
    classes[0] |= voice or {}
    return geminet.solve(topology, matrices[-1], classes=classes, **options)


def loads(plan):
    """[classes, bundles], by walking each class's splits."""
    names, bundles, rows = plan.topology.node_ids, plan.topology.bundles, []
    ends = [(names[a], names[b]) for a, b in zip(bundles.source, bundles.target, strict=True)]
    for one, own in plan.by_class:
        if own.policy.is_igp:
            load = loads_by_networkx(own)
            rows.append([load[hop] for hop in ends])
            continue
        load = Counter()
        for (row, source), (column, target) in permutations(enumerate(names), 2):
            for path in plan.splits(source, target, traffic_class=one.name):
                for hop in pairwise(path.nodes):
                    load[hop] += path.ratio * own.demands.matrix[row, column]
        rows.append([load[hop] for hop in ends])
    return np.array(rows)


def assert_true_figures(plan):
    tiers = [plan.topology.bundles.mlu(flow) for flow in loads(plan).cumsum(axis=0)]
    assert [one.mlu for one in plan.classes or [plan]] == pytest.approx(tiers, rel=1e-5)
    assert plan.mlu == pytest.approx(tiers[-1], rel=1e-5)
    json.dumps(plan.summary(), allow_nan=False)


def least_mlu(plan, matrices, ceilings=()):
    """HiGHS's least MLU of all these classes, with the first tiers under their ceilings."""
    bundles, blocks = plan.topology.bundles, []
    for matrix in matrices:
        if plan.policy.is_adaptive:
            lp = LinkFlowLp(bundles, matrix)
            blocks.append((lp.loads, lp.matrix[len(bundles) :, :-1], lp.sent))
            continue
        routes = plan.routes(*(ends := plan.connected_pairs()))
        each = np.arange(len(routes.pair))
        used = matrix[ends][routes.pair].repeat(routes.hops) / bundles.capacity[routes.links]
        load = sparse.csr_array(
            (used, (routes.links, each.repeat(routes.hops))), (len(bundles), len(each))
        )
        blocks.append(
            (
                load,
                sparse.csr_array((np.ones(len(each)), (routes.pair, each))),
                np.ones(len(ends[0])),
            )
        )
    tiers = [*range(len(ceilings)), len(matrices) - 1]
    rows = [[one[0] * (at <= tier) for at, one in enumerate(blocks)] for tier in tiers]
    is_last = np.repeat(np.array(tiers) == tiers[-1], len(bundles))
    limits = sparse.hstack([sparse.block_array(rows), -1.0 * is_last[:, None]])
    kept = sparse.block_diag([one[1] for one in blocks])
    kept = sparse.hstack([kept, np.zeros((kept.shape[0], 1))])
    cost, most = (
        np.eye(1, kept.shape[1], kept.shape[1] - 1)[0],
        np.repeat([*ceilings, 0], len(bundles)),
    )
    result = linprog(cost, limits, most, kept, np.concatenate([one[2] for one in blocks]))
    assert result.success
    return result.fun


@EVERY_KIND
@pytest.mark.parametrize("seed", range(3))
def test_each_tier_is_near_the_lexicographic_optimum_and_its_bound_is_true(kind, seed):
    topology, matrices = mesh(seed)
    plan = solved(topology, matrices, **kind)
    assert_true_figures(plan)
    assert plan.classes[0].mlu <= 1.015 * least_mlu(plan, matrices[:1])
    for tier, one in enumerate(plan.classes):
        held = [above.mlu * (1 + 1e-6) for above in plan.classes[:tier]]
        assert one.mlu <= 1.045 * least_mlu(plan, matrices[: tier + 1], held)
        if (
            kind is not KINDS["adaptive"] and kind is not KINDS["wide"]
        ):  # Theirs are for their paths.
            assert one.lower_bound <= (1 + 1e-6) * least_mlu(plan, matrices[: tier + 1])


def detour():
    """Voice is bound by x-y whatever it does. Its short way from a to b is all that c has."""
    cables = [("a", "c", 100, 1), ("c", "b", 10, 1), ("a", "d", 10, 3), ("d", "b", 10, 3)]
    topology = cabled([*cables, ("x", "y", 10, 1), ("y", "a", 10, 1)])
    links = tuple(link for link in topology.links if (link.source, link.target) != ("c", "a"))
    topology = replace(topology, links=links)
    rates = [("x", "y", 5), ("a", "b", 4)], [("c", "b", 6)]
    return topology, [Demands.from_entries(topology, one, "demands").matrix for one in rates]


@EVERY_KIND
def test_the_top_class_leaves_its_shortest_path_to_make_room(kind):
    topology, matrices = detour()
    alone = geminet.solve(topology, matrices[0], **kind)
    assert topology.bundles.mlu(alone.flow + alone.flow_under(matrices[1])) > 0.9
    plan = solved(topology, matrices, **kind)
    assert [one.mlu for one in plan.classes] == pytest.approx([0.5, 0.6], rel=0.02)


@EVERY_KIND
def test_the_judge_finds_the_same_figures_in_the_export(kind, tmp_path):
    topology, matrices = mesh(7)
    plan = solved(topology, matrices, {"max_stretch": 1.3}, **kind)
    (tmp_path / "net.json").write_text(topology_to_json(topology))
    for name, matrix in zip(NAMES, matrices, strict=True):
        np.save(tmp_path / name, matrix)
    geminet.write_plan(plan, tmp_path / "plan.npz")
    flags = [f"--class={name}={tmp_path / name}.npy" for name in NAMES[:2]]
    files = (tmp_path / name for name in ("net.json", "default.npy", "plan.npz"))
    report = check_plan(*files, *flags, *["--igp"] * plan.policy.is_igp)
    mlus = [*report["class_mlu"].values(), report["mlu"]]
    assert mlus == pytest.approx([one.mlu for one in plan.classes], rel=1e-5)
    for key in "lower_bound", "lower_bound_any_routing":
        assert report[key] == pytest.approx(plan.summary()[key], rel=1e-6)

    geminet.write_plan(plan, tmp_path / "plan.json")
    document = json.loads((tmp_path / "plan.json").read_text())
    graph = nx.DiGraph([(one.source, one.target, {"m": one.metric}) for one in topology.links])
    assert document["class_names"] == list(NAMES)
    for split in document["splits"]:
        ends = split["source"], split["target"]
        used = {tuple(one["nodes"]): r for one in split["paths"] if (r := one["class_ratio"][0])}
        own = plan.splits(*ends, traffic_class="voice")
        assert used == {path.nodes: path.ratio for path in own if path.ratio}
        longest = 1.3 * nx.shortest_path_length(graph, *ends, "m")
        assert all(nx.path_weight(graph, list(path), "m") <= longest + 1e-9 for path in used)


@pytest.mark.parametrize("sids", [False, True])
@EVERY_KIND
def test_a_class_stays_off_the_links_that_it_avoids(kind, sids):
    topology, matrices = mesh(1, sids)
    free = solved(topology, matrices, **kind)
    busiest = free.for_class("voice").busiest_links(1)[0]
    hops = [(int(busiest.source), int(busiest.target)), (int(busiest.target), int(busiest.source))]
    avoid = {"avoid": [{"source": busiest.source, "target": busiest.target}]}
    exact = solved(topology, matrices, avoid, previous=free, **kind)
    for plan in exact, rounded(exact, 16):
        assert_true_figures(plan)
        on_avoided = loads(plan)[:, [topology.bundle_numbers[hop] for hop in hops]].sum(axis=1)
        assert on_avoided[0] < 1e-12
        assert plan.summary()["warnings"] == []
        assert on_avoided[1:].sum() > 0


@EVERY_KIND
def test_a_pair_with_no_other_way_is_reported(kind):
    topology, matrices = detour()
    plan = solved(topology, matrices, {"avoid": [{"source": "y", "target": "x"}]}, **kind)
    warning, follows_igp = plan.summary()["warnings"][0], plan.policy.is_igp
    assert "'voice'" in warning.replace('"', "'")
    assert "'x' to 'y'" in warning.replace('"', "'")
    assert warning.endswith("IGP over them" if follows_igp else "no path")
    assert plan.unroutable_demand == (0 if follows_igp else 5)
    assert_true_figures(plan)


@EVERY_KIND
@pytest.mark.parametrize("idle", [(0,), (1,), (2,), (0, 1, 2)])
def test_a_class_may_have_no_traffic(kind, idle):
    topology, matrices = mesh(2)
    matrices = [matrix * (at not in idle) for at, matrix in enumerate(matrices)]
    plan = solved(topology, matrices, **kind)
    assert_true_figures(rounded(plan, 16))
    assert plan.mlu <= 1.1 * plan.lower_bound


def test_limits_on_steering_are_for_all_classes_together():
    topology, matrices = mesh(3)
    assert solved(topology, matrices, base="igp").steered_pairs > 4
    assert rounded(solved(topology, matrices, base="igp", max_steered=4), 16).steered_pairs <= 4


def inputs_for(seed):
    topology, matrices = mesh(seed)
    own = (Demands.from_matrix(topology, matrix) for matrix in matrices)
    demands = Demands.from_classes(dict(zip(NAMES, own, strict=True)))
    voice = TrafficClass("voice", max_stretch=2.0, avoid=(("4", "5"),))
    return Inputs(topology=topology, demands=demands, classes=(voice, TrafficClass("video")))


def never():
    return False


@EVERY_KIND
def test_the_daemons_planner_follows_failures_modes_and_other_classes(kind):
    planner, inputs = Planner(Settings(**kind)), inputs_for(4)

    def after(plan, inputs):
        assert_true_figures(later := planner.next_plan(inputs, plan, plan, never))
        assert later.mlu_under(inputs.demands) == pytest.approx(later.mlu)
        assert (later.changed_pairs == 0) == (
            plan is not None and not moved_shares(plan, later).any()
        )
        return later

    first = after(None, inputs)
    assert_true_figures(first := planner.while_idle(inputs, first, never) or first)
    first = after(first, inputs)  # Listed paths that nothing needs are released.
    assert after(first, inputs).changed_pairs == 0

    busiest = first.for_class("voice").busiest_links(1)[0]
    cut = inputs.topology.members[int(busiest.source), int(busiest.target)]
    failed = replace(inputs, topology=inputs.topology.with_links_down(cut))
    stopgap = planner.rerouted(failed, first, first)
    assert_true_figures(stopgap)
    if not first.policy.is_igp:  # ECMP finds its own way round.
        assert leaves_paths_of(stopgap, first)
        with pytest.raises(geminet.InputError, match="down"):
            check_still_valid(first, failed.topology)
    after(after(stopgap, failed), inputs)

    doubled = inputs.demands.scaled(inputs.topology, 2, "scale")
    frozen = after(first, replace(inputs, demands=doubled, mode=Mode.FROZEN))
    assert (frozen.changed_pairs, frozen.mlu) == (0, pytest.approx(2 * first.mlu))
    after(first, replace(inputs, mode=Mode.SHORTEST))

    plan = first
    for classes in inputs.classes[::-1], inputs.classes[:1], (), inputs.classes:
        plan = after(plan, replace(inputs, classes=classes))
        assert [one.name for one, _ in plan.by_class] == [*(one.name for one in classes), "default"]
        assert sum(own.demands.matrix for _, own in plan.by_class) == pytest.approx(
            doubled.matrix / 2
        )


@EVERY_KIND
def test_a_stored_plan_keeps_its_classes(kind):
    inputs = inputs_for(5)
    plan = Planner(settings := Settings(**kind)).next_plan(inputs, None, None, never)
    paths = stored.paths_from_bytes(stored.paths_to_bytes(plan.paths))
    back = stored.plan_from_bytes(stored.plan_to_bytes(plan, settings.slots), paths)
    back = back.with_demands(inputs.demands)
    assert (back.policy, back.summary()) == (plan.policy, plan.summary())
    assert not moved_shares(plan, back).any()
    follows = (Planner(settings).next_plan(inputs, one, one, never) for one in (plan, back))
    assert not moved_shares(*follows).any()


def test_a_stored_plan_keeps_its_admission_and_its_worst_failure():
    topology, matrices = mesh(5)
    plan = solved(topology, [20 * one for one in matrices])
    plan = for_throughput(plan, SolveOptions(objective="throughput"), never)
    plan = replace(plan, after_failure=AfterFailure(2.5, "0 - 1"))
    back = stored.plan_from_bytes(stored.plan_to_bytes(plan, 256), plan.paths)
    assert 0 < plan.admission.share.mean() < 1
    assert back.after_failure == plan.after_failure
    for old, new in zip(
        *([one, *(c.plan for c in one.classes)] for one in (plan, back)), strict=True
    ):
        for name, value in vars(old.admission).items() if old.admission else ():
            assert np.array_equal(getattr(new.admission, name), value)


def test_analysis_counts_each_class_by_its_own_splits():
    topology, matrices = detour()
    plan = solved(topology, matrices)
    crossing = link_traffic(plan, "a", "d", 5)
    assert [(one.source, one.target) for one in crossing.pairs] == [("a", "b")]
    assert crossing.load == pytest.approx(4, rel=0.03)

    only_voice = solved(topology, [matrices[0], 0 * matrices[1]])
    moved = compare(only_voice, plan, 1).pairs[0]
    assert (moved.source, moved.target, moved.moved_share) == ("a", "b", pytest.approx(1, abs=0.05))
    assert max(moved.after, key=lambda path: path.ratio).nodes == ("a", "d", "b")

    outcomes = {
        one.name: one for one in sweep_failures(plan, ["link"], load_model(), SolveOptions())
    }
    assert outcomes["a - d"].mlu_after_local_repair == pytest.approx(1.0)
    assert outcomes["x - y"].cut_off_demand == 5


def test_what_cannot_be_done_with_classes_is_refused():
    plan = solved(*detour())
    with pytest.raises(geminet.InputError, match="only voice, default"):
        plan.splits("a", "b", traffic_class="video")
    with pytest.raises(geminet.InputError, match="cannot be used with classes"):
        hedge(plan, [plan.demands] * 3, 1.0)


def test_a_head_ends_policies_are_for_all_classes_together():
    topology, matrices = mesh(3, sids=True)
    own = (Demands.from_matrix(topology, matrix) for matrix in matrices)
    demands = Demands.from_classes(dict(zip(NAMES, own, strict=True)))
    classes = TrafficClass("voice", color=1), TrafficClass("video", color=2)
    inputs = Inputs(topology=topology, demands=demands, classes=classes)

    def most_held(limit):
        planner = Planner(Settings(base="igp", max_policies=limit))
        first = planner.next_plan(inputs, None, None, never)
        plans = first, planner.next_plan(inputs, first, first, never)
        sources = ([own.connected_pairs()[0] for _, own in plan.by_class] for plan in plans)
        return max(np.bincount(np.concatenate(each)).max() for each in sources)

    assert most_held(2) <= 2 < most_held(1000)
