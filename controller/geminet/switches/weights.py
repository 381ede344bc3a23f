"""From split ratios to bucket weights that a switch really follows."""

from collections.abc import Sequence

SLOTS = 256
_FEWEST_SLOTS = 16


def round_to_slots(ratios: Sequence[float], count: int = SLOTS) -> list[int]:
    """Whole numbers that sum to `count`, each less than 1 from its exact share."""
    total = sum(ratios)
    exact = [ratio / total * count for ratio in ratios]
    slots = [int(share) for share in exact]
    if left := count - sum(slots):
        by_remainder = sorted(range(len(exact)), key=lambda place: slots[place] - exact[place])
        for place in by_remainder[:left]:
            slots[place] += 1
    return slots


def bucket_weights(ratios: Sequence[float]) -> list[tuple[int, int]]:
    """The buckets for a split: each one's place in `ratios`, and its weight.

    Open vSwitch sizes its hash table by sum / smallest weight, and rounds the weights again to fit
    it. Where that would change them, a bucket of weight 1 is cut from the largest: that gets all
    256 slots.
    """
    if len(ratios) == 1:
        return [(0, SLOTS)]
    buckets = [(place, weight) for place, weight in enumerate(round_to_slots(ratios)) if weight]
    smallest = min(weight for _, weight in buckets)
    slot = min(1 << smallest.bit_length() - 1, SLOTS // _FEWEST_SLOTS)
    if any(weight % slot for _, weight in buckets):
        largest = max(range(len(buckets)), key=lambda bucket: buckets[bucket][1])
        place, weight = buckets[largest]
        buckets[largest : largest + 1] = [(place, weight - 1), (place, 1)]
    return buckets
