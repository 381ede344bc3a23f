"""What-ifs and the failure sweep on files. Replies have the form of the daemon's."""

import argparse
import signal
import threading
from collections.abc import Collection
from dataclasses import asdict

from geminet.analysis.failures import single_failures, sweep_failures
from geminet.analysis.what_if import what_if
from geminet.api.requests import WhatIfChanges, validated
from geminet.cli.input_files import InputFiles, print_warnings
from geminet.cli.terminal import show_progress
from geminet.client.rest import Reply
from geminet.learning.checkpoint import load_model
from geminet.library import solve
from geminet.planning.plan import Plan
from geminet.solver.solution import SolveOptions


def what_if_on_files(given: argparse.Namespace, document: Reply) -> Reply:
    scenario, plan = validated(WhatIfChanges, document).scenario(), _first_plan(given)
    topology, demands = scenario.applied_to(plan.topology, plan.demands)
    return asdict(what_if(plan, solve(topology, demands, paths=given.paths, previous=plan)))


def failure_sweep_on_files(given: argparse.Namespace, kinds: Collection[str]) -> Reply:
    plan, stop = _first_plan(given), threading.Event()

    counts = [0]

    def progress(done: int, total: int) -> None:
        counts.append(done)
        show_progress(f"{done:,} of {total:,} failures")

    handler = signal.signal(signal.SIGINT, lambda *_: stop.set())
    try:
        found = sweep_failures(
            plan, kinds, load_model(), SolveOptions(), progress, stop.is_set, given.limit
        )
    finally:
        signal.signal(signal.SIGINT, handler)
        show_progress("")
    return {
        "state": "cancelled" if stop.is_set() else "finished",
        "mlu": plan.mlu,
        "done": max(counts),
        "total": len(single_failures(plan.topology, kinds)),
        "failures": [asdict(outcome) for outcome in found[: given.limit]],
    }


def _first_plan(given: argparse.Namespace) -> Plan:
    files = InputFiles(given, given.demands)
    topology, demands = files.topology(), files.matrix(given.interval)
    print_warnings(files.warnings())
    return solve(topology, demands, paths=given.paths)
