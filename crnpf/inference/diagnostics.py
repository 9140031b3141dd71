"""Summarize equally weighted chains of one parameter: moments, intervals and R-hat.

R-hat is the rank-normalized, split and folded one of Vehtari, Gelman, Simpson, Carpenter and Burkner (2021).
`chains.py` calls this for a posterior's `summary`, and the pipeline for the independent chains of a fit.
"""

import numpy as np

from ..results.variables import INTERVAL

SUMMARY = {
    "mean": "posterior mean",
    "sd": "posterior standard deviation",
    "lower": "16% quantile",
    "upper": "84% quantile",
    "lower_95": "2.5% quantile",
    "upper_95": "97.5% quantile",
    "ess": "effective number of draws: the mean's error is sd over its root",
    "r_hat": "rank-normalized split R-hat of the chains",
}
WORST_R_HAT = 1.05  # the largest R-hat that passes without a warning
_STANDING_STILL = 1e-12  # stands for the variance of chains that never move
_BLOM_OFFSET = 3 / 8  # from ranks to normal quantiles


def describe_chains(chains: np.ndarray) -> dict[str, float]:
    """Return all of SUMMARY but `ess`, for one parameter's (chain, draw)."""
    quantiles = np.quantile(chains, [*INTERVAL, 0.025, 0.975])
    unit = np.abs(chains).max() or 1.0  # lest the squares overflow or vanish
    numbers = [unit * (chains / unit).mean(), unit * (chains / unit).std(), *quantiles]
    return dict(zip(SUMMARY, map(float, numbers), strict=False)) | {"r_hat": r_hat(chains)}


def r_hat(chains: np.ndarray) -> float:
    """Return the larger of the R-hats for the bulk and for the tails, of one parameter's (chain, draw)."""
    from scipy.special import ndtri

    half = chains.shape[1] // 2
    halves, found = np.concatenate([chains[:, :half], chains[:, -half:]]), []
    for values in (halves, np.abs(halves - np.median(halves))):
        _, positions, counts = np.unique(values, return_inverse=True, return_counts=True)
        ranks = (np.cumsum(counts) - (counts - 1) / 2)[positions].reshape(values.shape)
        normal_quantiles = ndtri((ranks - _BLOM_OFFSET) / (values.size + 1 - 2 * _BLOM_OFFSET))
        within = normal_quantiles.var(axis=1, ddof=1).mean()
        between = normal_quantiles.mean(axis=1).var(ddof=1)
        found.append(np.sqrt((half - 1) / half + between / max(within, _STANDING_STILL)))
    return float(max(found))
