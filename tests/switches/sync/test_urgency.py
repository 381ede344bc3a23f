"""After a failure, what moves traffic is written first, and the largest traffic before that."""

import asyncio
from itertools import permutations

import numpy as np
import pytest

import geminet
from geminet.daemon.inputs.snapshot import Inputs
from geminet.daemon.loop.planner import Planner
from geminet.daemon.settings import Settings
from geminet.switches.sync import pacing
from geminet.switches.sync.pacing import HeadStart, Pace
from geminet.switches.tables.entries import SELECT_GROUP
from geminet.switches.tables.layout import Egress
from tests.switches.plans import LADDER, link, network, without
from tests.switches.simulator import Simulator, groups_used

TOPOLOGY = network(f"{LADDER} ef fg ga")
PAIRS = list(permutations(TOPOLOGY.node_ids, 2))


def plan_for(matrix):
    inputs = Inputs(topology=TOPOLOGY, demands=geminet.Demands.from_matrix(TOPOLOGY, matrix))
    return Planner(Settings()).next_plan(inputs, None, None, lambda: False)


def test_a_hurried_rollout_moves_the_traffic_and_leaves_the_rest_for_later():
    plan, simulator = plan_for(np.ones((7, 7))), Simulator(TOPOLOGY)
    simulator.connect().install(plan)
    failed = Inputs(topology=without(TOPOLOGY, "be"), demands=plan.demands)
    stopgap = Planner(Settings()).rerouted(failed, plan, plan)
    simulator.set_cable(link(TOPOLOGY, "be"), up=False)
    simulator.set_plan(stopgap, hurried=True)
    assert simulator.remade_pairs == stopgap.changed_pairs < len(PAIRS)
    simulator.settle()
    for pair in PAIRS:
        wanted = {"".join(one.nodes): one.ratio for one in stopgap.splits(*pair) if one.ratio}
        assert simulator.split(*pair) == pytest.approx(wanted)
    assert all(simulator.standing(name).forwarding for name in TOPOLOGY.node_ids)
    assert not simulator.complete()
    assert simulator.install(stopgap) > 0
    assert simulator.complete() == set(TOPOLOGY.node_ids)


@pytest.mark.parametrize("largest", ["fb", "bf"])
def test_the_largest_traffic_leaves_a_dead_path_first(largest):
    matrix = np.ones((7, 7))
    matrix[tuple(TOPOLOGY.node_numbers[name] for name in largest)] = 9
    simulator = Simulator(TOPOLOGY)
    simulator.connect().install(plan_for(matrix))
    assert any("be" in path or "eb" in path for path in simulator.split(*largest))
    simulator.set_cable(link(TOPOLOGY, "be"), up=False)
    simulator.step()
    assert next(iter(simulator.last_step.writes)) == simulator.dpids[largest[0]]
    assert len(simulator.writes) > 1
    changes = (one for stage in simulator.writes[largest[0]] for one in stage)
    first = next(one.key for one in changes if one.entry.type == SELECT_GROUP)
    flows = simulator.tables[largest[0]].flows.values()
    cookies = {flow.cookie for flow in flows if first in groups_used(flow)}
    assert cookies == {Egress(simulator.dpids[largest[1]], 4).cookie}


def test_a_head_start_that_runs_out_cannot_begin_again_at_once():
    async def run():
        head_start = HeadStart()
        head_start.begin(1)
        head_start.end()
        head_start.begin(1000)
        assert head_start.is_on
        head_start.ends_at = asyncio.get_running_loop().time()
        head_start.begin(1000)
        assert not head_start.is_on

    asyncio.run(run())


def test_confirmations_are_gathered_for_one_step_but_a_dead_port_gets_it_at_once(monkeypatch):
    monkeypatch.setattr(pacing, "_PAUSE_PER_STEP", 1e9)
    monkeypatch.setattr(pacing, "_LONGEST_PAUSE_SECONDS", 1e9)

    async def run():
        pace = Pace()
        await pace.next_step(due=0)
        await asyncio.sleep(0.001)  # the step
        waiting = asyncio.create_task(pace.next_step(due=None))
        pace.notice(pressing=False)
        assert not (await asyncio.wait([waiting], timeout=0.05))[0]
        pace.notice(pressing=True)
        await asyncio.wait_for(waiting, 60)

    asyncio.run(run())


def test_a_first_installation_writes_each_entry_once():
    simulator, written = Simulator(TOPOLOGY).connect(), 0
    simulator.repairs = False  # A port's group gets its bypass only once that is there.
    simulator.set_plan(plan_for(np.ones((7, 7))))
    simulator.step(hurried=True)
    while simulator.writes:
        simulator.apply_one(min(simulator.writes))
        simulator.step(hurried=True)
        written += 1
    assert simulator.complete() == set(TOPOLOGY.node_ids)
    assert written == sum(len(one.flows) + len(one.groups) for one in simulator.tables.values())
