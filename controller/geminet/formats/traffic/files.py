"""Reads demands from a file, an upload, or a folder or tar archive whose files form one series.

The content decides the format, not the name.
"""

import io
import mmap
import os
import re
import tarfile
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from itertools import islice
from pathlib import Path, PurePosixPath

from geminet.errors import InputError, quoted
from geminet.formats.contents import FilePath, file_contents, naming_file, unzipped
from geminet.formats.findings import Findings, raise_warnings, require_named_columns
from geminet.formats.traffic import npy
from geminet.formats.traffic.dates import intervals_of
from geminet.formats.traffic.detection import MAX_UNPACKED_BYTES, HoldsTopology, series_from_bytes
from geminet.formats.traffic.options import DETECTED, DemandOptions
from geminet.formats.traffic.series import Series
from geminet.network.demands import Demands
from geminet.network.topology import Topology

MAX_DEMANDS_BYTES = 2**31  # A .npy file is mapped, not read, and may be larger.

MAX_FILES = 200_000

Member = tuple[str, Callable[[], bytes]]  # its name, and how to get its bytes

_NOT_DATA = re.compile(
    r"[.~].*|__MACOSX|(?:readme|licen[cs]e|copying)\b.*|thumbs\.db|desktop\.ini|.*\.(?:hosts|md)",
    re.IGNORECASE,
)
_YEAR_LAST = re.compile(r"(?<!\d)(?<!\d{4}[-._])\d\d?([-._])\d\d?\1(?:19|20)\d\d(?!\d)")


def read_demands(
    path: FilePath, topology: Topology, interval: int = 0, options: DemandOptions = DETECTED
) -> Demands:
    """Read one matrix. In a series, `interval` counts from 0, or back from -1 for the last."""
    return matrix_of(read_series(path, topology, options), interval, path)


def matrix_of(series: Sequence[Demands], interval: int, path: FilePath) -> Demands:
    count = len(series)
    if not -count <= interval < count:
        present = "only interval 0" if count == 1 else f"intervals 0 to {count - 1}"
        raise InputError(f"has no interval {interval}; it holds {present}", os.fspath(path))
    return series[interval]


def read_series(
    path: FilePath, topology: Topology, options: DemandOptions = DETECTED
) -> Sequence[Demands]:
    """Every matrix of a file or folder, at least one. Each is built when it is asked for.

    What may well have been misread raises an `InputWarning`, unless `options.findings` takes it.
    """
    findings = options.findings or Findings()
    with naming_file(path):
        series = _series(Path(path), topology, replace(options, findings=findings))
        if options.findings is None:
            require_named_columns(options.named, findings)
    if options.findings is None:
        raise_warnings(findings.warnings, os.fspath(path))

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
    series = series_from_bytes(
        topology, data, options, one_matrix=True, unpacked_limit=unpacked_limit
    )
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
    """Join files into a series, with one in memory at a time and `budget` bytes unpacked in all."""
    members = _histories(members, options)

    @lru_cache(maxsize=1)
    def unpacked_file(place: int) -> bytes:
        return unzipped(members[place][1](), MAX_UNPACKED_BYTES)

    @lru_cache(maxsize=1)
    def opened(place: int) -> Series:
        return series_from_bytes(
            topology, unpacked_file(place), options, among_others=len(members) > 1
        )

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


def _histories(members: list[Member], options: DemandOptions) -> list[Member]:
    """Of a data folder of FIGRET or DOTE, only the .hist files, with train before test.

    Beside them lie optimal MLUs (.opt), tunnels and link failures.
    """
    paths = {name: PurePosixPath(name.lower().removesuffix(".gz")) for name, _ in members}
    histories = [member for member in members if paths[member[0]].suffix == ".hist"]
    is_laid_out = any(
        path.suffix == ".opt" or path.name == "tunnels.txt" or path.parent.name == "train"
        for path in paths.values()
    )
    if not (histories and is_laid_out):
        return members
    for name, path in paths.items():
        if path.suffix != ".hist":
            options.leave_unused("the .opt files" if path.suffix == ".opt" else name)
    return sorted(histories, key=lambda member: paths[member[0]].parent.name == "test")


def _mapped_npy(path: Path) -> mmap.mmap | None:
    """Map a .npy file, so a long series need not fit in memory. None for other files and pipes."""
    if path.is_file():
        with path.open("rb") as file:
            if file.read(len(npy.MAGIC)) == npy.MAGIC:
                return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    return None


def is_tar(data: bytes) -> bool:
    return data[257:263] in (b"ustar\0", b"ustar ") and b"\0" in data[:257]


def tar_members(data: bytes, date_order: str | None) -> list[Member]:
    """The data files of a tar archive, in order. Nothing goes to disk, and no link is followed."""
    try:
        with tarfile.open(fileobj=io.BytesIO(data), mode="r:") as archive:
            entries = list(islice(archive, MAX_FILES + 1))
    except Exception:  # A damaged header makes tarfile raise many kinds.
        raise InputError("is a tar archive that is damaged or cut short") from None
    view = memoryview(data)
    members: list[Member] = []
    for entry in entries:
        if entry.isdir() or any(map(_NOT_DATA.fullmatch, PurePosixPath(entry.name).parts)):
            continue
        if not entry.isreg() or entry.issparse() or entry.offset_data + entry.size > len(data):
            raise InputError("is not a whole, plain file; unpack the archive first", entry.name)
        members.append((entry.name, view[entry.offset_data :][: entry.size].tobytes))
    _check_count(len(entries))
    return _in_order(members, date_order)


def folder_members(folder: Path, limit: int, date_order: str | None) -> list[Member]:
    paths = list(islice(_files(folder), MAX_FILES + 1))
    _check_count(len(paths))
    members = (
        (str(path.relative_to(folder)), partial(file_contents, path, limit, allow_gzip=True))
        for path in paths
    )
    return _in_order(members, date_order)


def _files(folder: Path) -> Iterator[Path]:
    def refuse(error: OSError) -> None:
        raise error

    for parent, folders, names in os.walk(folder, onerror=refuse):
        folders[:] = [name for name in folders if not _NOT_DATA.fullmatch(name)]
        paths = (Path(parent, name) for name in names if not _NOT_DATA.fullmatch(name))
        yield from (path for path in paths if not path.is_fifo())


def _check_count(count: int) -> None:
    if count > MAX_FILES:
        raise InputError(f"holds more than the limit of {MAX_FILES:,} files")


def _in_order(members: Iterable[Member], date_order: str | None) -> list[Member]:
    """Sort files by name, 9 before 10, or by date if every name has one that ends with its year."""

    def natural(member: Member) -> list[tuple[int, str]]:
        parts = re.split(r"([0-9]+)", member[0].casefold())
        return [
            (len(p.lstrip("0")), p.lstrip("0")) if n % 2 else (0, p) for n, p in enumerate(parts)
        ]

    ordered = sorted(members, key=lambda member: (natural(member), member[0]))
    dates = {name: found[0] for name, _ in ordered if (found := _YEAR_LAST.search(name))}
    if len(dates) == len(ordered):
        rank = intervals_of({text: name for name, text in dates.items()}, date_order)
        ordered.sort(key=lambda member: rank[dates[member[0]]])
    return ordered
