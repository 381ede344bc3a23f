"""One daemon drives GEANT's switches and routers, under clients, cuts, bad requests and kills.

The kills come early, so that one process lives long enough to show a leak. It needs root.
`SOAK_SECONDS` sets the length.
"""

import asyncio
import os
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
from benchmarks.soak.network import VOICE, running_network
from geminet.client import ClientError
from geminet.daemon.inputs.journal import MOST_EVENTS, Journal, Note, Topic
from geminet.formats.topologies.node_link import topology_to_document
from geminet.storage.folder import open_folder
from geminet.switches.lab.transfers import unreachable_pairs
from harness.check_plan import check_plan
from harness.daemon import Daemon, running_daemon
from harness.etcd import free_ports
from harness.waiting import eventually

_DEFAULT_SECONDS = 420
_KILLING_SHARE = 1 / 3  # of the run
_SECONDS_A_KILL = 14
_SECONDS_A_VERDICT = 30
_USES = ("Memory in MiB: early, midway, late", "State on disk in MiB", "Open files", "Threads")


def _repeat(step: Callable[[], None], going: threading.Event, stop: threading.Event) -> None:
    while going.wait() and not stop.is_set():
        try:
            step()
        except (httpx.TransportError, ClientError):  # The daemon is down.
            time.sleep(0.1)


def _fill_history(state: Path) -> None:
    """Begin with the history at its limits. Otherwise it would grow for longer than the run."""
    with open_folder(state) as stores:
        journal = Journal(stores.history)
        for kind, topic in ("demands", Topic.TRAFFIC), ("links", Topic.NETWORK):
            for _ in range(MOST_EVENTS[topic]):
                journal.record(Note(kind, "from before the soak".ljust(60, ".")), (0, 0))
        assert asyncio.run(journal.flush())


def _judged(http: httpx.Client, folder: Path) -> bool:
    """Whether check-plan passes the plan, fetched with the topology and demands of its revision."""
    topology_file, plan_file = folder / "topology.json", folder / "plan.npz"

    def fetch() -> bool:
        topology, demands, plan = (
            http.get(f"/v1/{route}") for route in ("topology", "demands", "plan/export")
        )
        topology_file.write_bytes(topology.content)
        for one in demands.json()["classes"]:
            np.save(folder / f"{one['name']}.npy", one["matrix"])
        plan_file.write_bytes(plan.content)
        revisions = {reply.headers.get("Geminet-Revision") for reply in (topology, plan)}
        return revisions == {str(demands.json()["revision"])}

    eventually(fetch)
    flags = "--igp", "--class", f"voice={folder / 'voice.npy'}"
    with suppress(AssertionError):
        return bool(check_plan(topology_file, folder / "default.npy", plan_file, *flags))
    return False


def _lost_writes(daemon: Daemon, clients: Clients) -> int:
    """How many acknowledged writes a restart lost. Ask before any client writes again."""
    reply, link = daemon.http.get("/v1/topology"), geant_lab.topology().links[0]
    edges = {(one["source"], one["target"]): one for one in reply.json()["edges"]}
    counted = edges[link.source, link.target]["capacity"] - link.capacity
    behind = max(clients.revisions) - int(reply.headers["Geminet-Revision"])
    return max(0, behind) + (round(counted) < clients.counted)


def _uses(pid: int, state: Path) -> list[float]:
    """What the daemon uses now, in the order of `_USES`."""
    disk = sum(file.stat().st_size for file in state.iterdir())
    counts = (len(list(Path(f"/proc/{pid}/{name}").iterdir())) for name in ("fd", "task"))
    return [resident_bytes(pid) / 2**20, disk / 2**20, *counts]


def measure() -> str:
    seconds = float(os.environ.get("SOAK_SECONDS") or _DEFAULT_SECONDS)
    kills = max(1, round(_KILLING_SHARE * seconds / _SECONDS_A_KILL))
    going, stop, rng = threading.Event(), threading.Event(), random.Random(0)
    lost, verdicts, uses = 0, [], []
    with running_network() as network, ExitStack() as stack, ThreadPoolExecutor(8) as pool:
        rest, grpc, openflow = (f"127.0.0.1:{port}" for port in free_ports(3))
        folder, lab = Path(stack.enter_context(TemporaryDirectory())), network.lab
        flags = ["--rest", rest, "--grpc", grpc, "--openflow", openflow, *network.bgp_flags]
        flags += ["--flap-hold", 0.5, "--state-dir", state := folder / "state"]

        def start() -> Daemon:
            return stack.enter_context(running_daemon(*flags))

        def judge() -> None:
            going.clear()
            verdicts.append(_judged(daemons[-1].http, folder))
            going.set()

        def is_calm() -> bool:
            status = daemons[-1].http.get("/v1/status").json()
            advertised = status["peers"][0]["advertised_revision"] == status["revision"]
            return advertised and not status["link_faults"] and geant_lab.in_sync(daemons[-1].http)

        _fill_history(state)
        daemons, clients = [start()], Clients(lab.topology, rest, grpc)
        lab.connect(openflow)
        eventually(lambda: clients.http.get("/v1/status").json()["links"]["total"])
        clients.load(
            {"topology": topology_to_document(lab.topology), "classes": {"classes": [VOICE]}}
        )
        eventually(is_calm)
        steps = [clients.put_matrix, clients.put_matrix_by_rpc, clients.count_in_a_capacity]
        steps += [clients.send_a_bad_request, clients.read_as_an_operator]
        steps += [network.cut_a_cable, network.ping]
        threads = [pool.submit(_repeat, step, going, stop) for step in steps]
        threads.append(pool.submit(clients.watch, stop))
        try:
            going.set()
            started = time.monotonic()
            for kill in range(kills):
                due = started + (kill + rng.uniform(0.9, 1)) * _KILLING_SHARE * seconds / kills
                time.sleep(max(1.0, due - time.monotonic()))
                daemons[-1].stop(signal.SIGKILL)
                going.clear()
                daemons.append(start())
                lost += _lost_writes(daemons[-1], clients)
                judge()
            ends = time.monotonic() + (1 - _KILLING_SHARE) * seconds
            while time.monotonic() < ends:
                time.sleep(1)
                uses.append(_uses(daemons[-1].process.pid, state))
                if len(uses) % _SECONDS_A_VERDICT == 0:
                    judge()
        finally:
            stop.set()
            going.set()
            for thread in threads[:-1]:
                thread.result()
            clients.put_matrix()  # It wakes the watcher.
        eventually(is_calm)
        unreachable = {pair for version in (4, 6) for pair in unreachable_pairs(lab.hosts, version)}
        with suppress(AssertionError):  # The row tells.
            eventually(lambda: not network.policies_astray(daemons[-1].http)[0])
        astray, policies = network.policies_astray(daemons[-1].http)
        errors = sum("traceback" in line for daemon in daemons for line in daemon.lines)
        threads[-1].result()

    lost += len(clients.revisions) - len(set(clients.revisions))
    replies, pairs = clients.statuses, len(lab.hosts) * (len(lab.hosts) - 1)
    # The first quarter of the last process's life is its warm-up.
    quarters = np.array([np.median(part, axis=0) for part in np.array_split(uses, 4)[1:]])
    rows = {
        "Seconds; kills; cables cut; 4xx replies": (
            f"{seconds:g}; {kills}; {network.cuts}; {_count(replies, 4):,}"
        ),
        "Invalid plans on the stream; by `check-plan`": (
            f"{clients.invalid_plans} of {clients.plans_seen:,}; "
            f"{verdicts.count(False)} of {len(verdicts)}"
        ),
        "Lost writes": f"{lost} of {len(clients.revisions):,}",
        "5xx replies; internal errors": f"{_count(replies, 5)} of {replies.total():,}; {errors}",
        "Pings lost meanwhile": f"{network.pings.count(False)} of {len(network.pings):,}",
        "Pairs of hosts unreachable at the end": f"{len(unreachable)} of {pairs}",
        "Policies that GoBGP holds otherwise at the end": f"{astray} of {policies}",
        **{
            name: ", ".join(f"{round(one, 1):g}" for one in medians)
            for name, medians in zip(_USES, quarters.T, strict=True)
        },
        "A matrix to its plan: median, p99": ", ".join(
            map(duration, np.percentile(clients.latencies, [50, 99]))
        ),
    }
    return table(["Measure", "Result"], rows.items())


def _count(statuses: dict[int, int], hundreds: int) -> int:
    return sum(count for status, count in statuses.items() if status // 100 == hundreds)
