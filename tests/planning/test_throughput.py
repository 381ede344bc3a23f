import json
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

from geminet.errors import InputError
from geminet.formats.files import read_demands, read_topology
from geminet.formats.plans.export import write_plan
from geminet.learning.checkpoint import load_model
from geminet.network.classes import TrafficClass
from geminet.network.demands import Demands
from geminet.planning.few_changes import rerouted
from geminet.planning.planner import make_plan
from geminet.planning.policy import PathPolicy
from geminet.planning.rounding import rounded
from geminet.planning.throughput.maximise import check_supported, for_throughput, readmitted
from geminet.planning.throughput.on_known_paths import admitted_in_turn
from geminet.solver.admitting.ascent import Budget
from geminet.solver.solution import SolveOptions, StopReason
from harness.check_plan import check_plan
from tests.support.topologies import topology_of

OPTIONS = SolveOptions(objective="throughput", device="cpu")
LISTED = PathPolicy(mode="adaptive", max_paths=8)
VOICE = PathPolicy(classes=(TrafficClass("voice"),))


def for_mlu(topology, demands, policy=None, **settings):
    return make_plan(topology, demands, load_model(), OPTIONS, policy or PathPolicy(), **settings)


def network(seed, size=14):
    graph, rng = (
        nx.connected_watts_strogatz_graph(size, 4, 0.3, seed=seed),
        np.random.default_rng(seed),
    )
    cables = [
        (*ends, 10 ** rng.uniform(9, 10.5), float(rng.integers(1, 5))) for ends in graph.edges
    ]
    return topology_of(size, [(*way, *rest) for a, b, *rest in cables for way in ((a, b), (b, a))])


def traffic(topology, mlu, seed=0):
    """A matrix whose best MLU on the shortest paths is about `mlu`."""
    matrix = np.random.default_rng(seed).lognormal(18, 1, (len(topology.nodes),) * 2)
    scale = mlu / for_mlu(topology, Demands.from_matrix(topology, matrix)).lower_bound
    return Demands.from_matrix(topology, matrix * scale)


def geant2012(networks):
    topology = read_topology(networks / "geant2012" / "topology.json", node_order="listed")
    return topology, read_demands(next((networks / "geant2012").glob("demands.*")), topology)


def spelled_out(plan):
    """Each pair's demand and share, and each path's pair, ratio and links."""
    sources, targets = plan.connected_pairs()
    routes, shape = plan.routes(sources, targets), len(plan.topology.bundles)
    entries = np.ones(len(routes.links)), routes.links, routes.link_offsets
    crossed = sparse.csr_array(entries, (len(routes.pair), shape))
    share = plan.admission.share[sources, targets] if plan.admission else None
    return plan.demands.matrix[sources, targets], share, routes.pair, routes.ratio, crossed


def admitted_flow(plan):
    demand, share, pair, ratio, crossed = spelled_out(plan)
    return crossed.T @ ((demand * share)[pair] * ratio)


def most_admitted(plan, room=None, floor=0.0, keeps_ratios=False):
    """By HiGHS, on the plan's paths."""
    demand, _, pair, ratio, crossed = spelled_out(plan)
    capacity = plan.topology.bundles.capacity
    room, unit = capacity if room is None else room.clip(min=0), capacity.max()
    sums = sparse.csr_array((np.ones(len(pair)), (pair, np.arange(len(pair)))))
    if keeps_ratios:
        crossed, sums = sums @ (crossed * ratio[:, None]), sparse.eye_array(len(demand))
    rows, limits = sparse.vstack([crossed.T, sums, -sums]), np.r_[room, demand, -floor * demand]
    return -linprog(-np.ones(rows.shape[1]), rows, limits / unit).fun * unit


def assert_true(plan):
    """Everything that a plan with an admission claims, worked out from its paths."""
    capacity, used = plan.topology.bundles.capacity, 0
    for _, own in plan.by_class:
        demand, share, pair, ratio, crossed = spelled_out(own)
        np.testing.assert_allclose(np.bincount(pair, ratio), 1, atol=1e-5)
        assert ((own.admission.share >= 0) & (own.admission.share <= 1)).all()
        assert own.admission.admitted == pytest.approx(demand @ share)
        cheapest = np.full(len(demand), np.inf)
        np.minimum.at(cheapest, pair, crossed @ own.admission.price)
        worth = own.admission.price @ np.maximum(capacity - used, 0)
        bound = worth + demand @ np.maximum(1 - cheapest, 0)
        assert own.admission.upper_bound == pytest.approx(bound, rel=1e-5)
        used = used + admitted_flow(own)
    assert (used <= capacity * (1 + 1e-6)).all()
    assert plan.admission.admitted <= plan.admission.upper_bound
    json.dumps(plan.summary(), allow_nan=False)


@pytest.fixture(scope="module")
def overloaded():
    return for_mlu(topology := network(1), traffic(topology, 4))


@pytest.mark.parametrize(("seed", "mlu"), [(0, 1.2), (1, 4), (2, 4), (3, 50)])
@pytest.mark.parametrize("gap", [0.01, 1e-4])
def test_the_optimum_lies_between_the_admitted_and_the_bound(seed, mlu, gap):
    plan = for_mlu(topology := network(seed), traffic(topology, mlu, seed))
    plan = for_throughput(plan, replace(OPTIONS, gap=gap))
    assert_true(plan)
    found, best = plan.admission, most_admitted(plan)
    assert found.admitted <= best * (1 + 1e-6)
    assert best * (1 - 1e-6) <= found.upper_bound <= (1 + gap + 1e-6) * found.admitted
    assert plan.solution.stop_reason is StopReason.GAP_REACHED


def test_links_beyond_those_of_a_full_step_find_their_prices_too(overloaded):
    budget = Budget(0.01, np.inf, lambda: False, most_dense=5)
    found = admitted_in_turn(overloaded, 0.0, budget, None, may_split=True)[0].admission
    assert np.count_nonzero(found.price) > 10
    assert found.upper_bound <= 1.0101 * found.admitted


@pytest.mark.parametrize("seed", range(85, 105))
def test_an_odd_network_gets_a_true_admission(seed):
    """With one-way, parallel and dead links, in several parts, and rates of all sizes."""
    rng, links = np.random.default_rng(seed), []
    size = int(rng.integers(2, 10))
    for _ in range(rng.integers(0, 3 * size)):
        (a, b), capacity = rng.integers(size, size=2), rng.choice([1e9, 1e10, 1e3, 1e9, 0.0])
        rest = capacity, rng.integers(1, 10) * 10.0 ** rng.integers(-3, 5), bool(rng.random() < 0.9)
        links += [(a, b, *rest), (b, a, *rest)][: rng.integers(1, 3)]
    topology = topology_of(size, links)
    matrix = 10 ** rng.uniform(2, 10, (size, size)) * (rng.random((size, size)) < 0.7)
    count, mode = int(rng.choice([1, 2, 4, 4, 6])), "adaptive" if seed % 2 else "shortest"
    policy = PathPolicy(paths_per_pair=count, mode=mode)
    plan = for_throughput(for_mlu(topology, Demands.from_matrix(topology, matrix), policy), OPTIONS)
    assert_true(plan)
    assert plan.admission.upper_bound <= 1.0101 * plan.admission.admitted
    assert_true(readmitted(rounded(plan, 8), plan, OPTIONS))


def test_a_plan_that_fits_is_left_as_it_is():
    before = for_mlu(topology := network(0), traffic(topology, 0.9))
    plan = for_throughput(before, replace(OPTIONS, min_share=1.0))
    np.testing.assert_array_equal(plan.pair_ratios(), before.pair_ratios())
    np.testing.assert_array_equal(plan.admission.share, 1 - np.eye(14))
    total = pytest.approx(plan.demands.matrix.sum())
    assert (plan.admission.admitted, plan.admission.upper_bound) == (total, total)
    assert not plan.summary()["warnings"]


@pytest.fixture(scope="module")
def line():
    """0 to 2 crosses both links, which the two short pairs could fill. 3 to 2 has its own."""
    topology = topology_of(4, [(0, 1, 10.0, 1.0), (1, 2, 10.0, 1.0), (3, 2, 10.0, 1.0)])
    matrix = np.zeros((4, 4))
    matrix[0, 1] = matrix[1, 2] = matrix[0, 2] = 20
    matrix[3, 2] = 5
    return for_mlu(topology, Demands.from_matrix(topology, matrix))


def test_a_starved_pair_is_named_and_a_free_one_refuses_nothing(line):
    plan = for_throughput(line, OPTIONS)
    summary = plan.summary()
    assert summary["admitted"] == pytest.approx(25, rel=0.01)
    assert plan.admission.share[3, 2] == 1
    assert summary["starved_pairs"] == 1
    starved = {"source": "0", "target": "2", "demand": 20, "admitted": pytest.approx(0, abs=0.2)}
    assert summary["starved"] == [starved]
    assert "--min-share" in summary["warnings"][0]


def test_a_share_that_cannot_be_given_says_what_can(line):
    plan = for_throughput(line, replace(OPTIONS, min_share=0.5))
    assert_true(plan)
    assert plan.admission.share[0, 2] == pytest.approx(0.25)
    assert plan.admission.share[3, 2] == 1
    (warning,) = plan.summary()["warnings"]
    assert "at least 0.25," in warning


@pytest.mark.parametrize("policy", [None, LISTED])
@pytest.mark.parametrize("floor", [0.05, 0.2])
def test_every_pair_gets_the_least_share_and_then_the_most_is_admitted(overloaded, floor, policy):
    options = replace(OPTIONS, min_share=floor)
    plan = for_throughput(for_mlu(overloaded.topology, overloaded.demands, policy), options)
    assert plan.admission.admitted >= 0.985 * most_admitted(plan, floor=floor)
    for each in plan, readmitted(rounded(plan, 64), plan, options):
        assert_true(each)
        assert spelled_out(each)[1].min() >= floor
        assert not each.summary()["warnings"]


@pytest.mark.parametrize("policy", [PathPolicy(mode="adaptive"), LISTED])
def test_adaptive_paths_come_close_to_the_best_of_any_routing(networks, policy):
    topology, first = geant2012(networks)
    demands = Demands.from_matrix(topology, 6 * first.matrix)
    plan = for_throughput(before := for_mlu(topology, demands, policy), OPTIONS)
    assert_true(plan)
    bundles, nodes = topology.bundles, len(topology.nodes)
    # Each target's flow on each link; what leaves a node beyond what enters it is admitted.
    leaving = np.eye(nodes)[:, bundles.source] - np.eye(nodes)[:, bundles.target]
    sent = sparse.block_diag([leaving * (np.arange(nodes) != t)[:, None] for t in range(nodes)])
    rows = sparse.vstack([sparse.hstack([sparse.eye_array(len(bundles))] * nodes), sent, -sent])
    limits = np.r_[bundles.capacity, demands.matrix.T.ravel(), np.zeros(nodes**2)]
    best = -linprog(-np.ones(nodes**2) @ sent, rows, limits / limits.max()).fun * limits.max()
    assert plan.admission.admitted >= 0.98 * best > most_admitted(before)
    assert np.bincount(spelled_out(plan)[2]).max() <= policy.most_paths


def test_new_paths_keep_to_the_limit_on_stretch(overloaded):
    policy = PathPolicy(mode="adaptive", max_stretch=1.5)
    plan = for_throughput(for_mlu(overloaded.topology, overloaded.demands, policy), OPTIONS)
    _, _, pair, _, crossed = spelled_out(plan)
    length = crossed @ plan.topology.bundles.metric
    assert (length <= 1.5 * length[np.searchsorted(pair, pair)] + 1e-9).all()


def in_classes(voice_mlu, policy=VOICE):
    topology = network(2)
    classes = {"voice": traffic(topology, voice_mlu, 5), "default": traffic(topology, 3)}
    return for_mlu(topology, Demands.from_classes(classes), policy)


@pytest.mark.parametrize("voice_mlu", [0.5, 2])
def test_the_higher_class_is_admitted_as_if_alone_and_the_lower_gets_the_rest(voice_mlu):
    plan = for_throughput(in_classes(voice_mlu), OPTIONS)
    assert_true(plan)
    (_, voice), (_, default) = plan.by_class
    assert voice.admission.admitted >= 0.997 * most_admitted(voice)
    assert voice_mlu > 1 or spelled_out(voice)[1].min() == 1
    room = plan.topology.bundles.capacity - admitted_flow(voice)
    assert default.admission.admitted >= 0.99 * most_admitted(default, room)
    total = voice.admission.admitted + default.admission.admitted
    assert plan.admission.admitted == pytest.approx(total)
    assert plan.admission.share is default.admission.share

    in_slots = readmitted(rounded(plan, 64), plan, OPTIONS)
    assert_true(in_slots)
    assert in_slots.admission.admitted >= 0.97 * total


def test_the_least_share_is_kept_for_a_lower_class():
    plan = for_throughput(in_classes(2), replace(OPTIONS, min_share=0.1))
    assert_true(plan)
    assert min(spelled_out(own)[1].min() for _, own in plan.by_class) >= 0.1


def test_a_class_is_admitted_only_on_the_links_that_it_may_use():
    link = network(2).links[0]
    voice = TrafficClass("voice", avoid=((link.source, link.target),))
    plan = for_throughput(in_classes(2, PathPolicy(mode="adaptive", classes=(voice,))), OPTIONS)
    assert_true(plan)
    avoided = plan.topology.bundle_numbers[int(link.source), int(link.target)]
    assert admitted_flow(plan.classes[0].plan)[avoided] == 0


@pytest.mark.parametrize("policy", [None, LISTED])
def test_rounded_ratios_are_kept_and_lose_little(overloaded, policy):
    exact = for_throughput(for_mlu(overloaded.topology, overloaded.demands, policy), OPTIONS)
    plan = readmitted(in_slots := rounded(exact, 16), exact, OPTIONS)
    assert_true(plan)
    np.testing.assert_array_equal(spelled_out(plan)[3], spelled_out(in_slots)[3])
    assert plan.admission.admitted >= 0.985 * most_admitted(plan, keeps_ratios=True)


def test_shares_stay_as_they_are_while_nothing_changes(overloaded):
    exact = for_throughput(overloaded, replace(OPTIONS, gap=0.002))
    first = readmitted(rounded(exact, 256), exact, OPTIONS)
    assert first.admission.admitted >= 0.99 * first.admission.upper_bound
    again = readmitted(first, first, OPTIONS)
    np.testing.assert_allclose(again.admission.share, first.admission.share, atol=1e-3)


def test_a_stopgap_fits_the_links_that_are_left(overloaded):
    before = rounded(exact := for_throughput(overloaded, OPTIONS), 64)
    busiest = int(np.argmax([link.capacity for link in before.topology.links]))
    topology = before.topology.with_links_down([busiest, busiest + 1])
    hasty = for_mlu(topology, before.demands, previous=before, in_haste=True)
    plan = readmitted(rerouted(hasty, before, 64), exact, OPTIONS)
    assert_true(plan)
    assert plan.admission.admitted >= 0.98 * most_admitted(plan, keeps_ratios=True)


def test_an_interrupted_solve_says_so_and_still_fits(overloaded):
    late = for_throughput(overloaded, replace(OPTIONS, time_limit_seconds=0))
    cancelled = for_throughput(overloaded, OPTIONS, lambda: True)
    exact = for_throughput(overloaded, replace(OPTIONS, gap=0))
    reasons = StopReason.TIME_LIMIT, StopReason.CANCELLED, StopReason.STALLED
    for plan, reason in zip((late, cancelled, exact), reasons, strict=True):
        assert_true(plan)
        assert plan.solution.stop_reason is reason


def test_ecmp_is_refused():
    check_supported(PathPolicy(base="igp"), SolveOptions())
    with pytest.raises(InputError, match="--base igp"):
        check_supported(PathPolicy(base="igp"), OPTIONS)


@pytest.mark.parametrize("policy", [PathPolicy(mode="adaptive"), LISTED, VOICE])
def test_the_outside_judge_agrees(networks, tmp_path, policy):
    folder, flags = networks / "geant2012", []
    topology, first = geant2012(networks)
    demands = Demands.from_matrix(topology, 4 * first.matrix)
    np.save(tmp_path / "default.npy", demands.matrix)
    if policy is VOICE:
        voice = Demands.from_matrix(topology, 0.3 * first.matrix)
        np.save(tmp_path / "voice.npy", voice.matrix)
        demands = Demands.from_classes({"voice": voice, "default": demands})
        flags = ["--class", f"voice={tmp_path / 'voice.npy'}"]
    plan = for_throughput(for_mlu(topology, demands, policy), OPTIONS)
    write_plan(plan, out := tmp_path / "plan.npz")
    report = check_plan(folder / "topology.json", tmp_path / "default.npy", out, *flags)
    assert report["mlu_admitted"] <= 1 + 1e-6
    assert report["admitted"] == pytest.approx(plan.by_class[-1][1].admission.admitted)
    assert report["upper_bound"] == pytest.approx(plan.admission.upper_bound)
    assert report["mlu"] == pytest.approx(plan.mlu)
    assert report["lower_bound"] >= plan.lower_bound * (1 - 1e-6)
    assert flags or report["admitted"] >= 0.99 * report["upper_bound"]
