"""One sweep against torch sparse CSR, and all paths against networkx."""

import itertools
import statistics
import time
import warnings
from collections.abc import Callable
from functools import partial

import networkx as nx
import numpy as np
import torch
from scipy import sparse

from benchmarks.cases import Case, case, seconds
from benchmarks.incidence import incidence
from benchmarks.report import duration, table
from geminet.compiled import thread_count
from geminet.network.arrays import Floats
from geminet.paths.expand import connected_pairs
from geminet.paths.shortest import shortest_paths

_ROUNDS = 5
_SAMPLED_PAIRS = 400


def csr_sweep(one: Case) -> Callable[[Floats], Floats]:
    """A sweep in torch sparse CSR, in the fastest form found.

    That is float32, int32 indices, a stored transpose, and logits as [K, pairs].
    """
    matrix, pair, rank, demand = incidence(one)
    shape = one.paths.paths_per_pair, len(demand)
    place = rank.astype(np.int64) * shape[1] + pair
    order, lengths = np.argsort(place), np.zeros(shape[0] * shape[1] + 1, np.int32)
    lengths[place + 1] = np.diff(matrix.indptr)
    matrix = matrix[order]
    entries = matrix.data, matrix.indices, np.cumsum(lengths, dtype=np.int32)
    padded = sparse.csr_array(entries, (len(lengths) - 1, matrix.shape[1]))
    forward, backward = _in_torch(padded), _in_torch(padded.T.tocsr())
    absent = torch.tensor(np.where(lengths[1:] > 0, 0, -np.inf), dtype=torch.float32)
    rate = torch.tensor(demand, dtype=torch.float32)

    def sweep(price: Floats) -> Floats:
        logits = torch.addmv(absent, forward, torch.tensor(price).float(), alpha=-1)
        return (backward @ torch.softmax(logits.view(shape), 0).mul_(rate).view(-1)).numpy()

    return sweep


def _in_torch(matrix: sparse.csr_array) -> torch.Tensor:
    parts = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data
    with warnings.catch_warnings(action="ignore"):  # "Sparse CSR support is in beta"
        return torch.sparse_csr_tensor(*map(torch.from_numpy, parts), matrix.shape)


def sweep_seconds(one: Case) -> tuple[float, float]:
    """Time our sweep and torch's in turns, so that both meet the same noise."""
    problem, theirs = one.problem(), csr_sweep(one)
    price = np.random.default_rng(0).random(len(problem.live))
    calls = partial(problem.flows, price), partial(theirs, price + problem.standing_price)
    np.testing.assert_allclose(calls[0](), calls[1](), rtol=0.02, atol=1e-4 * calls[0]().max())
    rounds = [[seconds(call, 0.3) for call in calls] for _ in range(_ROUNDS)]
    ours, peer = map(statistics.median, zip(*rounds, strict=True))
    return ours, peer


def networkx_seconds(one: Case) -> float:
    """Time networkx on a sample of pairs, scaled up. Equal metrics get its unweighted search."""
    bundles, graph = one.topology.bundles, nx.DiGraph()
    columns = (bundles.source, bundles.target, bundles.metric)
    graph.add_weighted_edges_from(zip(*(c[bundles.live].tolist() for c in columns), strict=True))
    weight = "weight" if np.ptp(bundles.metric) else None
    pairs = np.column_stack(connected_pairs(one.paths))
    started = time.perf_counter()
    for source, target in np.random.default_rng(0).choice(pairs, _SAMPLED_PAIRS).tolist():
        list(itertools.islice(nx.shortest_simple_paths(graph, source, target, weight), 4))
    return (time.perf_counter() - started) * len(pairs) / _SAMPLED_PAIRS


def measure() -> str:
    torch.set_num_threads(thread_count())
    rows = []
    for name in ("uscarrier", "kdl", "asn"):
        one = case(name)
        paths = seconds(partial(shortest_paths, one.topology.bundles)), networkx_seconds(one)
        row = [name]
        for ours, peer in (sweep_seconds(one), paths):
            row += [duration(ours), duration(peer), f"**{peer / ours:,.1f}**"]
        rows.append(row)
    header = ["One sweep", "torch sparse CSR", "Times faster", "All paths", "networkx"]
    return table(["Network", *header, "Times faster"], rows)
