"""Each pair's admitted rate as CSV, for a rate limiter to enforce."""

import csv
import io
from pathlib import Path

import numpy as np

from geminet.formats.contents import replacing
from geminet.formats.traffic.names import inert
from geminet.planning.plan import Plan


def write_admitted(plan: Plan, path: Path) -> None:
    """Write a row for each class and pair that has traffic, in bit/s. It reads back as demands."""
    names = list(map(inert, plan.topology.node_ids))
    with replacing(path) as file:
        file.write(b"source,target,class,offered,rate\n")
        for traffic_class, own in plan.by_class:
            assert own.admission is not None
            for source, offered in enumerate(own.demands.matrix):
                text, rates = io.StringIO(), (offered * own.admission.share[source]).tolist()
                csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC).writerows(
                    [names[source], names[at], traffic_class.name, float(offered[at]), rates[at]]
                    for at in np.flatnonzero(offered).tolist()
                )
                file.write(text.getvalue().encode())
