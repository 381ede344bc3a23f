"""Solves for classes in strict order of priority, each on its own fixed paths."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geminet.network.arrays import Floats
from geminet.paths.pathset import PathSet
from geminet.solver.ceilings import Ceiling, ceiling_for, wants_room
from geminet.solver.model import Model
from geminet.solver.problem import Problem
from geminet.solver.solution import Solution, SolveOptions, StopReason
from geminet.solver.solve import solve
from geminet.solver.tiers import make_room


class Traffic(NamedTuple):
    """One class, with an earlier solution's prices and proof if it has any."""

    paths: PathSet
    matrix: Floats
    price: Floats | None = None
    proof: Floats | None = None


def solve_classes(
    classes: Sequence[Traffic],
    capacity: Floats,
    model: Model | None,
    options: SolveOptions,
    cancelled: Callable[[], bool],
    makes_room: bool = True,
) -> list[Solution]:
    """Each class's solution, whose flow is its own, and whose MLU, proof and bound are its tier's.

    A class is first solved over the load of those above. Only if that is not proved to be near
    the best do they make room for it.
    """
    deadline = time.perf_counter() + options.time_limit_seconds
    live, solutions, ceilings = capacity > 0, list[Solution](), list[Ceiling]()
    problems: list[Problem] = []  # with no background

    def solved(own: Traffic, background: Floats | None = None) -> Solution:
        left = replace(options, time_limit_seconds=max(0.0, deadline - time.perf_counter()))
        start = own.price, cancelled, own.proof, background
        return solve(own.paths, capacity, own.matrix, model, left, *start)

    def with_proof(solution: Solution, proof: Floats) -> Solution:
        paid = sum(one.least_paid(proof[live]) for one in problems)
        bound = paid / float(proof @ capacity) if paid > 0 else 0.0
        is_better = bound > solution.lower_bound
        return replace(solution, proof=proof, lower_bound=bound) if is_better else solution

    def falls_short(solution: Solution) -> bool:
        if not makes_room or options.iterations is not None:
            return False
        return wants_room(solution.mlu, solution.lower_bound, options.gap) and not (
            cancelled() or time.perf_counter() >= deadline
        )

    for place, own in enumerate(classes):
        tier, above = classes[: place + 1], sum((one.flow for one in solutions), 0 * capacity)
        last = solved(own, above if above.any() else None)
        if above.any():
            problems += [Problem(one.paths, capacity, one.matrix) for one in tier[len(problems) :]]
            flow = (last.flow - above).clip(min=0) * (problems[-1].routable_demand > 0)
            mlu = float(((flow + above)[live] / capacity[live]).max())
            last = replace(last, flow=flow, mlu=mlu, lower_bound=0.0)
            last = with_proof(last, last.proof if flow.any() else solutions[-1].proof)
            if own.proof is not None and mlu > (1 + options.gap) * last.lower_bound:
                last = with_proof(last, own.proof * live)
        if above.any() and last.flow.any() and falls_short(last):
            # The class's own proof took the others as fixed, so it may say little of them all.
            total = np.sum([one.matrix for one in tier], axis=0)
            total.flags.writeable = False  # as `Demands.matrix`: one compiled form serves both
            as_one = solved(Traffic(own.paths, total, last.price, last.proof))
            last = with_proof(last, as_one.proof)
            if last.lower_bound and falls_short(last):
                paid = np.array([one.price[live] for one in (*solutions, as_one)])
                known, stop = (last.lower_bound, last.mlu), (deadline, cancelled)
                room = make_room(problems, paid, ceilings, known, options, *stop)
                last = replace(last, iterations=last.iterations + room.steps)
                if room.reason in (StopReason.CANCELLED, StopReason.TIME_LIMIT):
                    last = replace(last, stop_reason=room.reason)
                if room.paid is not None:
                    *solutions, last = _repriced([*solutions, last], problems, room.paid)
        solutions.append(last)
        ceilings.append(ceiling_for(last.mlu, last.lower_bound, options.gap))
    return solutions


def _repriced(solutions: list[Solution], problems: list[Problem], prices: Floats) -> list[Solution]:
    repriced, load = [], np.zeros(prices.shape[1])
    for solution, problem, paid in zip(solutions, problems, prices, strict=True):
        load = load + (flow := problem.flows(paid))
        repriced.append(
            replace(
                solution,
                ratios=problem.ratios(paid),
                flow=problem.on_all_bundles(flow),
                price=problem.on_all_bundles(paid),
                full_price=problem.full_price(paid),
                mlu=float((load / problem.capacity).max()),
            )
        )
    return repriced
