"""One table for each experiment. Every model in them is trained here."""

from functools import cache

import numpy as np

from benchmarks import baselines
from benchmarks.paper import changing, duals, trials
from benchmarks.paper.changing import ITERATIONS, SEED, Trial, changing_trials, mean_and_p99
from benchmarks.paper.contenders import Contender
from benchmarks.report import table
from geminet.learning.augmentation import AugmentedSampler
from geminet.learning.scenarios import PairGroupSampler

TITLES = {
    "published": "Our run, plain",
    "published-normalised": "Our run, normalised",
    "primal": "Our run, primal",
    "scale-free": "Our default",
}
# Experiments that need more training use only these.
RETRAINED = ("published-normalised", "scale-free")
_SHOWN_ITERATIONS = [0, 1, 2, 3, 5, 10]
_MEMORY_BATCH = 16


@cache
def _sampler() -> AugmentedSampler:
    return changing.changing_sampler()


@cache
def _main(architecture: str) -> Contender:
    return Contender.trained(architecture, _sampler())


@cache
def _main_ratios(architecture: str) -> np.ndarray:
    return _main(architecture).ratios(changing_trials())


def _test_intervals() -> range:
    return range(changing.first_test_interval(), len(changing.series()))


def side_by_side() -> str:
    contenders, ratios = list(map(_main, TITLES)), list(map(_main_ratios, TITLES))
    some, rng = [trial.scenario for trial in changing_trials()[::6]], np.random.default_rng(SEED)
    mixed, batch = [trials.shuffled(one, rng) for one in some], some[:_MEMORY_BATCH]
    moved = [np.abs(one.mlus(mixed) / one.mlus(some) - 1).max() for one in contenders]
    rows = [
        ["MLU / optimum, mean", "1.12", *(f"{one.mean():.3f}" for one in ratios)],
        ["MLU / optimum, p99", "1.28", *(f"{np.quantile(one, 0.99):.3f}" for one in ratios)],
        ["Shuffled: largest change of MLU", "", *(f"{one:.0e}" for one in moved)],
        ["Weights", "", *(f"{one.weight_count:,}" for one in contenders)],
        [
            "Kept for backward, MiB",
            "",
            *(f"{one.backward_mebibytes(batch):.1f}" for one in contenders),
        ],
        ["CPU seconds to converge", "", *(f"{one.seconds_to_converge:.1f}" for one in contenders)],
    ]
    return table(["", "Published", *TITLES.values()], rows)


def failures() -> str:
    known = np.stack([one.matrix for one in changing.series()[: changing.first_test_interval()]])
    dote, cases = (
        baselines.train("DOTE", changing.unchanged(0).paths, known),
        trials.single_failures(),
    )
    ratios = {
        f"DOTE ({dote.weights:,} weights), rescaling": np.array(
            [trials.rescaled_mlu(dote, dead, at) / trial.optimum for dead, at, trial in cases]
        )
    }
    for architecture, title in TITLES.items():
        ratios[title] = _main(architecture).ratios([trial for _, _, trial in cases])
    rows = [[title, mean_and_p99(one), f"{one.max():.3f}"] for title, one in ratios.items()]
    return table(["", "Mean, p99", "Worst"], rows)


def less_data() -> str:
    samplers = {f"S = {count}": PairGroupSampler(_sampler(), count, 0, SEED) for count in (2, 4, 8)}
    samplers["First 20% of the matrices"] = changing.changing_sampler(0.2)
    rows = [["Everything (S = 1)", *(mean_and_p99(_main_ratios(name)) for name in RETRAINED)]]
    for title, sampler in samplers.items():
        ratios = [Contender.trained(name, sampler).ratios(changing_trials()) for name in RETRAINED]
        rows.append([title, *map(mean_and_p99, ratios)])
    return table(["Trained on", *(TITLES[name] for name in RETRAINED)], rows)


def forecast_training() -> str:
    rows = []
    for method in ("average", "regression"):
        tests = [Trial.of(trials.forecast_scenario(at, method)) for at in _test_intervals()]
        sampler = AugmentedSampler(changing.training_sampler(method=method), SEED)
        for title, contenders in (
            ("real matrices", map(_main, RETRAINED)),
            ("forecasts", (Contender.trained(name, sampler) for name in RETRAINED)),
        ):
            rows.append([method, title, *(mean_and_p99(one.ratios(tests)) for one in contenders)])
    return table(["Forecast", "Trained on", *(TITLES[name] for name in RETRAINED)], rows)


def dual_similarity() -> str:
    matrices = [changing.series()[interval].matrix for interval in _test_intervals()[::4]]
    solved, rows = [(matrix, duals.lp_prices(matrix)) for matrix in matrices], []
    for architecture, title in TITLES.items():
        if model := _main(architecture).model():
            found = [duals.similarities(model, *one, ITERATIONS) for one in solved]
            means = np.mean(found, axis=0)[:, _SHOWN_ITERATIONS]
            for kind, cosines in zip(("prices", "proof"), means, strict=True):
                rows.append([f"{title}: {kind}", *(f"{one:.2f}" for one in cosines)])
    return table(["Iteration", *map(str, _SHOWN_ITERATIONS)], rows)
