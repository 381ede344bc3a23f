"""The sweep in tensor operations, for a GPU: the same trees and sidetracks, for a whole batch.

A tour walks around a destination's tree, adding each link's price on the way out from the root
and taking it off on the way back. Both tree passes are then prefix sums along the tour.
"""

import numpy as np
import torch
from torch import Tensor

from geminet.compiled import kernel
from geminet.network.arrays import Ints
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
        def on_device(indices: Ints) -> Tensor:
            return torch.as_tensor(indices.astype(np.int32).ravel(), device=device)

        steps, arrival = _tours(tables)
        self._links, self._tour_shape = len(tables.link_source), steps.shape
        self._group_shape = tables.group_detour.shape
        roots, first_detour = np.arange(len(steps)), tables.detour_start[:-1]
        root = np.repeat(roots, np.diff(tables.detour_start))
        number = np.arange(len(root)) - first_detour[root]
        real, link = number >= FIRST_DETOUR, tables.detour_link
        rest = first_detour[root] + tables.detour_rest

        def tour_place(node: Ints) -> Tensor:
            return on_device(root * steps.shape[1] + real * arrival[root, node])

        self._steps = on_device(steps)
        self._sidetrack = on_device(np.where(real, link, (number == NO_PATH) + 2 * self._links))
        self._leaves = tour_place(tables.link_source[link])
        self._joins = tour_place(tables.link_target[link])
        levels = _chain_levels(rest, np.flatnonzero(tables.detour_rest))
        self._chains = [(on_device(level), on_device(rest[level])) for level in levels]
        own_first = np.repeat(first_detour, np.diff(tables.group_start))
        self._group_detour = on_device(tables.group_detour + own_first)

    def diverted_flows(self, demand: Tensor, price: Tensor) -> Tensor:
        """Link flows under the softmin of the prices, less those on the trees."""
        batch = len(price)
        path_flow = torch.softmax(-self._path_prices(price), dim=1) * demand[:, None]
        on_detour = price.new_zeros(batch, len(self._sidetrack))
        on_detour.index_add_(1, self._group_detour, path_flow.view(batch, -1))
        for detours, rests in reversed(self._chains):
            on_detour.index_add_(1, rests, on_detour.index_select(1, detours))
        at_node = price.new_zeros(batch, len(self._steps))
        at_node.index_add_(1, self._joins, on_detour).index_add_(
            1, self._leaves, on_detour, alpha=-1
        )
        carried = at_node.view(batch, *self._tour_shape).flip(2).cumsum(2).flip(2)
        signed = price.new_zeros(batch, 2 * self._links + 2)
        signed.index_add_(1, self._steps, carried.view(batch, -1))
        signed.index_add_(1, self._sidetrack, on_detour)
        return signed[:, : self._links] - signed[:, self._links : 2 * self._links]

    def cheapest_saving(self, demand: Tensor, price: Tensor) -> Tensor:
        """What all demand pays on its cheapest paths, less what it pays on the trees: [batch]."""
        return (self._path_prices(price).amin(dim=1) * demand).sum(dim=1)

    def _path_prices(self, price: Tensor) -> Tensor:
        """Each path's price over its tree path's: [batch, K, groups]."""
        batch, free = len(price), price.new_zeros(len(price), 1)
        signed = torch.cat([price, -price, free, free + torch.inf], dim=1)
        tours = signed.index_select(1, self._steps).view(batch, *self._tour_shape)
        node_price = tours.cumsum(2).view(batch, -1)
        detour = signed.index_select(1, self._sidetrack)
        detour += node_price.index_select(1, self._joins) - node_price.index_select(1, self._leaves)
        for detours, rests in self._chains:
            detour.index_add_(1, detours, detour.index_select(1, rests))
        return detour.index_select(1, self._group_detour).view(batch, *self._group_shape)
