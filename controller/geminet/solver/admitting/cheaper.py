"""Finds, in the whole graph, the paths that throughput prices favour over those that pairs have."""

import numpy as np

from geminet.compiled import kernel
from geminet.network.arrays import Floats, Ints
from geminet.network.bundles import Bundles
from geminet.paths.cheapest import (
    Inbound,
    Offers,
    Restraints,
    empty_offers,
    find_offers,
    inbound_links,
)
from geminet.paths.routes import Routes


def cheaper_routes(
    bundles: Bundles, restraints: Restraints, price: Floats, to_beat: Floats
) -> Routes:
    """Each pair's cheapest allowed path, if it costs less than `to_beat`, [target, source]."""
    inbound = inbound_links(bundles)
    offers, found = (
        empty_offers(inbound, restraints, len(bundles)),
        np.zeros(to_beat.shape, np.int32),
    )
    graph = inbound, bundles.target, restraints.under(price)
    links = _cheaper_links(*graph, price, to_beat, offers, found)
    pairs = np.flatnonzero(found)
    offsets = np.r_[0, found.ravel()[pairs].cumsum(dtype=np.int64)]
    return Routes(pairs, np.zeros(len(pairs)), offsets, links)


@kernel
def _cheaper_links(
    inbound: Inbound,
    link_target: Ints,
    restraints: Restraints,
    price: Floats,
    to_beat: Floats,
    offers: Offers,
    hops: Ints,
) -> Ints:
    """The links of all those paths, one after another. It fills `hops`, [target, source]."""
    links, count = np.empty(2 * len(hops), np.uint16), 0
    for root in range(len(hops)):
        offers.cost[:] = np.inf
        limit = to_beat[
            root
        ]  # It is positive for the pairs with demand, so it stands for that too.
        find_offers(inbound, link_target, restraints, price, root, limit, limit, offers)
        for source in range(len(hops)):
            if offers.cost[source] < limit[source]:
                if count + len(hops) > len(links):
                    links, short = np.empty(2 * len(links), np.uint16), links
                    for place in range(count):
                        links[place] = short[place]
                node = source
                while node != root:
                    link = links[count] = offers.link[offers.row[source], node]
                    node, count = np.int64(link_target[link]), count + 1  # type: ignore[assignment]
                    hops[root, source] += 1
    return links[:count]
