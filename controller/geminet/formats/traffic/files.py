"""Demands from a file, a folder or an upload. The content decides the format, not the name."""

import mmap
import os
from bisect import bisect_right
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

from geminet.errors import InputError, quoted
from geminet.formats.contents import FilePath, file_contents, naming_file
from geminet.formats.traffic import npy
from geminet.formats.traffic.archives import Member, folder_members, is_tar, tar_members, unzipped
from geminet.formats.traffic.detection import HoldsTopology, series_from_bytes
from geminet.formats.traffic.options import DETECTED, DemandOptions
from geminet.formats.traffic.series import Series
from geminet.network.demands import Demands
from geminet.network.topology import Topology

MAX_DEMANDS_BYTES = 2**31  # A .npy file is mapped, not read, and may be larger.
MAX_UNPACKED_BYTES = 2**30


def read_demands(
    path: FilePath, topology: Topology, interval: int = 0, options: DemandOptions = DETECTED
) -> Demands:
    """Read one matrix. In a series, `interval` counts from 0, or back from -1 for the last."""
    series = read_series(path, topology, options)
    count = len(series)
    if not -count <= interval < count:
        held = "only interval 0" if count == 1 else f"intervals 0 to {count - 1}"
        raise InputError(f"has no interval {interval}; it holds {held}", os.fspath(path))
    return series[interval]


def read_series(
    path: FilePath, topology: Topology, options: DemandOptions = DETECTED
) -> Sequence[Demands]:
    """Every matrix of a file or folder, at least one. Each is built when it is asked for."""
    with naming_file(path):
        series = _series(Path(path), topology, options)

    def read(interval: int) -> Demands:
        with naming_file(path):
            return series[interval]

    return Series(read, range(len(series)))


def demands_from_upload(
    topology: Topology, data: bytes, options: DemandOptions, unpacked_limit: int
) -> Demands:
    data = unzipped(data, unpacked_limit)
    if is_tar(data):
        raise InputError("is an archive of files; send one matrix at a time", "body")
    series = series_from_bytes(topology, data, options, one_matrix=True)
    if len(series) != 1:
        raise InputError(f"holds {len(series)} matrices; send one at a time", "matrix")
    return series[0]


def _series(path: Path, topology: Topology, options: DemandOptions) -> Series:
    if path.is_dir():
        members = folder_members(path, MAX_DEMANDS_BYTES, options.date_order)
        return _joined(members, topology, options, budget=None)
    if mapped := _mapped_npy(path):
        return series_from_bytes(topology, mapped, options)
    data = unzipped(file_contents(path, MAX_DEMANDS_BYTES, allow_gzip=True), MAX_UNPACKED_BYTES)
    if is_tar(data):
        members = tar_members(data, options.date_order)
        return _joined(members, topology, options, budget=MAX_UNPACKED_BYTES)
    return series_from_bytes(topology, data, options)


def _joined(
    members: list[Member], topology: Topology, options: DemandOptions, budget: int | None
) -> Series:
    """One file is in memory at a time. `budget` bounds the bytes of all of them, unpacked."""

    @lru_cache(maxsize=1)
    def unpacked_file(place: int) -> bytes:
        return unzipped(members[place][1](), MAX_UNPACKED_BYTES)

    @lru_cache(maxsize=1)
    def opened(place: int) -> Series:
        return series_from_bytes(topology, unpacked_file(place), options)

    places, starts, unpacked = [], [0], 0
    for place, (name, _) in enumerate(members):
        with naming_file(name):
            unpacked += len(unpacked_file(place))
            try:
                starts.append(starts[-1] + len(opened(place)))
                places.append(place)
            except HoldsTopology:
                options.assume(f"{quoted(name)} is a topology, and is skipped.")
        if budget is not None and unpacked > budget:
            raise InputError(f"unpacks to more than the limit of {budget // 2**20:,} MiB")
    if not places:
        raise InputError("holds no file of demands")
    first, last = (quoted(members[places[end]][0]) for end in (0, -1))
    options.assume(f"Files, in order from {first} to {last}: {len(places):,}.")

    def read(interval: int) -> Demands:
        file = bisect_right(starts, interval) - 1
        with naming_file(members[places[file]][0]):
            series = opened(places[file])
            if len(series) != starts[file + 1] - starts[file]:
                raise InputError("changed while it was being read")
            return series[interval - starts[file]]

    return Series(read, range(starts[-1]))


def _mapped_npy(path: Path) -> mmap.mmap | None:
    """A long series need not fit in memory. A pipe cannot be mapped, nor be peeked at."""
    if path.is_file():
        with path.open("rb") as file:
            if file.read(len(npy.MAGIC)) == npy.MAGIC:
                return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    return None
