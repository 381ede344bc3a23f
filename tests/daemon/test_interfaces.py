"""A whole daemon in this process, whose only source and driver is a fake."""

import asyncio
import json
from contextlib import asynccontextmanager

import pytest

from geminet.cli.daemon.wiring import make_replica
from geminet.daemon.metrics import Metrics
from geminet.daemon.settings import Settings
from geminet.formats.topologies.reading import TopologyUpload
from geminet.network.changes import LinkChange
from geminet.network.faults import Fault
from geminet.storage.folder import open_folder
from harness.daemon import PATIENCE_SECONDS
from harness.examples import square
from tests.daemon.fake_driver import FakeDriver

pytestmark = pytest.mark.anyio
SQUARE = TopologyUpload(json.dumps(square()).encode())


@pytest.fixture
def anyio_backend():
    return "asyncio"


@asynccontextmanager
async def leading(folder, fake):
    with open_folder(folder) as stores:
        replica = make_replica(Settings(), Metrics(), stores, [fake], [fake], alone=True)
        await replica.load()
        tasks = [asyncio.create_task(replica.state.run())]
        await replica.apply_files()
        tasks.append(asyncio.create_task(replica.lead(None)))
        async with asyncio.timeout(PATIENCE_SECONDS):
            await replica.control.ready.wait()
            yield replica
            await replica.flush()
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)


def dead_links(topology):
    return {link.source + link.target for link in topology.links if not link.up}


async def test_what_a_source_sees_reaches_the_driver_whose_records_outlast_a_restart(tmp_path):
    async with leading(tmp_path, first := FakeDriver()) as replica:
        await replica.writes.put_topology(SQUARE.read)
        first.observer.change_port("a", 1, Fault.PORT_DOWN)
        await replica.plans.answering(2)
        assert dead_links(first.installed.topology) == {"ab", "ba"}
    async with leading(tmp_path, second := FakeDriver()):
        assert second.term.records == {"revision": 2}
        assert dead_links(second.installed.topology) == {"ab", "ba"}


async def test_what_is_configured_reported_and_seen_is_kept_apart_across_a_restart(tmp_path):
    def change(ends, **values):
        return lambda: ([LinkChange(source=ends[0], target=ends[1], **values)], False)

    async with leading(tmp_path, fake := FakeDriver()) as replica:
        await replica.writes.put_topology(SQUARE.read)
        await replica.writes.change_links(change("ab", up=False))
        fake.observer.change_port("a", 2, Fault.PORT_DOWN)
        await replica.plans.answering(3)
    async with leading(tmp_path, FakeDriver()) as replica:
        inputs = replica.state.inputs
        assert dead_links(inputs.declared_topology) == set()
        faults = [one.fault for one in inputs.link_faults.values()]
        assert faults == ["reported"] * 2 + ["port_down"] * 2
        await replica.writes.change_links(change("ac", up=True))
        assert dead_links(replica.state.inputs.topology) == {"ab", "ba", "ac", "ca"}
        await replica.writes.put_topology(SQUARE.read)  # It ends what clients reported.
        assert dead_links(replica.state.inputs.topology) == {"ac", "ca"}
