"""The live links laid out for searching, and each destination's shortest-path tree over them."""

from typing import NamedTuple

import numpy as np

from geminet.compiled import inner_part, kernel, kernel_part
from geminet.network.arrays import Ints
from geminet.network.bundles import Bundles
from geminet.paths.detours import NONE

# The longest metric becomes at most this integer, so a path through every node still fits int64.
_LONGEST_LINK = 2.0**49
# Added to the thinnest link: enough to settle ties for wide links, too little to do more.
_THIN_LINK_PENALTY = 2.0**12
_COUNTLESS = 2**20
FAR = np.iinfo(np.int64).max


class Graph(NamedTuple):
    """Live links by their source and by their target. All arrays are int64."""

    source: Ints
    target: Ints
    length: Ints
    out_start: Ints
    out_link: Ints
    in_start: Ints
    in_link: Ints
    block: Ints  # [links]; equal for links on a common cycle, whatever their directions


def live_graph(bundles: Bundles) -> Graph:
    source, target = bundles.source.astype(np.int64), bundles.target.astype(np.int64)
    live = np.flatnonzero(bundles.live)
    length = np.zeros(len(bundles), np.int64)
    if len(live):
        metric, capacity = bundles.routing_metric[live], bundles.capacity[live]
        penalty = np.sqrt(capacity.min() / capacity) * _THIN_LINK_PENALTY
        # Scaling by a power of two keeps whole metrics exact, and so keeps their ties.
        scale = _LONGEST_LINK / 2.0 ** np.ceil(np.log2(metric.max()))
        length[live] = np.ceil(metric * scale) + np.ceil(penalty)
    by_target = live[np.argsort(target[live], kind="stable")]
    nodes = np.arange(bundles.node_count + 1)
    graph = Graph(
        source,
        target,
        length,
        out_start=np.searchsorted(source[live], nodes),
        out_link=live,
        in_start=np.searchsorted(target[by_target], nodes),
        in_link=by_target,
        block=np.zeros_like(length),
    )
    parent, depth, queue = np.full((3, bundles.node_count), -1)
    _find_blocks(graph, parent, depth, queue, nodes)
    return graph


@inner_part
def _span_forest(graph: Graph, parent: Ints, depth: Ints, queue: Ints) -> None:
    """Breadth first, along links in either direction."""
    end = 0
    for head in range(len(queue)):
        if head == end:
            root = queue[head - 1] if head else 0
            while depth[root] >= 0:
                root = (root + 1) % len(queue)
            queue[end], depth[root], end = root, 0, end + 1
        node = queue[head]
        for start, links in ((graph.out_start, graph.out_link), (graph.in_start, graph.in_link)):
            for link in links[start[node] : start[node + 1]]:
                other = graph.source[link] + graph.target[link] - node
                if depth[other] < 0:
                    parent[other], depth[other] = node, depth[node] + 1
                    queue[end], end = other, end + 1


@inner_part
def _find(leader: Ints, item: int) -> int:
    while leader[item] != item:
        leader[item] = leader[leader[item]]
        item = leader[item]
    return item


@kernel
def _find_blocks(graph: Graph, parent: Ints, depth: Ints, queue: Ints, leader: Ints) -> None:
    """Unite the forest's edges around the cycle that each link closes. A node names its edge."""
    _span_forest(graph, parent, depth, queue)
    for link in graph.out_link:
        one, other = graph.source[link], graph.target[link]
        graph.block[link] = one if depth[one] >= depth[other] else other
        while one != other:
            if depth[one] < depth[other]:
                one, other = other, one
            leader[_find(leader, one)] = _find(leader, graph.block[link])
            one = parent[one]
    for link in graph.out_link:
        graph.block[link] = _find(leader, graph.block[link])


class Tree(NamedTuple):
    """One destination's shortest-path tree, and the links that leave it."""

    order: Ints  # the nodes that reach the root, nearest first
    link: Ints  # [nodes]
    parent: Ints  # [nodes]
    distance: Ints  # [nodes]
    # `list_exits` fills the next three for one node. Its exits begin at its `Graph.out_start`.
    slack: Ints  # [links]
    exit_end: Ints  # [nodes]
    exit_link: Ints  # each node's links that a simple path can use, least slack first
    shortest_count: Ints  # [nodes]; how many paths tie for the shortest, up to `_COUNTLESS`


@inner_part
def heap_push(heap: Ints, size: int, key: int, node: int) -> int:
    place = size
    while place > 0 and heap[(place - 1) >> 1, 0] > key:
        above = (place - 1) >> 1
        heap[place, 0], heap[place, 1] = heap[above, 0], heap[above, 1]
        place = above
    heap[place, 0], heap[place, 1] = key, node
    return size + 1


@inner_part
def heap_drop_least(heap: Ints, size: int) -> int:
    size -= 1
    key, node = heap[size, 0], heap[size, 1]
    place = 0
    while 2 * place + 1 < size:
        below = 2 * place + 1
        if below + 1 < size and heap[below + 1, 0] < heap[below, 0]:
            below += 1
        if heap[below, 0] >= key:
            break
        heap[place, 0], heap[place, 1] = heap[below, 0], heap[below, 1]
        place = below
    heap[place, 0], heap[place, 1] = key, node
    return size


@inner_part
def tie_breaker(link: int, root: int) -> int:
    """A rank among equally short links. It differs by destination, so that pairs spread."""
    mixed = (link * 40_503 + root * 9_973 + 1) * 2_654_435_761 & 0x7FFFFFFF
    return ((mixed ^ (mixed >> 15)) * 1_812_433_253 >> 16) & 0xFFFF


@inner_part
def grow_shortest(graph: Graph, tree: Tree, root: int, heap: Ints, distance: Ints) -> int:
    """Dijkstra's method, backwards from the destination. Returns how many nodes reach it."""
    distance[root], count = 0, 0
    size = heap_push(heap, 0, 0, root)
    while size:
        key, node = heap[0, 0], heap[0, 1]
        size = heap_drop_least(heap, size)
        if key > distance[node]:
            continue
        tree.order[count] = node
        count += 1
        for link in graph.in_link[graph.in_start[node] : graph.in_start[node + 1]]:
            behind = graph.source[link]
            total = key + graph.length[link]
            if total < distance[behind]:
                distance[behind], tree.link[behind], tree.parent[behind] = total, link, node
                size = heap_push(heap, size, total, behind)
            elif total == distance[behind] and tie_breaker(link, root) < tie_breaker(
                tree.link[behind], root
            ):
                tree.link[behind], tree.parent[behind] = link, node
    return count


@inner_part
def shorten_tree(graph: Graph, root: int, earlier: Ints, heap: Ints, distance: Ints) -> None:
    """Distances to the root. Dijkstra's method runs only where an `earlier` tree is no guide."""
    distance[root], size = 0, 0
    for link in earlier:
        if graph.length[link] and distance[graph.target[link]] < FAR:
            distance[graph.source[link]] = distance[graph.target[link]] + graph.length[link]
    for link in graph.out_link:
        node, ahead = graph.source[link], distance[graph.target[link]]
        if ahead < distance[node] - graph.length[link]:
            distance[node] = ahead + graph.length[link]
            size = heap_push(heap, size, distance[node], node)
    while size:
        key, node = heap[0, 0], heap[0, 1]
        size = heap_drop_least(heap, size)
        for place in range(graph.in_start[node], graph.in_start[node + 1]):
            link = graph.in_link[place]
            if key == distance[node] and key + graph.length[link] < distance[graph.source[link]]:
                distance[graph.source[link]] = key + graph.length[link]
                size = heap_push(heap, size, key + graph.length[link], graph.source[link])


@inner_part
def best_tight_link(graph: Graph, root: int, distance: Ints, node: int) -> int:
    """The link that `grow_shortest` would give a node, from the distances alone."""
    best = NONE
    for place in range(graph.out_start[node], graph.out_start[node + 1]):
        link = graph.out_link[place]
        if distance[graph.target[link]] == distance[node] - graph.length[link] and (
            best == NONE or tie_breaker(link, root) < tie_breaker(best, root)
        ):
            best = link
    return best


@inner_part
def _regrow_shortest(graph: Graph, tree: Tree, root: int, earlier: Ints, distance: Ints) -> int:
    """Fill in what `grow_shortest` does. The earlier order is nearly right, so sorting is quick."""
    tree.order[0], count = root, 1
    for old in earlier:
        node, place = graph.source[old], count
        if distance[node] == FAR:
            continue
        while distance[tree.order[place - 1]] > distance[node]:
            tree.order[place] = tree.order[place - 1]
            place -= 1
        tree.order[place], count = node, count + 1
        tree.link[node] = best_tight_link(graph, root, distance, node)
        tree.parent[node] = graph.target[tree.link[node]]
    return count


@inner_part
def _comes_before(tree: Tree, root: int, link: int, other: int) -> bool:
    if tree.slack[link] != tree.slack[other]:
        return tree.slack[link] < tree.slack[other]  # type: ignore[no-any-return]
    return tie_breaker(link, root) < tie_breaker(other, root)


@inner_part
def _count_shortest(graph: Graph, tree: Tree, reached: int) -> None:
    """Fill `tree.shortest_count`."""
    tree.shortest_count[tree.order[0]] = 1
    for node in tree.order[1:reached]:
        count = 0
        for link in graph.out_link[graph.out_start[node] : graph.out_start[node + 1]]:
            if tree.distance[graph.target[link]] == tree.distance[node] - graph.length[link]:
                count += tree.shortest_count[graph.target[link]]
        tree.shortest_count[node] = min(count, _COUNTLESS)


@inner_part
def list_exits(graph: Graph, tree: Tree, node: int) -> int:
    """List a node's links by slack, but none into another block: a path could not return.

    It returns where they end. Each node waits to be asked for, since a repair passes only a few.
    """
    if tree.exit_end[node] != NONE:
        return int(tree.exit_end[node])
    exits, root, distance = tree.exit_link, tree.order[0], tree.distance
    start = end = graph.out_start[node]
    for link in graph.out_link[start : graph.out_start[node + 1]]:
        if tree.link[node] == NONE or distance[graph.target[link]] == FAR:
            continue
        if graph.block[link] == graph.block[tree.link[node]]:
            tree.slack[link] = graph.length[link] + distance[graph.target[link]] - distance[node]
            exits[end], end = link, end + 1
    stride = 1  # Shell's sort, as a hub has hundreds.
    while stride < (end - start) // 3:
        stride = 3 * stride + 1
    while stride:
        for last in range(start + stride, end):
            link, place = exits[last], last
            while place >= start + stride and _comes_before(
                tree, root, link, exits[place - stride]
            ):
                exits[place], place = exits[place - stride], place - stride
            exits[place] = link
        stride //= 3
    tree.exit_end[node] = end
    return int(end)


@kernel_part
def grow_tree(graph: Graph, root: int, heap: Ints, earlier: Ints) -> Tree:
    """`earlier` is empty, or the links of a tree that has every node which reaches the root."""
    nodes, links = len(graph.out_start) - 1, len(graph.source)
    order, link, parent, exit_end, tied = np.full((5, nodes), NONE)
    distance, (slack, exit_link) = np.full(nodes, FAR), np.empty((2, links), np.int64)
    tree = Tree(order, link, parent, distance, slack, exit_end, exit_link, tied)
    if len(earlier):
        shorten_tree(graph, root, earlier, heap, distance)
        count = _regrow_shortest(graph, tree, root, earlier, distance)
    else:
        count = grow_shortest(graph, tree, root, heap, distance)
    _count_shortest(graph, tree, count)
    return Tree(order[:count], link, parent, distance, slack, exit_end, exit_link, tied)
