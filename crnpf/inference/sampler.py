"""Adaptive importance sampling, tempered from the priors.

Several independent searches raise the power of the likelihood from 0 to 1, each refitting its proposal
as it goes. They only say where to look. The result comes from fresh points, each weighted by the
proposal that was fixed before it was drawn, so it is exact even where the likelihood is a noisy estimate.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ..base.errors import FilterCollapse
from ..observations.schedule import Progress
from .pool import Batch, Pool, try_proposals
from .proposals import Mixture, Priors, effective_size, fit_mixture, log_sum, normalized, resample
from .target import OutOfBudget, Target

SEARCHES = 4
_DRAWS_PER_POINT = 3  # in a round, for each effective point that a search keeps
_MOST_ROUNDS = 150
_BARREN_ROUNDS = 12
MOST_CUT_OFF = 0.005  # of the posterior; in one tail, this moves a mean by less than the error of 1,000 draws


@dataclass
class Sample:
    """Weighted points, from `drawn` draws in all. The weights' mean over those is the evidence."""

    points: np.ndarray
    log_weights: np.ndarray
    log_likelihood: np.ndarray
    cut: np.ndarray
    drawn: int

    @property
    def effective(self) -> float:
        return effective_size(self.log_weights)

    @property
    def share_cut_off(self) -> float:
        """Of the posterior, roughly: what the cut particles and the points that were given up would add.

        Such a point has no weight of its own, so its nearest neighbour speaks for it.
        """
        given_up = np.isnan(self.log_likelihood)
        if not self.effective:
            return float(given_up.any())
        weights = normalized(self.log_weights)
        share = float((weights * self.cut).sum())
        if given_up.any():
            from scipy.spatial import KDTree

            offsets = self.points - np.einsum("n,ni->i", weights, self.points)
            scaled = offsets / np.maximum(np.sqrt(np.einsum("n,ni->i", weights, offsets**2)), 1e-150)
            _, nearest = KDTree(scaled[~given_up]).query(scaled[given_up])
            share += float(weights[~given_up][nearest].sum())
        return share


class Search:
    def __init__(self, priors: Priors, effective: float) -> None:
        self.pool, self.effective, self.power = Pool(len(priors.priors)), effective, 0.0
        self.proposal: Mixture | Priors = priors

    def learn(self, batch: Batch, rng: np.random.Generator) -> None:
        # A poor yield means a shape that needs more components, and so more points to fit them.
        if self.power and effective_size(batch.log_weights(self.power)) < 0.08 * len(batch.points):
            self.effective = min(1.25 * self.effective, 3000)
        self.pool.add(batch)
        self.power = self.pool.highest_power(self.effective)
        if (
            self.power < 1
            and effective_size(logs := self.pool.log_weights(self.power)) > 2 * self.pool.points.shape[1] + 4
        ):
            self.proposal = fit_mixture(self.pool.points, logs, 1.0, rng)


class Sampler:
    def __init__(
        self, target: Target, priors: Priors, goal: float, rng: np.random.Generator, progress: Progress | None
    ) -> None:
        self.target, self.priors, self.goal, self.rng = target, priors, goal, rng
        self.progress = progress or (lambda share: None)
        self.pool, self.searches = Pool(len(priors.priors)), list[Search]()
        self.disagreeing = 0

    def run(self) -> Sample:
        target, size = self.target, len(self.priors.priors)
        target.limit = math.inf  # until there is something to end with
        with suppress(OutOfBudget):
            self._prepare()
            # Where likelihoods are cheap, more points make a narrow mode harder to miss.
            effective = (16 + 8 * size + size**2) * float(
                np.clip(min(2e-4 / target.seconds_each, self.goal / 250), 1, 5)
            )
            self._search(effective)
            if self.disagreeing > 0 and target.spent < 0.1 * target.budget:
                self._search(3 * effective)
        if not self.pool.points.size:
            raise FilterCollapse(
                f"none of {target.evaluations:,} values from the priors could explain the data, or finish "
                "in time; "
                "`crnpf filter` at likely values names the row that fails"
            )
        target.end_the_search()
        return self._sample()

    def _prepare(self) -> None:
        values = self.priors.values(self.priors.draw(64, self.rng))
        self.target.choose_method(values)
        while self.target.reconsider_cuts(values, self.target(values).log_likelihood):
            pass

    def _typical(self, pools: Sequence[tuple[Pool, float]], count: int) -> np.ndarray:
        each = -(-count // len(pools))
        points = [
            pool.points[resample(normalized(pool.log_weights(power)), each, self.rng)]
            for pool, power in pools
        ]
        return self.priors.values(self.rng.permutation(np.concatenate(points))[:count])

    def _search(self, effective: float) -> None:
        self.searches = [Search(self.priors, effective) for _ in range(SEARCHES)]
        try:
            for round_ in range(_MOST_ROUNDS):
                if not (busy := [search for search in self.searches if search.power < 1]):
                    break
                wanted = [(search.proposal, round(_DRAWS_PER_POINT * search.effective)) for search in busy]
                for search, batch in zip(
                    busy, try_proposals(self.target, self.priors, wanted, self.rng), strict=True
                ):
                    search.learn(batch, self.rng)
                self.target.limit = 0.6 * self.target.budget
                found = [(search.pool, search.power) for search in busy if search.pool.points.size]
                if sum(len(search.pool.points) for search in self.searches) < effective / 2:
                    if round_ >= _BARREN_ROUNDS and not found:
                        break
                    self.target.try_harder(self.priors.values(self.priors.draw(16, self.rng)))
                elif found and (round_ % 3 == 0 or self.target.estimator is self.target.particle):
                    self.target.tune(
                        self._typical(found, 12), min(np.median([power for _, power in found]), 0.99)
                    )
                self.progress(0.5 * np.mean([search.power**0.2 for search in self.searches]))
        finally:
            for batch in (batch for search in self.searches for batch in search.pool.batches):
                self.pool.add(batch)
        self.disagreeing = (
            sum(self._disagrees(search) for search in self.searches) if self.pool.points.size else 0
        )

    def _disagrees(self, search: Search) -> bool:
        """With all the searches together, by far more than its own error: it has missed a mode."""
        if search.power < 1:
            return False
        ours, all_ = search.pool.log_weights(), self.pool.log_weights()
        centre = np.einsum("n,ni->i", normalized(all_), self.pool.points)
        spread = np.sqrt(np.einsum("n,ni->i", normalized(all_), (self.pool.points - centre) ** 2))
        shift = np.abs(np.einsum("n,ni->i", normalized(ours), search.pool.points) - centre) / spread
        reach = 4 * math.sqrt(1 / effective_size(ours) + 1 / effective_size(all_))
        return bool(max(shift.max(), log_sum(all_) - log_sum(ours)) > reach)

    def _sample(self) -> Sample:
        """Each round refits the proposal to all that is known. Early rounds count only while they help."""
        pool, target, batches, sample = self.pool, self.target, list[Batch](), None
        fewest = 4 * pool.points.shape[1] + 8
        with suppress(OutOfBudget):
            count, settled = max(self.goal, 400.0), False
            for _ in range(_MOST_ROUNDS):
                power = pool.highest_power(fewest)
                if not settled:
                    target.tune(self._typical([(pool, power)], 48), 1.0)
                    if len(batches) < 2 and target.choose_method(
                        self._typical([(pool, power)], 16), at_posterior=True
                    ):
                        target.tune(self._typical([(pool, power)], 48), 1.0)
                proposal = (
                    fit_mixture(pool.points, pool.log_weights(power), 0.95, self.rng)
                    if len(pool.points) > fewest
                    else self.priors
                )
                (batch,) = try_proposals(target, self.priors, [(proposal, math.ceil(count))], self.rng)
                pool.add(batch)
                batches.append(batch)
                sample = max(
                    (_joined(batches[first:]) for first in range(max(len(batches) - 12, 0), len(batches))),
                    key=lambda each: each.effective,
                )
                reached, yielded = (
                    effective_draws(sample, self.priors),
                    effective_size(batch.log_weights()) / batch.drawn,
                )
                self.progress(0.5 + 0.5 * min(reached / self.goal, 1))
                if sample.share_cut_off > MOST_CUT_OFF and target.give_up_later():
                    batches.clear()
                    continue
                if reached >= self.goal:
                    break
                settled = yielded > 0.1
                count = np.clip(
                    1.15 * (self.goal - reached) / max(yielded, 1e-9),
                    200,
                    min(2 * sample.drawn, 30 * self.goal),
                )
        if sample is None or not sample.effective:
            return Sample(
                pool.points,
                pool.log_weights() + math.log(len(pool.points)),
                pool.log_likelihood,
                0 * pool.log_prior,
                len(pool.points),
            )
        return sample


def _joined(batches: Sequence[Batch]) -> Sample:
    parts = ((each.points, each.log_weights(), each.log_likelihood, each.cut) for each in batches)
    points, log_weights, log_likelihood, cut = map(np.concatenate, zip(*parts, strict=True))
    return Sample(points, log_weights, log_likelihood, cut, sum(each.drawn for each in batches))


def effective_by_parameter(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The number of independent draws whose mean would be as precise.

    A few heavy weights cannot claim many.
    """
    squares = (values - np.einsum("n,ni->i", weights, values)) ** 2
    with np.errstate(invalid="ignore", divide="ignore"):
        found = np.einsum("n,ni->i", weights, squares) / np.einsum("n,ni->i", weights**2, squares)
    return np.where(found > 0, np.minimum(found, 2 / np.square(weights).sum()), 1.0)


def effective_draws(sample: Sample, priors: Priors) -> float:
    if not sample.effective:
        return 0.0
    return min(
        sample.effective,
        effective_by_parameter(priors.values(sample.points), normalized(sample.log_weights)).min(),
    )
