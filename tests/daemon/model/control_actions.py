"""Steps that take over: modes, rollbacks, restarts and takeovers."""

import signal
from itertools import pairwise

from tests.daemon.model.calls import over_rest
from tests.daemon.model.checks import check_standby_follows, close_to
from tests.daemon.model.model import moved_shares
from tests.daemon.model.predictions import what_if

MODES = ["active"] * 4 + ["frozen"] * 2 + ["shadow", "shortest"]
ROLLBACK_FIGURES = "rolled_back_to", "mlu_before", "mlu_after", "moved_pairs", "moved_demand"


def set_mode(run, mode=None):
    mode, predicted = mode or run.rng.choice([*MODES, "asleep"]), None
    if mode == "active" and run.seen.status["mlu_if_active"] is not None:
        predicted = {"mlu": run.seen.status["mlu_if_active"]}
        run.tally["mlu_if_active", "ok"] += 1
    elif mode in MODES:
        predicted = what_if(run, {"mode": mode}, run.model)
    rest, rpc = ("PUT", "mode?wait=true", {"mode": mode}), ("SetMode", {"mode": mode, "wait": True})
    reply = run.call("mode", rest, rpc, mode in MODES and ("mode", mode))
    if mode not in MODES:
        assert reply.is_refused_as("invalid_input"), reply
        return run.unchanged()
    assert reply.ok, reply
    run.model.mode = mode
    return run.changed(reply, predicted=predicted)


def _roll_back(run, number, *, force, dry_run):
    body = {"plan_number": number, "force": force, "dry_run": dry_run}
    words = ["rollback", *[number] * bool(number), *["--force"] * force, *["--dry-run"] * dry_run]
    rest, rpc = ("POST", "plan/rollback?wait=true", body), ("RollBackPlan", body | {"wait": True})
    kind = "rollback_dry_run" if dry_run else "rollback"
    return run.call(kind, rest, rpc, words, may_expect=not dry_run)


def _default_target(run, kept):
    """The last plan with other splits that was neither a stopgap nor a shadow plan."""
    for entry in kept:
        if not entry["stopgap"] and entry["mode"] != "shadow":
            seen, _ = run.plans.get(entry["plan_number"], (None, None))
            if seen is None or seen.splits != run.seen.splits:
                return entry["plan_number"]
    return None


def _is_valid(run, splits, then):
    """Whether the nodes are the same, and no link in use has died or been drained since."""
    now, paths = run.routing(), [path for split in splits.values() for path in split]
    drained_since = then.clean.edges - now.clean.edges
    return (
        set(then.live) == set(now.live)
        and all(map(now.is_usable, paths))
        and all(drained_since.isdisjoint(pairwise(path)) for path in paths)
    )


def roll_back(run):
    listed = over_rest(run.daemon, "GET", "plans")
    kept = [one for one in listed["plans"] if one["plan_number"] >= listed["oldest_kept"]]
    recent = [one["plan_number"] for one in kept if one["plan_number"] in run.plans][:6]
    number = run.rng.choice([None] * 6 + recent + [9999])
    target = number or _default_target(run, kept)
    if target not in (None, 9999, *run.plans):  # Better paths replaced it before it could be read.
        number = target = run.rng.choice(recent)
    (earlier, then), before = run.plans.get(target, (None, None)), run.seen
    force = run.chance(0.5)
    if earlier is None or run.model.mode == "shadow" or not _is_valid(run, earlier.splits, then):
        reply = _roll_back(run, number, force=force, dry_run=run.chance(0.3))
        assert reply.is_refused_as("conflict", "not_found"), reply
        return run.unchanged()

    foretold = _roll_back(run, number, force=run.chance(0.5), dry_run=True)
    assert foretold.ok and foretold["dry_run"], foretold
    assert foretold["rolled_back_to"] == target
    assert foretold["mlu_before"] == close_to(before.plan["mlu"])
    if foretold["mlu_after"] != close_to(foretold["mlu_before"]):
        assert foretold["needs_force"] == (foretold["mlu_after"] > foretold["mlu_before"])
    run.unchanged()
    reply = _roll_back(run, number, force=force, dry_run=False)
    if foretold["needs_force"] and not force:
        assert reply.is_refused_as("unsafe_rollback"), reply
        run.tally["unsafe_rollback", "ok"] += 1
        return run.unchanged()
    assert reply.ok and not reply.get("dry_run"), reply
    for name in ROLLBACK_FIGURES:
        assert reply[name] == close_to(foretold[name]), name
    run.model.mode = "frozen"
    run.changed(reply, predicted={"mlu": reply["mlu_after"]}, frozen_from=earlier.splits)
    moved, demands = moved_shares(before.splits, run.seen.splits), run.model.demands()
    moved_demand = sum(share * demands.get(pair, 0) for pair, share in moved.items())
    compared = over_rest(run.daemon, "GET", f"plans/compare?before={before.plan['plan_number']}")
    for said in reply, compared:
        assert (said["moved_pairs"], said["moved_demand"]) == (len(moved), close_to(moved_demand))
    return roll_back(run) if run.chance(0.3) else None


def replace_leader(run, how):
    """A restart or, with a standby, a takeover."""
    cluster, before = run.cluster, run.seen
    if how == signal.SIGKILL and run.model.mode != "frozen" and run.chance(0.3):
        return _freeze_and_kill(run)
    if how == signal.SIGKILL:
        cluster.rest(stored=True)  # The plan is stored moments later, and a kill may lose it.
    if cluster.standby and run.chance(0.5):  # Otherwise, it may be behind as it takes over.
        check_standby_follows(cluster.standby, before)
    run.log.append(f"  {how.name}")
    cluster.replace_leader(how)
    damped = "flapping" in run.model.faults().values()
    run.model.restart()
    run.plans.clear()
    run.changed()
    if not damped:
        assert run.seen.revision == before.revision
        if run.setup.paths == "shortest":  # Otherwise, the search for paths goes on.
            assert run.seen.splits == before.splits
    run.tally["takeover" if cluster.standby else "restart", how.name] += 1
    run.tally["frozen_restart", "ok"] += run.model.mode == "frozen"
    return None


def _freeze_and_kill(run):
    """The kill comes as soon as the order is acknowledged, and the splits must still be kept."""
    run.log.append("  frozen, and at once SIGKILL")
    assert over_rest(run.daemon, "PUT", "mode", {"mode": "frozen"}).ok
    run.cluster.replace_leader(signal.SIGKILL)
    run.model.mode = "frozen"
    run.model.restart()
    run.plans.clear()
    run.changed()
    run.tally["takeover" if run.cluster.standby else "restart", "SIGKILL"] += 1
