import math

import pytest
import xarray as xr

from crnpf import measures


def test_intervals_are_two_standard_errors_wide():
    assert measures.bias([1, 3]) == pytest.approx((2, 0, 4))
    assert measures.l2_error([-3, 3, 5, -5, 3]) == pytest.approx(
        [math.sqrt(15.4 + k * 2 * math.sqrt(76.8 / 5)) for k in (0, -1, 1)]
    )
    assert measures.error_floor([4, 4]) == (2, 2, 2)


def test_too_few_trials_give_no_interval():
    assert measures.l2_error([2]).value == 2
    assert math.isnan(measures.l2_error([2]).low)
    assert math.isnan(measures.mean([]).value)


def test_total_variation_aligns_the_counts_and_is_not_halved():
    first, second = (xr.DataArray([0.5, 0.5], {"count": counts}) for counts in ([0, 1], [1, 2]))
    assert measures.total_variation(first, second) == 1


def test_conditional_variance():
    assert measures.conditional_variance(xr.Dataset({"sd": 3.0})) == 9
