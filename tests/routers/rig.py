"""A whole daemon but for its APIs, in this process, with routers as its source and driver."""

import asyncio
from contextlib import AsyncExitStack, asynccontextmanager, nullcontext

from geminet.cli.daemon.wiring import make_replica
from geminet.daemon.metrics import Metrics
from geminet.daemon.operations.service import Service
from geminet.daemon.settings import load_settings
from geminet.network.demands import Demands
from geminet.routers.collectors import collector_for
from geminet.routers.driver import RouterDriver
from geminet.storage.folder import open_folder
from harness.waiting import PATIENCE_SECONDS
from tests.routers import wire

BGP = {"bgp": "127.0.0.1:0", "bgp_as": wire.ASN, "bgp_id": "10.0.0.100"}
BGP["bgp_peer"] = "127.0.0.2:0,127.0.0.3:0"


class Rig:
    def __init__(self, replica, address, undo):
        self.replica, self.service = replica, Service(replica, ())
        self.address, self._undo = address, undo

    @property
    def inputs(self):
        return self.replica.state.inputs

    async def call(self, host="127.0.0.2"):
        streams = await asyncio.open_connection(
            "127.0.0.1", self.address.port, local_addr=(host, 0)
        )
        self._undo.callback(streams[1].close)
        return wire.Peer(*streams)

    async def taught(self, routes, host="127.0.0.2", **values):
        """A peer that has sent all of its link state, which has been planned for."""
        peer = await (await self.call(host)).greet(**values)
        peer.send(wire.advertising(routes), wire.END_OF_RIB)
        await self.until(lambda status: status.plan and self.peer(status, host).link_state_routes)
        return await self.until(lambda s: self.peer(s, host).state == "established") and peer

    @staticmethod
    def peer(status, host="127.0.0.2"):
        return next(one for one in status.peers if one.address == host)

    async def until(self, holds):
        while not holds(status := await self.service.status()):  # noqa: ASYNC110
            await asyncio.sleep(0.01)
        return status

    async def put_demand(self, source, target, rate):
        entries = [(source, target, rate)]
        await self.service.put_demands(lambda net: Demands.from_entries(net, entries, ""), True)


@asynccontextmanager
async def running_rig(folder=None, **flags):
    settings = load_settings({"device": "cpu"} | {key: str(flags[key]) for key in flags}, {})
    driver, collector = settings.bgp and RouterDriver(settings), collector_for(settings)
    sources, drivers = [one for one in (driver, collector) if one], [driver] if driver else []
    async with AsyncExitStack() as undo:
        stores = undo.enter_context(open_folder(folder) if folder else nullcontext())
        replica = make_replica(settings, Metrics(), stores, sources, drivers, alone=True)
        await replica.control.warm_up()
        await replica.load()
        address = driver and driver.start()
        tasks = [asyncio.create_task(replica.state.run())]
        try:
            async with asyncio.timeout(PATIENCE_SECONDS):
                await replica.apply_files()
                work = [replica.lead(None), *([collector.run()] if collector else [])]
                tasks += map(asyncio.create_task, work)
                await replica.control.ready.wait()
                yield Rig(replica, address, undo)
                await replica.flush()
        finally:
            if driver:
                driver.stop()
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)
