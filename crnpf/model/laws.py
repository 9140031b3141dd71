"""The laws of readings, as formulas that become kernels.

The laws of counts are in Loader's saddle-point form ("Fast and accurate computation of binomial
probabilities", 2000), in which no large terms cancel. The formulas have three functions of our own:

    deviance(x, x - m, log(x / m)) = x log(x / m) - (x - m)
    factorial_rest(n) = log(n!) - n log(n) + n
    normal_between(a, b, b - a) = log P(a < Z < b), for a standard normal Z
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
    # Of the range from low to high, without them if it is strict. A law of counts adds up its densities.
    log_chance: str = ""
    most_log_chance: str = "0"  # whatever the first argument is


_TYPED_SHARE = 1e-8  # by which a typed value may be off, if it has nine digits
_TYPED_MOST = 1e-9  # so that large counts stay apart
_AS_GOOD_AS_POISSON = 1e18  # a negative binomial's size
_ROUNDING = 1e-13  # of a formula, as a share of the `magnitude` of what it adds and subtracts


def _tolerance(y: str) -> str:
    typed = f"min({_TYPED_SHARE} * abs({y}) + {_ROUNDING} * magnitude, {_TYPED_MOST})"
    return f"({typed} + {_ROUNDING} * abs({y}))"


def _point_mass(at: str) -> str:
    return f"if(abs(y - {at}) > {_tolerance('y')}, -inf, 0)"


def _point_in_range(at: str) -> str:
    sides = [
        f"((abs({end}) == inf) + if(strict, {gap} > {_tolerance(end)}, {gap} >= -{_tolerance(end)}))"
        for end, gap in (("low", f"{at} - low"), ("high", f"high - {at}"))
    ]
    return f"if({' * '.join(sides)}, 0, -inf)"


def _between(low: str, high: str, mean: str, sd: str) -> str:
    return f"normal_between(({low} - {mean}) / {sd}, ({high} - {mean}) / {sd}, ({high} - {low}) / {sd})"


def _centred(width: str, sd: str) -> str:
    return f"if({width} / {sd} < inf, {_between(f'-{width} / 2', f'{width} / 2', '0', sd)}, 0)"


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


def _rounded_between(first: str, last: str) -> str:
    """Of the counts from `first` to `last`. All that is below 1/2 counts as 0."""
    low, high = f"if({first} > 0, {first} - 0.5, -inf)", f"({last} + 0.5)"
    spread = f"if({last} >= {first}, {_between(low, high, 'mean', 'sd')}, -inf)"
    return f"if(sd > 0, {spread}, if((mean >= {low}) * (mean < {high}) * ({last} >= 0), 0, -inf))"


# The whole numbers in a range.
FIRST_COUNT = "max(if(strict, floor(low) + 1, ceil(low)), 0)"
LAST_COUNT = "if(strict, ceil(high) - 1, floor(high))"

LAWS = {
    "normal": Law(
        ("mean", "sd"),
        "a finite mean, and an sd that is not negative",
        "(abs(mean) < inf) * (sd >= 0)",
        "mean",
        f"if(sd > 0, {_normal('y', 'mean', 'sd')}, {_point_mass('mean')})",
        ("y", "if(y == mean, sd, abs(y - mean))"),
        f"if(sd > 0, {_between('low', 'high', 'mean', 'sd')}, {_point_in_range('mean')})",
        _centred("(high - low)", "sd"),
    ),
    "lognormal": Law(
        ("mu", "sigma"),
        "a mu that is a number, and a sigma that is not negative",
        "(mu < inf) * (sigma >= 0)",
        "exp(mu + sigma^2 / 2)",
        f"if(mu > -inf, if(sigma > 0, {_normal('log(y)', 'mu', 'sigma')} - log(y),"
        f" if(abs(log(y) - mu) > {_TYPED_SHARE}, -inf, 0)), -inf)",
        ("log(y)", "if(log(y) == mu, sigma, abs(log(y) - mu))"),
        f"if((mu > -inf) * (sigma > 0), {_between('log(max(low, 0))', 'log(high)', 'mu', 'sigma')},"
        f" {_point_in_range('exp(mu)')})",
        _centred("(log(high) - log(max(low, 0)))", "sigma"),
    ),
    "roundednormal": Law(
        ("mean", "sd"),
        "a finite mean, and a finite sd that is not negative",
        "(abs(mean) < inf) * (sd >= 0) * (sd < inf)",
        "max(mean, 0)",  # roughly
        _rounded_between("y", "y"),
        ("if(y > 0, y, -1e300)", "if(y == max(floor(mean + 0.5), 0), sd, abs(y - mean))"),
        _rounded_between(FIRST_COUNT, LAST_COUNT),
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
NOISELESS = Law(
    ("value",),
    "a finite value",
    "abs(value) < inf",
    "value",
    _point_mass("value"),
    ("y",),
    _point_in_range("value"),
)


@functools.cache
def _tree(template: str) -> Expression:
    return formula(template)


def log_density(law: Law, value: Any, parts: Mapping[str, Any]) -> np.ndarray:
    """In NumPy, for arguments that are valid."""
    return evaluate(_tree(law.log_density), {"y": value, **parts})


class Range(NamedTuple):
    low: Any
    high: Any
    strict: Any  # its ends are left out


def counts_in(cell: Range) -> tuple[np.ndarray, np.ndarray]:
    return evaluate(_tree(FIRST_COUNT), cell._asdict()), evaluate(_tree(LAST_COUNT), cell._asdict())


def log_chance(law: Law, cell: Range, parts: Mapping[str, Any]) -> np.ndarray:
    """Likewise."""
    if law.log_chance:
        return evaluate(_tree(law.log_chance), {**cell._asdict(), **parts})
    first, last = counts_in(cell)
    before, from_first = _tails(law, first - 1, parts)
    up_to_last, after = _tails(law, last, parts)
    with np.errstate(divide="ignore"):
        return np.log(np.maximum(np.where(before < 0.5, up_to_last - before, from_first - after), 0.0))


def _tails(law: Law, count: np.ndarray, parts: Mapping[str, Any]) -> tuple[Any, Any]:
    """The chances of at most that count and of more."""
    from scipy import special

    if not 0 <= count < math.inf:
        return float(count > 0), float(count < 0)
    if law is LAWS["poisson"]:
        return special.gammaincc(count + 1, parts["mean"]), special.gammainc(count + 1, parts["mean"])
    if law is LAWS["binomial"]:
        rest, share = parts["n"] - count, parts["p"]
    else:
        rest = np.minimum(parts["size"], _AS_GOOD_AS_POISSON)
        share = parts["mean"] / np.maximum(rest + parts["mean"], np.finfo(float).tiny)
    arguments = count + 1, np.where(rest > 0, rest, 1.0), np.where(rest > 0, share, 0.0)
    return special.betaincc(*arguments), special.betainc(*arguments)
