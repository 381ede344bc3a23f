"""A plan in whole slots, as bytes that restore it exactly.

Paths are kept as their tables: found afresh, equally short ones could come out differently.
Each part is an .npz archive, whose checksums reveal damage before any kernel reads it.
"""

import io
import json
from dataclasses import replace
from typing import Any

import numpy as np

from geminet.formats.plans.pair_rules import rules_from_document, rules_to_document
from geminet.formats.topologies.node_link import topology_from_document, topology_to_json
from geminet.network.arrays import Ints
from geminet.network.bundles import Bundles
from geminet.network.demands import Demands
from geminet.paths.pathset import PathSet, PathTables
from geminet.paths.routes import Routes
from geminet.paths.steering import Steering
from geminet.planning.limits import segments_for
from geminet.planning.plan import Plan
from geminet.planning.policy import PathPolicy
from geminet.solver.solution import ModelOutcome, Solution, StopReason

_BUNDLES = ("capacity", "metric", "drained")
_LINK_ARRAYS = ("flow", "price", "proof")
_LISTED = ("pair", "link_offsets", "links")
_ROWS_AT_ONCE = 64
_FIGURES = ("mlu", "lower_bound", "unroutable_demand", "iterations", "sweeps")


def paths_to_bytes(paths: PathSet) -> bytes:
    bundles = paths.bundles
    links = {name: getattr(bundles, name) for name in _BUNDLES}
    return _packed(unfinished=paths.unfinished, **links, **paths.tables._asdict())


def plan_to_bytes(plan: Plan, slots: int) -> bytes:
    """Encode a plan without its paths and its demands."""
    solution = plan.solution
    facts = {name: getattr(solution, name) for name in (*_FIGURES, "stop_reason", "model_outcome")}
    facts |= {"model": plan.model, "seconds": plan.seconds, "changed_pairs": plan.changed_pairs}
    facts |= {"slots": slots, "has_kept_paths": plan.has_kept_paths}
    facts["policy"] = vars(plan.policy) | {"rules": rules_to_document(plan.policy.rules)}
    del facts["policy"]["classes"]
    ratios = plan.steering.listed.ratio if plan.steering else plan.pair_ratios()
    listed = {}
    if plan.steering:
        listed = {f"listed_{name}": getattr(plan.steering.listed, name) for name in _LISTED}
        listed["ruled"] = plan.steering.ruled
    text = f'{{"topology": {topology_to_json(plan.topology)}, {json.dumps(facts)[1:]}'
    return _packed(
        any_routing_proof=plan.proof_for_any_routing,
        facts=np.frombuffer(text.encode(), np.uint8),
        counts=_in_slots(ratios, slots),
        **listed,
        **{name: getattr(solution, name) for name in _LINK_ARRAYS},
    )


def plan_from_bytes(plan: bytes, paths: PathSet) -> Plan:
    """Decode a plan over the given paths. Its demands are zero."""
    arrays = _unpacked(plan)
    facts = json.loads(arrays["facts"].tobytes())
    solution = Solution(
        paths=paths,
        ratios=np.empty((0, 0)),  # A plan with ratios of its own never reads these.
        stop_reason=StopReason(facts["stop_reason"]),
        model_outcome=ModelOutcome(facts["model_outcome"]),
        **{name: arrays[name] for name in _LINK_ARRAYS},
        **{name: facts[name] for name in _FIGURES},
    )
    topology = topology_from_document(facts["topology"])
    rules = rules_from_document(facts["policy"].pop("rules"), None)
    policy = PathPolicy(**facts["policy"], rules=rules)
    ratios = np.divide(
        arrays["counts"], facts["slots"], dtype=float if policy.lists_paths else "f4"
    )
    shape = (len(topology.nodes), len(topology.nodes), paths.paths_per_pair)
    fits = policy.lists_paths or ratios.shape == shape
    if not fits or not paths.bundles.same_ends(topology.bundles):
        raise ValueError("its paths are those of another network")
    steering = None
    if policy.lists_paths:
        listed = Routes(ratio=ratios, **{name: arrays[f"listed_{name}"] for name in _LISTED})
        segments = segments_for(topology, policy)
        steering = Steering.on_base(paths, policy.is_igp, arrays["ruled"], segments)
        steering = replace(steering, listed=listed, has_rules=bool(rules))
    return Plan(
        topology,
        Demands.zero(topology),
        solution,
        facts["model"],
        facts["seconds"],
        own_ratios=None if steering else ratios,
        slots=facts["slots"],
        steering=steering,
        changed_pairs=facts["changed_pairs"],
        policy=policy,
        any_routing_proof=arrays["any_routing_proof"],
        has_kept_paths=facts.get("has_kept_paths", solution.stop_reason is StopReason.OVERRIDDEN),
    )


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


def _packed(**arrays: Any) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return buffer.getvalue()


def _unpacked(data: bytes) -> dict[str, Any]:
    return dict(np.load(io.BytesIO(data), allow_pickle=False))
