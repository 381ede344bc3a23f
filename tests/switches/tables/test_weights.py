import math

from hypothesis import given
from hypothesis import strategies as st

from geminet.switches.weights import SLOTS, bucket_weights


@given(st.lists(st.floats(0, 1), min_size=1, max_size=12).filter(lambda ratios: sum(ratios) > 0.01))
def test_weights_fill_every_slot_and_stay_within_one_of_the_ratios(ratios):
    buckets = bucket_weights(ratios)
    weights = [weight for _, weight in buckets]
    assert sum(weights) == SLOTS
    hashed_into = max(16, 2 ** math.ceil(math.log2(SLOTS / min(weights))))  # by Open vSwitch
    assert all(weight * hashed_into % SLOTS == 0 for weight in weights)
    for place, ratio in enumerate(ratios):
        slots = sum(weight for owner, weight in buckets if owner == place)
        assert abs(slots - ratio / sum(ratios) * SLOTS) < 1


def test_the_bucket_of_weight_one_is_cut_from_the_largest():
    assert bucket_weights([0.48, 0.52]) == [(0, 123), (1, 132), (1, 1)]


def test_weights_that_fit_a_smaller_table_are_not_cut():
    assert bucket_weights([3 / 16, 13 / 16]) == [(0, 48), (1, 208)]


def test_a_path_without_traffic_gets_no_bucket():
    assert bucket_weights([0.0, 1.0, 1e-9]) == [(1, SLOTS)]
