"""The makers bound what they claim to, and each forecast lies within the last."""

import numpy as np
import pytest
from helpers import inside

import rpofsf_gym as rp
from rpofsf_gym.forecasts import bounded_braking, bounded_speed, joined, narrowed, series


def row(forecast, step):
    return [end[min(step, len(end) - 1)] for end in forecast]


def test_bounded_speed_holds_the_fastest_walk_and_no_more():
    place = np.array([[0.1, 7.0], [-3.0, 1e4], [0.0, 0.0]])
    forecast = bounded_speed(place, [0.5, 1.0, 0.0], 0.1, error=0.02, steps=20)
    for side in -1, 1:
        walker = place + side * 0.02
        for step in range(21):
            assert inside(walker.ravel(), row(forecast, step))
            assert row(forecast, step)[side > 0] == pytest.approx(walker.ravel(), abs=1e-7)
            walker = walker + side * 0.1 * np.array([[0.5], [1.0], [0.0]])
    assert np.isinf(row(forecast, 21)).all()
    assert np.array_equal(row(bounded_speed([0, 1], 9, 1, bounds=(-2, 3)), 1), [[-2, -2], [3, 3]])


def test_speeds_that_may_be_by_row_or_by_column_cover_both():
    assert bounded_speed(np.zeros((2, 2)), [1, 2], 1)[1][1] == pytest.approx([1, 2, 2, 2])


@pytest.mark.parametrize("speed", [0.0, 0.5, 24.0, 25.0])
def test_bounded_braking_ends_where_the_hardest_braking_does(speed):
    low, high = bounded_braking(100, speed + 0.1, 6, 0.2, error=1, speed_error=0.1)
    times = np.minimum(0.2 * np.arange(len(low)), speed / 6)
    assert low[:, 0] == pytest.approx(99 + speed * times - 3 * times**2)
    assert low[-1] == pytest.approx(99 + speed**2 / 12) and high[0] == 101 and high[-1] == np.inf


def test_series_takes_a_band_for_all_for_each_signal_or_for_each_value():
    assert np.array_equal(series([1, 2], [0.5, 1]), [[[0.5], [1]], [[1.5], [3]]])
    assert np.array_equal(series([[1, 2]] * 3, [0.5, 1])[1], [[1.5, 3]] * 3)
    assert np.array_equal(series(4, 1, open_ended=True, bounds=(0, 4.5)), [[[3], [0]], [[4.5]] * 2])


def test_joined_carries_the_shorter_one_s_last_row_on():
    assert np.array_equal(joined(series([1, 2, 3]), series([7, 8]))[0], [[1, 7], [2, 8], [3, 8]])


def test_narrowed_keeps_a_new_forecast_only_where_the_two_contradict_each_other():
    last, new = series([[9, 9], [0, 0], [1, 1]], 1), series([[0.5, 0.5], [0.5, 5], [1, 1]], 1)
    assert np.array_equal(narrowed(new, last)[1], [[1, 1.5], [1.5, 6], [2, 2]])
    assert np.array_equal(narrowed(new, last)[0], [[-0.5, -0.5], [0, 4], [0, 0]])
    assert np.array_equal(narrowed(new, None), new)


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: bounded_speed([0, np.nan], 1, 0.1), "position"),
        (lambda: bounded_speed([0, 0], -1, 0.1), "speed"),
        (lambda: bounded_speed([0, 0], [1, 1, 1], 0.1), "speed"),
        (lambda: bounded_speed([5, 0], 1, 0.1, bounds=(-1, 1)), "bounds"),
        (lambda: bounded_braking(0, 10, -6, 0.1), "braking"),
        (lambda: bounded_braking(0, 10, 0, 0.1), "braking"),
        (lambda: bounded_braking(0, -1, 6, 0.1), "speed"),
        (lambda: bounded_braking(0, 1, 6, 0), "dt"),
        (lambda: series([]), "values"),
        (lambda: narrowed(series([[1, 2]]), series([[1, 2, 3]])), "last"),
        (joined, "forecasts"),
    ],
)
def test_bad_input_is_named(make, name):
    with pytest.raises(rp.InvalidInputError, match=f"^{name}"):
        make()
