"""A problem whose passes over the paths run on a torch device, where its paths stay.

The host sends and gets only arrays over links, so the bound and Newton's steps need no more of it.
The host finds the paths, sums the demands, solves Newton's small systems and spells out the ratios.
"""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from geminet.network.arrays import Floats, Ints, distinct
from geminet.paths.pathset import NO_GROUP, PathSet
from geminet.solver.problem import Problem
from geminet.solver.torch_sweep import TorchSweep

_MOST_PATCHED = 0.2  # of the pairs; beyond that the tables are uploaded afresh
_VALUES_AT_ONCE = 2**25  # batch x detours, when the curvature is taken column by column


class _Upload(NamedTuple):
    """Paths on a device: whole tables, and a group for each pair that has been edited since."""

    whole: TorchSweep
    pair_column: Ints  # [pairs]; each one's group in `whole`, or NO_GROUP
    edited: Ints
    sweep: TorchSweep


# Paths stay on the device for as long as they are in use.
_uploads: WeakKeyDictionary[PathSet, dict[str, _Upload]] = WeakKeyDictionary()


def forget_uploads() -> None:
    _uploads.clear()


def _uploaded(paths: PathSet, device: str) -> _Upload:
    known = _uploads.setdefault(paths, {})
    if device not in known:
        known[device] = _patched(paths, device) or _whole(paths, device)
    return known[device]


def _whole(paths: PathSet, device: str) -> _Upload:
    tables, sweep = paths.tables, TorchSweep(paths.tables, device)
    column = tables.pair_group + tables.group_start[:-1, None].astype(np.int32)
    column[tables.pair_group == NO_GROUP] = NO_GROUP
    return _Upload(sweep, column.ravel(), np.zeros(0, np.int64), sweep)


def _patched(paths: PathSet, device: str) -> _Upload | None:
    for ancestor, pairs in paths.ancestors:
        if (earlier := ancestor()) and (upload := _uploads.get(earlier, {}).get(device)):
            edited = distinct(upload.edited, pairs)
            if len(edited) <= _MOST_PATCHED * len(upload.pair_column):
                sweep = upload.whole.with_groups_for(paths.tables, _connected(paths, edited))
                return upload._replace(edited=edited, sweep=sweep)
    return None


def _connected(paths: PathSet, pairs: Ints) -> Ints:
    return np.asarray(pairs[paths.tables.pair_group.ravel()[pairs] != NO_GROUP])


class TorchProblem(Problem):
    """A `Problem` on a device. `sweep` and `demand` serve those who stay there altogether."""

    def __init__(self, paths: PathSet, capacity: Floats, matrix: Floats, device: str) -> None:
        super().__init__(paths, capacity, matrix)
        upload, demand = _uploaded(paths, device), self.group_demand
        if upload.sweep is not upload.whole:
            rates = matrix.T.flatten()
            own = rates[_connected(paths, upload.edited)]
            rates[upload.edited] = 0
            demand = np.r_[np.bincount(upload.pair_column + 1, rates)[1:], own]
        self.sweep = upload.sweep
        self.demand = torch.as_tensor(demand, device=device)[None]

    def _sent(self, values: Floats) -> Tensor:
        self.sweeps += 1
        return torch.as_tensor(values, device=self.demand.device)[None]

    def _diverted_flows(self, full_price: Floats) -> Floats:
        return _received(self.sweep.diverted_flows(self.demand, self._sent(full_price)))[0]  # type: ignore[no-any-return]

    def _cheapest_saving(self, price: Floats) -> float:
        return float(_received(self.sweep.cheapest_saving(self.demand, self._sent(price)))[0])

    def flow_response(self, price: Floats, change: Floats) -> Floats:
        ratios = self.sweep.ratios(self._sent(self.full_price(price)))
        sent = self.demand.new_tensor(self.on_all_bundles(change))[None]
        response = self.sweep.flow_response(self.demand, ratios, sent)
        return np.asarray(_received(response)[0, self.live])

    def curvature(self, price: Floats, links: Ints, tiny_flow: float) -> Floats:
        ratios = self.sweep.ratios(self._sent(self.full_price(price)))
        chosen, rows = torch.as_tensor(self.live[links], device=ratios.device), []
        for some in torch.split(chosen, max(1, _VALUES_AT_ONCE // self.sweep.detours)):
            units = ratios.new_zeros(len(some), len(self.tree_flow)).scatter_(
                1, some[:, None], -1.0
            )
            rows.append(
                self.sweep.flow_response(self.demand, ratios, units).index_select(1, chosen)
            )
        found = _received(torch.cat(rows))
        # It is a difference of sums, whose rounding errors must not leave it indefinite.
        values, vectors = np.linalg.eigh((found + found.T) / 2)
        return np.asarray(vectors * values.clip(min=0) @ vectors.T)


def _received(values: Tensor) -> Floats:
    return values.cpu().numpy()
