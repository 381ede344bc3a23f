"""What-ifs and the failure sweep on files. Replies have the form of the daemon's."""

import argparse
import signal
import threading
from collections.abc import Collection
from dataclasses import asdict, replace

from geminet.analysis.failures import single_failures, sweep_failures
from geminet.analysis.what_if import what_if
from geminet.api.requests import what_if_from_document
from geminet.cli.files.planning_inputs import PlanningInputs, read_planning_inputs
from geminet.cli.input_files import print_warnings
from geminet.cli.terminal import show_progress
from geminet.client.rest import Reply


def what_if_on_files(given: argparse.Namespace, document: Reply) -> Reply:
    question, now = what_if_from_document(document), _inputs(given)
    topology, demands = question.applied_to(now.topology, now.demands, now.policy.classes)
    in_force, changed = now.plan(), replace(now, topology=topology, demands=demands)
    return asdict(what_if(in_force, changed.plan(previous=in_force)))


def failure_sweep_on_files(given: argparse.Namespace, kinds: Collection[str]) -> Reply:
    inputs = _inputs(given)
    plan, stop, counts = inputs.plan(), threading.Event(), [0]

    def progress(done: int, total: int) -> None:
        counts.append(done)
        show_progress(f"{done:,} of {total:,} failures")

    handler = signal.signal(signal.SIGINT, lambda *_: stop.set())
    try:
        found = sweep_failures(
            plan, kinds, inputs.model, inputs.options, progress, stop.is_set, given.limit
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


def _inputs(given: argparse.Namespace) -> PlanningInputs:
    inputs = read_planning_inputs(given)
    print_warnings(inputs.warnings)
    return inputs
