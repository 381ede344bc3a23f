"""Steps that upload topologies and traffic, and that settle the uploads which are held."""

import json
from itertools import permutations

from tests.daemon.model.calls import over_grpc, over_rest
from tests.daemon.model.checks import close_to, key_of
from tests.daemon.model.model import parse_topology
from tests.daemon.model.predictions import what_if

TOTAL_TRAFFIC = 16e9


def _settle(run, subject, upload, reply, predicted=None):
    """Follow an upload that was well formed: it is either held or applied."""
    model = run.model
    doubts = model.doubts_about(subject, upload)
    run.tally["doubt", "ok"] += bool(doubts)
    if doubts and model.holds_doubtful:
        assert reply.is_refused_as("held_for_confirmation"), (doubts, reply)
        held = over_rest(run.daemon, "GET", "status")["held_updates"]
        (update,) = [one for one in held if one["subject"] == subject]
        assert update not in run.seen.status["held_updates"]
        assert {one["kind"] for one in update["doubts"]} == doubts
        model.held[subject] = update["id"], upload
        before = run.seen
        run.changed()
        assert (run.seen.revision, run.seen.plan) == (before.revision, before.plan)
    else:
        _applied(run, subject, upload, reply, doubts, predicted)


def _applied(run, subject, upload, reply, doubts=(), predicted=None):
    assert reply.ok, reply
    after = run.model.copy()
    after.apply(subject, upload, doubts)
    if subject == "topology":
        _check_losses(run.model, after, reply)
    run.model = after
    run.changed(reply, predicted=predicted)


def _check_losses(before, after, reply):
    """Check what a topology's reply says was revived and dropped."""
    was_down = {before.near(link) for link in before.links if before.fault(link)}
    revived = {x.key for x in after.links if after.near(x) in was_down and not after.fault(x)}
    assert set(map(key_of, reply.get("revived_links", []))) == revived
    gone = before.nodes.keys() - after.nodes.keys()
    assert set(reply.get("dropped_nodes", [])) == gone
    traffic = before.present(before.traffic)
    lost = sum(rate for pair, rate in traffic.items() if gone.intersection(pair))
    assert reply.get("dropped_demand", 0) == close_to(lost)
    dormant = after.dormant() - before.dormant()
    assert set(reply.get("dropped_drains", [])) == dormant
    assert reply.get("notes") or not (revived or gone or dormant)


# Topologies


def _put_topology(run, document, fields, *, dry_run=False):
    file = run.folder / "topology.json"
    file.write_text(json.dumps(document))
    return run.call(
        "topology_dry_run" if dry_run else "topology",
        document and ("PUT", f"topology?wait=true&dry_run={json.dumps(dry_run)}", document),
        fields and ("PutTopology", {"topology": fields, "wait": True, "dry_run": dry_run}),
        document and ("send-topology", file, *["--dry-run"] * dry_run),
        may_expect=not dry_run,
    )


def _send_topology(run, upload, document, fields):
    predicted = None
    if run.seen and run.chance(0.5):
        reply = _put_topology(run, document, fields, dry_run=True)
        assert reply.ok and reply["dry_run"], reply
        after = run.model.copy()
        after.apply("topology", upload)
        _check_losses(run.model, after, reply)
        if run.model.doubts_about("topology", upload):
            assert reply["doubts"]
        run.unchanged()
        predicted = reply["plan"]
    _settle(run, "topology", upload, _put_topology(run, document, fields), predicted)


def _as_fields(document):
    return {"nodes": document["nodes"], "links": document["edges"]}


def original_topology(run):
    document = run.setup.network.document
    _send_topology(run, parse_topology(document), document, _as_fields(document))


def edited_topology(run):
    network, rng = run.setup.network, run.rng
    document = rng.choice(
        [
            network.renamed(rng.choice(network.renamable)),
            network.renamed(rng.choice(network.renamable)),
            network.without(rng.sample(network.droppable, 1)),
            network.without(rng.sample(network.droppable, len(network.droppable) // 2 + 1)),
            network.with_edge_down(rng.randrange(len(network.document["edges"]))),
            network.reordered(),
        ]
    )
    _send_topology(run, parse_topology(document), document, _as_fields(document))


def round_trip(run):
    """Send back what the daemon gives, which changes nothing."""
    before, copy = run.seen, run.model.copy()
    if run.tally["round_trip", "rest"] + run.rng.random() < run.tally["round_trip", "grpc"] + 0.5:
        document, fields = before.topology, None
    else:
        document, fields = None, over_grpc(run.daemon, "GetTopology")["topology"]
    _send_topology(run, (copy.nodes, copy.links), document, fields)
    assert run.seen.topology == before.topology
    run.tally["round_trip", "rest" if document else "grpc"] += 1


def bad_topology(run):
    document = run.setup.network.document
    spoiler = run.rng.choice([{"target": "nowhere"}, {"capacity": -1}])
    document = document | {"edges": [*document["edges"][1:], document["edges"][0] | spoiler]}
    for dry_run in True, False:
        reply = _put_topology(run, document, _as_fields(document), dry_run=dry_run)
        assert reply.is_refused_as("invalid_input"), reply
        run.unchanged()


# Traffic


def _put_traffic(run, traffic, *, measured):
    nodes = list(run.model.nodes)
    rows = [[traffic.get((source, target), 0) for target in nodes] for source in nodes]
    listed = [{"source": s, "target": t, "rate": rate} for (s, t), rate in traffic.items()]
    body, fields = {"demands": listed}, {"list": {"demands": listed}}
    if run.chance(0.5) and all({*pair} <= {*nodes} for pair in traffic):
        body, fields = {"matrix": rows}, {"matrix": {"rates": [x for row in rows for x in row]}}
    file = run.folder / "demands.json"
    file.write_text(json.dumps(body))
    method, route, name = ("PUT", "demands", "PutDemands")
    if measured:
        method, route, name = ("POST", "measurements", "AddMeasurement")
    return run.call(
        route,
        (method, f"{route}?wait=true", body),
        (name, fields | {"wait": True}),
        ("send-demands", file, *["--measured"] * measured),
    )


def _send_traffic(run, traffic, predicted=None):
    measured = predicted is None and run.chance(0.35)
    upload = "forecast" if measured else "predicted", set(run.model.nodes), traffic
    _settle(run, "demands", upload, _put_traffic(run, traffic, measured=measured), predicted)


def _random_traffic(run, pairs, scale=1.0):
    pairs = run.rng.sample(sorted(pairs), min(len(pairs), run.rng.randint(18, 30)))
    weights = [run.rng.uniform(0.1, 1) ** 3 for _ in pairs]
    total = scale * TOTAL_TRAFFIC * run.rng.uniform(0.8, 1.4) / (sum(weights) or 1)
    return {pair: total * weight for pair, weight in zip(pairs, weights, strict=True)}


def good_traffic(run):
    _send_traffic(run, _random_traffic(run, list(permutations(run.model.nodes, 2))))


def doubtful_traffic(run):
    """Too little, too much, none, or none that can be routed."""
    pairs = set(permutations(run.model.nodes, 2))
    if (unroutable := pairs - run.routing().connected) and run.chance(0.6):
        run.tally["unroutable", "ok"] += 1
        _send_traffic(run, _random_traffic(run, unroutable))
    else:
        scale = run.rng.choice([0, 1e-9, 0.2, 0.2, 1000])
        _send_traffic(run, _random_traffic(run, pairs, scale) if scale else {})


def scaled_traffic(run):
    scale, after = run.rng.choice([0.75, 1.25]), run.model.copy()
    after.traffic = {pair: scale * rate for pair, rate in after.demands().items()}
    after.planned_for = "predicted"
    _send_traffic(run, after.traffic, what_if(run, {"demand_scale": scale}, after))


def bad_traffic(run):
    source, target = list(run.model.nodes)[:2]
    traffic = run.rng.choice([{(source, target): -1.0}, {(source, "nowhere"): 1e9}])
    reply = _put_traffic(run, traffic, measured=run.chance(0.5))
    assert reply.is_refused_as("invalid_input"), reply
    run.unchanged()


# Held uploads


def _held(run):
    held = run.model.held
    subject = run.rng.choice(sorted(held)) if held and run.chance(0.7) else None
    return subject, *held.get(subject, (9999, None))


def confirm(run):
    subject, number, upload = _held(run)
    rest = "POST", f"held-updates/{number}/confirm?wait=true"
    rpc = "ConfirmUpdate", {"id": number, "wait": True}
    reply = run.call("confirm", rest, rpc, ("confirm", number))
    if subject:
        _applied(run, subject, upload, reply)
    else:
        assert reply.is_refused_as("not_found"), reply
        run.unchanged()


def discard(run):
    subject, number, _ = _held(run)
    rest, rpc = ("DELETE", f"held-updates/{number}"), ("DiscardUpdate", {"id": number})
    reply = run.call("discard", rest, rpc, ("discard", number))
    if subject:
        assert reply.ok, reply
        del run.model.held[subject]
        before = run.seen
        run.changed()
        assert (run.seen.revision, run.seen.plan) == (before.revision, before.plan)
    else:
        assert reply.is_refused_as("not_found"), reply
        run.unchanged()
