"""A plan in whole slots, as bytes that restore it exactly.

Paths are kept as their tables: found afresh, equally short ones could come out differently.
Each part is an .npz archive, whose checksums reveal damage before any kernel reads it.
"""

import io
import json
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from geminet.formats.plans.classes import classes_from_document, classes_to_document
from geminet.formats.plans.pair_rules import rules_from_document, rules_to_document
from geminet.formats.topologies.node_link import topology_from_document, topology_to_json
from geminet.network.arrays import Ints
from geminet.network.bundles import Bundles
from geminet.network.classes import DEFAULT_CLASS, TrafficClass
from geminet.network.demands import Demands
from geminet.network.topology import Topology
from geminet.paths.pathset import PathSet, PathTables
from geminet.paths.routes import Routes
from geminet.paths.steering import Steering
from geminet.planning.classes.avoidance import class_topology
from geminet.planning.limits import segments_for
from geminet.planning.plan import ClassPlan, Plan
from geminet.planning.policy import PathPolicy
from geminet.planning.protection.result import AfterFailure
from geminet.planning.throughput.result import Admission, StarvedPair
from geminet.solver.solution import ModelOutcome, Solution, StopReason

_BUNDLES = ("capacity", "metric", "drained")
_LINK_ARRAYS = ("flow", "price", "proof")
_LISTED = ("pair", "link_offsets", "links")
_ROWS_AT_ONCE = 64
_FIGURES = ("mlu", "lower_bound", "unroutable_demand", "iterations", "sweeps")
_ADMISSION = ("admitted", "upper_bound", "starved_pairs", "notes")
# Left out unless one is used, since a standby of version 0.1 stops at a key that it does not know.
_NEWER_POLICY = ("max_paths", "base", "max_steered", "max_segments", "max_lists", "max_policies")
_Named = dict[str, Any]


def paths_to_bytes(paths: PathSet) -> bytes:
    bundles = paths.bundles
    links = {name: getattr(bundles, name) for name in _BUNDLES}
    return _packed(unfinished=paths.unfinished, **links, **paths.tables._asdict())


def plan_to_bytes(plan: Plan, slots: int) -> bytes:
    """Encode a plan without its paths and its demands. Only a class's own paths go with it."""
    facts, arrays = _encoded(plan, slots, not plan.classes)
    if plan.classes:
        facts["classes"] = []
    known = [plan.paths]
    for place, one in enumerate(plan.classes):
        own_facts, own_arrays = _encoded(one.plan, slots, True)
        arrays[f"class_{place}"] = _as_array(_packed(**own_arrays))
        if one.plan.paths not in known:
            arrays[f"paths_{len(known)}"] = _as_array(paths_to_bytes(one.plan.paths))
            known.append(one.plan.paths)
        tier = {"mlu": one.mlu, "lower_bound": one.lower_bound}
        facts["classes"].append(tier | {"plan": own_facts, "paths": known.index(one.plan.paths)})
    text = f'{{"topology": {topology_to_json(plan.topology)}, {json.dumps(facts)[1:]}'
    return _packed(facts=_as_array(text.encode()), **arrays)


def _encoded(plan: Plan, slots: int, with_ratios: bool) -> tuple[_Named, _Named]:
    """A plan's facts and its arrays, without those of its topology and its classes."""
    solution, policy = plan.solution, plan.policy
    facts = {name: getattr(solution, name) for name in (*_FIGURES, "stop_reason", "model_outcome")}
    facts |= {"model": plan.model, "seconds": plan.seconds, "changed_pairs": plan.changed_pairs}
    facts |= {"slots": slots, "has_kept_paths": plan.has_kept_paths}
    facts["policy"] = vars(policy) | {"rules": rules_to_document(policy.rules)}
    del facts["policy"]["classes"], facts["policy"]["avoid"]
    if all(getattr(policy, name) == getattr(PathPolicy, name) for name in _NEWER_POLICY):
        for name in _NEWER_POLICY:
            del facts["policy"][name]
    if policy.classes:
        facts["policy"] |= classes_to_document(policy.classes)
    arrays = {name: getattr(solution, name) for name in _LINK_ARRAYS}
    arrays["any_routing_proof"] = plan.proof_for_any_routing
    if with_ratios:
        ratios = plan.steering.listed.ratio if plan.steering else plan.pair_ratios()
        arrays["counts"] = _in_slots(ratios, slots)
    if with_ratios and plan.steering:
        arrays |= {f"listed_{name}": getattr(plan.steering.listed, name) for name in _LISTED}
        arrays["ruled"] = plan.steering.ruled
    if plan.after_failure:
        facts["after_failure"] = asdict(plan.after_failure)
    if admission := plan.admission:
        facts["admission"] = {name: getattr(admission, name) for name in _ADMISSION}
        facts["admission"]["starved"] = [asdict(one) for one in admission.starved]
        limited = admission.share != 1
        arrays |= {"limited": np.packbits(limited), "share": admission.share[limited]}
        arrays["admission_price"] = admission.price
    return facts, arrays


def plan_from_bytes(plan: bytes, paths: PathSet) -> Plan:
    """Decode a plan over the given paths. Its demands are zero."""
    arrays = _unpacked(plan)
    facts = json.loads(arrays["facts"].tobytes())
    topology = topology_from_document(facts["topology"])
    rules = rules_from_document(facts["policy"].pop("rules"), None)
    classes = classes_from_document({"classes": facts["policy"].pop("classes", [])}, None)
    policy = PathPolicy(**facts["policy"], rules=rules, classes=classes)
    whole = _decoded(facts, arrays, topology, policy, paths)
    if not classes:
        return _with_ratios(whole, arrays)

    known, parts = [paths], list[ClassPlan]()
    while (name := f"paths_{len(known)}") in arrays:
        known.append(paths_from_bytes(arrays[name].tobytes()))
    for one, tier in zip((*classes, TrafficClass(DEFAULT_CLASS)), facts["classes"], strict=True):
        own, limits = _unpacked(arrays[f"class_{len(parts)}"].tobytes()), policy.for_class(one)
        network = class_topology(topology, limits), limits, known[tier["paths"]]
        part = _with_ratios(_decoded(tier["plan"], own, *network), own)
        parts.append(ClassPlan(one, part, tier["mlu"], tier["lower_bound"]))
    default = parts[-1].plan
    return replace(
        whole, own_ratios=default.own_ratios, steering=default.steering, classes=tuple(parts)
    )


def _decoded(
    facts: _Named, arrays: _Named, topology: Topology, policy: PathPolicy, paths: PathSet
) -> Plan:
    """A plan that still lacks its ratios."""
    solution = Solution(
        paths=paths,
        ratios=np.empty((0, 0)),  # A plan with ratios of its own never reads these.
        stop_reason=StopReason(facts["stop_reason"]),
        model_outcome=ModelOutcome(facts["model_outcome"]),
        **{name: arrays[name] for name in _LINK_ARRAYS},
        **{name: facts[name] for name in _FIGURES},
    )
    return Plan(
        topology,
        Demands.zero(topology),
        solution,
        facts["model"],
        facts["seconds"],
        slots=facts["slots"],
        changed_pairs=facts["changed_pairs"],
        policy=policy,
        any_routing_proof=arrays["any_routing_proof"],
        has_kept_paths=facts.get("has_kept_paths", solution.stop_reason is StopReason.OVERRIDDEN),
        admission=_admission(facts, arrays, len(topology.nodes)) if "admission" in facts else None,
        after_failure=AfterFailure(**facts["after_failure"]) if "after_failure" in facts else None,
    )


def _with_ratios(plan: Plan, arrays: _Named) -> Plan:
    topology, policy, paths = plan.topology, plan.policy, plan.paths
    assert plan.slots
    ratios = np.divide(arrays["counts"], plan.slots, dtype=float if policy.lists_paths else "f4")
    shape = (len(topology.nodes), len(topology.nodes), paths.paths_per_pair)
    fits = policy.lists_paths or ratios.shape == shape
    if not fits or not paths.bundles.same_ends(topology.bundles):
        raise ValueError("its paths are those of another network")
    if not policy.lists_paths:
        return replace(plan, own_ratios=ratios)
    listed = Routes(ratio=ratios, **{name: arrays[f"listed_{name}"] for name in _LISTED})
    base = Steering.on_base(paths, policy.is_igp, arrays["ruled"], segments_for(topology, policy))
    return replace(plan, steering=replace(base, listed=listed, has_rules=bool(policy.rules)))


def _admission(facts: _Named, arrays: _Named, nodes: int) -> Admission:
    share, figures = np.ones((nodes, nodes)), facts["admission"]
    limited = np.unpackbits(arrays["limited"], count=share.size).reshape(share.shape)
    share[limited > 0] = arrays["share"]
    starved = tuple(StarvedPair(**one) for one in figures["starved"])
    lists = {"starved": starved, "notes": tuple(figures["notes"])}
    return Admission(share, arrays["admission_price"], **figures | lists)


def paths_from_bytes(data: bytes) -> PathSet:
    arrays = _unpacked(data)
    tables = PathTables(*(arrays[name] for name in PathTables._fields))
    ends = tables.link_source, tables.link_target
    bundles = Bundles(len(tables.pair_group), *ends, *(arrays[name] for name in _BUNDLES))
    return PathSet(bundles, tables, arrays.get("unfinished", np.zeros(0, np.int64)))


def _in_slots(ratios: Any, slots: int) -> Ints:
    counts = np.empty(ratios.shape, np.uint16)
    for first in range(0, len(ratios), _ROWS_AT_ONCE):  # so that no second copy is ever whole
        part = slice(first, first + _ROWS_AT_ONCE)
        counts[part] = np.rint(ratios[part] * slots)
    return counts


def _as_array(data: bytes) -> Ints:
    return np.frombuffer(data, np.uint8)


def _packed(**arrays: Any) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return buffer.getvalue()


def _unpacked(data: bytes) -> dict[str, Any]:
    return dict(np.load(io.BytesIO(data), allow_pickle=False))
