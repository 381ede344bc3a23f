"""A leader and a standby on three members of etcd, one of which is paused."""

import signal
import time
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.report import duration, table
from harness.daemon import Daemon, running_daemon
from harness.etcd import EtcdServer, running_members
from harness.examples import load_square
from harness.waiting import eventually

_PAUSED_SECONDS = 3.5  # longer than a lease


def _link_change(daemon: Daemon, up: bool) -> float:
    """The seconds until its plan, or infinity if it was refused."""
    change, started = {"links": [{"source": "a", "target": "b", "up": up}]}, time.perf_counter()
    reply = daemon.http.patch("/v1/links?wait=true", json=change)
    return time.perf_counter() - started if reply.is_success else np.inf


def _pause(daemon: Daemon, member: EtcdServer) -> tuple[float, float, bool]:
    """The times of the first link-down and of a later one, and whether the daemon stepped down."""
    eventually(lambda: _link_change(daemon, up=True) < np.inf)
    before, ends = len(daemon.events("stepped_down")), time.monotonic() + _PAUSED_SECONDS
    with member.paused():
        first = _link_change(daemon, up=False)
        time.sleep(max(0, ends - time.monotonic()))
        _link_change(daemon, up=True)
        later = _link_change(daemon, up=False)
    eventually(member.answers)
    return first, later, len(daemon.events("stepped_down")) > before


def _times(seconds: object) -> str:
    return ", ".join(duration(one(seconds)) for one in (np.median, np.max))


def measure(runs: int = 20, takeovers: int = 3) -> str:
    with ExitStack() as running:
        folder = Path(running.enter_context(TemporaryDirectory()))
        members, rows = running.enter_context(running_members(folder, 3)), []
        flags = "--etcd", ",".join(one.url for one in members), "--flap-hold", 0
        leader = running.enter_context(running_daemon(*flags))
        load_square(leader.http)
        for name, leads in ("A follower", False), ("etcd's leader", True):
            found = []
            for run in range(runs):  # Followers take turns, so the one in use is soon paused.
                chosen = eventually(lambda own=leads: [m for m in members if m.leads() == own])
                found.append(_pause(leader, chosen[run % len(chosen)]))
            first, later, stepped_down = zip(*found, strict=True)
            rows.append([name, runs, sum(stepped_down), _times(first), _times(later)])
        seconds = []
        for run in range(takeovers):
            standby = running.enter_context(running_daemon(*flags))
            with [one for one in members if not one.leads()][run % 2].paused():
                started = time.perf_counter()
                leader.process.send_signal(signal.SIGKILL)
                eventually(lambda one=standby: _link_change(one, up=True) < np.inf)
                seconds.append(time.perf_counter() - started)
            leader = standby
    header = ["Paused", "Runs", "Step-downs", "First link-down: median, worst", "A later one"]
    taken = table(["Takeovers", "First write: median, worst"], [[takeovers, _times(seconds)]])
    return f"{table(header, rows)}\n\n{taken}"
