"""Kernels that give each path the ratio that it had in an earlier plan, wherever it stands now.

A pair is **lost** if some of its traffic was on a path that it no longer has, or it had none.
"""

from geminet.compiled import inner_part, kernel, lean_kernel
from geminet.network.arrays import Flags, Floats, Ints
from geminet.paths.pathset import FIRST_DETOUR, NO_GROUP, NO_PATH, PathTables
from geminet.solver.pairwise import PairRatios

NO_TAG = -1.0  # in the place of a path that a pair lacks
LEAST_SHARE = 1e-5  # Less than this is the rounding error of float32 ratios.


@kernel
def match_by_tags(
    old_pair: Ints,
    old: Floats,
    old_ratios: PairRatios,
    new: Floats,
    ratios: PairRatios,
    lost: Flags,
) -> None:
    """Arrays are [pairs, K]. `old_pair` is each pair's row in the old ones, or -1."""
    for pair, old_row in enumerate(old_pair):
        total = 0.0
        for old_k in range(old.shape[1] if old_row >= 0 else 0):
            ratio = old_ratios[old_row, old_k]
            for k in range(new.shape[1] if ratio > 0 else 0):
                if new[pair, k] == old[old_row, old_k]:
                    ratios[pair, k], total = ratio, total + ratio
                    break
        lost[pair] = total < 1 - LEAST_SHARE and new[pair, 0] != NO_TAG


@inner_part
def _detour_of(tables: PathTables, target: int, source: int, rank: int) -> int:
    group = tables.pair_group[target, source]
    if group == NO_GROUP:
        return NO_PATH
    return int(tables.group_detour[rank, tables.group_start[target] + group])


@inner_part
def _is_same_path(old: PathTables, new: PathTables, target: int, before: int, after: int) -> bool:
    """Whether two detours from one tree have the same sidetracks."""
    while before >= FIRST_DETOUR and after >= FIRST_DETOUR:
        old_row, row = old.detour_start[target] + before, new.detour_start[target] + after
        if old.detour_link[old_row] != new.detour_link[row]:
            return False
        before, after = old.detour_rest[old_row], new.detour_rest[row]
    return before == after != NO_PATH


@lean_kernel
def match_edited(
    new: PathTables,
    first: int,
    end: int,
    old: PathTables,
    pairs: Ints,
    old_ratios: PairRatios,
    ratios: PairRatios,
    lost: Flags,
) -> None:
    """`match_by_tags` for tables with the same trees, which differ only in the paths of `pairs`."""
    nodes, places = ratios.shape[1:]
    for target in range(first, end):
        for source in range(nodes):
            for k in range(places):
                ratios[target, source, k] = old_ratios[target, source, k]
    for pair in pairs:
        if not first * nodes <= pair < end * nodes:
            continue
        (target, source), total = divmod(pair, nodes), 0.0
        for k in range(places):
            detour, ratios[target, source, k] = _detour_of(new, target, source, k), 0.0
            for old_k in range(places):
                ratio = old_ratios[target, source, old_k]
                before = _detour_of(old, target, source, old_k)
                if ratio > 0 and _is_same_path(old, new, target, before, detour):
                    ratios[target, source, k], total = ratio, total + ratio
                    break
        is_connected = new.pair_group[target, source] != NO_GROUP
        lost[target, source] = is_connected and total < 1 - LEAST_SHARE
