"""DOTE, Dual DOTE and FIGRET: fully connected networks from the last matrices to split ratios.

    baseline = train("DOTE", paths, series[:split])
    ratios = baseline.ratios(series[t - WINDOW : t])  # for interval t

Their weights belong to the pairs and paths of one network, so each network needs its own.
"""

import copy
import itertools
import math
import time
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from geminet.network.arrays import Floats
from geminet.paths.expand import connected_pairs, expand
from geminet.paths.pathset import PathSet
from geminet.solver.pairwise import PairRatios
from geminet.traffic.forecast import WINDOW

KINDS = ("DOTE", "Dual DOTE", "FIGRET")
LEARNING_RATES = (3e-3, 1e-3, 3e-4)

_HIDDEN = (128, 128, 128, 128)
_SENSITIVITY_WEIGHT = 0.1  # FIGRET's
_PRICE_UNIT = 4.0  # Dual DOTE needs prices of about 10 to empty a path
_BATCH = 32
_VALIDATION_SHARE = 0.15  # the latest part of the series
_MOST_EPOCHS = 80
_PATIENCE = 10  # epochs without a better validation loss; the rate falls halfway through them
_TINY = 1e-12


class DensePaths:
    """Tensors over connected pairs, their K paths and the live links."""

    def __init__(self, paths: PathSet) -> None:
        bundles = paths.bundles
        self.nodes = bundles.node_count
        self.sources, self.targets = connected_pairs(paths)
        found = expand(paths, self.sources, self.targets)
        hops = np.diff(found.offsets)
        crosses = np.zeros((len(self.sources), paths.paths_per_pair, len(bundles)), np.float32)
        crosses[found.pair.repeat(hops), found.rank.repeat(hops), found.links] = 1
        self.crosses = torch.from_numpy(crosses[..., bundles.live])  # [pairs, K, links]
        self.absent = self.crosses.sum(2) == 0
        self._unit = bundles.capacity.max()
        self.capacity = torch.from_numpy(bundles.capacity[bundles.live] / self._unit).float()
        self.thinness = (self.crosses / self.capacity).amax(2)  # 1 / the bottleneck's capacity

    def demands(self, matrices: Floats) -> Tensor:
        """[T, pairs] from [T, N, N]."""
        return torch.from_numpy(matrices[:, self.sources, self.targets] / self._unit).float()

    def mlu(self, ratios: Tensor, demands: Tensor) -> Tensor:
        """[batch] from [batch, pairs, K] and [batch, pairs]."""
        flow = (ratios * demands[..., None]).flatten(1) @ self.crosses.flatten(0, 1)
        return (flow / self.capacity).amax(1)


class Network(nn.Module):
    def __init__(self, kind: str, paths: DensePaths, demands: Tensor) -> None:
        """`demands` are those to train on."""
        super().__init__()
        self.kind, self.paths = kind, paths
        self._burstiness = demands.std(0)
        self._usual = _compressed(demands[:, None]).mean(0)
        pairs, per_pair, links = paths.crosses.shape
        widths = (WINDOW * pairs, *_HIDDEN)
        hidden = [(nn.Linear(*ends), nn.ReLU()) for ends in itertools.pairwise(widths)]
        last = nn.Linear(widths[-1], links if kind == "Dual DOTE" else pairs * per_pair)
        self.layers = nn.Sequential(*itertools.chain(*hidden), last)

    def inputs(self, windows: Tensor) -> Tensor:
        """[batch, inputs] from [batch, WINDOW, pairs]."""
        return (_compressed(windows) - self._usual).flatten(1)

    def forward(self, inputs: Tensor) -> Tensor:
        """Split ratios, [batch, pairs, K]."""
        output, paths = self.layers(inputs), self.paths
        if self.kind == "Dual DOTE":
            logits = -_PRICE_UNIT * nn.functional.softplus(output) @ paths.crosses.flatten(0, 1).T
        else:
            logits = nn.functional.logsigmoid(output)  # sigmoids, divided by their sum in a pair
        return logits.view(-1, *paths.absent.shape).masked_fill(paths.absent, -math.inf).softmax(2)

    def loss(self, inputs: Tensor, came: Tensor) -> Tensor:
        """The authors' loss. They divide each term by its value, which gives its log's gradient."""
        ratios = self(inputs)
        loss = (self.paths.mlu(ratios, came) + _TINY).log()
        if self.kind == "FIGRET":
            sensitivity = (ratios * self.paths.thinness).amax(2) @ self._burstiness
            loss = loss + _SENSITIVITY_WEIGHT * (sensitivity + _TINY).log()
        return loss.mean()


def _compressed(windows: Tensor) -> Tensor:
    """Traffic rescaled for input: its scale does not matter, and a few pairs dwarf the others."""
    return (windows / (windows.mean((1, 2), keepdim=True) + _TINY)).log1p()


@dataclass(frozen=True)
class Baseline:
    network: Network
    learning_rate: float
    validation_loss: float
    epochs: int  # until the best validation loss
    seconds: float  # likewise

    @property
    def weights(self) -> int:
        return sum(parameter.numel() for parameter in self.network.parameters())

    def ratios(self, series: Floats) -> PairRatios:
        """[target, source, K] for the interval after `series`, which is [>= WINDOW, N, N]."""
        network, paths = self.network, self.network.paths
        with torch.no_grad():
            split = network(network.inputs(paths.demands(series[-WINDOW:])[None]))[0]
        ratios = np.zeros((paths.nodes, paths.nodes, split.shape[1]), np.float32)
        ratios[paths.targets, paths.sources] = split.numpy()
        return ratios


def train(
    kind: str,
    paths: PathSet,
    series: Floats,
    learning_rates: tuple[float, ...] = LEARNING_RATES,
    seed: int = 0,
) -> Baseline:
    """The best of one run at each rate. `series` is [T, N, N], and its end serves to validate."""
    if kind not in KINDS:
        raise ValueError(f"no such baseline: {kind}")
    dense = DensePaths(paths)
    runs = [_run(kind, dense, dense.demands(series), rate, seed) for rate in learning_rates]
    return min(runs, key=lambda run: run.validation_loss)


def _run(kind: str, paths: DensePaths, demands: Tensor, rate: float, seed: int) -> Baseline:
    torch.manual_seed(seed)
    torch.set_flush_denormal(True)  # Ratios near 0 would slow every step severalfold.
    started, came = time.perf_counter(), demands[WINDOW:]
    split = int(len(came) * (1 - _VALIDATION_SHARE))
    network = Network(kind, paths, demands[: WINDOW + split])
    inputs = network.inputs(demands[:-1].unfold(0, WINDOW, 1).transpose(1, 2))
    optimiser = torch.optim.Adam(network.parameters(), rate, fused=True)
    best = Baseline(network, rate, math.inf, 0, 0.0)
    for epoch in range(1, _MOST_EPOCHS + 1):
        for batch in torch.randperm(split).split(_BATCH):
            optimiser.zero_grad()
            network.loss(inputs[batch], came[batch]).backward()
            optimiser.step()
        with torch.no_grad():
            loss = float(network.loss(inputs[split:], came[split:]))
        if loss < best.validation_loss:
            kept = copy.deepcopy(network, {id(paths): paths})
            best = Baseline(kept, rate, loss, epoch, time.perf_counter() - started)
        elif epoch - best.epochs == _PATIENCE // 2:
            optimiser.param_groups[0]["lr"] /= 3
        elif epoch - best.epochs == _PATIENCE:
            break
    torch.set_flush_denormal(False)
    return best
