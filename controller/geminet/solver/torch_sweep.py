"""The sweep in tensor operations, for a GPU: the same trees and sidetracks, for a whole batch.

A tour walks around a destination's tree, adding each link's price on the way out from the root
and taking it off on the way back. Both tree passes are then prefix sums along the tour.
"""

import copy

import numpy as np
import torch
from torch import Tensor

from geminet.compiled import kernel
from geminet.network.arrays import Ints, distinct
from geminet.paths.pathset import FIRST_DETOUR, NO_PATH, PathTables


@kernel
def _tours(tables: PathTables) -> tuple[Ints, Ints]:
    """Each tour's steps, as places in the signed prices; and where it reaches each node."""
    nodes, links = len(tables.pair_group), len(tables.link_source)
    steps = np.full((nodes, 2 * nodes - 1), 2 * links, np.int32)
    arrival = np.zeros((nodes, nodes), np.int32)
    for root in range(nodes):
        tree = tables.tree_link[tables.tree_start[root] : tables.tree_start[root + 1]]
        span, next_free = np.full(nodes, 2), np.ones(nodes, np.int64)
        for link in tree[::-1]:
            span[tables.link_target[link]] += span[tables.link_source[link]]
        for link in tree:
            node, parent = tables.link_source[link], tables.link_target[link]
            place = arrival[root, node] = next_free[parent]
            steps[root, place], steps[root, place + span[node] - 1] = link, links + link
            next_free[parent] += span[node]
            next_free[node] = place + 1
    return steps, arrival


def _chain_levels(rest: Ints, chained: Ints) -> list[Ints]:
    """The chained detours by their number of sidetracks, so that a detour's rest comes earlier."""
    levels, waiting = [], np.zeros(len(rest), bool)
    waiting[chained] = True
    while len(chained):
        ready = ~waiting[rest[chained]]
        levels.append(chained[ready])
        waiting[levels[-1]], chained = False, chained[~ready]
    return levels


class TorchSweep:
    """One set of paths on a device, and the passes over it, none of which synchronises.

    Prices are [batch, bundles] and demands [batch, groups], in float64.
    """

    def __init__(self, tables: PathTables, device: torch.device | str) -> None:
        self.device, (steps, self._arrival) = device, _tours(tables)
        self._links, self._tour_shape = len(tables.link_source), steps.shape
        self._steps = self._on_device(steps)
        self._sidetrack = self._leaves = self._joins = self._steps[:0]
        self._group_detour = self._steps.new_empty(len(tables.group_detour), 0)
        self._chains: list[tuple[Tensor, Tensor]] = []
        self.detours = 0
        root = np.repeat(np.arange(len(steps)), np.diff(tables.group_start))
        self._append(tables, tables.group_detour + tables.detour_start[root], None)

    def with_groups_for(self, tables: PathTables, pairs: Ints) -> "TorchSweep":
        """A copy with one more group for each of these connected pairs. Only those are uploaded.

        `tables` has the same trees as those that this was made from.
        """
        root = pairs // len(tables.pair_group)
        groups = tables.group_start[root] + tables.pair_group.ravel()[pairs]
        group_detour = tables.group_detour[:, groups] + tables.detour_start[root]
        needed = last = np.unique(group_detour)
        while len(last):
            first = tables.detour_start[np.searchsorted(tables.detour_start, last, "right") - 1]
            last = np.setdiff1d(first + tables.detour_rest[last], needed)
            needed = distinct(needed, last)
        patched = copy.copy(self)
        patched._append(tables, group_detour, needed)
        return patched

    def _append(self, tables: PathTables, group_detour: Ints, needed: Ints | None) -> None:
        """Add groups, and the detours that they need or else all, by their rows in `tables`."""
        rows = np.arange(len(tables.detour_link)) if needed is None else needed
        root = np.searchsorted(tables.detour_start, rows, "right") - 1
        number, link = rows - tables.detour_start[root], tables.detour_link[rows]
        real, rest = number >= FIRST_DETOUR, tables.detour_start[root] + tables.detour_rest[rows]
        if needed is not None:
            rest, group_detour = (np.searchsorted(needed, one) for one in (rest, group_detour))

        def extended(known: Tensor, more: Ints) -> Tensor:
            return torch.cat([known, self._on_device(more).view(more.shape)], dim=-1)

        def tour_place(node: Ints) -> Ints:
            return np.asarray(root * self._tour_shape[1] + real * self._arrival[root, node])

        sidetrack = np.where(real, link, (number == NO_PATH) + 2 * self._links)
        self._sidetrack = extended(self._sidetrack, sidetrack)
        self._leaves = extended(self._leaves, tour_place(tables.link_source[link]))
        self._joins = extended(self._joins, tour_place(tables.link_target[link]))
        self._group_detour = extended(self._group_detour, group_detour + self.detours)
        self._chains = self._chains + [
            (self._on_device(level + self.detours), self._on_device(rest[level] + self.detours))
            for level in _chain_levels(rest, np.flatnonzero(tables.detour_rest[rows]))
        ]
        self.detours += len(rows)

    def _on_device(self, indices: Ints) -> Tensor:
        return torch.as_tensor(indices.astype(np.int32).ravel(), device=self.device)

    def diverted_flows(self, demand: Tensor, price: Tensor) -> Tensor:
        """Link flows under the softmin of the prices, less those on the trees."""
        return self._diverted(self.ratios(price) * demand[:, None])

    def ratios(self, price: Tensor) -> Tensor:
        """[batch, K, groups]."""
        return torch.softmax(-self._path_prices(price), dim=1)

    def flow_response(self, demand: Tensor, ratios: Tensor, change: Tensor) -> Tensor:
        """The derivative of link flows along each `change` in the prices behind `ratios`."""
        path_change = self._path_prices(change, absent=0.0)
        mean = (ratios * path_change).sum(dim=1, keepdim=True)
        return self._diverted(ratios * demand[:, None] * (mean - path_change))

    def _diverted(self, path_flow: Tensor) -> Tensor:
        batch = len(path_flow)
        on_detour = path_flow.new_zeros(batch, self.detours)
        on_detour.index_add_(1, self._group_detour.view(-1), path_flow.view(batch, -1))
        for detours, rests in reversed(self._chains):
            on_detour.index_add_(1, rests, on_detour.index_select(1, detours))
        at_node = path_flow.new_zeros(batch, len(self._steps))
        at_node.index_add_(1, self._joins, on_detour).index_add_(
            1, self._leaves, on_detour, alpha=-1
        )
        carried = at_node.view(batch, *self._tour_shape).flip(2).cumsum(2).flip(2)
        signed = path_flow.new_zeros(batch, 2 * self._links + 2)
        signed.index_add_(1, self._steps, carried.view(batch, -1))
        signed.index_add_(1, self._sidetrack, on_detour)
        return signed[:, : self._links] - signed[:, self._links : 2 * self._links]

    def cheapest_saving(self, demand: Tensor, price: Tensor) -> Tensor:
        """What all demand pays on its cheapest paths, less what it pays on the trees: [batch]."""
        return (self._path_prices(price).amin(dim=1) * demand).sum(dim=1)

    def _path_prices(self, price: Tensor, absent: float = torch.inf) -> Tensor:
        """Each path's price over its tree path's: [batch, K, groups]."""
        batch, free = len(price), price.new_zeros(len(price), 1)
        signed = torch.cat([price, -price, free, free + absent], dim=1)
        tours = signed.index_select(1, self._steps).view(batch, *self._tour_shape)
        node_price = tours.cumsum(2).view(batch, -1)
        detour = signed.index_select(1, self._sidetrack)
        detour += node_price.index_select(1, self._joins) - node_price.index_select(1, self._leaves)
        for detours, rests in self._chains:
            detour.index_add_(1, detours, detour.index_select(1, rests))
        by_path = detour.index_select(1, self._group_detour.view(-1))
        return by_path.view(batch, *self._group_detour.shape)
