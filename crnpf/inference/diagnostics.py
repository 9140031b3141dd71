"""Summaries of equally weighted chains."""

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
WORST_R_HAT = 1.05
_STANDING_STILL = 1e-12  # the variance of chains that never move


def describe_chains(chains: np.ndarray) -> dict[str, float]:
    """Of one parameter's (chain, draw), all of SUMMARY but `ess`."""
    quantiles = np.quantile(chains, [*INTERVAL, 0.025, 0.975])
    unit = np.abs(chains).max() or 1.0  # lest the squares overflow or vanish
    numbers = [unit * (chains / unit).mean(), unit * (chains / unit).std(), *quantiles]
    return dict(zip(SUMMARY, map(float, numbers), strict=False)) | {"r_hat": r_hat(chains)}


def r_hat(chains: np.ndarray) -> float:
    """The worse of the bulk's and the tails' (Vehtari and others, 2021)."""
    from scipy.special import ndtri

    half = chains.shape[1] // 2
    halves, found = np.concatenate([chains[:, :half], chains[:, -half:]]), []
    for values in (halves, np.abs(halves - np.median(halves))):
        _, positions, counts = np.unique(values, return_inverse=True, return_counts=True)
        ranks = (np.cumsum(counts) - (counts - 1) / 2)[positions].reshape(values.shape)
        scores = ndtri((ranks - 0.375) / (values.size + 0.25))
        within, between = scores.var(axis=1, ddof=1).mean(), scores.mean(axis=1).var(ddof=1)
        found.append(np.sqrt((half - 1) / half + between / max(within, _STANDING_STILL)))
    return float(max(found))
