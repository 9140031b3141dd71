"""Summaries of equally weighted chains, and the reasons to doubt a posterior."""

from collections.abc import Iterator, Mapping

import numpy as np

from ..model.priors import Prior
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


def describe_chains(chains: np.ndarray) -> dict[str, float]:
    """Of one parameter's (chain, draw), all of SUMMARY but `ess`."""
    quantiles = np.quantile(chains, [*INTERVAL, 0.025, 0.975])
    return dict(zip(SUMMARY, map(float, [chains.mean(), chains.std(), *quantiles]), strict=False)) | {
        "r_hat": r_hat(chains)
    }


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
        found.append(np.sqrt((half - 1) / half + between / within) if within > 1e-12 else 1e6)
    return float(max(found))


def pressed_against_priors(priors: Mapping[str, Prior], draws: Mapping[str, np.ndarray]) -> Iterator[str]:
    for name, prior in priors.items():
        values, ends = draws[name].ravel(), prior.span(1e-3)
        bounded, scale = prior.family.endswith("uniform"), np.asarray if prior.family == "uniform" else np.log
        for side, end, sign in zip(("lower", "upper"), ends, (1, -1), strict=True):
            inward = sign * (scale(values) - scale(end))
            # Within a quarter of a deviation, a flat posterior has 7% of its mass, and a half-normal 12%.
            pressed = np.mean(inward < inward.std() / 4) > 0.05 if bounded else np.mean(inward < 0) > 0.25
            if pressed and end != 0:
                yield (
                    f"the posterior of {name} is pressed against the {side} {'end' if bounded else 'tail'} "
                    "of its prior, "
                    f"{prior}, so the result depends on it; widen the prior, unless you are sure of that "
                    "bound"
                )
