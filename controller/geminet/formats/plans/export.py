"""Plans as .npz arrays or as JSON. Both are written in batches of pairs, to bound memory."""

import io
import json
import os
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from geminet.errors import InputError
from geminet.formats.contents import replacing
from geminet.network.arrays import Floats, Ints
from geminet.paths.routes import Routes, merged
from geminet.planning.carry import link_tags
from geminet.planning.plan import Plan
from geminet.planning.sr_policies import SrPolicy

FORMAT_VERSION = 1

_PAIRS_PER_BATCH = 16_384


def plan_to_npz(plan: Plan) -> bytes:
    """The bytes of a .npz file that loads without pickle."""
    buffer = io.BytesIO()
    _write_npz(plan, buffer)
    return buffer.getvalue()


def write_plan(plan: Plan, path: str | os.PathLike[str]) -> None:
    """Write .npz or .json, by the name's ending. A reader never sees half a file."""
    path = Path(path)
    check_plan_path(path)
    with replacing(path) as file:
        _WRITERS[path.suffix.lower()](plan, file)


def write_policies(policies: Iterable[SrPolicy], path: Path) -> None:
    """Write JSON like a page of `GET /v1/policies`, with one policy a line."""
    lines = ",".join(f"\n{json.dumps(asdict(policy))}" for policy in policies)
    with replacing(path) as file:
        file.write(f'{{"format_version": {FORMAT_VERSION}, "policies": [{lines}\n]}}\n'.encode())


def check_plan_path(path: Path) -> None:
    """Refuse a path that `write_plan` could not write, before time is spent on the plan."""
    folder = path.resolve().parent
    if path.is_dir():
        raise InputError("is a folder; name a .npz or .json file", str(path))
    if path.suffix.lower() not in _WRITERS:
        raise InputError("a plan's name must end in .npz or .json", str(path))
    if not folder.is_dir():
        raise InputError("its folder does not exist", str(path))
    if not os.access(folder, os.W_OK | os.X_OK):
        raise InputError("its folder is not writable", str(path))


class _Batch(NamedTuple):
    """Some pairs' paths, of all classes, with each class's shares of them: [classes, paths]."""

    routes: Routes
    ratios: Floats
    admitted: Floats | None


def _batches(plan: Plan) -> Iterator[_Batch]:
    plans, nodes = [own for _, own in plan.by_class], len(plan.topology.nodes)
    sources, targets = plan.connected_pairs()
    if plan.classes:
        listed = np.zeros((nodes, nodes), bool)
        for own in plans:
            listed[own.connected_pairs()[::-1]] = True
        targets, sources = np.nonzero(listed)
    admissions = [*(own.admission for own in plans[:-1]), plan.admission]
    for first in range(0, len(sources), _PAIRS_PER_BATCH):
        batch = slice(first, first + _PAIRS_PER_BATCH)
        routes, ratios = _united(
            [own.routes(sources[batch], targets[batch]) for own in plans], plan
        )
        admitted = None
        if plan.admission:
            ends, whole = (sources[batch], targets[batch]), np.ones(len(sources[batch]))
            shares = np.array([one.share[ends] if one else whole for one in admissions])
            admitted = ratios * shares[:, routes.pair]
        yield _Batch(routes, ratios, admitted)


def _united(parts: list[Routes], plan: Plan) -> tuple[Routes, Floats]:
    """Each path that any class has, once, the default's first; and [classes, paths] ratios."""
    if len(parts) == 1:
        return parts[0], parts[0].ratio[None]
    every = merged(*parts[::-1])
    owners = merged(
        *(one._replace(ratio=np.full(len(one.pair), row)) for row, one in [*enumerate(parts)][::-1])
    ).ratio.astype(int)
    key = every.pair + 1j * every.sums(link_tags(plan.topology.bundles))
    _, first, place = np.unique(key, return_index=True, return_inverse=True)
    ratios, order = np.zeros((len(parts), len(first))), np.argsort(first)
    np.add.at(ratios, (owners, place), every.ratio)
    return every.taking(first[order]), ratios[:, order]


def _write_npz(plan: Plan, file: BinaryIO) -> None:
    # An array's header gives its length, so the batches are gathered first, in narrow types.
    lengths: list[Ints] = []
    nodes: list[Ints] = []
    ratios: list[Floats] = []
    admitted: list[Floats] = []
    for batch in _batches(plan):
        offsets, visited = plan.visited_nodes(batch.routes)
        lengths.append(np.diff(offsets).astype(np.uint16))
        nodes.append(visited)
        ratios.append(batch.ratios)
        if batch.admitted is not None:
            admitted.append(batch.admitted)
    path_count, node_count = sum(map(len, lengths)), sum(map(len, nodes))

    bundles = plan.topology.bundles
    small: dict[str, NDArray[Any]] = {
        "format_version": np.array(FORMAT_VERSION),
        "base": np.array(plan.policy.base),
        "nodes": np.array(plan.topology.node_ids, np.str_),
        "link_source": bundles.source.astype(np.int32),
        "link_target": bundles.target.astype(np.int32),
        "link_price": plan.solution.proof,
        "link_price_any_routing": plan.proof_for_any_routing,
    }
    shares, rows = {"path_ratio": ratios}, range(len(plan.classes))
    if plan.classes:
        small["class_names"] = np.array(_class_names(plan), np.str_)
    if plan.admission:
        small["link_price_throughput"], shares["path_admitted"] = plan.admission.price, admitted
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in small.items():
            with archive.open(f"{name}.npy", "w") as member:
                np.save(member, array, allow_pickle=False)
        for name, parts in shares.items():
            _write_in_parts(archive, name, np.float64, (path_count,), (one[-1] for one in parts))
            if plan.classes:
                by_row, shape = (one[row] for row in rows for one in parts), (len(rows), path_count)
                _write_in_parts(archive, f"class_{name}", np.float64, shape, by_row)
        _write_in_parts(archive, "path_offsets", np.int64, (path_count + 1,), _offsets(lengths))
        # uint16 would do, but a reader's `source * N + target` would then wrap round unnoticed.
        _write_in_parts(archive, "path_nodes", np.int32, (node_count,), nodes)


def _class_names(plan: Plan) -> list[str]:
    return [one.traffic_class.name for one in plan.classes]


def _offsets(lengths: list[Ints]) -> Iterator[Ints]:
    offsets = np.zeros(1, np.int64)
    yield offsets
    for batch in lengths:
        offsets = offsets[-1] + np.cumsum(batch, dtype=np.int64)
        yield offsets


def _write_in_parts(
    archive: zipfile.ZipFile,
    name: str,
    dtype: DTypeLike,
    shape: tuple[int, ...],
    parts: Iterable[NDArray[Any]],
) -> None:
    header = {"descr": np.dtype(dtype).str, "fortran_order": False, "shape": shape}
    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
        np.lib.format.write_array_header_1_0(member, header)
        for part in parts:
            member.write(np.ascontiguousarray(part, dtype).data.cast("B"))


def _write_json(plan: Plan, file: BinaryIO) -> None:
    """Write JSON with one pair a line, so that line-based tools can search it."""
    links = [asdict(link) for link in plan.busiest_links(None)]
    if plan.admission:
        number, bundle = plan.topology.node_numbers, plan.topology.bundle_numbers
        for link in links:
            place = bundle[number[link["source"]], number[link["target"]]]
            link["price_throughput"] = float(plan.admission.price[place])
    head = {
        "format_version": FORMAT_VERSION,
        "summary": plan.summary(),
        "nodes": plan.topology.node_ids,
        **({"class_names": _class_names(plan)} if plan.classes else {}),
        "links": links,
    }
    file.write(json.dumps(head).removesuffix("}").encode() + b', "splits": [')
    for place, split in enumerate(_splits(plan)):
        file.write((b",\n" if place else b"\n") + json.dumps(split).encode())
    file.write(b"\n]}\n")


def _splits(plan: Plan) -> Iterator[dict[str, Any]]:
    node_ids = np.array(plan.topology.node_ids, object)
    for routes, ratios, admitted in _batches(plan):
        offsets, visited = plan.visited_nodes(routes)
        names, starts, path = node_ids[visited].tolist(), offsets.tolist(), 0
        shares = {"ratio": ratios} | ({} if admitted is None else {"admitted": admitted})
        columns = {key: values[-1].tolist() for key, values in shares.items()}
        if plan.classes:
            columns |= {f"class_{key}": values.T.tolist() for key, values in shares.items()}
        for count in np.bincount(routes.pair).tolist():
            own = range(path, path + count)
            routed = [names[starts[each] : starts[each + 1]] for each in own]
            paths = [{"nodes": nodes} for nodes in routed]
            for key, values in columns.items():
                for each, entry in zip(own, paths, strict=True):
                    entry[key] = values[each]
            yield {"source": routed[0][0], "target": routed[0][-1], "paths": paths}
            path += count


_WRITERS = {".npz": _write_npz, ".json": _write_json}
