"""The paper's error measures. Each interval is two standard errors wide on each side, about 95%."""

import math
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

__all__ = ["Estimate", "bias", "conditional_variance", "error_floor", "l2_error", "mean", "total_variation"]


class Estimate(NamedTuple):
    value: float
    low: float
    high: float


def mean(samples: ArrayLike) -> Estimate:
    """The mean of independent trials. Of total variations, it is the MTVE, or on one path the CMTVE.

    What too few trials cannot give is NaN.
    """
    values = np.asarray(samples, dtype=float).ravel()
    value = float(values.mean()) if values.size else math.nan
    reach = 2 * float(values.std(ddof=1)) / math.sqrt(values.size) if values.size > 1 else math.nan
    return Estimate(value, value - reach, value + reach)


def bias(errors: ArrayLike) -> Estimate:
    """From each trial's estimate minus its truth."""
    return mean(errors)


def l2_error(errors: ArrayLike) -> Estimate:
    """The root mean square error, with the root of the interval for the mean square."""
    return _root(mean(np.square(errors)))


def error_floor(variances: ArrayLike) -> Estimate:
    """The root of E[Var(X | Y)], from each trial's conditional variance: no filter has a smaller L2 error."""
    return _root(mean(variances))


def conditional_variance(fit: xr.Dataset) -> xr.DataArray:
    """Var(X(t) | Y up to t), which estimates the conditional squared error on this path."""
    return fit["sd"] ** 2


def total_variation(law: xr.DataArray, other: xr.DataArray) -> xr.DataArray:
    """The sum of absolute differences over `count`. As in the paper, it is not halved, so it can reach 2."""
    shared = set(law.dims) - {"count"}
    law, other = xr.align(law, other, join="outer", fill_value=0.0, exclude=shared)
    return abs(law - other).sum("count", skipna=False)


def _root(squared: Estimate) -> Estimate:
    return Estimate(*(math.sqrt(max(bound, 0.0)) for bound in squared))
