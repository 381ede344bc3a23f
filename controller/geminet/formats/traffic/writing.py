"""Writes a matrix or a series, one matrix at a time, in forms that read back exactly."""

import csv
import io
import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import chain, islice
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from geminet.errors import InputError, quoted
from geminet.formats.traffic.names import NodeNumbers, inert
from geminet.network.arrays import Floats
from geminet.network.classes import DEFAULT_CLASS
from geminet.network.topology import Topology

_KEYS = ("source", "target", "rate", "class")

Traffic = Floats | Mapping[str, Floats]  # one matrix, or one for each class; alike in a series
Writer = Callable[[BinaryIO, Topology, Iterable[Traffic], int], None]  # The int counts them.


def _write_npy(file: BinaryIO, topology: Topology, matrices: Iterable[Traffic], count: int) -> None:
    size = len(topology.nodes)
    shape = (size, size) if count == 1 else (count, size, size)
    np.lib.format.write_array_header_1_0(
        file, {"descr": "<f8", "fortran_order": False, "shape": shape}
    )
    for matrix in matrices:
        assert not isinstance(matrix, Mapping)
        file.write(matrix.astype("<f8").tobytes())


def _write_csv(file: BinaryIO, topology: Topology, matrices: Iterable[Traffic], count: int) -> None:
    numbers = NodeNumbers(topology)
    for number, name in enumerate(topology.node_ids):
        if not numbers.reads_back(number):
            raise InputError(
                f"CSV cannot tell {quoted(name)} from another node; write JSON or .npy"
            )
    names = list(map(inert, topology.node_ids))
    for interval, matrix in enumerate(matrices):
        text, time = io.StringIO(), [interval] * (count > 1)
        default = [DEFAULT_CLASS] * isinstance(matrix, Mapping)
        if interval == 0:
            text.write(f"{'interval,' * len(time)}source,target,rate{',class' * len(default)}\n")
        # An interval without traffic needs a row, or the later ones would move up.
        rows = _rows(matrix)
        first = list(islice(rows, 1)) or [(0, len(names) - 1, 0.0, *default)] * (count > 1)
        csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC).writerows(
            [*time, names[source], names[target], *rest]
            for source, target, *rest in chain(first, rows)
        )
        file.write(text.getvalue().encode())


def _write_json(
    file: BinaryIO, topology: Topology, matrices: Iterable[Traffic], count: int
) -> None:
    names = topology.node_ids
    file.write(b'{"series": [\n' * (count > 1))
    for interval, matrix in enumerate(matrices):
        entries = ",\n".join(
            json.dumps(dict(zip(_KEYS, (names[source], names[target], *rest), strict=False)))
            for source, target, *rest in _rows(matrix)
        )
        file.write(b",\n" * (interval > 0) + f'{{"demands": [\n{entries}\n]}}'.encode())
    file.write(b"\n]}" * (count > 1) + b"\n")


def _rows(traffic: Traffic) -> Iterator[tuple[Any, ...]]:
    """Each pair with traffic: its nodes' numbers, its rate and any class."""
    if isinstance(traffic, Mapping):
        return ((*row, name) for name, matrix in traffic.items() for row in _rows(matrix))
    sources, targets = np.nonzero(traffic)
    return zip(sources.tolist(), targets.tolist(), traffic[sources, targets].tolist(), strict=True)


WRITERS: dict[str, Writer] = {"npy": _write_npy, "csv": _write_csv, "json": _write_json}


def form_of(path: Path) -> str:
    if (form := path.suffix.lower().removeprefix(".")) not in WRITERS:
        raise InputError("must end in .npy, .csv or .json", str(path))
    return form
