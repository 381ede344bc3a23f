import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from geminet.errors import InputError
from geminet.network.demands import Demands
from geminet.traffic.forecast import METHODS, WINDOW, Measurements, forecast
from tests.support.examples import unlinked

NAMES = "abcde"


def plainly(times, values, method):
    if not values:
        return 0
    if method == "last" or len(values) == 1:
        return values[-1]
    if method == "average":
        return np.mean(values)
    return max(0, np.polyval(np.polyfit(times, values, 1), times[-1] + 1))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("length", [1, 2, WINDOW, WINDOW + 5])
def test_a_forecast_follows_its_definition(method, length):
    measurements = np.random.default_rng(length).lognormal(0, 2, (length, 3, 3))
    window = measurements[-WINDOW:].reshape(-1, 9)
    expected = [plainly(range(len(window)), list(pair), method) for pair in window.T]
    np.testing.assert_allclose(forecast(measurements, method).ravel(), expected, atol=1e-9)


def test_a_falling_trend_stops_at_zero():
    assert forecast(np.array([9.0, 5, 1]).reshape(3, 1, 1), "regression") == 0


def test_an_unknown_method_and_an_empty_history_are_refused():
    with pytest.raises(InputError, match="last, average, regression"):
        forecast(np.ones((1, 2, 2)), "median")
    with pytest.raises(InputError, match="last, average, regression"):
        Measurements().forecast(unlinked("a"), "median")
    with pytest.raises(InputError, match="at least one"):
        forecast(np.ones((0, 2, 2)), "last")


node_lists = st.lists(st.sampled_from(NAMES), min_size=1, unique=True)


@given(st.lists(node_lists, max_size=Measurements.LENGTH + 3), node_lists, st.sampled_from(METHODS))
def test_an_absent_node_is_missing_data_and_not_zero_traffic(pasts, now, method):
    rng, measurements, taken = np.random.default_rng(0), Measurements(), []
    for names in pasts:
        taken.append(Demands.from_matrix(unlinked(*names), rng.random((len(names),) * 2)))
        measurements = measurements.with_measurement(taken[-1])
    taken = taken[-Measurements.LENGTH :]
    assert measurements.matrices == tuple(taken)

    found = measurements.forecast(unlinked(*now), method)
    assert found.node_ids == tuple(now)
    for (row, column), rate in np.ndenumerate(found.matrix):
        seen = {
            time: one.matrix[one.node_ids.index(now[row]), one.node_ids.index(now[column])]
            for time, one in enumerate(taken)
            if {now[row], now[column]} <= set(one.node_ids)
        }
        assert rate == pytest.approx(plainly(list(seen), list(seen.values()), method), abs=1e-9)
