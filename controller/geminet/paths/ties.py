"""Chooses among equally short paths, so that those of one pair share little."""

from typing import TYPE_CHECKING

from geminet.compiled import inner_part
from geminet.paths.detours import NONE
from geminet.paths.graph import FAR, Graph, Tree, list_exits

if TYPE_CHECKING:
    from geminet.paths.shortest import Candidates, Scratch


@inner_part
def best_candidate(
    graph: Graph, tree: Tree, scratch: "Scratch", pool: "Candidates", count: int
) -> int:
    """The one of least slack. Of several, the one that stays off the paths found for longest."""
    best, smallest, ties, longest = 0, FAR, 0, -1
    for place in range(count):
        if pool.slack[place] < smallest:
            best, smallest, ties = place, pool.slack[place], 0
        ties += pool.slack[place] == smallest
    for place in range(best, count if ties > 1 and smallest < FAR else 0):
        if pool.slack[place] == smallest:
            node, apart = graph.target[tree.exit_link[pool.exit[place]]], 0
            while scratch.node_uses[node] == 0 and tree.link[node] != NONE:
                node, apart = tree.parent[node], apart + 1
            if apart > longest:
                best, longest = place, apart
    return best


@inner_part
def walk_apart(graph: Graph, tree: Tree, scratch: "Scratch", source: int, path: int) -> None:
    """Make `path` a shortest path that differs from the pair's earlier ones, and shares little.

    At each node it takes the link that they use least, and of those the one to the node that they
    pass least. It follows no link behind which they have taken every shortest path.
    """
    node, hop, alongside = source, 0, (1 << path) - 1  # a bit for each path with the same beginning
    while tree.link[node] != NONE:
        best, fewest, followers = NONE, FAR, 0
        for link in tree.exit_link[graph.out_start[node] : list_exits(graph, tree, node)]:
            if tree.slack[link] > 0 or fewest == 0:
                break
            same, count = 0, 0
            for other in range(path if alongside else 0):
                if alongside >> other & 1 and scratch.links[other, hop] == link:
                    same, count = same | 1 << other, count + 1
            ahead = graph.target[link]
            uses = scratch.link_uses[link] * len(scratch.hops) + scratch.node_uses[ahead]
            if count < tree.shortest_count[ahead] and uses < fewest:
                best, fewest, followers = link, uses, same
        scratch.links[path, hop] = best
        node, hop, alongside = graph.target[best], hop + 1, followers
    scratch.hops[path] = hop


@inner_part
def note_uses(graph: Graph, scratch: "Scratch", path: int, change: int) -> None:
    for link in scratch.links[path, : scratch.hops[path]]:
        scratch.link_uses[link] += change
        scratch.node_uses[graph.source[link]] += change
