"""The solver's one entry point."""

import math
import time
from collections.abc import Callable, Sequence

import numpy as np

from geminet.compiled import single_threaded_blas
from geminet.network.arrays import Flags, Floats
from geminet.paths.pathset import PathSet
from geminet.solver import learned
from geminet.solver.device import on_best_device
from geminet.solver.model import Model
from geminet.solver.newton import Newton
from geminet.solver.problem import Problem
from geminet.solver.record import Point, Record
from geminet.solver.solution import ModelOutcome, Solution, SolveOptions, StopReason

# Higher prices make the softmin too sharp to start from. Few links need them, and regain them.
_HIGHEST_STARTING_PRICE = 400.0
# A model is useless if it gains less than this share of what there is to gain, in log MLU.
_LEAST_USEFUL_GAIN = 0.25
_ROOMY = 0.8  # of the MLU
_HARMLESS_STRETCH = 1.03


def solve(
    paths: PathSet,
    capacity: Floats,
    matrix: Floats,
    model: Model | None,
    options: SolveOptions,
    warm_start: Floats | None = None,
    cancelled: Callable[[], bool] = lambda: False,
    warm_proof: Floats | None = None,
    background: Floats | None = None,
) -> Solution:
    """Find valid ratios and a proved bound, whatever the time limit and whatever the model.

    `capacity`, and an earlier solution's `warm_start` and `warm_proof`, cover all bundles.
    `matrix` is `Demands.matrix`. Without a model, the convergent method runs alone.
    A `background` is as `Problem` takes it, and keeps the solve on the CPU.
    """
    if background is not None:
        deadline = time.perf_counter() + options.time_limit_seconds
        problems = [Problem(paths, capacity, matrix, background)]
        start = warm_start, cancelled, warm_proof
        return _solved(problems, capacity, model, options, deadline, None, *start)[0]

    def on(device: str | None) -> Solution:
        rest = warm_start, cancelled, warm_proof
        return solve_batch(paths, capacity, [matrix], model, options, device, *rest)[0]

    return on_best_device(options.device, paths.group_count, on)


def at_last_prices(
    paths: PathSet, capacity: Floats, matrix: Floats, price: Floats | None, proof: Floats | None
) -> Solution:
    """An earlier solution's prices and their bound, with no sweep and no ratios: for a stopgap."""
    problem = Problem(paths, capacity, matrix)
    if not problem.routable_demand:
        return _idle_solution(problem)
    zero = np.zeros(len(capacity))
    price, proof = ((zero if one is None else one)[problem.live] for one in (price, proof))
    if (bound := problem.lower_bound(proof)) == 0:
        bound, proof = problem.lower_bound(problem.metric), problem.metric
    price, mlu = price.clip(0, _HIGHEST_STARTING_PRICE), _shortest_path_mlu(problem)
    return Solution(
        paths=paths,
        ratios=np.empty((0, 0)),
        flow=problem.on_all_bundles(problem.shortest_flow),
        price=problem.on_all_bundles(price),
        proof=problem.on_all_bundles(proof / proof.max()),
        mlu=mlu,
        lower_bound=min(bound, mlu),
        unroutable_demand=problem.unroutable_demand,
        iterations=0,
        sweeps=problem.sweeps,
        stop_reason=StopReason.REROUTED,
        model_outcome=ModelOutcome.SUFFICED,
        full_price=problem.full_price(price),
    )


def solve_batch(
    paths: PathSet,
    capacity: Floats,
    matrices: Sequence[Floats],
    model: Model | None,
    options: SolveOptions,
    device: str | None,
    warm_start: Floats | None = None,
    cancelled: Callable[[], bool] = lambda: False,
    warm_proof: Floats | None = None,
) -> list[Solution]:
    """Solve several matrices under one time limit. On a torch `device` they iterate together."""
    deadline = time.perf_counter() + options.time_limit_seconds
    problems = [problem_on(device, paths, capacity, matrix) for matrix in matrices]
    start = warm_start, cancelled, warm_proof
    return _solved(problems, capacity, model, options, deadline, device, *start)


def _solved(
    problems: list[Problem],
    capacity: Floats,
    model: Model | None,
    options: SolveOptions,
    deadline: float,
    device: str | None,
    warm_start: Floats | None,
    cancelled: Callable[[], bool],
    warm_proof: Floats | None,
) -> list[Solution]:
    records = [Record(one, options, deadline, cancelled) for one in problems if one.routable_demand]
    if warm_start is not None:
        warm_start = np.nan_to_num(warm_start[capacity > 0]).clip(0, _HIGHEST_STARTING_PRICE)
        warm_start = warm_start if warm_start.any() else None
    solutions = {}
    with single_threaded_blas(), np.errstate(all="ignore"):
        if warm_proof is not None and warm_proof.any():
            for record in records:
                record.prove(warm_proof[capacity > 0])
        for batch in [records] if device and records else [[record] for record in records]:
            reason, outcome = _learn(batch, model, options.iterations, warm_start, device)
            for record in batch:
                ending = (
                    (reason, outcome) if reason else _finish(record, outcome, options, warm_start)
                )
                solutions[record.problem] = _solution(record, *ending)
    return [solutions.get(problem) or _idle_solution(problem) for problem in problems]


def problem_on(device: str | None, paths: PathSet, capacity: Floats, matrix: Floats) -> Problem:
    """A problem for a torch device, or for the compiled kernels."""
    if device is None:
        return Problem(paths, capacity, matrix)
    from geminet.solver.torch_problem import TorchProblem

    return TorchProblem(paths, capacity, matrix, device)


def _learn(
    records: list[Record],
    model: Model | None,
    limit: int | None,
    warm_start: Floats | None,
    device: str | None,
) -> tuple[StopReason | None, ModelOutcome]:
    if model is None:
        return None, ModelOutcome.USELESS
    try:
        if device is None:
            return learned.iterate(records[0], model, limit, warm_start), ModelOutcome.SUFFICED
        from geminet.solver import torch_iteration

        reason = torch_iteration.iterate(records, model, limit, warm_start)
        return reason, ModelOutcome.SUFFICED
    except learned.NotFinite:
        return None, ModelOutcome.NOT_FINITE


def _finish(
    record: Record, outcome: ModelOutcome, options: SolveOptions, warm_start: Floats | None
) -> tuple[StopReason, ModelOutcome]:
    """Go on from where the learned iteration stalled or failed."""
    if options.iterations is not None:
        return StopReason.ITERATION_LIMIT, outcome
    if record.stop_reason() is StopReason.GAP_REACHED:
        return StopReason.GAP_REACHED, outcome
    learned_mlu = record.best.mlu
    reason = Newton(record, *_starting_point(record, warm_start)).run()
    if outcome is ModelOutcome.SUFFICED:
        useless = _gained_little(record, learned_mlu)
        outcome = ModelOutcome.USELESS if useless else ModelOutcome.HANDED_OVER
    return reason, outcome


def _shortest_path_mlu(problem: Problem) -> float:
    return float((problem.shortest_flow / problem.capacity).max())


def _starting_point(record: Record, warm_start: Floats | None) -> tuple[Point, Floats]:
    """The best point so far, unless plain shortest paths beat it; and the prices to leave be."""
    best, zero = record.best, np.zeros(len(record.problem.live))
    if best.mlu > 1.001 * _shortest_path_mlu(record.problem):
        return record.sweep(zero if warm_start is None else warm_start), zero
    price, roomy = best.price.clip(max=_HIGHEST_STARTING_PRICE), _priced_with_room(record, best)
    start = best if np.array_equal(price, best.price) else record.sweep(price)
    # Every link whose price may move joins a step, whose time grows with the cube of their number.
    return start, price * roomy


def _priced_with_room(record: Record, point: Point) -> Flags:
    return (point.flow < _ROOMY * point.mlu * record.problem.capacity) & (point.price > 0)


def _gained_little(record: Record, learned_mlu: float) -> bool:
    missed = math.log(learned_mlu / record.best.mlu)
    possible = math.log(_shortest_path_mlu(record.problem) / record.best.mlu)
    return missed > max(0.1, (1 - _LEAST_USEFUL_GAIN) * possible)


def _shorten(record: Record) -> None:
    """Try without the prices of links that have room: they may cause needless detours."""
    problem, point = record.problem, record.answer()
    roomy = _priced_with_room(record, point)
    stretch = point.flow @ problem.metric / problem.shortest_distance
    if stretch > _HARMLESS_STRETCH and roomy.any():
        for kept in (0, 0.5):
            if record.is_proved(record.sweep(np.where(roomy, kept, 1) * point.price).mlu):
                return


def _solution(record: Record, reason: StopReason, outcome: ModelOutcome) -> Solution:
    problem = record.problem
    if record.lower_bound == 0:
        record.note_bound(problem.metric, problem.lower_bound(problem.metric))
    if reason is StopReason.GAP_REACHED:
        _shorten(record)
    elif record.best.mlu > 1.001 * _shortest_path_mlu(problem):
        record.sweep(np.zeros(len(problem.live)))  # Early iterates can be worse than no prices.
    answer = record.answer()
    return Solution(
        paths=problem.paths,
        ratios=problem.ratios(answer.price),
        flow=problem.on_all_bundles(answer.flow),
        price=problem.on_all_bundles(answer.price),
        proof=problem.on_all_bundles(record.proof / record.proof.max()),
        mlu=answer.mlu,
        lower_bound=min(record.lower_bound, answer.mlu),  # They can cross by a rounding error.
        unroutable_demand=problem.unroutable_demand,
        iterations=record.iterations,
        sweeps=problem.sweeps,
        stop_reason=reason,
        model_outcome=outcome,
        full_price=problem.full_price(answer.price),
    )


def _idle_solution(problem: Problem) -> Solution:
    ratios = np.zeros(problem.paths.tables.group_detour.shape)
    ratios[0] = 1
    zero = np.zeros(len(problem.tree_flow))
    return Solution(
        paths=problem.paths,
        ratios=ratios,
        flow=zero,
        price=zero,
        proof=zero,
        mlu=0.0,
        lower_bound=0.0,
        unroutable_demand=problem.unroutable_demand,
        iterations=0,
        sweeps=0,
        stop_reason=StopReason.GAP_REACHED,
        model_outcome=ModelOutcome.SUFFICED,
    )
