"""Asks what would happen, and checks as much of the answer as the model can work out."""

import time
from itertools import islice

import networkx as nx
from pytest import approx

from harness.waiting import eventually
from tests.daemon.model.calls import over_rest
from tests.daemon.model.checks import close_to

CLI_FLAGS = {
    "failed_nodes": "--fail-node",
    "failed_srlgs": "--fail-srlg",
    "drained_nodes": "--drain-node",
    "drained_srlgs": "--drain-srlg",
}


def what_if(run, body, after, *, only_failures=False):
    """The predicted summary. `after` is the model as the body would leave it."""
    rest, rpc = ("POST", "what-if", body), ("EvaluateWhatIf", body)
    reply = run.call("what_if", rest, rpc, _words(body), may_expect=False)
    assert reply.ok, reply
    routing, demands = after.routing(time.time()), after.demands()
    assert reply["mlu_before"] == close_to(run.seen.plan["mlu"])
    assert reply["plan"]["unroutable_demand"] == close_to(routing.unroutable(demands))
    stranded = routing.connected - routing.cleanly_connected
    assert reply["demand_on_drained_links"] == close_to(sum(demands.get(x, 0) for x in stranded))
    if only_failures:
        check_local_repair(run, after, reply["mlu_after_local_repair"])
    run.unchanged()
    return reply["plan"]


def _words(body):
    words = ["what-if"]
    for change in body.get("links", []):
        if change.keys() != {"source", "target", "up"} or change["up"]:
            return None
        words += ["--fail-link", change["source"], change["target"]]
    for key, flag in CLI_FLAGS.items():
        words += [word for name in body.get(key, []) for word in (flag, name)]
    words += ["--scale", body.get("demand_scale", 1)]
    return words + (["--mode", body["mode"]] if "mode" in body else [])


def check_local_repair(run, after, mlu):
    """Each pair keeps its surviving paths in the old proportions, or else takes its shortest."""
    routing, demands, splits = after.routing(time.time()), after.demands(), {}
    for pair in routing.connected & demands.keys():
        left = {path: x for path, x in run.seen.splits[pair].items() if routing.is_usable(path)}
        if not left:
            if pair not in routing.cleanly_connected:
                return
            shortest = list(islice(nx.all_shortest_paths(routing.clean, *pair, "metric"), 2))
            if len(shortest) > 1:  # The docs do not say which it takes.
                return
            left = {tuple(shortest[0]): 1}
        splits[pair] = {path: ratio / sum(left.values()) for path, ratio in left.items()}
    # These ratios are not whole slots, and the daemon holds ratios in single precision.
    assert mlu == approx(routing.mlu(splits, demands), rel=1e-6), "the MLU after local repair"
    run.tally["local_repair", "ok"] += 1


def failure_sweep(run, kind):
    """{name: outcome} of every single failure of one kind."""
    body = {"kinds": [kind]}
    words = "sweep", "--kind", kind
    reply = run.call(
        "sweep",
        ("POST", "failure-sweep", body),
        ("StartFailureSweep", body),
        words,
        may_expect=False,
    )
    assert reply.ok, reply
    sweep = eventually(
        lambda: over_rest(run.daemon, "GET", "failure-sweep?limit=1000"),
        lambda sweep: sweep["state"] != "running",
    )
    assert (sweep["state"], sweep["revision"]) == ("finished", run.seen.revision)
    assert sweep["mlu"] == close_to(run.seen.plan["mlu"])
    assert sweep["done"] == sweep["total"] == len(sweep["failures"])
    ranks = [(one["cut_off_demand"], one["mlu"]) for one in sweep["failures"]]
    assert ranks == sorted(ranks, reverse=True)
    run.unchanged()
    return {one["name"]: one for one in sweep["failures"]}
