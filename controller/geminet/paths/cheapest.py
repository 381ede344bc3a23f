"""The cheapest paths of the whole graph under link prices, within the limits on paths."""

from typing import NamedTuple

import numpy as np

from geminet.compiled import inner_part
from geminet.network.arrays import Flags, Floats, Ints
from geminet.network.bundles import Bundles

ROUNDING = 1 + 1e-9  # a sum may pass its limit by this factor
# Where the cheapest path breaks a limit, paths are tried that weigh length and delay these many
# times as much as price.
_RESTRAINTS = (0.1, 0.3, 1.0, 3.0, 10.0)
_LABEL_COSTS = (0.003, 0.05, 0.4, 3.0, 20.0, 200.0)  # likewise, from the first path on
NO_LINK = 2**16 - 1


class Inbound(NamedTuple):
    """The live links by their target: node n has `start[n]:start[n + 1]`. Arrays are uint32."""

    start: Ints
    link: Ints
    source: Ints


def inbound_links(bundles: Bundles) -> Inbound:
    live = np.flatnonzero(bundles.live)
    link = live[np.argsort(bundles.target[live], kind="stable")]
    start = np.searchsorted(bundles.target[link], np.arange(bundles.node_count + 1))
    return Inbound(*(array.astype(np.uint32) for array in (start, link, bundles.source[link])))


class CheapestTree(NamedTuple):
    """Every node's cheapest way to one destination, and the memory to find it in."""

    cost: Floats  # [nodes]; infinite for a node that has no way
    link: Ints  # [nodes]
    order: Ints  # [nodes]; cheapest first
    heap_cost: Floats  # [links + 2]
    heap_node: Ints


def empty_tree(inbound: Inbound) -> CheapestTree:
    nodes, room = len(inbound.start) - 1, len(inbound.link) + 2
    link, order = np.zeros((2, nodes), np.uint32)
    return CheapestTree(np.zeros(nodes), link, order, np.zeros(room), np.zeros(room, np.uint32))


@inner_part
def _sift_up(tree: CheapestTree, place: int | np.uint64, cost: float, node: int) -> None:
    """Fill a hole in the heap, whose root is place 1."""
    one = np.uint64(1)
    hole = np.uint64(place)
    while hole > one and tree.heap_cost[hole >> one] > cost:
        above = hole >> one
        tree.heap_cost[hole], tree.heap_node[hole] = tree.heap_cost[above], tree.heap_node[above]
        hole = above
    tree.heap_cost[hole], tree.heap_node[hole] = cost, node


@inner_part
def _drop_cheapest(tree: CheapestTree, size: int) -> None:
    """Sink the root's hole to a leaf, which needs no branch, and put the last entry there."""
    one, last = np.uint64(1), np.uint64(size)
    hole = one
    while hole + hole < last:
        below = hole + hole
        below += np.uint64(tree.heap_cost[below + one] < tree.heap_cost[below])
        tree.heap_cost[hole], tree.heap_node[hole] = tree.heap_cost[below], tree.heap_node[below]
        hole = below
    if hole < last:
        _sift_up(tree, hole, tree.heap_cost[last], tree.heap_node[last])


@inner_part
def grow_cheapest(inbound: Inbound, price: Floats, root: int, tree: CheapestTree) -> int:
    """Fill `tree` for the destination `root`, and return how many nodes reach it."""
    tree.cost[:] = np.inf
    tree.cost[root], tree.heap_cost[1], tree.heap_node[1], count, size = 0.0, 0.0, root, 0, 1
    while size:
        cost, node = tree.heap_cost[1], tree.heap_node[1]
        _drop_cheapest(tree, size)
        size -= 1
        if cost > tree.cost[node]:
            continue
        tree.order[count] = node
        count += 1
        for place in range(inbound.start[node], inbound.start[node + 1]):
            link, behind = inbound.link[place], inbound.source[place]
            total = cost + price[link]
            if total < tree.cost[behind]:
                tree.cost[behind], tree.link[behind] = total, link
                size += 1
                _sift_up(tree, size, total, behind)
    return count


class Labels(NamedTuple):
    """Which paths routers can be told to take. All arrays are empty if any path will do."""

    # uint16 [end, node]: the first link, if the label of `end` leads there by a single path.
    sole_hop: Ints
    has_adjacency: Flags  # [links]
    depth: Ints  # [nodes]; the most labels that it can push
    is_endpoint: Flags  # [nodes]


_ANY_PATH = Labels(
    np.zeros((0, 0), np.uint16), np.zeros(0, bool), np.zeros(0, np.int64), np.zeros(0, bool)
)


@inner_part
def _grow_labelled(
    inbound: Inbound,
    price: Floats,
    labels: Labels,
    label_cost: float,
    root: int,
    tree: CheapestTree,
    stack: Ints,
) -> int:
    """`grow_cheapest` over paths that labels can name, with a cost for each label.

    `stack` is [2, nodes]: each node's labels, and the node that its first names, or -1.
    """
    tree.cost[:] = np.inf
    tree.cost[root], tree.heap_cost[1], tree.heap_node[1], count, size = 0.0, 0.0, root, 0, 1
    stack[0, root], stack[1, root] = 0, -1
    while size:
        cost, node = tree.heap_cost[1], tree.heap_node[1]
        _drop_cheapest(tree, size)
        size -= 1
        if cost > tree.cost[node]:
            continue
        tree.order[count] = node
        count += 1
        for place in range(inbound.start[node], inbound.start[node + 1]):
            link, behind = inbound.link[place], inbound.source[place]
            total, depth, end = cost + price[link], stack[0, node], stack[1, node]
            if end < 0 or labels.sole_hop[end, behind] != link:
                total, depth = total + label_cost, depth + 1
                end = node + 0 if labels.sole_hop[node, behind] == link else -1
            if total < tree.cost[behind] and (end >= 0 or labels.has_adjacency[link]):
                tree.cost[behind], tree.link[behind] = total, link
                stack[0, behind], stack[1, behind] = depth, end
                size += 1
                _sift_up(tree, size, total, behind)
    return count


class Restraints(NamedTuple):
    """What keeps a pair from the cheapest path: drains, and limits on stretch, delay and labels."""

    # [trees, links]: each row, added to the prices, gives one tree of paths to try, and each keeps
    # to the limits more than the last. It has no rows if nothing restrains.
    surcharge: Floats
    link_values: Floats  # [3, links]: metric, delay, and 1 where drained
    # These are [target, source], or empty. A delay is infinite for no rule, negative for tunnels.
    pair_length: Floats
    pair_delay: Floats
    labels: Labels
    label_cost: Floats  # [trees]

    def under(self, price: Floats) -> "Restraints":
        """With the surcharges scaled to these prices. No prices outweigh a drained link's."""
        if not len(self.surcharge):
            return self
        surcharge, label_cost = self.surcharge * price.mean(), self.label_cost * price.mean()
        barrier = 2 * (surcharge.sum(axis=1) + price.sum() + len(price) * label_cost)
        surcharge += np.outer(barrier, self.link_values[2])
        return self._replace(surcharge=surcharge, label_cost=label_cost)


def restraints_of(
    bundles: Bundles,
    link_delay: Floats | None = None,
    pair_length: Floats | None = None,
    pair_delay: Floats | None = None,
    labels: Labels | None = None,
) -> Restraints:
    nothing, delay = np.zeros((0, 0)), np.zeros(len(bundles)) if link_delay is None else link_delay
    weight = bundles.metric / bundles.metric.mean() * (pair_length is not None)
    weight = weight + delay / max(np.median(delay), 1e-9)
    rows = [0.0, *_RESTRAINTS] if weight.any() or labels else [0.0]
    if not (len(rows) > 1 or bundles.drained.any() or pair_delay is not None):
        rows = []
    length, delay_limit = (nothing if one is None else one for one in (pair_length, pair_delay))
    values = np.array([bundles.metric, delay, bundles.drained])
    label_cost = np.array(_LABEL_COSTS) if labels else np.zeros(len(rows))
    return Restraints(
        np.outer(rows, weight), values, length, delay_limit, labels or _ANY_PATH, label_cost
    )


class Offers(NamedTuple):
    """Each source's cheapest path that keeps the limits, toward one destination."""

    cost: Floats  # [nodes]; infinite where it has none
    row: Ints  # [nodes]; its tree, as a row of `link`
    link: Ints  # [trees, nodes]
    sums: Floats  # [3, nodes]: price, metric and delay along a tree
    blend: Floats  # [links]; what a tree is grown by
    tree: CheapestTree
    stack: Ints  # [2, nodes]


def empty_offers(inbound: Inbound, restraints: Restraints, links: int) -> Offers:
    nodes, tree = len(inbound.start) - 1, empty_tree(inbound)
    rest = np.zeros((3, nodes)), np.zeros(links), tree, np.zeros((2, nodes), np.int64)
    row, trees = np.zeros(nodes, np.uint32), len(restraints.surcharge)
    if not trees:  # The one tree is the offers.
        return Offers(tree.cost, row, tree.link[None], *rest)
    return Offers(np.zeros(nodes), row, np.zeros((trees, nodes), np.uint32), *rest)


@inner_part
def find_offers(
    inbound: Inbound,
    link_target: Ints,
    restraints: Restraints,
    price: Floats,
    root: int,
    demand: Floats,
    base_cost: Floats,
    offers: Offers,
) -> None:
    """Fill `offers`, whose costs are all infinite. Sources that could not gain may get none."""
    tree, sums, trees = offers.tree, offers.sums, len(restraints.surcharge)
    labels, has_labels = restraints.labels, len(restraints.labels.depth) > 0
    if has_labels and not labels.is_endpoint[root]:
        return
    sums[0, root] = sums[1, root] = sums[2, root] = 0.0
    for row in range(max(trees, 1)):
        for link in range(len(price) if trees else 0):
            offers.blend[link] = price[link] + restraints.surcharge[row, link]
        if has_labels:
            cost = restraints.label_cost[row]
            reached = _grow_labelled(inbound, offers.blend, labels, cost, root, tree, offers.stack)
        else:
            reached = grow_cheapest(inbound, offers.blend if trees else price, root, tree)
        waiting = False
        for place in range(1, reached if trees else 0):
            node = tree.order[place]
            link = offers.link[row, node] = tree.link[node]
            ahead = link_target[link]
            sums[0, node] = price[link] + sums[0, ahead]
            sums[1, node] = restraints.link_values[0, link] + sums[1, ahead]
            sums[2, node] = restraints.link_values[1, link] + sums[2, ahead]
            length = restraints.pair_length[root, node] if len(restraints.pair_length) else np.inf
            delay = restraints.pair_delay[root, node] if len(restraints.pair_delay) else np.inf
            if offers.cost[node] < np.inf or delay < 0:
                continue
            if has_labels and offers.stack[0, node] > labels.depth[node]:
                could_gain = sums[0, node] < base_cost[node] or delay < np.inf
                waiting |= could_gain and demand[node] > 0 and labels.depth[node] > 0
            elif sums[1, node] > length * ROUNDING or sums[2, node] > delay * ROUNDING:
                waiting = True
            else:
                offers.cost[node], offers.row[node] = sums[0, node], row
        if not waiting:
            break
