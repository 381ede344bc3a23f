"""The options that give classes of traffic, and the reading of their files."""

import argparse
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from geminet.cli.arguments import checked
from geminet.cli.input_files import InputFiles
from geminet.cli.terminal import counted
from geminet.errors import InputError, quoted
from geminet.formats.files import read_classes
from geminet.formats.traffic.files import matrix_of
from geminet.formats.traffic.series import Series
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
        other = next(name for name in order if name not in part)
        raise InputError(
            f"the priority of {quoted(missing[0])} is not clear beside {quoted(other)}; "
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
    paths = _own_files(given)
    own = {
        name: matrix_of(files.other_series(path, TrafficClass(name)), given.interval, path)
        for name, path in paths.items()
    }
    demands = _joined(files.matrix(given.interval, classes), own, given.demands, paths)
    return demands, class_warnings(classes, _with_traffic(demands), given.demands)


def series_by_class(
    given: argparse.Namespace, files: InputFiles, classes: tuple[TrafficClass, ...]
) -> Sequence[Demands]:
    """The traffic of SERIES and of each class's file, interval by interval."""
    paths = _own_files(given)
    own = {name: files.other_series(path, TrafficClass(name)) for name, path in paths.items()}
    series = files.series(classes)
    for name, one in own.items():
        if len(one) != len(series):
            reason = f"has {counted(len(one), 'interval')}, and {given.series} has {len(series):,}"
            raise InputError(reason, str(paths[name]))

    def read(interval: int) -> Demands:
        matrices = {name: one[interval] for name, one in own.items()}
        return _joined(series[interval], matrices, given.series, paths)

    return Series(read, range(len(series)))


def _own_files(given: argparse.Namespace) -> dict[str, Path]:
    return {name: path for name, path in given.class_files if path}


def _joined(
    demands: Demands, own: Mapping[str, Demands], path: Path, own_files: Mapping[str, Path]
) -> Demands:
    """The traffic of the file `path`, with that of the classes which have their own files."""
    for name, traffic in own.items():
        if demands.of_class(name).matrix.any():
            raise InputError(f"{path} has traffic of {quoted(name)} too", "--class")
        if others := [one for one in _with_traffic(traffic) if one != name]:
            raise InputError(
                f"has traffic of the class {quoted(others[0])}; give it as DEMANDS, "
                f"with --class {name} and no file",
                str(own_files[name]),
            )
    if not own:
        return demands
    parts = demands.classes or {DEFAULT_CLASS: demands}
    return Demands.from_classes(
        {**parts, **{name: replace(traffic, classes={}) for name, traffic in own.items()}}
    )


def class_warnings(
    classes: Sequence[TrafficClass], with_traffic: Collection[str], path: Path
) -> list[str]:
    """Warnings of classes that have no traffic, and of traffic in classes when none is defined."""
    present = [name for name in with_traffic if name != DEFAULT_CLASS]
    warnings = [
        f"the class {quoted(one.name)} has no traffic" for one in classes if one.name not in present
    ]
    if present and not classes:
        warnings.append(
            f"{path}: its classes are routed as one; give their order, the highest first, "
            f"with --class NAME for each of {', '.join(sorted(present))}, or with --classes FILE"
        )
    return warnings


def _with_traffic(demands: Demands) -> list[str]:
    return [name for name, one in demands.classes.items() if one.matrix.any()]
