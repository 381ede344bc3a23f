"""Loads or compiles the rollout's kernels ahead of any switch, so that no failure waits for one."""

from functools import cache

import numpy as np

from geminet.network.topology import Link, Node, Topology
from geminet.planning.limits import base_steering
from geminet.planning.policy import PathPolicy
from geminet.switches.sync.capacity import trimmed
from geminet.switches.sync.fabric import Fabric
from geminet.switches.tables.ecmp import outdated_backups
from geminet.switches.tables.rows import FORM, Form, new_rows
from geminet.switches.tables.splits import SPARE, Splits
from geminet.switches.tables.tunnels import Tunnels


@cache
def load_kernels() -> None:
    zero, tunnels, fabric = np.zeros(1, np.int64), Tunnels([1]), Fabric([1])
    tunnels.through(zero, zero + 1, tunnels.ending(zero, zero + 4))
    table = tunnels.table()
    table.first_marks(0 * table.port, 0 * table.switch)
    splits = Splits.of(zero, SPARE, zero + 1, zero)
    splits.replacing(np.ones(1, bool), splits).digests(1)
    trimmed(splits, zero, table, zero + 1, zero + 1)
    ends = fabric.entries(np.zeros(2, np.int64), new_rows(2, {FORM: Form.POP_IPV4 + np.arange(2)}))
    fabric.unsettled()
    fabric.delivers(fabric.ways_of(ends)[1])
    pair = Topology((Node("a"), Node("b")), (Link("a", "b", 1.0), Link("b", "a", 1.0)))
    ecmp = base_steering(pair, PathPolicy(mode="adaptive", base="igp"))
    outdated_backups(ecmp.shortest_routes(zero + 1), ecmp, ecmp)
