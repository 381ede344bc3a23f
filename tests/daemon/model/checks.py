"""What must hold after every step, whichever it was."""

from collections import Counter
from dataclasses import dataclass
from itertools import islice

import networkx as nx
from prometheus_client.parser import text_string_to_metric_families
from pytest import approx

from harness.examples import exported_splits
from harness.waiting import eventually
from tests.daemon.model.calls import over_cli, over_grpc, over_rest, without_blanks
from tests.daemon.model.model import moved_shares

PATHS_PER_PAIR = 4


def close_to(value):
    """Equal, but for the order of a sum."""
    return approx(value, rel=1e-9, abs=1e-12)


def key_of(entry):
    return entry["source"], entry["target"], entry["source_port"]


@dataclass
class Seen:
    """All that the daemon shows while it is at rest."""

    status: dict
    topology: dict
    demands: dict
    drains: list
    splits: dict  # {pair: {path: ratio}}, of the paths in use

    @classmethod
    def read(cls, daemon):
        routes = "status", "topology", "demands", "drains"
        status, topology, demands, drains = (over_rest(daemon, "GET", one).body for one in routes)
        for moving in "demands_age_seconds", "last_event_id":
            del status[moving]
        return cls(status, topology, demands, drains["drains"], read_splits(daemon))

    @property
    def plan(self):
        return self.status["plan"]

    @property
    def revision(self):
        return self.status["revision"]


def read_splits(daemon):
    exported = exported_splits(daemon.http.get("/v1/plan/export").content)
    return {pair: {p: ratio for p, ratio in paths if ratio} for pair, paths in exported.items()}


def check_inputs(seen, model, now):
    status, faults, drained = seen.status, model.faults(), model.drained(now)
    assert status["mode"] == seen.plan["mode"] == model.mode
    assert {key_of(one): one["fault"] for one in status["link_faults"]} == faults
    assert status["links"] == {
        "total": len(model.links),
        "down": len(faults),
        "flapping": Counter(faults.values())["flapping"],
        "drained": len(drained),
    }
    assert [one["id"] for one in seen.topology["nodes"]] == list(model.nodes)
    assert {
        key_of(one): (one["capacity"], one["metric"], one["up"], one.get("drained", False))
        for one in seen.topology["edges"]
        if one["capacity"]
    } == {
        one.key: (one.capacity, one.metric, one.key not in faults, one.key in drained)
        for one in model.links
        if one.capacity
    }
    assert seen.demands["planned_for"] == seen.plan["planned_for"] == model.planned_for
    nodes, rows = seen.demands["nodes"], seen.demands["matrix"]
    rates = {(s, t): rows[i][j] for i, s in enumerate(nodes) for j, t in enumerate(nodes)}
    assert {pair: rate for pair, rate in rates.items() if rate} == close_to(model.demands())
    assert {one["id"]: (one["active"], one["dormant"]) for one in seen.drains} == {
        number: (drain.is_active(now), number in model.dormant())
        for number, drain in model.drains.items()
    }
    assert {one["kind"] for one in status["doubts"]} == model.doubt_kinds()
    assert {one["subject"]: one["id"] for one in status["held_updates"]} == {
        subject: number for subject, (number, _) in model.held.items()
    }


def check_plan(seen, routing, demands, slots):
    assert seen.plan["revision"] == seen.revision
    assert seen.splits.keys() == routing.connected
    for pair, split in seen.splits.items():
        assert sum(split.values()) == 1, (pair, split)
        for path, ratio in split.items():
            assert routing.is_usable(path), f"{path} is dead, or drained with another way"
            assert (ratio * slots).is_integer(), (pair, split)
    assert seen.plan["mlu"] == close_to(routing.mlu(seen.splits, demands))
    assert seen.plan["unroutable_demand"] == close_to(routing.unroutable(demands))
    overridden = seen.plan["mode"] in ("frozen", "shortest")
    assert (seen.plan["stop_reason"] == "overridden") == overridden
    assert overridden or seen.status["mlu_if_active"] is None


def check_frozen(before, after, routing):
    """Only traffic whose path is dead has moved."""
    for pair in moved_shares(before, after):
        for path, ratio in before.get(pair, {}).items():
            if routing.is_usable(path):
                assert after[pair].get(path, 0) >= ratio, f"{before[pair]} became {after[pair]}"


def check_shortest(splits, routing, pairs, slots):
    """These pairs share their traffic equally among their shortest paths."""
    for pair in routing.cleanly_connected.intersection(pairs):
        found = nx.all_shortest_paths(routing.clean, *pair, "metric")
        shortest, split = set(map(tuple, islice(found, 1000))), splits[pair]
        assert split.keys() <= shortest, (split, shortest)
        assert len(split) == min(len(shortest), PATHS_PER_PAIR), (split, shortest)
        assert max(split.values()) - min(split.values()) <= 1 / slots, split


def check_changed_pairs(before, after):
    """A plan that follows another directly counts the pairs that it changed."""
    same_daemon = before.status["instance_id"] == after.status["instance_id"]
    plans = after.plan["plan_number"] - before.plan["plan_number"]
    same_nodes = before.demands["nodes"] == after.demands["nodes"]
    if same_daemon and plans == 1 and same_nodes:
        assert after.plan["changed_pairs"] == len(moved_shares(before.splits, after.splits))


def check_standby_follows(standby, seen):
    """A standby shows the leader's inputs and plan, a moment later. It knows nothing of flaps."""
    if seen.status["links"]["flapping"]:
        return

    def shown(one):
        plan = one.plan["revision"], one.plan["mlu"], one.plan["unroutable_demand"]
        return one.revision, plan, one.status["link_faults"], one.drains, one.topology, one.splits

    eventually(lambda: over_rest(standby, "GET", "plan").ok)
    eventually(lambda: shown(Seen.read(standby)), shown(seen).__eq__)


def check_interfaces_agree(daemon, seen):
    wanted = without_blanks(seen.status)
    for reply in over_grpc(daemon, "GetStatus"), over_cli(daemon, "status"):
        status = without_blanks({key: reply[key] for key in seen.status})
        if seen.status["mlu_if_active"] is None:  # It may have been worked out since.
            status.pop("mlu_if_active", None)
        assert status == wanted
    for reply in over_grpc(daemon, "ListDrains"), over_cli(daemon, "drains"):
        assert without_blanks(reply["drains"]) == without_blanks(seen.drains)

    lines = daemon.http.get("/metrics").text.splitlines()
    gauges = "\n".join(line for line in lines if "_bucket" not in line and "refused" not in line)
    samples = {
        (sample.name.removeprefix("geminet_"), *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(gauges)
        for sample in family.samples
    }
    status, plan = seen.status, seen.plan
    for name, value in {
        "mlu": plan["mlu"],
        "unroutable_demand": plan["unroutable_demand"],
        "plan_number": plan["plan_number"],
        "plan_revision": plan["revision"],
        "input_revision": status["revision"],
        "held_links": status["links"]["flapping"],
        "drained_links": status["links"]["drained"],
        "held_updates": len(status["held_updates"]),
    }.items():
        assert samples[name,] == value, name
    for name, labels in {
        "mode": [status["mode"]],
        "link_faults": [one["fault"] for one in status["link_faults"]],
        "doubts": [one["kind"] for one in status["doubts"]],
    }.items():
        shown = {key[1]: value for key, value in samples.items() if key[0] == name and value}
        assert shown == Counter(labels), name
