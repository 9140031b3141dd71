"""Check whether an exact engine's time limit has made its log-likelihoods too low.

Where a model misfits a long stretch of the data, a rigorous error bound would take very long. Past its time
limit an engine settles for a weaker one, and marks the log-likelihood `may_be_low`. In a batch of many
parameter values, each gets only a short limit. So a few of the marked ones are computed again with a long
limit, and if that raises one, all must be computed again.

The finite state projection does this for a batch of plain likelihoods, and `ExactTuner` once in a fit.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from .accuracy import Accuracy
from .likelihoods import Likelihoods


class SpotCheck(NamedTuple):
    reply: Likelihoods  # for the last value that was checked, with the long time limit
    was_too_low: bool  # its log-likelihood was too low with the short limit


def spot_check(
    quick: Likelihoods,
    suspects: Iterable[int],
    compute_slowly: Callable[[int], Likelihoods],
    accuracy: Accuracy,
) -> SpotCheck:
    """Compute the values at the positions `suspects` again, one by one, until one turns out too low.

    There must be at least one. Each of the two results may be off by the `accuracy`'s agreement.
    """
    for value in suspects:
        reply = compute_slowly(value)
        if reply.total[0] > quick.total[value] + 2 * accuracy.agreement:
            return SpotCheck(reply, was_too_low=True)
    return SpotCheck(reply, was_too_low=False)
