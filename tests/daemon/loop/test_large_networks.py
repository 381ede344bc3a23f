"""What the loop puts off on a large network, and that it all comes in the end."""

from dataclasses import replace

import numpy as np
import pytest

import geminet
from geminet.daemon.inputs.snapshot import Inputs
from geminet.daemon.loop.planner import Planner
from geminet.daemon.settings import Settings
from geminet.formats.plans import stored
from geminet.paths.shortest import shortest_paths
from geminet.planning.ecmp import Ecmp
from geminet.solver.pairwise import path_sums

PLANNER = Planner(Settings())


def never():
    return False


@pytest.fixture(scope="module")
def failure(networks):
    """The inputs of rf1239 with a link down, and the stopgap for them."""
    topology = geminet.read_topology(networks / "rf1239" / "topology.json", node_order="listed")
    demands = geminet.read_demands(next((networks / "rf1239").glob("demands.*")), topology)
    inputs = Inputs(topology=topology, demands=demands)
    plan = PLANNER.next_plan(inputs, None, None, never)
    busy = topology.members[list(topology.members)[np.argsort(plan.flow)[-5]]]
    failed = replace(inputs, topology=topology.with_links_down(busy))
    return failed, PLANNER.rerouted(failed, plan, plan)


def test_a_stopgap_that_was_stored_is_followed_by_the_shortest_paths(failure):
    failed, stopgap = failure
    paths = stored.paths_from_bytes(stored.paths_to_bytes(stopgap.paths))
    loaded = stored.plan_from_bytes(stored.plan_to_bytes(stopgap, 256), paths)
    assert loaded.is_stopgap
    plan, bundles = PLANNER.next_plan(failed, loaded, loaded, never), failed.topology.bundles
    hasty, found, wanted = (
        path_sums(one, bundles.metric, -1.0) for one in (paths, plan.paths, shortest_paths(bundles))
    )
    assert not np.allclose(hasty, wanted)
    np.testing.assert_allclose(found, wanted)
    assert not plan.is_stopgap


def test_ecmp_on_new_links_is_added_once_the_loop_is_idle(failure):
    failed, stopgap = failure
    plan = PLANNER.next_plan(failed, stopgap, stopgap, never)
    assert plan.summary()["mlu_ecmp"] is None
    PLANNER.while_idle(failed, plan, lambda: True)
    assert plan.summary()["mlu_ecmp"] == Ecmp(failed.topology.bundles).mlu(plan.demands.matrix)
