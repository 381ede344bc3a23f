"""The options of `solve` that give classes of traffic, and the reading of their files."""

import argparse
from dataclasses import replace
from pathlib import Path

from geminet.cli.arguments import checked
from geminet.cli.input_files import InputFiles
from geminet.errors import InputError, quoted
from geminet.formats.files import read_classes
from geminet.network.classes import DEFAULT_CLASS, TrafficClass, check_class_name, check_classes
from geminet.network.demands import Demands
from geminet.network.topology import Topology


def add_class_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("classes of traffic, in strict order of priority").add_argument
    add(
        "--class",
        dest="class_files",
        action="append",
        default=[],
        type=checked(_parse_class),
        metavar="NAME[=FILE]",
        help="a class, with its traffic unless DEMANDS has a class column; it can be repeated, "
        f"the highest first. Other traffic is the class {DEFAULT_CLASS}, the lowest",
    )
    add(
        "--classes", type=Path, metavar="FILE", help="the classes' order, marks and limits, as JSON"
    )


def _parse_class(text: str) -> tuple[str, Path | None]:
    name, equals, path = text.partition("=")
    if equals and not path:
        raise InputError(f"must be NAME=FILE, such as voice=voice.csv, not {quoted(text)}")
    check_class_name(name)
    if not equals and Path(name).suffix and Path(name).is_file():
        raise InputError(f"{quoted(name)} is a file; give its class a name, as in voice={name}")
    if name.lower() == DEFAULT_CLASS:
        raise InputError(f"{DEFAULT_CLASS} is always the lowest class, and DEMANDS is its traffic")
    return name, Path(path) if path else None


def class_inputs(given: argparse.Namespace) -> list[Path]:
    return [path for path in (given.classes, *(path for _, path in given.class_files)) if path]


def defined_classes(given: argparse.Namespace, topology: Topology) -> tuple[TrafficClass, ...]:
    """The classes, highest first. Either option may give the order, if it names them all."""
    flagged = [name for name, _ in given.class_files]
    if twice := [name for name in flagged if flagged.count(name) > 1]:
        raise InputError(f"{quoted(twice[0])} is given twice", "--class")
    read = read_classes(given.classes, topology) if given.classes else ()
    listed = {one.name: one for one in read}
    order, part = sorted([flagged, list(listed)], key=len, reverse=True)
    if missing := [name for name in part if name not in order]:
        raise InputError(
            f"the priority of {quoted(missing[0])} is not clear; "
            f"name every class here, or every class in {given.classes}",
            "--class",
        )
    if part != [name for name in order if name in part]:
        raise InputError(f"its order of priority differs from that in {given.classes}", "--class")
    classes = tuple(listed.get(name, TrafficClass(name)) for name in order)
    try:
        check_classes(classes)
    except InputError as error:
        raise InputError(error.reason, "--class") from None
    return classes


def traffic_by_class(
    given: argparse.Namespace, files: InputFiles, classes: tuple[TrafficClass, ...]
) -> tuple[Demands, list[str]]:
    """The traffic of DEMANDS and of each class's file, and warnings about the classes."""
    own_files = {name: path for name, path in given.class_files if path}
    own = {
        name: files.other_matrix(path, given.interval, TrafficClass(name))
        for name, path in own_files.items()
    }
    demands = files.matrix(given.interval, classes)
    for name, traffic in own.items():
        if demands.of_class(name).matrix.any():
            raise InputError(f"{given.demands} has traffic of {quoted(name)} too", "--class")
        if others := [one for one in _with_traffic(traffic) if one != name]:
            raise InputError(
                f"has traffic of the class {quoted(others[0])}; give it as DEMANDS, "
                f"with --class {name} and no file",
                str(own_files[name]),
            )
    if own:
        parts = demands.classes or {DEFAULT_CLASS: demands}
        own = {name: replace(traffic, classes={}) for name, traffic in own.items()}
        demands = Demands.from_classes({**parts, **own})
    present = [name for name in _with_traffic(demands) if name != DEFAULT_CLASS]
    warnings = [
        f"the class {quoted(one.name)} has no traffic" for one in classes if one.name not in present
    ]
    if present and not classes:
        warnings.append(
            f"{given.demands}: its classes are routed as one; give their order, the highest first, "
            f"with --class NAME for each of {', '.join(sorted(present))}, or with --classes FILE"
        )
    return demands, warnings


def _with_traffic(demands: Demands) -> list[str]:
    return [name for name, one in demands.classes.items() if one.matrix.any()]
