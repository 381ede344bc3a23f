"""The real daemon, with a state folder: from a request to its plan, against a cold start."""

import tempfile
import time
from collections import defaultdict
from collections.abc import Callable

import httpx
import numpy as np

import geminet
from benchmarks.cases import case, files
from benchmarks.memory import peak_resident_bytes
from benchmarks.report import duration, table
from benchmarks.stages import Seconds, noting_stages, stage_table
from geminet.network.arrays import Floats
from geminet.network.topology import Link
from harness.daemon import running_daemon
from harness.examples import npy_bytes

ROUNDS = {"cogentco": 15, "kdl": 12, "asn": 6}
_EVENTS = "New matrix", "Link down", "Down, until within 2%", "Link up", "Up, out of turn"
# Each pair's rate and each sender's total vary by these, as the logarithm's deviation.
_PAIR_NOISE, _SENDER_NOISE = 0.2, 0.05
_REST_SECONDS_PER_PAIR = 1e-6  # for the plan to be stored, and for the daemon's idle work


def put_demands(http: httpx.Client, matrix: Floats) -> dict:
    headers = {"content-type": "application/x-npy"}
    reply = http.put("/v1/demands?wait=true", content=npy_bytes(matrix), headers=headers)
    return reply.raise_for_status().json()["plan"]


class Trial:
    """Sends one daemon its events, and times them."""

    def __init__(self, http: httpx.Client, nodes: int) -> None:
        self.seconds: dict[str, list[float]] = defaultdict(list)
        self.stages: dict[str, list[Seconds]] = defaultdict(list)
        self._http, self._rest = http, 0.05 + _REST_SECONDS_PER_PAIR * nodes**2

    def timed(self, event: str, send: Callable[[], object]) -> float:
        """Returns when the event began."""
        self.settle()
        with noting_stages(self._http, self.stages[event]):
            started = time.perf_counter()
            send()
            self.seconds[event].append(time.perf_counter() - started)
        return started

    def settle(self) -> None:
        while self._plan()["stop_reason"] == "rerouted":
            time.sleep(0.02)
        time.sleep(self._rest)

    def set_link(self, link: Link, up: bool) -> dict:
        change = {"links": [{"source": link.source, "target": link.target, "up": up}]}
        return (
            self._http.patch("/v1/links?wait=true", json=change).raise_for_status().json()["plan"]
        )

    def fail(self, link: Link) -> None:
        plans: list[dict] = []
        started = self.timed("Link down", lambda: plans.append(self.set_link(link, up=False)))
        seconds = self.seconds["Link down"][-1]
        # A stopgap's bound covers only the paths that survived, so it proves nothing here.
        while plans[-1]["stop_reason"] == "rerouted" or plans[-1]["gap"] > 0.02:
            time.sleep(0.01)
            plans.append(self._plan())
            seconds = time.perf_counter() - started
        self.seconds["Down, until within 2%"].append(seconds)

    def _plan(self) -> dict:
        return self._http.get("/v1/plan").json()


def run(name: str, rounds: int) -> tuple[Trial, tuple[float, float], int]:
    """The trial, the cold paths and solve, and the daemon's peak memory."""
    one, rng = case(name), np.random.default_rng(0)
    links, nodes = one.topology.links, len(one.matrix)
    flags = "--topology", files(name)[0], "--node-order", "listed", "--device", "cpu"
    colds = []
    with (
        tempfile.TemporaryDirectory() as folder,
        running_daemon(*flags, "--flap-hold", 0, "--state-dir", folder) as daemon,
    ):
        trial = Trial(daemon.http, nodes)
        put_demands(daemon.http, one.matrix)
        for turn in range(rounds):
            link, other = (links[place] for place in rng.choice(len(links), 2, False))
            noise = rng.lognormal(0, _PAIR_NOISE, (nodes, nodes))
            matrix = one.matrix * noise * rng.lognormal(0, _SENDER_NOISE, (nodes, 1))
            trial.timed("New matrix", lambda: put_demands(daemon.http, matrix))  # noqa: B023
            trial.fail(link)
            if turn % 3 == 2:  # A second link fails before the first returns.
                trial.fail(other)
            event = "Up, out of turn" if turn % 3 == 2 else "Link up"
            trial.timed(event, lambda: trial.set_link(link, up=True))  # noqa: B023
            if turn % 3 == 2:
                trial.set_link(other, up=True)
            if turn % 2 == 0:  # In turns, so that both meet the same noise.
                trial.settle()
                colds.append(geminet.solve(one.topology, matrix, device="cpu").seconds)
        peak = peak_resident_bytes(daemon.process.pid)
    paths, solve = (float(np.median([cold[key] for cold in colds])) for key in ("paths", "solve"))
    return trial, (paths, solve), peak


def measure() -> str:
    times, ratios, stages = [], [], {}
    for name, rounds in ROUNDS.items():
        trial, (paths, solve), peak = run(name, rounds)
        median = {event: float(np.median(trial.seconds[event])) for event in _EVENTS}
        cells = (
            f"{duration(median[one])} ({duration(max(trial.seconds[one]))})" for one in _EVENTS
        )
        times.append([name, f"{duration(paths)} + {duration(solve)}", *cells])
        faster = ((paths + solve) / median[one] for one in ("Link down", *_EVENTS[3:]))
        own = median["New matrix"] / solve, *faster
        ratios.append([name, *(f"**{one:.1f}**" for one in own), f"{peak / 2**30:.2f} GiB"])
        stages |= {f"{name}: {event.lower()}": runs for event, runs in trial.stages.items()}
    header = "New matrix / cold solve", "Cold / link down", "Cold / link up", "Cold / out of turn"
    return "\n\n".join(
        [
            table(["Median (worst)", "Cold paths + solve", *_EVENTS], times),
            table(["Network", *header, "Peak memory"], ratios),
            stage_table({event: runs for event, runs in stages.items() if "cogentco" not in event}),
        ]
    )
