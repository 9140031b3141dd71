"""Turn the sampler's weighted points into equally weighted chains, as ArviZ and most users expect.

The points are dealt out to four chains, and each chain resamples its own share systematically. Before that,
the points are sorted by their most extreme standardized parameter, and then by its value. That stratifies the
tails, where resampling adds the most noise.

`crnpf.infer` builds its groups `posterior`, `derived`, their summaries and `sample_stats` from these.
"""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from ..model.model import Model
from ..results.derived import derived_draws
from ..results.posterior import CHAINS
from ..results.variables import draws_variable
from .diagnostics import SUMMARY, describe_chains
from .sampler.sample import Sample
from .sampler.weights import (
    effective_by_parameter,
    normalized,
    relative_errors_of_sds,
    resample,
    standardized,
)


class Chains:
    """Chains of this `length`, resampled from a weighted `sample`.

    Attributes
    ----------
    draws : each parameter's (chain, draw)
    derived : the same of each derived parameter
    log_likelihood : (chain, draw)
    summary : each parameter's statistics, as `diagnostics.SUMMARY` lists them
    relative_errors_of_sds : the relative standard error of each parameter's standard deviation
    """

    def __init__(self, model: Model, sample: Sample, length: int, rng: np.random.Generator) -> None:
        values, alive = sample.points.values, np.flatnonzero(sample.weights)
        shares = [alive[chain::CHAINS] if alive.size >= CHAINS else alive for chain in range(CHAINS)]
        tails = _tail_of_each(values, sample.weights)
        chosen = np.array([_resampled(sample, share, tails, length, rng) for share in shares])
        self.draws = {name: column[chosen] for name, column in zip(model.priors, values.T, strict=True)}
        self.log_likelihood = sample.log_likelihood[chosen]
        weights = np.bincount(chosen.ravel(), minlength=len(values)) / chosen.size
        self.relative_errors_of_sds = dict(
            zip(self.draws, relative_errors_of_sds(values, weights), strict=True)
        )
        self.summary = _summaries(self.draws, chosen)
        self.derived = derived_draws(model, self.draws)
        self._derived_summary = _summaries(self.derived, chosen)

    def spaced(self, count: int) -> np.ndarray:
        """Return at most `count` evenly spaced positions in a chain."""
        length = self.log_likelihood.shape[1]
        return np.linspace(0, length - 1, min(count, length)).round().astype(int)

    def values(self, positions: np.ndarray) -> np.ndarray:
        """Return the draws at these `positions` of each chain in turn, as (draw, parameter)."""
        return np.column_stack([each[:, positions].ravel() for each in self.draws.values()])

    def groups(self) -> dict[str, xr.Dataset]:
        """Return the groups of the result that hold the parameters."""
        groups = {
            "posterior": _by_draw(self.draws),
            "summary": _by_parameter(self.summary),
            "sample_stats": _by_draw({"log_likelihood_estimate": self.log_likelihood}),
        }
        if self.derived:
            groups["derived"] = _by_draw({draws_variable(name): each for name, each in self.derived.items()})
            groups["derived_summary"] = _by_parameter(self._derived_summary)
        return groups


def _summaries(draws: Mapping[str, np.ndarray], points: np.ndarray) -> dict[str, dict[str, float]]:
    """Return the `SUMMARY` of each (chain, draw). Draws with the same number in `points` are copies."""
    _, firsts, copies = np.unique(points, return_index=True, return_counts=True)
    found = {name: dict.fromkeys(SUMMARY, np.nan) for name in draws}
    for name, chains in draws.items():
        if np.isfinite(chains).all():
            (effective,) = effective_by_parameter(chains.ravel()[firsts, None], copies / points.size)
            found[name] = describe_chains(chains) | {"ess": float(effective)}
    return found


def _by_parameter(summaries: Mapping[str, Mapping[str, float]]) -> xr.Dataset:
    variables = {
        key: ("parameter", [each[key] for each in summaries.values()], {"description": meaning})
        for key, meaning in SUMMARY.items()
    }
    return xr.Dataset(variables, {"parameter": np.array(list(summaries), object)})


def _tail_of_each(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return each point's rank: by the parameter in which it is farthest out, and then by that parameter."""
    offsets = standardized(values, weights)
    farthest = np.argmax(np.abs(offsets), axis=1)
    return np.argsort(np.lexsort((offsets[np.arange(len(values)), farthest], farthest)))


def _resampled(
    sample: Sample, share: np.ndarray, tails: np.ndarray, length: int, rng: np.random.Generator
) -> np.ndarray:
    """Return the indices of one chain's points, resampled from its `share` and then sorted.

    Copies thus stay together, as in a Markov chain that stood still.
    """
    ordered = share[np.argsort(tails[share])]
    return np.sort(ordered[resample(normalized(sample.log_weights[ordered]), length, rng)])


def _by_draw(arrays: Mapping[str, np.ndarray]) -> xr.Dataset:
    chains, draws = next(iter(arrays.values())).shape
    return xr.Dataset(
        {name: (("chain", "draw"), each) for name, each in arrays.items()},
        {"chain": np.arange(chains), "draw": np.arange(draws)},
    )
