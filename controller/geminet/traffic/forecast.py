"""The next traffic matrix, from the last few. Every method is a weighted sum over time."""

import numpy as np

from geminet.errors import InputError, quoted
from geminet.network.arrays import Floats, Ints
from geminet.network.units import LARGEST_RATE

METHODS = ("last", "average", "regression")
HISTORY = 12  # the matrices that a forecast looks at


def forecast(history: Floats, method: str) -> Floats:
    """[N, N] from `history`, which is [T, N, N] and oldest first."""
    if len(history) == 0:
        raise InputError("a forecast needs at least one matrix", "history")
    recent = history[-HISTORY:]
    return as_rates(np.tensordot(time_weights(np.arange(len(recent)), method), recent, 1))


def time_weights(times: Ints, method: str) -> Floats:
    """What the measurements at these rising times count for, in the interval after the last."""
    check_method(method)
    if method == "last" or len(times) == 1:
        return np.where(times == times[-1], 1.0, 0.0)
    weights = np.full(len(times), 1 / len(times))
    if method == "regression":
        centred = times - times.mean()
        weights += centred * (centred[-1] + 1) / (centred @ centred)
    return weights


def as_rates(sums: Floats) -> Floats:
    """A trend may lead out of the range of rates. This clips it, in place."""
    return np.clip(sums, 0, LARGEST_RATE, out=sums)


def check_method(method: str) -> None:
    if method not in METHODS:
        raise InputError(f"must be one of {', '.join(METHODS)}, not {quoted(method)}", "forecast")
