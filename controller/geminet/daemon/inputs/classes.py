"""How the classes of traffic change, and the file that gives them at the start."""

import hashlib
import json
from dataclasses import dataclass, replace
from pathlib import Path

from geminet.daemon.inputs.journal import Note
from geminet.daemon.inputs.snapshot import Inputs
from geminet.daemon.settings import Settings
from geminet.formats.contents import file_contents, naming_file
from geminet.formats.plans.classes import classes_from_document, classes_to_document
from geminet.formats.syntax.json_text import parse_json
from geminet.formats.topologies.reading import MAX_UPLOAD_BYTES
from geminet.network.classes import TrafficClass
from geminet.network.topology import Topology
from geminet.traffic.by_class import class_names, within


@dataclass(frozen=True)
class ClassesFile:
    """What `--classes` gives."""

    classes: tuple[TrafficClass, ...]

    @classmethod
    def read(cls, path: Path, topology: Topology | None, settings: Settings) -> "ClassesFile":
        with naming_file(path):
            document = parse_json(file_contents(path, MAX_UPLOAD_BYTES))
            classes = classes_from_document(document, topology)
            settings.check_classes(classes)
        return cls(classes)

    @property
    def digest(self) -> str:
        return hashlib.sha256(json.dumps(classes_to_document(self.classes)).encode()).hexdigest()

    def applied_to(self, inputs: Inputs) -> Inputs:
        return replace(with_classes(self.classes, inputs), classes_file_digest=self.digest)


def with_classes(classes: tuple[TrafficClass, ...], inputs: Inputs) -> Inputs:
    """Replace the classes. The traffic of one that goes becomes the default's, for good."""
    return replace(
        inputs,
        classes=classes,
        demands=inputs.demands and within(inputs.demands, classes),
        measurements=inputs.measurements.within(classes),
    )


def classes_note(classes: tuple[TrafficClass, ...], by: str = "") -> Note:
    return Note("classes", ", ".join(class_names(classes)), by)
