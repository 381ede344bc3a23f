"""The daemon over many real bridges, against `ovs-ofctl` loading the very same tables."""

import os
import time
from collections.abc import Callable
from pathlib import Path
from subprocess import Popen

import httpx
import numpy as np

from benchmarks.cases import files
from benchmarks.loop import put_demands
from benchmarks.report import duration, table
from benchmarks.stages import Seconds, noting_stages, stage_table
from geminet import read_demands, read_topology
from geminet.formats.topologies.node_link import topology_to_document
from geminet.network.arrays import Floats
from geminet.network.topology import Link
from geminet.switches.lab.addressing import with_lab_addresses
from geminet.switches.lab.network import Lab, running_lab
from harness.daemon import Daemon, running_daemon

NETWORKS = "geant2012", "interoute", "cogentco"
_FAILURES = 9
_POLL_SECONDS = 0.05  # Each look costs the daemon some milliseconds.
_PATIENCE_SECONDS = 300.0
_REST_SECONDS = 4.0  # for the clean-up


def wait_for_all(
    http: httpx.Client, reached: Callable[[dict], bool], poll: float = _POLL_SECONDS
) -> float:
    """Return the time at which every switch's status had passed `reached`."""
    deadline = time.perf_counter() + _PATIENCE_SECONDS
    while not all(map(reached, switches := http.get("/v1/switches").json()["switches"])):
        if time.perf_counter() > deadline:
            raise SystemExit(f"not there: {[one for one in switches if not reached(one)][:3]}")
        time.sleep(poll)
    return time.perf_counter()


def wait_for_plan_after(daemon: Daemon, revision: int) -> float:
    """Return the time at which the log said that all switches had confirmed a later revision.

    Polling would take a sixth of the daemon's time or more, so the statuses are only read after.
    """
    daemon.wait_for("plan_installed", lambda entry: entry["revision"] > revision)
    confirmed, switches = time.perf_counter(), daemon.http.get("/v1/switches").json()["switches"]
    if behind := [one for one in switches if not one["revision"] > revision]:
        raise SystemExit(f"the log says that a plan is installed, but not on {behind[:3]}")
    return confirmed


def in_sync(switch: dict) -> bool:
    return switch["state"] == "in_sync"


def come_to_rest(http: httpx.Client, links: int, rest: float = _REST_SECONDS) -> int:
    """Wait for a finished plan with so many links, on all switches. Returns its revision."""
    while (
        len(http.get("/v1/plan/links").json()["links"]) != links
        or (plan := http.get("/v1/plan").json())["stop_reason"] == "rerouted"
    ):
        time.sleep(0.1)
    wait_for_all(http, lambda one: in_sync(one) and one["revision"] >= plan["revision"], 0.2)
    time.sleep(rest)
    return int(http.get("/v1/status").json()["revision"])


def _cpu_seconds(*processes: Popen) -> Floats:
    """The user and system time that each has taken so far."""
    stats = (Path(f"/proc/{one.pid}/stat").read_text().rpartition(")")[2] for one in processes)
    return np.array([sum(map(int, one.split()[11:13])) for one in stats]) / os.sysconf("SC_CLK_TCK")


def _reaction(daemon: Daemon, lab: Lab, cable: Link, stages: list[Seconds]) -> list[float]:
    """Seconds until all switches forward by a plan without the link, and until all is in sync.

    Then the CPU time of the daemon and of Open vSwitch, until the first.
    """
    http, processes = daemon.http, (daemon.process, lab.ovs.processes[-1])
    links = len(lab.topology.bundles)
    before = come_to_rest(http, links)
    with noting_stages(http, stages):
        spent, started = _cpu_seconds(*processes), time.perf_counter()
        lab.set_link(cable, up=False)
        confirmed = wait_for_plan_after(daemon, before)
        spent = _cpu_seconds(*processes) - spent
    come_to_rest(http, links - 2)
    synced = time.perf_counter() - _REST_SECONDS
    lab.set_link(cable, up=True)
    return [confirmed - started, synced - started, *spent]


def _dump(lab: Lab) -> int:
    """Write each bridge's tables to a file that `ovs-ofctl` loads, and count the entries."""
    entries = 0
    for node in lab.topology.node_ids:
        groups = [one for one in lab.ofctl("dump-groups", node).splitlines() if "group_id" in one]
        flows = lab.ofctl("dump-flows", node, "--no-stats").splitlines()
        lines = [f"group add {one}" for one in sorted(groups, key=lambda one: "=ff" not in one)]
        lines += [f"flow add {one}" for one in flows if "meter" not in one]  # but those of probes
        _file(lab, node).write_text("\n".join(lines))
        entries += len(lines)
    return entries


def _file(lab: Lab, node: str) -> Path:
    return lab.ovs.folder / f"{lab.bridge(node)}.entries"


def _floor(lab: Lab) -> float:
    """The seconds that `ovs-ofctl` takes to load the dumped tables, one bundle to a bridge."""
    nodes = lab.topology.node_ids
    lab.ovs.configure(
        *(word for one in nodes for word in ("--", "del-controller", lab.bridge(one)))
    )
    lab.restart_switches()
    lab.ovs.configure("set", "open_vswitch", ".", "other-config:started=true")  # waits for it
    started = time.perf_counter()
    for node in nodes:
        lab.ofctl("bundle", node, "--no-names", str(_file(lab, node)))
    return time.perf_counter() - started


def run(name: str, stages: dict[str, list[Seconds]], failures: int = _FAILURES) -> list[object]:
    topology = with_lab_addresses(read_topology(files(name)[0], node_order="listed"))
    matrix, nodes = read_demands(files(name)[1], topology).matrix, len(topology.nodes)
    single = [places[0] for places in topology.members.values() if len(places) == 1]
    cables = [topology.links[at] for at in np.random.default_rng(0).choice(single, failures, False)]
    installs, reactions = (
        stages.setdefault(f"{nodes}: {one}", []) for one in ("install", "port down")
    )
    with running_lab(topology) as lab:
        with running_daemon("--openflow", "127.0.0.1:0", "--flap-hold", 0) as daemon:
            http = daemon.http
            http.put("/v1/topology", json=topology_to_document(topology)).raise_for_status()
            put_demands(http, matrix)
            with noting_stages(http, installs):
                started = time.perf_counter()
                lab.connect(daemon.openflow)
                install = wait_for_all(http, in_sync, 0.1) - started
            entries = _dump(lab)
            times = np.array([_reaction(daemon, lab, cable, reactions) for cable in cables])
        floor = _floor(lab)
    for stages_of_one in *installs, *reactions:  # Switches wait side by side.
        for stage in "send", "confirm":
            stages_of_one[stage] /= nodes
    confirmed, synced, ours, theirs = np.median(times, axis=0)
    return [
        *(f"{nodes} ({name})", f"{entries:,}", duration(floor), duration(install)),
        *(f"**{install / floor:.2f}**", f"{duration(confirmed)} ({duration(times[:, 0].max())})"),
        *(
            f"**{confirmed / floor:.3f}**",
            f"{duration(ours)}, {duration(theirs)}",
            duration(synced),
        ),
    ]


def measure() -> str:
    stages: dict[str, list[Seconds]] = {}
    rows = [run(name, stages) for name in NETWORKS]
    header = [
        *("Bridges", "Entries", "`ovs-ofctl`", "First install", "Ratio"),
        *("Port down to confirmed (worst)", "Ratio", "CPU: daemon, switch"),
        "To the final plan, with backups",
    ]
    return f"{table(header, rows)}\n\n{stage_table(stages)}"
