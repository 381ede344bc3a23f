"""The service layer in one process, with a solver that runs only when the test lets it."""

import asyncio
import json
import queue
import threading
from contextlib import asynccontextmanager, closing
from dataclasses import replace
from types import SimpleNamespace

import pytest

from geminet.daemon.inputs.draining import Draining
from geminet.daemon.inputs.journal import Journal, Note
from geminet.daemon.inputs.observations import Observations
from geminet.daemon.inputs.snapshot import Mode
from geminet.daemon.inputs.state import State
from geminet.daemon.inputs.store import Store
from geminet.daemon.inputs.writes import Writes
from geminet.daemon.loop import control_loop
from geminet.daemon.loop.control_loop import ControlLoop
from geminet.daemon.loop.plan_store import PlanStore
from geminet.daemon.loop.planner import Planner
from geminet.daemon.loop.published import Plans
from geminet.daemon.metrics import Metrics
from geminet.daemon.operations.models import Models
from geminet.daemon.refusals import Reason, Refusal
from geminet.daemon.settings import Settings
from geminet.formats.topologies.reading import TopologyUpload
from geminet.formats.traffic.documents import demands_from_document
from geminet.network.changes import LinkChange
from geminet.network.faults import Fault
from geminet.storage.folder import FileRecordStore
from geminet.storage.record_store import StorageError
from harness.daemon import PATIENCE_SECONDS
from harness.examples import SQUARE_DEMANDS, square
from tests.daemon.checkpoints import twin
from tests.daemon.fake_driver import FakeDriver

SQUARE_FILE = TopologyUpload(json.dumps(square()).encode())


class HeldPlanner:
    def __init__(self):
        self.started, self.finished = asyncio.Queue(), asyncio.Queue()
        self._loop = asyncio.get_running_loop()
        self._planner = Planner(Settings())
        self.fingerprint = self._planner.fingerprint
        self.rerouted, self.rolled_back = self._planner.rerouted, self._planner.rolled_back
        self.while_idle = self._planner.while_idle

    def warm_up(self):
        """Not held: only solves are."""

    def next_plan(self, inputs, previous, held, cancelled):
        solve = SimpleNamespace(
            revision=inputs.revision, cancelled=cancelled, go=threading.Event(), error=None
        )
        self._loop.call_soon_threadsafe(self.started.put_nowait, solve)
        solve.go.wait(PATIENCE_SECONDS)
        if solve.error:
            raise solve.error
        plan = self._planner.next_plan(inputs, previous, held, cancelled)
        self._loop.call_soon_threadsafe(self.finished.put_nowait, inputs.revision)
        return plan


class Rig:
    def __init__(self, record_store):
        self.metrics, self.plans, self.planner = Metrics(), Plans(), HeldPlanner()
        self.state = State(Store(record_store), Journal(None), self.metrics, Settings())
        draining = Draining(self.state, self.plans, Planner(Settings()))
        self.writes = Writes(self.state, draining, self.metrics, Settings())
        self.control = ControlLoop(
            self.state,
            self.planner,
            self.plans,
            PlanStore(None, 256),
            [driver := FakeDriver()],
            self.metrics,
        )
        self.driver, self.published = driver, driver.revisions

    async def put_demands(self):
        return await self.writes.put_demands(lambda on: demands_from_document(on, SQUARE_DEMANDS))

    async def change(self, ends, **values):
        change = LinkChange(source=ends[0], target=ends[1], **values)
        return (await self.writes.change_links(lambda: ([change], False)))[0]

    async def next_solve(self):
        return await self.planner.started.get()

    async def finish_next_solve(self):
        solve = await self.next_solve()
        solve.go.set()
        return await self.plans.answering(solve.revision)

    async def dead_links(self):
        await self.state.write(lambda inputs: inputs, Note("", ""))
        return {
            link.source + link.target for link in self.state.inputs.topology.links if not link.up
        }


@asynccontextmanager
async def solved_square(record_store=None):
    rig = Rig(record_store)
    tasks = [asyncio.create_task(part.run()) for part in (rig.state, rig.control)]
    async with asyncio.timeout(PATIENCE_SECONDS):
        await rig.control.ready.wait()
        await rig.writes.put_topology(SQUARE_FILE.read)
        await rig.finish_next_solve()
        yield rig
    for task in tasks:
        assert task.cancel()


pytestmark = pytest.mark.anyio


@pytest.fixture
def anyio_backend():
    return "asyncio"


async def test_a_burst_shares_one_solve_and_cancels_none():
    async with solved_square() as rig:
        first = await rig.put_demands()
        solve = await rig.next_solve()
        burst = [await rig.put_demands(), await rig.change("ab", capacity=1e9)]
        waiters = [asyncio.create_task(rig.plans.answering(each)) for each in (first, *burst)]
        assert not solve.cancelled()
        solve.go.set()
        await rig.finish_next_solve()
        assert [(await waiter).revision for waiter in waiters] == [2, 4, 4]
        assert rig.published == [1, 2, 4]


async def test_a_failure_cancels_the_solve_and_its_plan_answers_nobody():
    async with solved_square() as rig:
        waiter = asyncio.create_task(rig.plans.answering(await rig.put_demands()))
        solve = await rig.next_solve()
        failure = await rig.change("ab", up=False)
        assert solve.cancelled()
        solve.go.set()
        await rig.finish_next_solve()
        assert (await waiter).revision == failure
        assert (await waiter).plan.mlu == pytest.approx(0.8)
        assert rig.published == [1, failure]


async def test_a_run_of_failures_does_not_hold_back_every_plan():
    async with solved_square() as rig:
        first = await rig.change("ab", up=False)
        waiter = asyncio.create_task(rig.plans.answering(first))
        solve = await rig.next_solve()
        second = await rig.change("bd", up=False)
        solve.go.set()
        await rig.finish_next_solve()
        assert rig.published == [1, first, second]
        assert (await waiter).revision == second


async def test_no_stopgap_answers_for_a_rollback_that_meets_a_failure(monkeypatch):
    monkeypatch.setattr("geminet.daemon.loop.planner.MOST_NODES_SOLVED_AT_ONCE", 0)
    async with solved_square() as rig:
        await rig.put_demands()
        earlier = (await rig.finish_next_solve()).plan
        await rig.change("ab", capacity=1e9)
        before = (await rig.finish_next_solve()).revision
        await rig.put_demands()
        solve = await rig.next_solve()
        await rig.change("cd", up=False)
        order = lambda now: replace(now, mode=Mode.FROZEN, rolled_back_to=earlier)  # noqa: E731
        revision = (await rig.state.write(order, Note("", ""))).revision
        waiter = asyncio.create_task(rig.plans.answering(revision))
        solve.go.set()
        assert not (await waiter).plan.is_stopgap
        assert rig.published[-2:] == [before, revision]


async def test_a_flapping_link_does_not_cancel_the_solve_that_avoids_it():
    async with solved_square() as rig:
        await rig.change("ab", up=False)
        solve = await rig.next_solve()
        await rig.change("ab", up=True)
        await rig.change("ab", up=False)
        assert not solve.cancelled()
        solve.go.set()
        await rig.finish_next_solve()


async def test_a_solver_error_keeps_the_plan_and_tells_those_who_wait():
    async with solved_square() as rig:
        revision = await rig.put_demands()
        solve = await rig.next_solve()
        solve.error = MemoryError("no room")
        solve.go.set()
        with pytest.raises(Refusal, match="no room") as failed:
            await rig.plans.answering(revision)
        assert (failed.value.reason, failed.value.revision) == (Reason.SOLVE_FAILED, revision)
        assert rig.plans.in_force.revision == 1
        assert b"geminet_solve_failures_total 1.0" in rig.metrics.render([])
        await rig.put_demands()
        assert (await rig.finish_next_solve()).plan.mlu > 0


async def test_a_stop_tells_those_who_wait_that_their_write_stands():
    async with solved_square() as rig:
        waiter = asyncio.create_task(rig.plans.answering(await rig.put_demands()))
        solve = await rig.next_solve()
        rig.plans.close("the daemon is stopping")
        solve.go.set()
        with pytest.raises(Refusal, match="accepted as revision 2"):
            await waiter


async def test_a_swap_cuts_the_solve_short_and_only_the_new_model_answers_it():
    async with solved_square() as rig:
        await rig.state.change_models(lambda models: models.adding(twin("new")))
        revision = await rig.put_demands()
        solve = await rig.next_solve()
        assert solve.revision == revision  # Adding a model started no solve.
        swapped = await rig.state.change_models(lambda models: models.activating("new"))
        assert solve.cancelled()
        solve.go.set()
        (await rig.next_solve()).go.set()
        answer = await rig.plans.answering(*swapped.version)
        assert (answer.revision, answer.plan.model) == (revision, twin("new").model().name)


async def test_a_rollback_during_a_trial_stands():
    async with solved_square() as rig:
        await rig.put_demands()
        live = (await rig.finish_next_solve()).plan

        async def plan_after_a_rollback():
            await models.roll_back()
            return live

        models = Models(rig.state, plan_after_a_rollback, Settings().solve_options, rig.metrics)
        for name in ("first", "second"):
            await models.add(twin(name).to_bytes())
        await models.activate("first", force=True)
        held = await rig.next_solve()
        with pytest.raises(Refusal) as refused:
            await models.activate("second", force=False)
        assert refused.value.reason is Reason.CONFLICT
        assert rig.state.inputs.models.active.added_at is None
        held.go.set()
        (await rig.next_solve()).go.set()


async def test_a_link_is_up_only_if_its_operator_and_both_ports_say_so(tmp_path):
    record_store = FileRecordStore(tmp_path / "state")
    rig = Rig(record_store)
    owner, switches = (
        asyncio.create_task(rig.state.run()),
        Observations(rig.state, None, Settings()),
    )
    await rig.writes.put_topology(SQUARE_FILE.read)
    for node, port in [("a", 2), ("c", 1), ("a", 99)]:
        switches.change_port(node, port, Fault.PORT_DOWN)
    assert await rig.dead_links() == {"ac", "ca"}
    assert rig.state.inputs.revision == 2
    await rig.writes.put_topology(SQUARE_FILE.read)
    switches.change_port("a", 2, None)
    assert await rig.dead_links() == {"ac", "ca"}
    assert Store(record_store).load().topology == rig.state.inputs.topology

    await rig.change("ac", up=False, both_directions=False)
    switches.change_port("c", 1, None)
    assert await rig.dead_links() == {"ac"}
    owner.cancel()


class HeldDisk(FileRecordStore):
    """While it is `held`, a write waits for a verdict: an error to raise, or None."""

    def __init__(self, path):
        super().__init__(path)
        self.held, self.verdicts = False, queue.Queue()

    def _write(self, changes):
        if self.held and (error := self.verdicts.get(timeout=PATIENCE_SECONDS)):
            raise error
        super()._write(changes)


async def test_a_matrix_is_solved_while_it_is_stored_and_published_only_after(tmp_path):
    with closing(HeldDisk(tmp_path / "state")) as disk:
        async with solved_square(disk) as rig:
            disk.held, writing = True, asyncio.create_task(rig.put_demands())
            (await rig.next_solve()).go.set()
            assert [await rig.planner.finished.get() for _ in range(2)] == [1, 2]
            assert (rig.published, writing.done()) == ([1], False)
            disk.verdicts.put(None)
            assert (await rig.plans.answering(await writing)).plan.mlu > 0
            assert rig.published == [1, 2]
            assert rig.planner.started.empty()


async def test_the_plan_for_a_matrix_that_could_not_be_stored_never_comes_into_force(tmp_path):
    with closing(HeldDisk(tmp_path / "state")) as disk:
        async with solved_square(disk) as rig:
            disk.held, writing = True, asyncio.create_task(rig.put_demands())
            early = await rig.next_solve()
            disk.held = False
            disk.verdicts.put(StorageError("the disk is full"))
            with pytest.raises(Refusal, match="changed nothing"):
                await writing
            assert await rig.change("ab", up=False) == early.revision
            assert early.cancelled()
            early.go.set()
            assert (await rig.finish_next_solve()).plan.demands.matrix.sum() == 0
            assert rig.published == [1, 2]


async def test_idle_work_waits_for_the_switches_but_not_for_ever(monkeypatch):
    async with solved_square() as rig:
        asked, installed, sought = asyncio.Queue(), asyncio.Event(), asyncio.Queue()
        loop = asyncio.get_running_loop()

        async def until_installed():
            asked.put_nowait(rig.published[-1])
            await installed.wait()

        def while_idle(inputs, in_force, cancelled):
            if inputs.revision > 1:
                loop.call_soon_threadsafe(sought.put_nowait, (inputs.revision, installed.is_set()))

        rig.driver.until_installed, rig.planner.while_idle = until_installed, while_idle
        monkeypatch.setattr(control_loop, "_ROLLOUT_PATIENCE_SECONDS", PATIENCE_SECONDS)
        await rig.put_demands()
        await rig.finish_next_solve()
        while await asked.get() < 2:
            pass
        installed.set()
        assert await sought.get() == (2, True)
        installed.clear()
        monkeypatch.setattr(control_loop, "_ROLLOUT_PATIENCE_SECONDS", 0.01)
        await rig.put_demands()
        await rig.finish_next_solve()
        assert await sought.get() == (3, False)
