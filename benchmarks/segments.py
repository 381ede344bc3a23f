"""How near the best routing SR policies come, as routers would forward them, and how many."""

import time
from dataclasses import asdict

import geminet
from benchmarks.cases import case
from benchmarks.report import duration, table
from benchmarks.steering import LP_PAIRS
from geminet.formats.topologies.node_link import topology_to_document
from geminet.planning.rounding import MOST_SLOTS, rounded
from geminet.planning.sr_policies import DEFAULT_COLOR, sr_policies
from geminet.routers.lab.routers import with_lab_segments
from harness.label_forwarding import Network

NETWORKS = (*LP_PAIRS, "orange19")
_DEPTHS = 3, 5, 10


def row(name: str) -> list[object]:
    one, cells, seconds = case(name), [], {}
    best = geminet.solve(one.topology, one.matrix, base="igp", gap=0.002).lower_bound
    for depth, adjacencies in (*((depth, False) for depth in _DEPTHS), (5, True)):
        topology = with_lab_segments(one.topology, depth, adjacencies=adjacencies)
        started = time.perf_counter()
        plan = rounded(geminet.solve(topology, one.matrix, base="igp"), MOST_SLOTS)
        policies = sr_policies(plan, DEFAULT_COLOR)
        seconds[depth, adjacencies] = time.perf_counter() - started
        mlu = Network(topology_to_document(topology)).mlu(map(asdict, policies), one.matrix)
        if abs(mlu / plan.mlu - 1) > 1e-6:
            raise SystemExit(f"{name}: routers would give {mlu}, and the plan says {plan.mlu}")
        cells.append(f"{mlu / best:.3f} ({len(policies):,})")
    needed = f"{LP_PAIRS[name]:,}" if name in LP_PAIRS else ""
    return [name, *cells, needed, duration(seconds[5, False])]


def measure() -> str:
    warm = with_lab_segments(case("geant").topology, 5, adjacencies=False)
    sr_policies(rounded(geminet.solve(warm, case("geant").matrix, base="igp"), 8), DEFAULT_COLOR)
    header = "MLU / best (policies)", *(f"{depth} labels" for depth in _DEPTHS)
    header += "5, with adjacencies", "Pairs by an LP", "Time, 5 labels"
    return table(header, list(map(row, NETWORKS)))
