"""A plan's splits or SR policies, a page at a time. All pages of a listing come from one plan."""

import re
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from geminet.analysis.differences import PairPaths
from geminet.daemon.loop.published import PublishedPlan
from geminet.daemon.refusals import Reason, Refusal
from geminet.errors import InputError
from geminet.network.arrays import Ints
from geminet.network.classes import DEFAULT_CLASS, TrafficClass
from geminet.paths.expand import connected_pairs
from geminet.planning.plan import Plan, WeightedPath
from geminet.planning.sr_policies import SrPolicy, class_colors, sr_policies
from geminet.traffic.by_class import require_known

DEFAULT_PAGE_SIZE = 1_000
LARGEST_PAGE_SIZE = 10_000
# Long paths make a page shorter, which keeps it within what a default gRPC client receives.
_MOST_BYTES_OF_NAMES = 1_500_000
_MOST_POLICIES = 2_000  # for the same reason
_TOKEN = re.compile(r"([0-9a-f]{1,32})-([0-9]{1,18})-([0-9]{1,18})")


@dataclass(frozen=True)
class PageToken:
    """Where a listing resumes: the plan, and the next pair in it."""

    instance_id: str
    plan_number: int
    next_pair: int  # source number x node count + target number, so it holds under any filter

    @classmethod
    def parse(cls, text: str) -> "PageToken":
        match = _TOKEN.fullmatch(text)
        if not match:
            raise InputError("is not a next_page_token from this API", "page_token")
        return cls(match[1], int(match[2]), int(match[3]))

    def __str__(self) -> str:
        return f"{self.instance_id}-{self.plan_number}-{self.next_pair}"


@dataclass(frozen=True, kw_only=True)
class SplitsQuery:
    """Which page of which splits to list. Empty text and a size of 0 mean the default."""

    source: str = ""
    target: str = ""
    traffic_class: str = ""  # For policies, the default is every class.
    page_size: int = 0
    page_token: str = ""

    def __post_init__(self) -> None:
        if self.page_size < 0:
            raise InputError("must not be negative", "page_size")


@dataclass(frozen=True)
class Split:
    """One pair's paths and ratios."""

    source: str
    target: str
    paths: list[WeightedPath]


@dataclass(frozen=True)
class AdmittedSplit(Split):
    """A split under the objective throughput, with its traffic and what fits of it, in bit/s."""

    demand: float
    admitted: float


@dataclass(frozen=True)
class SplitsPage:
    """Some pairs' splits, and where the next page begins."""

    revision: int
    plan_number: int
    splits: Sequence[Split | AdmittedSplit]
    next_page_token: str
    # Of the pairs asked for, those on no page because all their traffic follows ECMP.
    unsteered_pairs: int


@dataclass(frozen=True)
class PoliciesPage:
    """Some steered pairs' SR policies, and where the next page begins."""

    revision: int
    plan_number: int
    policies: list[SrPolicy]
    next_page_token: str


def policies_page(
    published: PublishedPlan, query: SplitsQuery, start: PageToken, color: int
) -> PoliciesPage:
    """List one page of policies, in the order of `splits_page`. No pair spans two pages."""
    topology = published.plan.topology
    try:
        policies = sr_policies(published.plan, color)
    except InputError as error:
        raise Refusal(Reason.CONFLICT, str(error)) from None
    if query.traffic_class:
        asked_class, _ = _class_of(published.plan, query.traffic_class)
        own_color = class_colors(published.plan.policy.classes, color).get(asked_class.name)
        policies = [one for one in policies if one.color == own_color]
    for end in "source", "target":
        if asked := getattr(query, end):
            name = topology.id_of(asked, end)
            policies = [one for one in policies if getattr(one, end) == name]

    def key(policy: SrPolicy) -> int:
        numbers = topology.node_numbers
        return numbers[policy.source] * len(numbers) + numbers[policy.target]

    first, token = bisect_left(policies, start.next_pair, key=key), ""
    end_of_page = first + min(query.page_size or DEFAULT_PAGE_SIZE, _MOST_POLICIES)
    if end_of_page < len(policies):
        end_of_first_pair = bisect_left(policies, key(policies[first]) + 1, key=key)
        end_of_page = bisect_left(policies, key(policies[end_of_page]), key=key)
        end_of_page = max(end_of_page, end_of_first_pair)
    if end_of_page < len(policies):
        token = str(PageToken(start.instance_id, published.number, key(policies[end_of_page])))
    return PoliciesPage(published.revision, published.number, policies[first:end_of_page], token)


def splits_page(published: PublishedPlan, query: SplitsQuery, start: PageToken) -> SplitsPage:
    """List one page of connected pairs, by source and then target in the topology's node order."""
    _, plan = _class_of(published.plan, query.traffic_class or DEFAULT_CLASS)
    topology = plan.topology
    node_count = len(topology.nodes)

    def asked_for(sources: Ints, targets: Ints) -> Ints:
        wanted = np.ones(len(sources), bool)
        if query.source:
            wanted &= sources == topology.node_number(query.source, "source")
        if query.target:
            wanted &= targets == topology.node_number(query.target, "target")
        return np.asarray(sources[wanted].astype(np.int64) * node_count + targets[wanted])

    keys, unsteered = asked_for(*plan.connected_pairs()), 0
    if plan.policy.is_igp:
        unsteered = len(asked_for(*connected_pairs(plan.paths))) - len(keys)
    keys = np.sort(keys[keys >= start.next_pair])
    size = min(query.page_size or DEFAULT_PAGE_SIZE, LARGEST_PAGE_SIZE)
    pairs = PairPaths.of(plan, *np.divmod(keys[:size], node_count))
    bytes_a_name = 4 + max((len(name.encode()) for name in topology.node_ids), default=0)
    pairs = next(pairs.in_pieces(_MOST_BYTES_OF_NAMES // bytes_a_name), pairs)
    token = ""
    if len(pairs) < len(keys):
        token = str(PageToken(start.instance_id, published.number, int(keys[len(pairs)])))
    return SplitsPage(published.revision, published.number, _named(plan, pairs), token, unsteered)


def _class_of(plan: Plan, name: str) -> tuple[TrafficClass, Plan]:
    found = {one.name: (one, own) for one, own in plan.by_class}
    require_known([name], list(found), "class")
    return found[name]


def _named(plan: Plan, pairs: PairPaths) -> Sequence[Split]:
    names = plan.topology.node_ids
    nodes = (names[node] for node in pairs.path_nodes.tolist())
    paths = (
        WeightedPath(tuple(islice(nodes, length)), ratio)
        for length, ratio in zip(pairs.path_lengths.tolist(), pairs.ratios.tolist(), strict=True)
    )
    splits = [
        Split(names[source], names[target], list(islice(paths, count)))
        for source, target, count in zip(
            pairs.sources, pairs.targets, pairs.path_counts, strict=True
        )
    ]
    if plan.admission is None:
        return splits
    demands = plan.demands.matrix[pairs.sources, pairs.targets]
    admitted = demands * plan.admission.share[pairs.sources, pairs.targets]
    return [
        AdmittedSplit(**vars(split), demand=demand, admitted=rate)
        for split, demand, rate in zip(splits, demands.tolist(), admitted.tolist(), strict=True)
    ]
