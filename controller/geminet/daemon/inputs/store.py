"""The inputs as records: one for each thing that changes alone.

So a link change does not write a matrix again, and a standby reads only what is new.

Format 2 of the head adds classes, and is written only while there are any. So older state opens as
it is, and an older version can take over once the classes have been removed.
"""

import hashlib
import json
import os
import time
from dataclasses import replace
from typing import Any

import numpy as np

from geminet.daemon.inputs.snapshot import Inputs, Mode
from geminet.errors import quoted
from geminet.formats.files import naming_file
from geminet.formats.plans.classes import classes_from_document, classes_to_document
from geminet.formats.plans.pair_rules import rules_from_document, rules_to_document
from geminet.formats.topologies.node_link import topology_from_document, topology_to_json
from geminet.learning.checkpoint import Checkpoint
from geminet.learning.store import ModelStore, StoredModel
from geminet.network.cables import Cable
from geminet.network.classes import DEFAULT_CLASS
from geminet.network.damping import Flaps
from geminet.network.demands import Demands
from geminet.network.drains import Drain, LinkName
from geminet.network.faults import Fault, Findings, LinkEnds, Observed, with_links_set
from geminet.network.learned import Learned, LinkOrigin
from geminet.storage.record_store import Changes, RecordStore, decoding
from geminet.traffic.forecast import Measurements

_PLAIN_FIELDS = ("revision", "topology_file_digest", "last_drain_id", "demands_at")
_PLAIN_FORMAT, _FORMAT_WITH_CLASSES = 1, 2
# Older versions pass over keys that they do not know, but quote and refuse a strange mode.
_MODE_TO_REFUSE = "this state has classes, and needs a newer Geminet"
_MEASUREMENT = "measurement/"
_RATE_TYPE = "<f8"
_FILLER = "filler"  # a record that means nothing
_LARGEST_FILLER_BYTES = 2**24

Matrices = dict[str, Demands]  # measurements, by key


class Store:
    """Saves and loads the inputs, from one thread at a time. With no records, only in memory."""

    def __init__(self, record_store: RecordStore | None, first: Inputs | None = None) -> None:
        """`first` applies until something else has been stored."""
        self.saved = first or Inputs()
        self._record_store = record_store
        self._measurements: Matrices = {}
        self._last_write_bytes = 0

    @property
    def failing(self) -> bool:
        return self._record_store is not None and self._record_store.failing

    def load(self) -> Inputs:
        """Read what is stored now. Parts that have not changed stay the same objects."""
        if self._record_store is not None and (changes := self._record_store.read()):
            with decoding(self._record_store.place):
                self.saved, self._measurements = _applied(changes, self.saved, self._measurements)
        return self.saved

    def save(self, inputs: Inputs) -> None:
        """Store the inputs, all or nothing. They are durable when it returns."""
        if self._record_store is not None:
            changes, measurements = _differences(inputs, self.saved, self._measurements)
            self._last_write_bytes = sum(len(value or b"") for value in changes.values())
            self._record_store.write(changes)
            self._measurements = measurements
        self.saved = inputs

    def try_again(self) -> None:
        """Find out whether a write like the one that was refused would be stored now."""
        if self._record_store is not None:
            head = {"head": _json(_head(self.saved))}
            filler = os.urandom(min(self._last_write_bytes, _LARGEST_FILLER_BYTES))
            self._record_store.write({**head, _FILLER: filler})
            self._record_store.write({**head, _FILLER: None})


def input_records(inputs: Inputs) -> Changes:
    return _differences(inputs, Inputs(), {})[0]


def inputs_from(records: Changes) -> Inputs:
    return _applied(records, Inputs(), {})[0]


def _differences(inputs: Inputs, saved: Inputs, measurements: Matrices) -> tuple[Changes, Matrices]:
    changes: dict[str, bytes | None] = {"head": _json(_head(inputs))}
    topology = inputs.declared_topology
    is_same = topology is saved.declared_topology
    if topology is not None and not (
        is_same and inputs.observed.reported == saved.observed.reported
    ):
        # With the reported links down, as every release reads it. The head says which they are.
        changes["topology"] = topology_to_json(inputs.observed.as_reported(topology)).encode()
    if inputs.observed.cables != saved.observed.cables:
        changes["cables"] = (
            None if inputs.observed.cables is None else _json(inputs.observed.cables)
        )
    if inputs.observed.learned is not saved.observed.learned:
        changes["learned"] = _learned_record(inputs.observed.learned)
    if inputs.rules is not saved.rules:
        changes["pairs"] = _json(rules_to_document(inputs.rules))
    if inputs.classes != saved.classes:
        changes["classes"] = _json(classes_to_document(inputs.classes)) if inputs.classes else None
    if inputs.demands is not saved.demands:
        changes["demands"] = None if inputs.demands is None else _matrix_record(inputs.demands)
    if inputs.models is not saved.models:
        changes |= _model_changes(inputs.models, saved.models)

    wanted = inputs.measurements.matrices
    kept = {key: one for key, one in measurements.items() if one in wanted}  # by identity
    changes |= dict.fromkeys(measurements.keys() - kept.keys())
    for place, measured in enumerate(wanted):
        if measured not in kept.values():
            key = f"{_MEASUREMENT}{inputs.revision:020}-{place:02}"
            kept[key], changes[key] = measured, _matrix_record(measured)
    return changes, kept


def _applied(changes: Changes, inputs: Inputs, measurements: Matrices) -> tuple[Inputs, Matrices]:
    new = _head_fields(json.loads(changes["head"] or b""))
    if not new["revision"]:  # Only models have been stored, so this is still a first start.
        del new["mode"]
    reported = new["observed"].reported
    if topology := changes.get("topology"):
        stored = topology_from_document(json.loads(topology))
        new["declared_topology"] = with_links_set(stored, reported, up=True)
    elif inputs.declared_topology is not None and reported != inputs.observed.reported:
        stored = inputs.observed.as_reported(inputs.declared_topology)
        new["declared_topology"] = with_links_set(stored, reported, up=True)
    cables = _cables(changes["cables"]) if "cables" in changes else inputs.observed.cables
    learned = _learned(changes["learned"]) if "learned" in changes else inputs.observed.learned
    new["observed"] = replace(new["observed"], cables=cables, learned=learned)
    if pairs := changes.get("pairs"):
        new["rules"] = rules_from_document(json.loads(pairs), None)
    if "classes" in changes:
        classes = changes["classes"]
        new["classes"] = classes_from_document(json.loads(classes), None) if classes else ()
    if "demands" in changes:
        new["demands"] = None if changes["demands"] is None else _matrix(changes["demands"])
    if models := changes.get("models"):
        new["models"] = _models(json.loads(models), changes, inputs.models)
    measurements = {key: one for key, one in measurements.items() if key not in changes}
    for key, value in changes.items():
        if key.startswith(_MEASUREMENT) and value is not None:
            measurements[key] = _matrix(value)
    recent = Measurements(tuple(measurements[key] for key in sorted(measurements)))
    inputs = replace(inputs, **new, measurements=recent, flaps=Flaps(), doubts={}, counted=None)
    inputs = inputs.settled(time.time(), hold_seconds=0)
    since = {name: new["down_since"].get(name) for name in inputs.down_since}
    return replace(inputs, down_since=since), measurements


def _head(inputs: Inputs) -> dict[str, Any]:
    ports, findings = inputs.observed.ports, inputs.observed.findings
    head = {name: getattr(inputs, name) for name in _PLAIN_FIELDS} | {
        "mode": inputs.mode,
        "drains": [vars(drain) for drain in inputs.drains],
        "down_ports": sorted(port for port in ports if ports[port] is Fault.PORT_DOWN),
        "not_live_ports": sorted(port for port in ports if ports[port] is Fault.NOT_LIVE),
        "silent_links": list(findings.silent),
        "miswired_links": list(findings.miswired.items()),
        "narrow_links": list(findings.narrow),
        "mass_silence": findings.mass_silence,
        "reported_links": list(inputs.observed.reported),
        "down_since": list(inputs.down_since.items()),
        "classes_file_digest": inputs.classes_file_digest,
    }
    if inputs.classes:
        head |= {"format": _FORMAT_WITH_CLASSES, "mode": _MODE_TO_REFUSE, "true_mode": inputs.mode}
    return head


def _head_fields(head: dict[str, Any]) -> dict[str, Any]:
    if (found := head.get("format", _PLAIN_FORMAT)) not in (_PLAIN_FORMAT, _FORMAT_WITH_CLASSES):
        raise ValueError(f"its inputs have format {quoted(found)}, which needs a newer Geminet")
    drains = (
        Drain(**entry | {"links": tuple(LinkName(*link) for link in entry["links"])})
        for entry in head["drains"]
    )
    return {name: head[name] for name in _PLAIN_FIELDS} | {
        "mode": Mode(head.get("true_mode", head["mode"])),
        "classes_file_digest": head.get("classes_file_digest", ""),
        "drains": tuple(drains),
        "observed": _observed(head),
        "down_since": {LinkName(*name): since for name, since in head.get("down_since", ())},
    }


def _observed(head: dict[str, Any]) -> Observed:
    """Read what was observed. Older heads have only `down_ports`."""
    ports = dict.fromkeys(map(tuple, head["down_ports"]), Fault.PORT_DOWN)
    ports |= dict.fromkeys(map(tuple, head.get("not_live_ports", ())), Fault.NOT_LIVE)
    findings = Findings(
        frozenset(LinkEnds(*ends) for ends in head.get("silent_links", ())),
        {LinkEnds(*ends): (node, port) for ends, (node, port) in head.get("miswired_links", ())},
        frozenset(LinkEnds(*ends) for ends in head.get("narrow_links", ())),
        head.get("mass_silence", False),
    )
    reported = frozenset(LinkName(*name) for name in head.get("reported_links", ()))
    return Observed(ports, findings, reported=reported)


def _cables(record: bytes | None) -> tuple[Cable, ...] | None:
    if record is None:
        return None
    return tuple(Cable(tuple(near), tuple(far), speed) for near, far, speed in json.loads(record))


def _learned_record(learned: Learned | None) -> bytes | None:
    if learned is None:
        return None
    facts = learned.node_keys, learned.origins, learned.default_capacity
    return _json(facts) + b"\n" + topology_to_json(learned.topology).encode()


def _learned(record: bytes | None) -> Learned | None:
    if record is None:
        return None
    (keys, origins, capacity), document = map(json.loads, record.split(b"\n"))
    topology = topology_from_document(document) if keys else Learned().topology
    return Learned(topology, tuple(keys), tuple(LinkOrigin(*one) for one in origins), capacity)


def _model_changes(models: ModelStore, saved: ModelStore) -> Changes:
    listing = {
        "added": {model.id: model.added_at for model in models.added},
        "activated": models.activated,
        "started_with": models.started_with,
    }
    changes: dict[str, bytes | None] = {"models": _json(listing)}
    changes |= {_model_key(one.id): None for one in saved.added if one not in models.added}
    for model in models.added:
        if model not in saved.added:
            changes[_model_key(model.id)] = model.checkpoint.to_bytes()
    return changes


def _models(listing: dict[str, Any], changes: Changes, earlier: ModelStore) -> ModelStore:
    known, added = {model.id: model.checkpoint for model in earlier.added}, []
    for name, added_at in listing["added"].items():
        if data := changes.get(_model_key(name)):
            with naming_file(f"model {quoted(name)}"):
                known[name] = Checkpoint.from_bytes(data)
        added.append(StoredModel(known[name], added_at))
    *before, active = listing["activated"]
    models = ModelStore(
        added=tuple(added), activated=(*before, active), started_with=listing["started_with"]
    )
    for name in models.activated:
        models.find(name)
    return models


def _model_key(name: str) -> str:
    return f"model/{hashlib.sha256(name.encode()).hexdigest()[:32]}"


def _matrix_record(demands: Demands) -> bytes:
    """A line that lists the nodes and any classes, and then the rates of each class in turn."""
    line: object = demands.node_ids
    if demands.classes:
        line = {"nodes": demands.node_ids, "classes": list(demands.classes)}
    parts = demands.classes.values() or [demands]
    rates = (np.ascontiguousarray(one.matrix, _RATE_TYPE).data for one in parts)
    return b"".join((_json(line), b"\n", *rates))


def _matrix(record: bytes) -> Demands:
    start = record.index(b"\n") + 1
    if isinstance(line := json.loads(record[:start]), list):
        line = {"nodes": line, "classes": [DEFAULT_CLASS]}
    node_ids, names = tuple(line["nodes"]), line["classes"]
    shape = len(names), len(node_ids), len(node_ids)
    matrices = np.frombuffer(record, _RATE_TYPE, offset=start).reshape(shape)
    parts = (Demands(node_ids, matrix.astype(np.float64)) for matrix in matrices)
    return Demands.from_classes(dict(zip(names, parts, strict=True)))


def _json(document: object) -> bytes:
    return json.dumps(document).encode()
