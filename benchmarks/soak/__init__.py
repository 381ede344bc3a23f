"""Ten minutes of the GEANT lab under concurrent clients, link flaps, bad requests and kills.

The kills come in the first half, so that one process lives long enough to show a leak.
"""

import random
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import httpx
import numpy as np

from benchmarks import geant_lab
from benchmarks.memory import resident_bytes
from benchmarks.report import duration, table
from benchmarks.soak.clients import Clients
from geminet.client import ClientError
from geminet.formats.topologies.node_link import topology_to_document
from harness.check_plan import check_plan
from harness.daemon import Daemon, running_daemon
from harness.etcd import free_ports
from harness.waiting import eventually

_WARM_UP_SHARE = 0.2  # of the last process's life


def _repeat(step: Callable[[], None], going: threading.Event, stop: threading.Event) -> None:
    while going.wait() and not stop.is_set():
        try:
            step()
        except (httpx.TransportError, ClientError):  # The daemon is down.
            time.sleep(0.1)


def _judged(http: httpx.Client, folder: Path) -> bool:
    """Whether check-plan passes the plan, fetched with the topology and demands of its revision."""
    files = [folder / name for name in ("topology.json", "demands.npy", "plan.npz")]

    def fetch() -> bool:
        topology, demands, plan = (
            http.get(f"/v1/{route}") for route in ("topology", "demands", "plan/export")
        )
        files[0].write_bytes(topology.content)
        np.save(files[1], demands.json()["matrix"])
        files[2].write_bytes(plan.content)
        revisions = {reply.headers["Geminet-Revision"] for reply in (topology, plan)}
        return revisions == {str(demands.json()["revision"])}

    eventually(fetch)
    with suppress(AssertionError):
        return bool(check_plan(*files))
    return False


def _lost_writes(daemon: Daemon, clients: Clients) -> int:
    """How many acknowledged writes a restart lost. Ask before any client writes again."""
    reply = daemon.http.get("/v1/topology")
    counted = reply.json()["edges"][0]["capacity"] - geant_lab.topology().links[0].capacity
    behind = max(clients.revisions) - int(reply.headers["Geminet-Revision"])
    return max(0, behind) + (round(counted) < clients.counted)


def measure(seconds: float = 600, kills: int = 20) -> str:
    going, stop, rng = threading.Event(), threading.Event(), random.Random(0)
    rest, grpc, openflow = (f"127.0.0.1:{port}" for port in free_ports(3))
    lost, verdicts, memory, errors = 0, [], [], 0
    with ExitStack() as stack, geant_lab.running() as lab, ThreadPoolExecutor(8) as pool:
        folder = Path(stack.enter_context(TemporaryDirectory()))
        flags = ["--rest", rest, "--grpc", grpc, "--openflow", openflow, "--flap-hold", 0.5]

        def start() -> Daemon:
            return stack.enter_context(running_daemon(*flags, "--state-dir", folder / "state"))

        def judge() -> None:
            going.clear()
            verdicts.append(_judged(daemons[-1].http, folder))
            going.set()

        daemons, clients = [start()], Clients(lab, rest, grpc)
        lab.connect(openflow)
        clients.http.put("/v1/topology?wait=true", json=topology_to_document(lab.topology))
        steps = [clients.put_matrix, clients.put_matrix_by_rpc, clients.count_in_a_capacity]
        steps += [clients.flap_a_link, clients.send_a_bad_request, clients.read_as_an_operator]
        threads = [pool.submit(_repeat, step, going, stop) for step in steps]
        threads.append(pool.submit(clients.watch, stop))
        started = time.monotonic()
        try:
            going.set()
            for kill in range(kills):
                due = started + (kill + rng.uniform(0.9, 1)) * seconds / 2 / kills
                time.sleep(max(1.0, due - time.monotonic()))
                daemons[-1].stop(signal.SIGKILL)
                going.clear()
                daemons.append(start())
                lost += _lost_writes(daemons[-1], clients)
                judge()
            calm, writes_before = time.monotonic(), len(clients.revisions)
            while time.monotonic() < started + seconds:
                time.sleep(1)
                memory.append(resident_bytes(daemons[-1].process.pid))
                if len(memory) % 30 == 0:
                    judge()
            rate = (len(clients.revisions) - writes_before) / (time.monotonic() - calm)
        finally:
            stop.set()
            going.set()
            for thread in threads[:-1]:
                thread.result()
            clients.put_matrix()  # It wakes the watcher.
        eventually(lambda: geant_lab.in_sync(daemons[-1].http))
        arrivals = lab.send(geant_lab.packet_for_each_pair())
        errors = sum("traceback" in line for daemon in daemons for line in daemon.lines)
        threads[-1].result()

    lost += len(clients.revisions) - len(set(clients.revisions))
    settled = np.array(memory[int(_WARM_UP_SHARE * len(memory)) :]) / 2**20
    replies = clients.statuses
    rows = {
        "Kills; link flaps; 4xx replies": f"{kills}; {clients.flaps}; {_count(replies, 4):,}",
        "Invalid plans on the stream": f"{clients.invalid_plans} of {clients.plans_seen:,}",
        "Plans that `check-plan` failed": f"{verdicts.count(False)} of {len(verdicts)}",
        "Lost writes": f"{lost} of {len(clients.revisions):,}",
        "5xx replies": f"{_count(replies, 5)} of {replies.total():,}",
        "Internal errors in the logs": errors,
        "Pairs unreachable at the end": f"{arrivals.count(None)} of {len(arrivals)}",
        "Memory after warm-up": (
            f"{settled.min():.0f} to {settled.max():.0f} MiB "
            f"({settled.max() / settled.min() - 1:.1%})"
        ),
        "Writes a second, in the second half": f"{rate:.0f}",
        "A matrix to its plan: median, p99": ", ".join(
            map(duration, np.percentile(clients.latencies, [50, 99]))
        ),
    }
    return table(["Measure", "Result"], rows.items())


def _count(statuses: dict[int, int], hundreds: int) -> int:
    return sum(count for status, count in statuses.items() if status // 100 == hundreds)
