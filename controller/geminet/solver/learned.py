"""The learned iteration on the CPU, and when to leave it."""

import math

import numpy as np

from geminet.network.arrays import Floats
from geminet.solver.links import Links
from geminet.solver.model import Model
from geminet.solver.model_kernels import compiled
from geminet.solver.record import Record
from geminet.solver.solution import StopReason

MOST_ITERATIONS = 32
_LEAST_PATIENCE, _LINKS_PER_PATIENCE = 2, 250


class NotFinite(ArithmeticError):
    """The model gave NaN or infinity."""


def iterate(
    record: Record, model: Model, limit: int | None, warm_price: Floats | None
) -> StopReason | None:
    """Run `limit` updates, or without one until the gap is proved. Return None if it stalls."""
    first = None
    if warm_price is not None and limit is None and record.lower_bound > 0:
        first = record.sweep(warm_price)  # After a small change, the last answer often still does.
        if (reason := record.stop_reason()) is not None:
            return reason
    model, links, mlus = compiled(model), Links(record.problem), []
    state, next_check = model.start(links, warm_price), 0
    proofs: list[Floats] = []
    while True:
        if not np.isfinite(state.price).all():
            raise NotFinite
        point, first = first or record.sweep(state.price), None
        record.iterations, count = state.updates, state.updates
        mlus.append(record.best.mlu)
        state = model.update(links, state, point.flow / links.capacity)
        proofs = [*proofs[-3:], state.proof]

        reason = StopReason.ITERATION_LIMIT if count == limit else record.interruption()
        if reason is not None:
            record.prove(max(proofs, key=record.promise))
            return reason
        if limit is not None:
            continue
        if count >= next_check and record.promise(state.proof) >= record.needed_bound:
            record.prove(state.proof)
            next_check = count + 2
        if record.stop_reason() is StopReason.GAP_REACHED:
            return StopReason.GAP_REACHED
        if has_stalled(mlus, record):
            return None


def has_stalled(best_mlus: list[float], record: Record) -> bool:
    """Whether the last few updates together gained less than half the gap asked for.

    The more links there are, the more updates a Newton step costs, and the longer the model gets.
    """
    doublings = math.log2(max(1, len(record.problem.live) / _LINKS_PER_PATIENCE))
    patience = _LEAST_PATIENCE + int(doublings)
    if len(best_mlus) <= patience:
        return False
    gain = best_mlus[-1 - patience] / best_mlus[-1] - 1
    return gain < max(record.gap, 0.002) / 2 or len(best_mlus) > MOST_ITERATIONS
