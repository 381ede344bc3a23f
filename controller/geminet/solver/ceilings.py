"""What priority means in numbers: when higher classes make room, and how much they give up.

A **tier** is a class together with those above it.
"""

from typing import NamedTuple

_YIELDED_SHARE_OF_GAP = 0.4
# Making room takes several solves' time, so a tier that is this near its bound is left as it is.
_TOLERATED_GAPS, _MOST_TOLERATED_EXCESS = 4.0, 0.03


class Ceiling(NamedTuple):
    """What a tier's MLU is held to, while room is made for a later one."""

    aim: float  # Some routing is known to be under this.
    most: float  # Steps overshoot, so up to this will do.


def ceiling_for(mlu: float, bound: float, gap: float) -> Ceiling:
    """How far a tier that has reached `mlu` may rise for the sake of later ones."""
    most = max(mlu * (1 + _YIELDED_SHARE_OF_GAP * gap), (1 + gap) * bound)
    return Ceiling((mlu + most) / 2, most)


def wants_room(mlu: float, bound: float, gap: float) -> bool:
    """Whether a tier is so far above its bound that the higher classes should try to move."""
    return mlu > (1 + min(_TOLERATED_GAPS * gap, gap + _MOST_TOLERATED_EXCESS)) * bound
