"""Build the pieces of formula text that several families in `families.py` share.

Each function takes and returns text in the syntax of model files. Formulas may also call four functions that
model files cannot, which `expression.py` implements in NumPy and `vector/elementary.py` as vector code:

    deviance(x, x - m, log(x / m)) = x log(x / m) - (x - m)
    factorial_rest(n) = log(n!) - n log(n) + n
    normal_between(a, b, b - a) = log P(a < Z < b), for a standard normal Z
    normal_tail_quantile(log P(Z > z)) = z

The first two give the densities of counts in Loader's saddle-point form ("Fast and accurate computation of
binomial probabilities", 2000), in which no large terms cancel. Redundant arguments, such as b - a, let a
caller supply digits that the subtraction would lose.
"""

from ..base.normal import LOG_ROOT_TWO_PI

TYPED_RELATIVE_ERROR = 1e-8  # by which a value may be off if it was typed with nine digits
_MAX_TYPED_ERROR = 1e-9  # absolute, so that neighbouring large counts stay apart
_ROUNDING = 1e-13  # of a formula, as a share of the `magnitude` of what it adds and subtracts

POISSON_LOG_DENSITY = "-deviance(y, y - mean, log(y) - log(mean)) - factorial_rest(y)"


def _tolerance(value: str) -> str:
    """Return how far a value in the data may lie from a noiseless reading and still match it."""
    typed = f"min({TYPED_RELATIVE_ERROR} * abs({value}) + {_ROUNDING} * magnitude, {_MAX_TYPED_ERROR})"
    return f"({typed} + {_ROUNDING} * abs({value}))"


def point_mass(at: str) -> str:
    """Return the log probability of `y` if the value is `at` for certain: 0 or -inf."""
    return f"if(abs(y - {at}) > {_tolerance('y')}, -inf, 0)"


def point_in_range(at: str) -> str:
    """Return the log probability of the range from `low` to `high` if the value is `at` for certain."""
    sides = [
        f"((abs({end}) == inf) + if(strict, {gap} > {_tolerance(end)}, {gap} >= -{_tolerance(end)}))"
        for end, gap in (("low", f"{at} - low"), ("high", f"high - {at}"))
    ]
    return f"if({' * '.join(sides)}, 0, -inf)"


def normal_log_density(value: str, mean: str, sd: str) -> str:
    """Return the normal log density at `value`, for a positive `sd`."""
    return f"-0.5 * (({value} - {mean}) / {sd})^2 - log({sd}) - {LOG_ROOT_TWO_PI!r}"


def normal_range(low: str, high: str, mean: str, sd: str) -> str:
    """Return the log probability that a normal value lies between `low` and `high`."""
    return f"normal_between(({low} - {mean}) / {sd}, ({high} - {mean}) / {sd}, ({high} - {low}) / {sd})"


def central_normal_range(width: str, sd: str) -> str:
    """Return the largest log probability of a range of that `width`, which it has if centred on the mean."""
    return f"if({width} / {sd} < inf, {normal_range(f'-{width} / 2', f'{width} / 2', '0', sd)}, 0)"


def rounded_normal_range(first: str, last: str) -> str:
    """Return the log probability that a normal value with `mean` and `sd` rounds to a count in that range.

    Every value below 1/2 rounds to 0.
    """
    low = f"if({first} > 0, {first} - 0.5, -inf)"
    high = f"({last} + 0.5)"
    with_noise = f"if({last} >= {first}, {normal_range(low, high, 'mean', 'sd')}, -inf)"
    without_noise = f"if((mean >= {low}) * (mean < {high}) * ({last} >= 0), 0, -inf)"
    return f"if(sd > 0, {with_noise}, {without_noise})"
