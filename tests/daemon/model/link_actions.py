"""Steps that change links: what clients report, what switches see, and drains."""

import math
import time
from datetime import UTC, datetime

from harness.waiting import eventually
from tests.daemon.model.calls import over_rest
from tests.daemon.model.checks import close_to
from tests.daemon.model.model import FLAPPING_FAILURES, Drain
from tests.daemon.model.predictions import check_local_repair, failure_sweep, what_if
from tests.daemon.model.run import DRAIN_LIMIT

HOUR = 3600


def _some_link(run, preferred=()):
    links = [link for link in run.model.links if link.key in preferred]
    return run.rng.choice(links if links and run.chance(0.85) else run.model.links)


def _choice(run, link, *, one_member=False):
    """Name a link as a client may: its bundle or itself, one way or both."""
    choice = {"source": link.source, "target": link.target}
    if one_member or run.chance(0.4):
        member = run.model.members(link.source, link.target).index(link)
        choice |= run.rng.choice([{"member": member}, {"source_port": link.source_port}])
    return choice | ({"both_directions": False} if run.chance(0.2) else {})


def _exactly(link):
    return {"source": link.source, "target": link.target, "source_port": link.source_port}


def _flags(choice):
    words = [] if choice.get("both_directions", True) else ["--one-way"]
    for key, flag in ("member", "--member"), ("source_port", "--port"):
        words += [flag, choice[key]] if key in choice else []
    return words


def _patch(run, kind, changes, cli=None, **more):
    body = {"links": changes, **more}
    rest, rpc = ("PATCH", "links?wait=true", body), ("UpdateLinks", body | {"wait": True})
    return run.call(kind, rest, rpc, cli)


def _change(run, changes, cli=None, *, predicted=None):
    after = run.model.copy()
    after.change_links(changes)
    if predicted is None and run.chance(0.5):
        only_failures = all(change.get("up") is False for change in changes)
        predicted = what_if(run, {"links": changes}, after, only_failures=only_failures)
    reply = _patch(run, "links", changes, cli)
    assert reply.ok, reply
    run.model = after
    wanted = [link for one in changes if one.get("up") for link in after.selected(one)]
    if any(map(after.fault, wanted)):
        assert reply.get("notes"), "a link stays down, and nothing says so"
        run.tally["notes", "ok"] += 1
    elif not after.drains and not after.faults():
        assert not reply.get("notes")
    run.changed(reply, predicted=predicted)


def _report(run, choice, *, up):
    words = "link-up" if up else "link-down", choice["source"], choice["target"], *_flags(choice)
    _change(run, [choice | {"up": up}], words)


def link_down(run):
    _report(run, _choice(run, _some_link(run)), up=False)


def link_up(run):
    _report(run, _choice(run, _some_link(run, run.model.faults())), up=True)


def flap(run):
    choice = _choice(run, _some_link(run, +run.model.failures))
    for up in (False, True) * FLAPPING_FAILURES:
        _report(run, choice, up=up)
    run.tally["flapping", "ok"] += "flapping" in run.model.faults().values()


def burst(run):
    """Reports, and perhaps a new mode, with no wait between them, so that solves are cut short."""
    model, revision = run.model, run.seen.revision
    for _ in range(3):
        change = _choice(run, _some_link(run)) | {"up": False}
        if model.mode != "frozen" and run.chance(0.4):
            change = _choice(run, _some_link(run, model.faults())) | {"up": True}
        body = {"links": [change]}
        reply = run.call("burst", ("PATCH", "links", body), ("UpdateLinks", body), may_expect=False)
        assert reply.ok and reply["revision"] == (revision := revision + 1), reply
        model.change_links([change])
        run.forget_mended()
    if run.chance(0.3):
        model.mode = run.rng.choice(["active", "shortest", "shadow"])
        body = {"mode": model.mode}
        assert run.call("burst", ("PUT", "mode", body), ("SetMode", body), may_expect=False).ok
    run.changed()


def retune(run):
    """New capacities and metrics, several in one write."""
    changes = []
    for _ in range(run.rng.randint(1, 3)):
        link = _some_link(run, {link.key for link in run.model.links if not link.capacity})
        if run.chance(0.5):
            capacity = run.rng.choice([0, 2e9, 4e9, 10e9, 20e9, 40e9])
            changes.append(_choice(run, link, one_member=True) | {"capacity": capacity})
        else:
            changes.append(_choice(run, link) | {"metric": run.rng.randint(1, 6)})
    _change(run, changes)


def bad_link_change(run):
    """A good change, and then one that spoils the write."""
    good = _exactly(_some_link(run)) | {"up": False}
    spoilers = [{"target": "nowhere"}, {"source_port": 77}, {"capacity": -1}, {"metric": -1}]
    changes = [good, good | run.rng.choice(spoilers)]
    rest, rpc = ("POST", "what-if", {"links": changes}), ("EvaluateWhatIf", {"links": changes})
    for reply in run.call("what_if", rest, rpc, may_expect=False), _patch(run, "links", changes):
        assert reply.is_refused_as("invalid_input"), reply
    run.unchanged()


def fail_many(run):
    """Predict a failure by a sweep or a what-if, and then have it happen."""
    model = run.model
    kind = run.rng.choice(["link", "node", "srlg"] if len(model.nodes) < 20 else ["srlg"])
    live = [x for x in model.links if not model.fault(x) and (x.srlgs or kind != "srlg")]
    if not live:
        return
    link = run.rng.choice(live)
    if kind == "link":
        members = model.members(link.source, link.target)
        suffix = f" member {members.index(link)}" if len(members) > 1 else ""
        names = [f"{link.source} - {link.target}{suffix}", f"{link.target} - {link.source}{suffix}"]
        lost = model.selected(_exactly(link))
    else:
        names = [link.source if kind == "node" else link.srlgs[0]]
        lost = list(filter(Drain(**{kind: names[0]}).covers, model.links))
    changes = [_exactly(one) | {"up": False, "both_directions": False} for one in lost]
    after = model.copy()
    after.change_links(changes)
    if kind != "link" and run.chance(0.4):
        predicted = what_if(run, {f"failed_{kind}s": names}, after, only_failures=True)
    else:
        outcomes = failure_sweep(run, kind)
        found = [outcomes[name] for name in names if name in outcomes]
        assert len(found) == 1, (names, list(outcomes))
        cut_off = run.routing().connected - after.routing(time.time()).connected
        rates = [rate for x, rate in model.demands().items() if x in cut_off and names[0] not in x]
        assert found[0]["cut_off_demand"] == close_to(sum(rates))
        check_local_repair(run, after, found[0]["mlu_after_local_repair"])
        predicted = {"mlu": found[0]["mlu"]}
    _change(run, changes, predicted=predicted)
    if run.chance(0.7):
        _change(run, [change | {"up": True} for change in changes])


def port_event(run):
    model = run.model
    link = _some_link(run, {x.key for x in model.links if model.near(x) in model.ports})
    if run.chance(0.4):
        link = _some_link(run)
    place = model.near(link)
    faults = [None] * 4 + ["port_down", "not_live"]
    fault = run.rng.choice([one for one in faults if one != model.ports.get(place)])
    after, predicted = model.copy(), None
    after.ports[place] = fault
    if fault is None:
        del after.ports[place]
    after.count_failures()
    if fault and run.chance(0.5):
        predicted = what_if(run, {"links": [_exactly(link) | {"up": False}]}, after)
    run.log.append(f"  port {link.source_port} of {link.source}: {fault}")
    run.cluster.report_port(link.source, link.source_port, fault)
    run.model = after
    run.tally["port", "ok"] += 1
    run.changed(predicted=predicted)


def probe_event(run):
    model = run.model
    found = {x.key for x in model.links if model.near(x) in model.probes}
    link = _some_link(run, found if run.chance(0.6) else ())
    if not model.probes.pop(model.near(link), None):
        model.probes[model.near(link)] = run.rng.choice(["silent", "miswired"])
    findings = {"silent": [], "miswired": []}
    probes = {}  # A prober reports on the links that the topology has.
    for x in model.links:
        if fault := model.probes.get(model.near(x)):
            findings[fault].append((x.source, x.source_port, x.target, x.target_port))
            probes[model.near(x)] = fault
    model.probes = probes
    model.count_failures()
    run.log.append(f"  probes: {findings}")
    run.cluster.report_probes(**findings)
    run.tally["probe", "ok"] += 1
    run.changed()


# Drains


def _cut_off(model, drain, moment):
    """The pairs that a new drain would leave no other way, a drained node's own aside."""
    after = model.copy()
    after.drains["new"] = drain
    return after.stranded(moment) - model.stranded(moment)


def _check_verdict(run, drain, reply, *, force):
    """Check that a drain was refused if it had to be, and only if it could be."""
    model, begins = run.model, max(drain.start, time.time())
    starts = [one.start for one in model.drains.values() if begins < one.start < drain.end]
    cut_offs = [_cut_off(model, drain, moment) for moment in (begins, *starts)]
    effect = reply.get("effect")
    harms = effect and effect["mlu_after"] > max(effect["mlu_before"], DRAIN_LIMIT)
    if reply.ok:
        assert force or not (any(cut_offs) or harms), (cut_offs, effect)
    else:
        assert not force and reply.is_refused_as("unsafe_drain"), reply
        assert not effect or effect["cut_off_pairs"] or harms, effect
        run.unchanged()
    if effect and (reply.ok or not starts):
        assert effect["cut_off_pairs"] == len(cut_offs[0])
        demands = model.demands()
        assert effect["cut_off_demand"] == close_to(sum(demands.get(x, 0) for x in cut_offs[0]))


def _link_to_drain(run):
    """Often one whose node has few ways out left."""
    clean = run.routing().clean
    scarce = {link.key for link in run.model.links if clean.out_degree(link.source) == 1}
    return _some_link(run, scarce if run.chance(0.4) else ())


def _as_text(moment):
    return datetime.fromtimestamp(moment, UTC).isoformat()


def add_drain(run):
    model, link, force = run.model, _link_to_drain(run), run.chance(0.35)
    groups = sorted({group for one in model.links for group in one.srlgs})
    kind = run.rng.choice(["link", "link", "node"] + ["srlg"] * bool(groups))
    if kind == "link":
        choice = _choice(run, link)
        drain = Drain({one.key for one in model.selected(choice)})
        body, words = {"link": choice}, ["--link", link.source, link.target, *_flags(choice)]
        scenario = {"links": [choice | {"drained": True}]}
    else:
        name = link.source if kind == "node" else run.rng.choice(groups)
        drain, body, words = Drain(**{kind: name}), {kind: name}, [f"--{kind}", name]
        scenario = {f"drained_{kind}s": [name]}
    predicted = None
    if run.chance(0.35):
        # Whole hours, so that some windows overlap and some only touch.
        drain.start = (time.time() // HOUR + run.rng.randint(24, 27)) * HOUR
        drain.end = drain.start + run.rng.randint(1, 2) * HOUR
        for name in "start", "end":
            body[name] = _as_text(getattr(drain, name))
            words += [f"--{name}", body[name]]
        run.tally["window", "ok"] += 1
    elif run.chance(0.5):
        after = model.copy()
        after.drains["new"] = drain
        predicted = what_if(run, scenario, after)
    body["force"] = force
    rest, rpc = ("POST", "drains?wait=true", body), ("AddDrain", body | {"wait": True})
    reply = run.call("drain", rest, rpc, ["drain", *words, *["--force"] * force])
    _check_verdict(run, drain, reply, force=force)
    if reply.ok:
        assert reply["drain"]["id"] not in model.drains
        model.drains[reply["drain"]["id"]] = drain
        before = run.seen
        run.changed(reply, predicted=predicted)
        if drain.start == -math.inf:
            assert reply["effect"]["mlu_before"] == close_to(before.plan["mlu"])
            assert reply["effect"]["mlu_after"] == close_to(run.seen.plan["mlu"])


def timed_drain(run):
    """A window that opens by the clock. Nothing is checked until it has."""
    model, link = run.model, _some_link(run)
    drain = Drain({one.key for one in model.selected(_exactly(link))}, start=time.time() + 0.1)
    body = {"link": _exactly(link), "start": _as_text(drain.start), "force": True}
    fired = len(run.daemon.events("timer_fired"))
    reply = run.call("drain", ("POST", "drains", body), ("AddDrain", body))
    assert reply.ok, reply
    model.drains[reply["drain"]["id"]] = drain
    time.sleep(max(0, drain.start - time.time()))
    eventually(
        lambda: over_rest(run.daemon, "GET", "status")["links"]["drained"],
        lambda count: count == len(model.drained(time.time())),
    )
    run.tally["timer", "ok"] += len(run.daemon.events("timer_fired")) - fired
    run.changed()


def remove_drain(run):
    drains = run.model.drains
    number = run.rng.choice(sorted(drains)) if drains and run.chance(0.9) else 9999
    rest, rpc = (
        ("DELETE", f"drains/{number}?wait=true"),
        ("RemoveDrain", {"id": number, "wait": True}),
    )
    reply = run.call("undrain", rest, rpc, ("undrain", "--id", number))
    if number not in drains:
        assert reply.is_refused_as("not_found"), reply
        return run.unchanged()
    assert reply.ok, reply
    drain, drained = drains.pop(number), run.model.drained(time.time())
    stay = [link for link in run.model.links if drain.covers(link) and link.key in drained]
    if drain.is_active(time.time()):
        assert bool(reply.get("notes")) == bool(stay), reply
    return run.changed(reply)


def patch_drained(run):
    model, force = run.model, run.chance(0.4)
    choice = _choice(run, _link_to_drain(run))
    drain = Drain({one.key for one in model.selected(choice)})
    reply = _patch(run, "patch_drained", [choice | {"drained": True}], force=force)
    _check_verdict(run, drain, reply, force=force)
    if reply.ok:
        listed = over_rest(run.daemon, "GET", "drains")["drains"]
        if new := {one["id"] for one in listed} - model.drains.keys():
            (number,) = new
            model.drains[number] = drain
        else:
            lasting = [one.links for one in model.drains.values() if one.end == math.inf]
            assert drain.links <= set().union(*lasting)
        run.changed(reply)


def patch_undrained(run):
    choice = _choice(run, _some_link(run, run.model.drained(time.time())))
    after, changes = run.model.copy(), [choice | {"drained": False}]
    after.undrain(choice, time.time())
    predicted = what_if(run, {"links": changes}, after) if run.chance(0.5) else None
    words = "undrain", "--link", choice["source"], choice["target"], *_flags(choice)
    reply = _patch(run, "undrain", changes, words)
    assert reply.ok, reply
    run.model = after
    left = [drain for drain in after.drains.values() if drain.end > time.time()]
    stay = [link for link in after.selected(choice) if any(one.covers(link) for one in left)]
    assert bool(reply.get("notes")) == bool(stay), reply
    run.changed(reply, predicted=predicted)
