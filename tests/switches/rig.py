"""A controller on a thread of its own, and a relay that makes a real switch misbehave."""

import asyncio
import struct
import threading
from contextlib import contextmanager, suppress
from functools import partial

from geminet.daemon.interfaces import DriverTerm, SwitchState
from geminet.daemon.settings import Settings
from geminet.logs import LineFormatter
from geminet.network.faults import Observed
from geminet.processes import find_program
from geminet.switches.driver import SwitchDriver
from geminet.switches.lab.namespaces import why_no_namespaces
from geminet.switches.lab.ovs import is_installed
from geminet.switches.wire.messages import READ_GROUP_FEATURES, READ_TABLE_FEATURES, Kind, Request
from harness.requirements import require
from harness.waiting import eventually

PATIENCE_SECONDS = 60
BUNDLES = Kind.EXPERIMENTER, Kind.BUNDLE_CONTROL, Kind.BUNDLE_ADD
WRITES = (*BUNDLES, Kind.FLOW_MOD, Kind.GROUP_MOD, Kind.METER_MOD)


def require_open_vswitch():
    require(is_installed(), "Open vSwitch is not installed")


def require_hosts():
    require_open_vswitch()
    require(not (why := why_no_namespaces()), f"there are no Linux hosts: {why}")
    require(find_program("ping"), "ping is not installed")


def logged(caplog):
    """The log so far, as the daemon would print it."""
    return "\n".join(map(LineFormatter("text").format, caplog.records))


class Driver:
    """The `SwitchDriver`, with this in the daemon's place: it notes all that it is told."""

    def __init__(self, loop, records=None, generation=None, **settings):
        self.installed, self.port_changes, self.revision = [], [], 0
        self.findings, self.cables, self.counted, self.records = [], [], [], {}
        self.add_cables, self.add_counted_traffic = self.cables.extend, self.counted.append
        self._loop = loop
        self.controller = SwitchDriver(Settings(**settings), lambda: None)
        self.controller.observe(self, Observed())
        term = DriverTerm(
            generation=generation,
            records=records or {},
            store=self.records.update,
            installed=self.installed.append,
        )
        self.controller.lead(term)
        self.port = self.wait(self.controller.start("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self.port}"
        self.relays = []

    def change_port(self, node, port, fault):
        self.port_changes.append((node, port, not fault))

    def change_findings(self, before, findings):
        self.findings.append(findings)

    def wait(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(PATIENCE_SECONDS)

    def set_plan(self, plan, install=True):
        self.revision += 1
        set_plan = partial(self.controller.set_plan, plan, self.revision, install=install)
        self._loop.call_soon_threadsafe(set_plan)

    def install(self, plan):
        self.set_plan(plan)
        self.until_in_sync()

    def statuses(self):
        """By node, or by dpid for a switch that is no node."""

        async def read():
            return {each.node or each.dpid: each for each in self.controller.statuses()}

        return self.wait(read())

    def until(self, name, state):
        def reached():
            status = self.statuses().get(name)
            return status if status and status.state is state else None

        return eventually(reached, describe=self.statuses)

    def until_in_sync(self):
        def in_sync():
            return {each.state for each in self.statuses().values()} == {SwitchState.IN_SYNC}

        eventually(in_sync, describe=self.statuses)

    def relay(self, **behaviour):
        self.relays.append(Relay(self.port, **behaviour))
        self.wait(self.relays[-1].start())
        return self.relays[-1]


@contextmanager
def running_loop():
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()
    try:
        yield loop
    finally:
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


@contextmanager
def running_driver(**options):
    """`options` are the daemon's settings, and a term's `records` and `generation`."""
    with running_loop() as loop:
        driver = Driver(loop, **options)
        try:
            yield driver
        finally:
            driver.wait(driver.controller.stop())
            for relay in driver.relays:
                driver.wait(relay.stop())


@contextmanager
def running_relay(openflow):
    """Counts the table writes of any controller on loopback, such as a daemon's `openflow`.

    Connect the lab to `relay.address`, and read `relay.writes()`. After a restart, `relay.lead_to`
    the new address.
    """
    relay = Relay(None)
    relay.lead_to(openflow)
    with running_loop() as loop:
        asyncio.run_coroutine_threadsafe(relay.start(), loop).result(PATIENCE_SECONDS)
        try:
            yield relay
        finally:
            asyncio.run_coroutine_threadsafe(relay.stop(), loop).result(PATIENCE_SECONDS)


class Relay:
    """Passes messages between a switch and the controller. `seen` has the controller's kinds."""

    def __init__(self, port, bundles=True, features=True, refuses=None, alters=None):
        """`refuses(request)` picks requests to fail; `alters(kind, body)` changes the replies."""
        self.seen = []
        self._also_refuses = refuses or (lambda request: False)
        self._alters = alters or (lambda kind, body: body)
        self.stalled = False
        self.refusing = False  # new connections
        self._port, self._bundles, self._features, self._tasks = port, bundles, features, []

    def lead_to(self, openflow):
        self._port = int(openflow.rpartition(":")[2])

    async def start(self):
        self._server = await asyncio.start_server(self._accept, "127.0.0.1", 0)
        self.address = f"127.0.0.1:{self._server.sockets[0].getsockname()[1]}"

    async def hang_up(self):
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    async def stop(self):
        self._server.close()
        await self.hang_up()

    def writes(self):
        return sum(kind in WRITES for kind in self.seen)

    def _refuses(self, request):
        if self._also_refuses(request):
            return True
        if request in (READ_TABLE_FEATURES, READ_GROUP_FEATURES):
            return not self._features
        return request.kind in BUNDLES and not self._bundles

    async def _accept(self, from_switch, to_switch):
        try:
            if self.refusing:
                raise ConnectionRefusedError
            from_controller, to_controller = await asyncio.open_connection("127.0.0.1", self._port)
        except OSError:
            to_switch.close()
            return
        self._tasks.append(asyncio.create_task(self._pass(from_switch, to_controller)))
        self._tasks.append(
            asyncio.create_task(self._pass(from_controller, to_switch, to_controller))
        )

    async def _pass(self, reader, writer, back=None):
        try:
            with suppress(asyncio.IncompleteReadError, OSError):
                while True:
                    header = await reader.readexactly(8)
                    version, kind, length, xid = struct.unpack("!BBHI", header)
                    body = await reader.readexactly(length - 8)
                    while back and self.stalled:  # noqa: ASYNC110 (another thread sets it)
                        await asyncio.sleep(0.01)
                    if back:
                        self.seen.append(kind)
                    if back and self._refuses(Request(kind, body)):
                        back.write(struct.pack("!BBHIHH", version, Kind.ERROR, 12, xid, 1, 3))
                    else:
                        writer.write(header + (body if back else self._alters(kind, body)))
        finally:
            writer.close()
