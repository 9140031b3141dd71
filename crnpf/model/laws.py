"""The laws of readings, as formulas that become kernels.

The laws of counts are in Loader's saddle-point form ("Fast and accurate computation of binomial
probabilities", 2000), in which no large terms cancel. It has two functions of our own:

    deviance(x, x - m, log(x / m)) = x log(x / m) - (x - m)
    factorial_rest(n) = log(n!) - n log(n) + n
"""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .expression import Expression, evaluate
from .parser import formula

EXACT = "exact"


class Law(NamedTuple):
    arguments: tuple[str, ...]
    needs: str  # in words, for messages
    valid: str
    mean: str
    log_density: str  # at y
    likeliest: tuple[str, ...]  # each argument's value that suits y best, given the other


_TYPED_SHARE = 1e-8  # by which a typed value may be off, if it has nine digits
_TYPED_MOST = 1e-9  # so that large counts stay apart
_ROUNDING = 1e-13  # of a formula, as a share of the `magnitude` of what it adds and subtracts
_TOLERANCE = f"min({_TYPED_SHARE} * abs(y) + {_ROUNDING} * magnitude, {_TYPED_MOST}) + {_ROUNDING} * abs(y)"


def _point_mass(at: str) -> str:
    return f"if(abs(y - {at}) > {_TOLERANCE}, -inf, 0)"


def _normal(value: str, mean: str, sd: str) -> str:
    return f"-0.5 * (({value} - {mean}) / {sd})^2 - log({sd}) - {math.log(2 * math.pi) / 2!r}"


_POISSON = "-deviance(y, y - mean, log(y) - log(mean)) - factorial_rest(y)"


def _binomial() -> str:
    excess = "if(p < 0.5, y - n * p, n * (1 - p) - (n - y))"  # over the mean, by the smaller chance
    return (
        "factorial_rest(n) - factorial_rest(y) - factorial_rest(n - y)"
        f" - deviance(y, {excess}, log(y) - log(n) - log(p))"
        f" - deviance(n - y, -{excess}, log(n - y) - log(n) - log(1 - p))"
    )


def _negative_binomial() -> str:
    """size / (size + y) times the binomial chance of y in size + y trials."""
    excess = "((y - mean) * (size / (size + mean)))"
    log_ratio = "(log(size + mean) - log(size + y))"
    return (
        "log(size) - log(size + y) + factorial_rest(size + y) - factorial_rest(size) - factorial_rest(y)"
        f" - deviance(y, {excess}, log(y) - log(mean) + {log_ratio})"
        f" - deviance(size, -{excess}, {log_ratio})"
    )


LAWS = {
    "normal": Law(
        ("mean", "sd"),
        "a finite mean, and an sd that is not negative",
        "(abs(mean) < inf) * (sd >= 0)",
        "mean",
        f"if(sd > 0, {_normal('y', 'mean', 'sd')}, {_point_mass('mean')})",
        ("y", "if(y == mean, sd, abs(y - mean))"),
    ),
    "lognormal": Law(
        ("mu", "sigma"),
        "a mu that is a number, and a sigma that is not negative",
        "(mu < inf) * (sigma >= 0)",
        "exp(mu + sigma^2 / 2)",
        f"if(mu > -inf, if(sigma > 0, {_normal('log(y)', 'mu', 'sigma')} - log(y),"
        f" if(abs(log(y) - mu) > {_TYPED_SHARE}, -inf, 0)), -inf)",
        ("log(y)", "if(log(y) == mu, sigma, abs(log(y) - mu))"),
    ),
    "poisson": Law(
        ("mean",),
        "a finite mean that is not negative",
        "(mean >= 0) * (mean < inf)",
        "mean",
        _POISSON,
        ("y",),
    ),
    "binomial": Law(
        ("n", "p"),
        "a count for n, and a p from 0 to 1",
        "(n >= 0) * (n < inf) * (floor(n) == n) * (p >= 0) * (p <= 1)",
        "n * p",
        f"if(y > n, -inf, {_binomial()})",
        ("if(y / p < inf, floor(y / p), y)", "min(y / max(n, 1), 1)"),
    ),
    "negbinomial": Law(
        ("mean", "size"),
        "a finite mean and a size, neither negative",
        "(mean == 0) + (mean > 0) * (mean < inf) * (size >= 0)",
        "mean",
        f"if((mean > 0) * (size > 0), if(size < inf, {_negative_binomial()}, {_POISSON}),"
        " if(y > 0, -inf, 0))",
        ("y", "if(y == mean, size, 0.5 / (y / mean - 1 - log(y / mean)))"),  # the size only roughly
    ),
}
NOISELESS = Law(("value",), "a finite value", "abs(value) < inf", "value", _point_mass("value"), ("y",))


@functools.cache
def _tree(template: str) -> Expression:
    return formula(template)


def log_density(law: Law, value: Any, parts: Mapping[str, Any]) -> np.ndarray:
    """In NumPy, for arguments that are valid."""
    return evaluate(_tree(law.log_density), {"y": value, **parts})
