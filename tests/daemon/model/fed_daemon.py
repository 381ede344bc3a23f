"""`geminet serve`, with a source that reports what it reads on standard input.

Each line is a JSON object, and is answered by the log event `fed` once the daemon is at rest. The
source remembers nothing, so a fault outlasts a restart only if the daemon has stored it.
"""

import asyncio
import json
import sys
import threading

from geminet.cli.daemon import wiring
from geminet.cli.main import main
from geminet.logs import log_event
from geminet.network.faults import Fault, Findings, LinkEnds
from tests.daemon.fake_driver import FakeDriver


class FedSource(FakeDriver):
    def attach(self, replica):
        self._replica, self._resting = replica, False
        # No reply says that the search for better paths has ended, so the loop itself is watched.
        control = replica.control
        seek, cycle = control._improve_while_idle, control._cycle

        async def seek_then_rest():
            improved = await seek()
            self._resting = True
            return improved

        async def wake_then_cycle():
            self._resting = False
            await cycle()

        control._improve_while_idle, control._cycle = seek_then_rest, wake_then_cycle
        loop = asyncio.get_running_loop()
        threading.Thread(target=self._read, args=[loop], daemon=True).start()

    def _read(self, loop):
        for line in sys.stdin:
            asyncio.run_coroutine_threadsafe(self._obey(json.loads(line)), loop).result()

    async def _obey(self, order):
        if "port" in order:
            node, port, fault = order["port"]
            self.observer.change_port(node, port, fault and Fault(fault))
        if "silent" in order:
            findings = Findings(
                silent=frozenset(LinkEnds(*ends) for ends in order["silent"]),
                miswired={LinkEnds(*ends): (ends[2], 99) for ends in order["miswired"]},
            )
            self.observer.change_findings(self._replica.state.inputs.observed.findings, findings)
        control, store = self._replica.control, self._replica.plan_store
        while not self._resting or control._inputs_changed.is_set():  # noqa: ASYNC110
            await asyncio.sleep(0.001)
        while order.get("stored") and not is_stored(store):  # noqa: ASYNC110
            await asyncio.sleep(0.001)
        log_event("fed")


def is_stored(store):
    plan, records = store.newest
    return (plan is None or plan in store._saved) and records == store._saved_records


def serve():
    make_replica = wiring.make_replica

    def make_fed_replica(settings, metrics, stores, sources, drivers, *, alone):
        fed = FedSource()
        replica = make_replica(settings, metrics, stores, [fed], [fed], alone=alone)
        fed.attach(replica)
        return replica

    wiring.make_replica = make_fed_replica
    return main(["serve", *sys.argv[1:]])


if __name__ == "__main__":
    raise SystemExit(serve())
