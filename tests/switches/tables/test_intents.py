"""An intent remakes only what an event concerns, and is still what a fresh one would be."""

import asyncio
import threading
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest

import geminet
from geminet.daemon.settings import Settings
from geminet.planning.rounding import rounded
from geminet.switches.sync.pacing import HeadStart
from geminet.switches.sync.plan_queue import PlanQueue
from geminet.switches.tables import intent as intents
from tests.switches.plans import ChosenPlan, network, with_links, without
from tests.switches.simulator import counting_remade

NAMES = "abcdefghijklmnop"


def small_world(seed):
    graph = nx.connected_watts_strogatz_graph(len(NAMES), 4, 0.3, seed=seed)
    return [NAMES[a] + NAMES[b] for a, b in graph.edges]


def on_ecmp(topology):
    rates = {("a", "i"): 3, ("c", "k"): 2}
    return rounded(geminet.solve(topology, rates, base="igp"), 256)


def spelled(intent):
    both = intent.splits, intent.bypasses.hops
    return [
        np.array(one._replace(tunnel=intent.tunnels.cookie[one.tunnel])).tolist() for one in both
    ]


@pytest.mark.parametrize("plan_for", [ChosenPlan, on_ecmp])
@pytest.mark.parametrize("seed", range(3))
def test_an_intent_built_on_earlier_ones_is_the_same_as_a_fresh_one(plan_for, seed):
    """Otherwise a restarted daemon would rewrite backups."""
    rng, cables = np.random.default_rng(seed), small_world(seed)[seed * 2 :]
    whole = network(" ".join(cables + cables[:4]), ipv6=seed == 0)
    metrics = 1 + seed * rng.integers(3, size=(len(NAMES), len(NAMES)))

    def varied(link):
        metric = float(metrics[NAMES.index(link.source), NAMES.index(link.target)])
        return {"srlgs": ("duct",) * (link.source_port == 3 and seed == 1), "metric": metric}

    whole, down, intent = with_links(whole, varied), [], None
    for _ in range(24):
        if len(down) > rng.integers(5):
            down.pop(rng.integers(len(down)))
        else:
            down.append(whole.links[rng.integers(len(whole.links))])
        plan = plan_for(with_links(whole, lambda each: {"up": each not in down}))
        if intent and rng.random() < 0.5:
            intent, _ = counting_remade(plan, intent, hurried=True)
        if not intent or rng.random() < 0.8:
            intent, _ = counting_remade(plan, intent)
            assert spelled(intent) == spelled(counting_remade(plan, None)[0])


@pytest.mark.parametrize("plan_for", [ChosenPlan, on_ecmp])
def test_links_that_fail_and_return_in_any_order_leave_most_pairs_alone(plan_for):
    topology = network(" ".join(cables := small_world(0)))
    one, other = cables[0], cables[-1]
    intent, everything = counting_remade(plan_for(topology), None)
    remade = []
    for down in [one], [one, other], [other], []:
        intent, count = counting_remade(plan_for(without(topology, *down)), intent)
        remade.append(count)
    assert all(0 < count < everything / 2 for count in remade[:3]), remade
    assert remade[3] == 0


def test_a_failure_does_not_wait_for_the_backups_of_the_plan_before_it(monkeypatch):
    topology = network()
    longer = with_links(topology, lambda link: {"metric": 2.0})
    plans = [geminet.solve(one, np.ones((5, 5))) for one in (topology, longer)]
    failure = geminet.solve(without(longer, "be"), np.ones((5, 5)))
    choose_backups, has_failed = intents.choose_backups, threading.Event()

    async def run():
        made, changed = [], asyncio.Event()

        def on_change():
            made.append((queue.ready[0].revision, queue.ready[1].is_hurried))
            changed.set()

        def failing_meanwhile(*arguments, **options):
            if made[-1:] == [(1, True)] and not has_failed.is_set():
                has_failed.set()
                queue.put(failure, 2, install=True)
            return choose_backups(*arguments, **options)

        monkeypatch.setattr(intents, "choose_backups", failing_meanwhile)
        settings = replace(Settings(), update_headroom=1.0)
        queue = PlanQueue(settings, lambda wiring: True, on_change, HeadStart())
        running = asyncio.create_task(queue.run())
        async with asyncio.timeout(300):
            for revision, last in (0, (0, False)), (1, (2, False)):
                queue.put(plans[revision], revision, install=True)
                while last not in made:
                    await changed.wait()
                    changed.clear()
        running.cancel()
        return made

    assert asyncio.run(run()) == [(0, False), (1, True), (2, True), (2, False)]
