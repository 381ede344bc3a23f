"""What the plan store writes, keeps in memory and reads back, in a real etcd."""

import asyncio
import gc
import weakref
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest

import geminet
from geminet.daemon.loop.plan_store import PlanStore, StoredPlan
from geminet.planning.rounding import plainly_rounded
from geminet.storage.election import Election
from geminet.storage.etcd_records import EtcdRecordStore
from harness.etcd import running_etcd

SLOTS = 16


@pytest.fixture
def etcd(tmp_path):
    with running_etcd(tmp_path) as running:
        yield running


def ring_plan():
    plan = geminet.solve(nx.cycle_graph(5), 1e8 * (1 - np.eye(5)), default_capacity="1Gbps")
    return plainly_rounded(plan, SLOTS)


def member(etcd):
    election = Election(etcd.client(), "/test", lease_seconds=600)
    return election, PlanStore(EtcdRecordStore(etcd.client(), "/test/plan", election), SLOTS)


async def lead(election, store):
    assert election.campaign("http://leader", None)
    await store.load()


async def keep(store, plan, revision):
    store.keep_plan(StoredPlan(plan, revision, "inputs"))
    assert await store.flush()


def test_a_stored_plan_is_freed_once_it_is_out_of_force(etcd):
    async def run():
        election, store = member(etcd)
        await lead(election, store)
        await keep(store, ring_plan(), 1)
        paths = weakref.ref(store.newest.plan.plan.paths)
        store.keep_plan(StoredPlan(ring_plan(), 2, "inputs"))
        gc.collect()
        assert paths() is None

    asyncio.run(run())


def test_a_leader_that_steps_down_follows_a_plan_on_the_paths_that_it_wrote(etcd):
    async def run():
        (first, old), (second, new) = member(etcd), member(etcd)
        await lead(first, old)
        old.keep_records("switches", {"labels": [16]})
        await keep(old, plan := ring_plan(), 1)
        old.keep_plan(StoredPlan(ring_plan(), 2, "never stored"))
        etcd.client().call("lease/revoke", {"ID": first.term.lease})
        await old.load()
        assert old.newest.plan.revision == 1

        follower = EtcdRecordStore(etcd.client(), "/test/plan", second)
        follower.read()
        await lead(second, new)
        await keep(new, replace(new.newest.plan.plan), 3)
        assert set(follower.read()) == {"plan"}
        await old.load()
        assert (old.newest.plan.revision, old.records_of("switches")) == (3, {"labels": [16]})
        assert np.array_equal(old.newest.plan.plan.pair_ratios(), plan.pair_ratios())

    asyncio.run(run())
