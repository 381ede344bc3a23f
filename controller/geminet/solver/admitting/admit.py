"""From prices to shares and ratios that fit the room on every link exactly."""

from typing import NamedTuple

import numpy as np

from geminet.network.arrays import Floats
from geminet.solver.admitting.ascent import Ascent, Budget
from geminet.solver.admitting.offers import Offer, Ratios
from geminet.solver.solution import StopReason

# A share this near 1 is made 1. Links keep a few times as much of their room free for it.
_NEGLIGIBLE = 1e-7
_NOTHING = 1e-14
_SLACK = 0.02  # The guaranteed traffic leaves this share of the room, if it can, for rounding.


class Admitted(NamedTuple):
    """One offer's traffic as it is admitted."""

    share: Floats  # [target, source]
    ratios: Ratios
    flow: Floats
    proof: Floats
    stop_reason: StopReason


def admit(offer: Offer, room: Floats, budget: Budget, start: Floats | None = None) -> Admitted:
    """Admit the most that fits. `room` is positive, and `start` is an earlier proof."""
    ascent = Ascent(offer, room, start=start)
    reason = ascent.run(budget)
    price, worth, flow, *_ = ascent.best
    # Each path through a link is thinned by at least that link's overload.
    cut = np.log(np.maximum(flow / ((1 - 3 * _NEGLIGIBLE) * room), 1))
    share, ratios = offer.splits(price, worth, cut)
    share[share < _NOTHING] = 0.0
    share[share > 1 - _NEGLIGIBLE] = 1.0
    return Admitted(share, ratios, offer.flow(share, ratios), ascent.proof, reason)


def guaranteed_ratios(
    offer: Offer, room: Floats, floor: float, safe: Ratios, budget: Budget
) -> Ratios:
    """Ratios for the share `floor` of every pair, which fit and leave room for the most beside.

    `safe` are ratios at which that share is known to fit.
    """
    ascent = Ascent(offer, room, floor)
    ascent.run(budget)
    ratios = offer.splits(ascent.best.price, ascent.best.worth, np.zeros(len(room)))[1]
    flow, safe_flow = offer.flow(floor, ratios), offer.flow(floor, safe)
    most = np.maximum(safe_flow, (1 - _SLACK) * room)
    over = flow > most
    weight = float(((flow - most)[over] / (flow - safe_flow)[over]).max(initial=0))
    return (1 - weight) * ratios + weight * safe
