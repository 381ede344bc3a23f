"""A change of plan goes in steps if a mix of old and new could overload a link."""

from itertools import pairwise

import numpy as np
import pytest

import geminet
from geminet.daemon.interfaces import SwitchState
from geminet.planning.rounding import rounded
from geminet.planning.transition import transition_to
from geminet.switches.lab.network import running_lab
from geminet.switches.lab.packets import random_flows
from geminet.switches.tables.intent import intent_of, moves_to
from geminet.switches.tables.wiring import wiring_of
from harness.waiting import eventually
from tests.switches.plans import link, network, node, without
from tests.switches.rig import logged, require_open_vswitch
from tests.switches.simulator import Simulator

# a and b each reach z by x or by y, and only those last links are thin.
TOPOLOGY = network("ax9 ay9 bx9 by9 xz yz")


def crossing(*paths, topology=TOPOLOGY, rate=0.9):
    plan = geminet.solve(topology, {(path[0], "z"): rate for path in paths})
    ratios, numbers = plan.pair_ratios().copy(), topology.node_numbers
    for path in paths:
        rank = ["".join(one.nodes) for one in plan.splits(path[0], "z")].index(path)
        ratios[numbers["z"], numbers[path[0]]] = np.eye(4)[rank]
    return plan.with_ratios(ratios)


def pair_loads(simulator, plan):
    """Each pair's utilisation of each link, as the switches would give it."""
    names, bundles, loads = plan.topology.node_ids, plan.topology.bundles, []
    for source, target in np.argwhere(plan.demands.matrix):
        own = np.zeros(len(bundles))
        for path, share in simulator.split(names[source], names[target]).items():
            for hop in pairwise(map(names.index, path)):
                own[plan.topology.bundle_numbers[hop]] += share
        loads.append(own * plan.demands.matrix[source, target] / bundles.capacity)
    return np.array(loads)


def worst_mixes(old, new, headroom=0.05):
    """Go step by step. Returns the bound for one step, and the worst mix in each that is taken."""
    simulator, found = Simulator(old.topology).connect(), []
    simulator.install(old)
    bound, steps = transition_to(
        new, moves_to(new, wiring_of(new.topology), simulator.intent), headroom
    )
    for left in range(steps, 0, -1):
        before = pair_loads(simulator, new)
        held = [
            one.part_way(1 / left)
            for one in moves_to(new, wiring_of(new.topology), simulator.intent)
            if left > 1
        ]
        simulator.intent = intent_of(new, wiring_of(new.topology), simulator.intent, held_back=held)
        simulator.settle()
        found.append(np.maximum(before, pair_loads(simulator, new)).sum(axis=0).max())
    assert pair_loads(simulator, new).sum(axis=0).max() == pytest.approx(new.mlu, rel=0.01)
    return bound, found


def test_two_pairs_that_trade_places_go_in_the_fewest_steps_that_fit():
    bound, mixes = worst_mixes(crossing("axz", "byz"), crossing("ayz", "bxz"))
    assert bound == pytest.approx(1.8)
    assert len(mixes) == 9
    assert max(mixes) == pytest.approx(1, abs=1 / 128)


def test_a_change_that_cannot_overload_is_made_at_once():
    old, new = crossing("axz", "byz", rate=0.5), crossing("ayz", "bxz", rate=0.5)
    assert worst_mixes(old, new) == (pytest.approx(1), [pytest.approx(1)])


@pytest.mark.parametrize(
    "options", [{}, {"paths": "adaptive", "paths_per_pair": 2}, {"base": "igp"}]
)
@pytest.mark.parametrize("seed", range(2))
def test_the_bound_is_that_of_the_worst_mix_and_each_step_keeps_the_headroom(options, seed):
    topology, rng = network("ab ac ad be ce de bc ef fa df"), np.random.default_rng(seed)
    matrix = rng.exponential(size=(6, 6)) ** 2
    other = matrix * rng.lognormal(0, 0.7, (6, 6))
    old, new = (rounded(geminet.solve(topology, one, **options), 256) for one in (other, matrix))
    at_once, (mix,) = worst_mixes(old, new, headroom=100)
    assert mix <= at_once * 1.001 and ("base" in options or mix == pytest.approx(at_once, rel=1e-3))
    _, mixes = worst_mixes(old, new, headroom=0.02)
    assert max(mixes) <= 1.025 * max(old.mlu_under(new.demands), new.mlu)


def test_a_move_off_a_dead_path_is_never_held_back():
    old, new = crossing("axz", "byz"), crossing("ayz", "bxz", topology=without(TOPOLOGY, "ax"))
    previous = intent_of(old, wiring_of(TOPOLOGY))
    (move,) = moves_to(new, wiring_of(new.topology), previous)
    numbers = TOPOLOGY.node_numbers
    waiting = [divmod(pair, 5)[::-1] for pair in move.part_way(0.5).pair]
    assert (numbers["b"], numbers["z"]) in waiting
    assert (numbers["a"], numbers["z"]) not in waiting


def test_the_driver_waits_for_each_step_and_confirms_only_the_last(driver, caplog):
    require_open_vswitch()
    caplog.set_level("INFO", "geminet")

    def share_by_y(source):
        before, ends = lab.packets_carried(), (node(TOPOLOGY, source), node(TOPOLOGY, "z"))
        assert all(lab.send(random_flows(*ends, 200, np.random.default_rng(0))))
        return (lab.packets_carried() - before)[link(TOPOLOGY, "yz")] / 200

    with running_lab(TOPOLOGY) as lab:
        relay = driver.relay()
        lab.connect(driver.address, "axyz")
        lab.connect(relay.address, "b")
        driver.install(crossing("axz", "byz"))
        relay.stalled = True
        driver.set_plan(crossing("ayz", "bxz"))
        eventually(lambda: "8 more follow" in (driver.statuses()["a"].error or ""))
        assert 0 < eventually(lambda: share_by_y("a")) < 0.5
        assert (driver.statuses()["a"].revision, driver.installed) == (1, [1])
        relay.stalled = False
        driver.until_in_sync()
        assert (share_by_y("a"), share_by_y("b"), driver.installed) == (1, 0, [1, 2])

        driver.set_plan(crossing("axz", "byz"), install=False)  # The switches never get this one.
        driver.until("a", SwitchState.SHADOW)
        driver.install(crossing("ayz", "bxz"))
    assert logged(caplog).count("plan_in_steps") == 1
