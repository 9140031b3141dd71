"""Error measures for simulation studies of a filter.

These are the measures of Rathinam and Yu, "State and parameter estimation from exact partial state
observation in stochastic reaction networks" (arXiv:2010.04346). `mean`, `bias`, `l2_error` and `error_floor`
take one value from each of many independent trials, and return an `Estimate`: the Monte Carlo estimate, with
an interval of two standard errors on each side, which is about 95%. `conditional_variance` and
`total_variation` work on the result of one filter. The report of the command line uses them for its tables.
"""

import math
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

__all__ = ["Estimate", "bias", "conditional_variance", "error_floor", "l2_error", "mean", "total_variation"]


class Estimate(NamedTuple):
    """A Monte Carlo estimate with its confidence interval of about 95%.

    Attributes
    ----------
    value : float
        The estimate.
    low, high : float
        The ends of the interval. They are NaN if there were too few trials to give one.

    Examples
    --------
    >>> from crnpf import measures
    >>> value, low, high = measures.mean([1.0, 3.0])
    >>> low, high
    (0.0, 4.0)
    """

    value: float
    low: float
    high: float


def mean(samples: ArrayLike) -> Estimate:
    """Estimate a mean from independent trials.

    The mean of total variations is the paper's mean total variation error (MTVE) or, if all trials filter the
    same path, its conditional mean total variation error (CMTVE).

    Parameters
    ----------
    samples : array_like
        One value for each trial. An array of any shape is flattened.

    Returns
    -------
    Estimate
        The sample mean, plus and minus 2 s / sqrt(n) for n trials with sample standard deviation s. The
        interval is NaN with fewer than two trials, and so is the value with none.

    Examples
    --------
    >>> from crnpf import measures
    >>> measures.mean([1.0, 3.0])
    Estimate(value=2.0, low=0.0, high=4.0)
    """
    values = np.asarray(samples, dtype=float).ravel()
    value = float(values.mean()) if values.size else math.nan
    half_width = 2 * float(values.std(ddof=1)) / math.sqrt(values.size) if values.size > 1 else math.nan
    return Estimate(value, value - half_width, value + half_width)


def bias(errors: ArrayLike) -> Estimate:
    """Estimate the bias of an estimator, E[estimate - truth].

    Parameters
    ----------
    errors : array_like
        For each trial, its estimate minus its true value.

    Returns
    -------
    Estimate
        The mean error, with its interval as in `mean`.

    Examples
    --------
    >>> from crnpf import measures
    >>> measures.bias([-1.0, 1.0])
    Estimate(value=0.0, low=-2.0, high=2.0)
    """
    return mean(errors)


def l2_error(errors: ArrayLike) -> Estimate:
    """Estimate the L2 (root mean square) error of an estimator, sqrt(E[(estimate - truth)^2]).

    Parameters
    ----------
    errors : array_like
        For each trial, its estimate minus its true value.

    Returns
    -------
    Estimate
        The square roots of the mean squared error and of the ends of its interval. A negative end becomes 0.

    Examples
    --------
    >>> from crnpf import measures
    >>> measures.l2_error([1.0, -7.0]).value
    5.0
    """
    return _root(mean(np.square(errors)))


def error_floor(variances: ArrayLike) -> Estimate:
    """Estimate the smallest L2 error that any filter can have, sqrt(E[Var(X | Y)]).

    The conditional mean E[X | Y] of a hidden X given the observations Y minimizes the mean squared error, and
    this is its L2 error.

    Parameters
    ----------
    variances : array_like
        For each trial, the conditional variance Var(X | Y), as `conditional_variance` gives it.

    Returns
    -------
    Estimate
        The square roots of the mean variance and of the ends of its interval. A negative end becomes 0.

    Examples
    --------
    >>> from crnpf import measures
    >>> measures.error_floor([3.0, 5.0]).value
    2.0
    """
    return _root(mean(variances))


def conditional_variance(fit: xr.Dataset) -> xr.DataArray:
    """Return Var(X(t) | Y up to t), which is the expected squared error of the filter's mean on this path.

    Parameters
    ----------
    fit : xarray.Dataset
        The result of `crnpf.particle_filter` or `crnpf.exact_filter`.

    Returns
    -------
    xarray.DataArray
        The variance of each hidden species, with the dimensions of `fit["sd"]`: time and species.

    Examples
    --------
    >>> import crnpf
    >>> model = crnpf.load_model("linear")
    >>> fit = crnpf.exact_filter(model, crnpf.simulate(model, t_end=1, seed=1))
    >>> crnpf.measures.conditional_variance(fit).dims
    ('time', 'species')
    """
    return fit["sd"] ** 2


def total_variation(law: xr.DataArray, other: xr.DataArray) -> xr.DataArray:
    """Return the total variation between two distributions of counts: the sum over x of ``abs(p(x) - q(x))``.

    As in the paper, the sum is not halved, so it ranges from 0 to 2.

    Parameters
    ----------
    law, other : xarray.DataArray
        Probability mass functions along the dimension `count`, such as the `pmf` of two filters. A count that
        only one of them lists has probability 0 in the other.

    Returns
    -------
    xarray.DataArray
        The distance for each combination of the other dimensions. It is NaN wherever a probability is.

    Examples
    --------
    >>> import xarray as xr
    >>> from crnpf import measures
    >>> p = xr.DataArray([0.5, 0.5], coords={"count": [0, 1]})
    >>> q = xr.DataArray([0.25, 0.75], coords={"count": [1, 2]})
    >>> measures.total_variation(p, q).item()
    1.5
    """
    shared = set(law.dims) - {"count"}
    law, other = xr.align(law, other, join="outer", fill_value=0.0, exclude=shared)
    return abs(law - other).sum("count", skipna=False)


def _root(squared: Estimate) -> Estimate:
    return Estimate(*(math.sqrt(max(bound, 0.0)) for bound in squared))
