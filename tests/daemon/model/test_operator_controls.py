"""Seeded runs of random steps.

GEMINET_MODEL_SEEDS=7,100-199 runs those seeds in place of the usual ones. A seed's remainder
chooses its set-up, and a failure prints the steps that led to it.
"""

import os
import random
import signal
from collections import Counter
from itertools import product

import pytest

from tests.daemon.model import control_actions as controls
from tests.daemon.model import link_actions as links
from tests.daemon.model import networks
from tests.daemon.model import upload_actions as uploads
from tests.daemon.model.cluster import Cluster
from tests.daemon.model.run import Run, Setup

SMALL, LARGE = networks.small(), networks.large()
SETUPS = [
    Setup(SMALL, 75, holds_doubtful=True, dwells_on=(uploads.doubtful_traffic,)),
    Setup(SMALL, 55, slots=4, damping=True),
    Setup(SMALL, 55, slots=16, paths="adaptive", holds_doubtful=True),
    Setup(SMALL, 20, damping=True, etcd=True, restarts=2),
    Setup(LARGE, 12, slots=16, dwells_on=(links.link_down,)),
    Setup(LARGE, 16, paths="adaptive", damping=True),
    Setup(SMALL, 40, restarts=0, dwells_on=(links.add_drain, links.patch_drained)),
]
USUAL_SEEDS = 0, 1, 2, 3, 4, 6
# Races, as between a burst's solves, can take a seed another way. These run if that leaves a gap.
SPARE_SEEDS = range(7, 21)
WEIGHTS = {
    links.link_down: 5,
    links.link_up: 6,
    links.flap: 1.5,
    links.burst: 1.5,
    links.retune: 4,
    links.bad_link_change: 2,
    links.fail_many: 4,
    links.port_event: 6,
    links.probe_event: 4,
    links.add_drain: 7,
    links.timed_drain: 0.7,
    links.remove_drain: 6,
    links.patch_drained: 3,
    links.patch_undrained: 3,
    uploads.original_topology: 4,
    uploads.edited_topology: 4,
    uploads.round_trip: 3,
    uploads.bad_topology: 2,
    uploads.good_traffic: 6,
    uploads.doubtful_traffic: 4,
    uploads.scaled_traffic: 2,
    uploads.bad_traffic: 2,
    uploads.confirm: 2,
    uploads.discard: 2,
    controls.set_mode: 10,
    controls.roll_back: 8,
}
WRITES = "links", "drain", "undrain", "patch_drained", "topology", "demands", "measurements"
WRITES += "confirm", "discard", "mode", "rollback"
PREDICTIONS = "what_if", "topology_dry_run", "rollback_dry_run"
SITUATIONS = "port", "probe", "flapping", "window", "doubt", "unroutable", "notes", "stopgap"
SITUATIONS += "burst", "sweep", "prediction", "local_repair", "mlu_if_active", "unsafe_rollback"
EVERYTHING = {
    *product(WRITES + PREDICTIONS, ("ok", "refused", "rest", "grpc", "cli")),
    *product(WRITES, ["stale"]),
    *product([*SITUATIONS, "frozen_restart"], ["ok"]),
    *product(["round_trip"], ("rest", "grpc")),
    *product(("restart", "takeover"), ("SIGTERM", "SIGKILL")),
} - {("patch_drained", "cli")}


def actions(run):
    """A topology and traffic, and then any steps. A long run has every kind at least once."""
    setup, rng = run.setup, run.rng
    # Each seed dwells on a few kinds of step, which takes it to states that a mix seldom reaches.
    weights = {action: weight * rng.choice([1, 1, 1, 5]) for action, weight in WEIGHTS.items()}
    weights |= {action: 10 * WEIGHTS[action] for action in setup.dwells_on}
    certain = list(WEIGHTS) if setup.steps > 2 * len(WEIGHTS) else []
    places = [*certain, *[None] * (setup.steps - 2 - len(certain))]
    yield uploads.original_topology
    yield uploads.good_traffic
    for action in rng.sample(places, len(places)):
        now = weights | ({uploads.confirm: 60, uploads.discard: 40} if run.model.held else {})
        yield action or rng.choices(list(now), list(now.values()))[0]


def run_seed(seed, folder):
    """Run one seed, and count what it did."""
    setup, rng = SETUPS[seed % len(SETUPS)], random.Random(seed)
    restarts = sorted(rng.sample(range(2, setup.steps), setup.restarts))
    with Cluster(folder, setup.flags(), etcd=setup.etcd) as cluster:
        cluster.start()
        run = Run(setup, cluster, folder, rng)
        try:
            for step, action in enumerate(actions(run)):
                run.log.append(f"{step}: {action.__name__}, in mode {run.model.mode}")
                action(run)
                if step in restarts:
                    if run.chance(0.5):
                        controls.set_mode(run, "frozen")
                    signals = signal.SIGKILL, signal.SIGTERM
                    controls.replace_leader(run, signals[(seed + restarts.index(step)) % 2])
        except Exception as error:
            error.add_note("\n".join([f"Seed {seed}, with {setup.flags()}:", *run.log]))
            raise
    return run.tally


def chosen_seeds():
    spans = (one.split("-") for one in os.environ.get("GEMINET_MODEL_SEEDS", "").split(",") if one)
    return [seed for span in spans for seed in range(int(span[0]), int(span[-1]) + 1)]


if chosen_seeds():

    @pytest.mark.parametrize("seed", chosen_seeds())
    def test_a_chosen_seed(seed, tmp_path):
        run_seed(seed, tmp_path)

else:

    def test_the_usual_seeds_agree_with_the_model_and_try_everything(tmp_path_factory):
        tally = Counter()
        for seed in *USUAL_SEEDS, *SPARE_SEEDS:
            if seed in USUAL_SEEDS or EVERYTHING - tally.keys():
                tally += run_seed(seed, tmp_path_factory.mktemp("seed"))
                print(f"After seed {seed}, yet to be tried: {sorted(EVERYTHING - tally.keys())}")
        assert not EVERYTHING - tally.keys()
