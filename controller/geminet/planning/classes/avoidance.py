"""The links that a class must avoid, and the pairs that cannot.

To the class's own plan those links are down, so a pair with no other way has no path. With the
base igp they stay up, as the IGP knows nothing of classes, and pairs are steered off them.
"""

from typing import TYPE_CHECKING

import numpy as np

from geminet.errors import quoted
from geminet.network.arrays import Flags
from geminet.network.topology import Topology
from geminet.network.units import format_rate
from geminet.paths.pathset import NO_GROUP
from geminet.planning.policy import PathPolicy

if TYPE_CHECKING:
    from geminet.planning.plan import Plan


def _bundles_between(topology: Topology, ends: tuple[str, str]) -> list[tuple[int, int]]:
    one, other = (topology.node_numbers.get(name, -1) for name in ends)
    return [hop for hop in ((one, other), (other, one)) if hop in topology.members]


def avoided_bundles(topology: Topology, policy: PathPolicy) -> Flags:
    avoided = np.zeros(len(topology.bundles), bool)
    for ends in policy.avoid:
        avoided[[topology.bundle_numbers[hop] for hop in _bundles_between(topology, ends)]] = True
    return avoided


def without_avoided(topology: Topology, policy: PathPolicy) -> Topology:
    """The topology with the avoided links down."""
    hops = (hop for ends in policy.avoid for hop in _bundles_between(topology, ends))
    return topology.with_links_down([place for hop in hops for place in topology.members[hop]])


def class_topology(topology: Topology, policy: PathPolicy) -> Topology:
    """The network that a class with this policy is planned on."""
    return topology if policy.is_igp else without_avoided(topology, policy)


def pairs_that_cannot_avoid(own: "Plan", whole: "Plan") -> Flags:
    """[source, target]: the pairs that a class's links to avoid cut off, or that cross them."""
    if own.policy.is_igp:
        return own.mean_sums(avoided_bundles(own.topology, own.policy).astype(float)).T > 1e-9
    has, could_have = (plan.paths.tables.pair_group.T != NO_GROUP for plan in (own, whole))
    return np.asarray(could_have & ~has)


def avoidance_warnings(plan: "Plan") -> list[str]:
    warnings, names = [], plan.topology.node_ids
    for one, own in (each for each in plan.by_class if each[0].avoid):
        unknown = [ends for ends in one.avoid if not _bundles_between(plan.topology, ends)]
        for ends in unknown[:1]:
            warnings.append(
                f"the class {quoted(one.name)} is to avoid the link between "
                f"{' and '.join(map(quoted, ends))}, but there is none"
            )
        if (stuck := pairs_that_cannot_avoid(own, plan)).any():
            rates = np.where(stuck, own.demands.matrix, -1)
            largest = (names[end] for end in divmod(int(rates.argmax()), len(names)))
            fate = "they follow the IGP over them" if own.policy.is_igp else "they have no path"
            warnings.append(
                f"pairs that cannot keep the class {quoted(one.name)} off the links that it must "
                f"avoid: {stuck.sum():,}, with {format_rate(rates[stuck].sum())}, such as "
                f"{' to '.join(map(quoted, largest))}; {fate}"
            )
    return warnings
