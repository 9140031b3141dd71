"""From the priors to a proposal. The search only says where to look; none of its points enters the result."""

import itertools
import math

import numpy as np

from . import climbing, proposals, starts
from .climbing import Scout
from .fitting import Cloud, Fit, best_fit, toward_the_tails
from .peaks import refitted, terms_of
from .pool import Pool
from .proposals import Normals, Proposal
from .space import joined, log_prior_of
from .target import Target
from .weights import flattened, log_sum

_WIDE_SHARE = 0.4  # of the first draws, that reach into the priors' tails
_BARREN_ROUNDS = 12  # from the priors, after which data that nothing explains count as impossible
_CHEAP = 1e-4  # seconds for a likelihood, below which more are spent to make a mode harder to miss,
_MOST_LAVISH = 3.0  # by up to this factor
_NOISE = 1.6  # of a tempered log-likelihood, that a search can bear
_EXAMPLES = 24  # values, for the estimator to tune on

_MOST_TEMPERED = 6  # parameters; the likelihoods that tempering needs grow as their cube
_DRAWS_PER_POINT = 3  # in a round, for each effective point that is kept
_LAST_POWER = 0.3  # by then the modes stand apart, and fewer points can follow them
_GAIN = 3  # in the power, that a round of tempering brings, roughly
_MOST_ROUNDS = 100

_SCOUTS, _FEWEST_SCOUTS = 12, 6  # in a wave,
_MOST_SCOUTED = 240  # within this number of scouts times parameters
_MOST_WAVES = 4
_UNCOVERED = 0.05  # of the evidence: the weight of a summit that the draws so far have not covered
_NEGLIGIBLE = 12.0  # by which the log mass of a hill may fall short; Laplace's approximation is rough
_OFTEN_GIVEN_UP, _GLIMPSES = 0.02, 6  # of the priors' draws; how many of those are then looked at
_MOST_UNBLOCKINGS = 4  # each multiplies what a likelihood may cost
_NEW_MODE = 0.03  # of the posterior, that a wave must add to call for another

_MOST_PEAKS = 6  # for each wave
_PEAK_DRAWS, _LEAST_DRAWS = 1.5, 48  # in a round: for each term of the quadratic, and in all
_PEAK_ROUNDS = 6
_SETTLED = 1.0  # the divergence between two fits of a peak, below which they count as one
_SMALL_PEAK = 1e-4  # of the posterior


class Search:
    """Tempering follows the mass, and so finds broad modes and odd shapes. Scouts find narrow modes, and
    need far fewer likelihoods with many parameters.
    """

    def __init__(self, target: Target, final_draws: float, rng: np.random.Generator) -> None:
        self.target, self.space, self.rng = target, target.space, rng
        self.pool = Pool(self.space.size)
        self.has_arrived = False
        self.modes_may_be_missing = False
        self.is_blocked = False  # the density rises towards values that were given up
        self._final_draws = final_draws  # a guess, for the time that is left
        self._tempers = self.space.size <= _MOST_TEMPERED
        self._fewest = 4 * self.space.size + 8  # effective points, to which a normal law can be fitted
        self._priors = proposals.the_priors(self.space, _WIDE_SHARE)
        self._lavish = 1.0
        self._peaks: list[Normals] = []
        self._glimpsed: list[Scout] = []
        self._starts: list[np.ndarray] = []

    @property
    def _effective(self) -> float:
        """Points that tempering keeps: enough for a mode of a few percent, and for its covariance."""
        size = min(self.space.size, _MOST_TEMPERED)
        return (60 + 12 * size + 2 * size**2) * self._lavish

    def survey(self) -> None:
        """Draw from the priors until enough values explain the data at all."""
        self._expect("Surveying the priors", self._tempering_ahead(0.0) + self._climbing_ahead())
        self.target.estimator.start_search(self._examples(self._priors))
        self._try_out(self._priors, self._effective)
        self._lavish = float(np.clip(_CHEAP / self.target.seconds_each, 1, _MOST_LAVISH))
        for _ in range(_BARREN_ROUNDS):
            if self.pool.points.size < self._fewest:
                self.target.estimator.try_harder(self._examples(self._priors))
            self._try_out(self._priors, (_DRAWS_PER_POINT - 1) * self._effective)
            if self.pool.points.size >= self._fewest:
                return

    def run(self) -> None:
        surveyed = self.pool.points.size
        self._glimpse()
        if self._tempers:
            self._temper()
        for _ in range(_MOST_WAVES):
            self.modes_may_be_missing = self._scouts_find_more(surveyed)
            if not self.modes_may_be_missing:
                break
        self._settle()

    def proposal(self) -> Proposal:
        """The best that can be fitted to all that is known."""
        log_weights = flattened(self.pool.log_weights(), self._fewest)
        return self._fitted(toward_the_tails(self.pool.points, log_weights))

    def _fitted(self, log_weights: np.ndarray) -> Proposal:
        if log_weights.size < self._fewest / 2:
            return self._priors
        cloud = Cloud(self.pool.points, log_weights, self.rng)
        fits = [best_fit(cloud, self.rng), *([self._fit_of_peaks(cloud)] if self._peaks else [])]
        best = max(fits, key=lambda fit: fit.merit)
        return proposals.around(best.parts, best.chart)

    def _fit_of_peaks(self, cloud: Cloud) -> Fit:
        peaks = [refitted(peak, self.pool)[0] for peak in self._peaks]
        densities = proposals.together(peaks).log_densities(cloud.points.scores)
        shares = np.exp(densities - log_sum(densities)) @ cloud.weights
        kept = np.flatnonzero(shares > _SMALL_PEAK)
        self._peaks = [peaks[each] for each in kept]
        parts = proposals.together(self._peaks)._replace(shares=shares[kept] / shares[kept].sum())
        return Fit(parts, self.space.all_scores, cloud.merit(parts, self.space.all_scores))

    def _glimpse(self) -> None:
        """Look at a few of the priors' draws that were given up. The best becomes a scout."""
        lost = joined([each.points.take(np.isnan(each.log_likelihood)) for each in self.pool.rounds])
        if lost.size < _OFTEN_GIVEN_UP * self.pool.points.size:
            return
        lost = lost.take(np.array(starts.spread_out(lost.scores, _GLIMPSES)))
        logs = self.target.estimator.rough_estimates(lost.values)
        heights = logs + log_prior_of(lost.scores)
        if np.isfinite(heights).any():
            best = np.nanargmax(heights)
            self._glimpsed.append(Scout(lost.scores[best], heights[best], is_glimpsed=True))

    def _temper(self) -> None:
        """Raise the power of the likelihood from 0, as fast as the effective points allow."""
        for _ in range(_MOST_ROUNDS):
            power = self.pool.highest_power(self._effective)
            if power >= _LAST_POWER:
                return
            self._expect("Tempering", self._tempering_ahead(power) + self._climbing_ahead())
            if power:
                self._tune(power)
            proposal = self._fitted(flattened(self.pool.log_weights(power), self._fewest))
            self._try_out(proposal, _DRAWS_PER_POINT * self._effective)

    def _scouts_find_more(self, surveyed: int) -> bool:
        """One wave. True if it found a mode beside those that were known."""
        scouts = self._new_scouts(surveyed)
        self._expect("Climbing", self._climbing_ahead())
        climbing.climb(scouts, self.target.heights)
        best = max(scouts, key=lambda scout: scout.log_mass)
        from_bumps = starts.along_lines(best, self.target.heights, round(2 * self._effective), self.rng)
        climbing.climb(from_bumps, self.target.heights)
        scouts += from_bumps + self._glimpsed
        self._glimpsed = []
        self._unblock(scouts)
        scouts = [scout for scout in scouts if not scout.is_glimpsed]
        scouts.sort(key=lambda scout: -scout.log_mass)
        if not (self._tempers or self._peaks):
            self._fit_peak(scouts.pop(0))
        known_rounds = len(self.pool.rounds)
        for fitted, scout in enumerate(filter(self._is_uncovered, scouts)):
            if fitted == _MOST_PEAKS:
                break
            self._fit_peak(scout)
        return self.pool.share_missed_by(known_rounds) > _NEW_MODE

    def _unblock(self, scouts: list[Scout]) -> None:
        """While the density rises steeply towards values that are given up, have more spent on those."""
        for attempt in itertools.count():
            known = max([self.pool.log_evidence, *(scout.log_mass for scout in scouts)])
            blocked = [scout for scout in scouts if scout.is_blocked and scout.hope > known - _NEGLIGIBLE]
            if not blocked:
                return
            if attempt == _MOST_UNBLOCKINGS or not self.target.estimator.raise_cost_limit():
                self.is_blocked = True
                return
            scout = max(blocked, key=lambda scout: scout.height)
            for other in blocked:  # they would only follow it, but for one that has not yet had a look
                other.is_blocked = other.is_glimpsed
            scout.set_out()
            climbing.climb([scout], self.target.heights)

    def _new_scouts(self, surveyed: int) -> list[Scout]:
        scores = self.pool.points.scores[:surveyed]
        heights = self.pool.log_likelihood[:surveyed] + log_prior_of(scores)
        scouts = starts.far_apart(scores, heights, self._scout_count(), self._starts)
        self._starts += [scout.scores for scout in scouts]
        return scouts

    def _scout_count(self) -> int:
        if self.space.size == 1:  # the scan along its line leaves nothing for the others
            return 1
        return max(min(round(_SCOUTS * self._lavish), _MOST_SCOUTED // self.space.size), _FEWEST_SCOUTS)

    def _is_uncovered(self, scout: Scout) -> bool:
        evidence = self.pool.log_evidence
        summit, _ = self.space.at(scout.scores[None], self.space.all_scores)
        log_weight = scout.height - log_prior_of(scout.scores) - self.pool.log_drawn(summit)
        stands_out = (log_weight > evidence + math.log(_UNCOVERED)).any()
        return bool(stands_out and scout.log_mass > evidence - _NEGLIGIBLE)

    def _fit_peak(self, scout: Scout) -> None:
        peak = Normals(np.ones(1), scout.scores[None], scout.root[None])
        count = max(_PEAK_DRAWS * terms_of(self.space.size), _LEAST_DRAWS)
        for _ in range(_PEAK_ROUNDS):
            self._expect("Fitting a peak", 2 * count)
            proposal = proposals.around(peak, self.space.all_scores)
            self.target.estimator.tune(self._examples(proposal), _NOISE)
            self._try_out(proposal, count)
            peak, divergence = refitted(peak, self.pool)
            if divergence < _SETTLED:
                break
        self._peaks.append(peak)

    def _settle(self) -> None:
        """Until there are enough effective points to judge a proposal by."""
        enough = 2 * self._fewest
        count = max(_DRAWS_PER_POINT * enough, _PEAK_DRAWS * terms_of(self.space.size))
        for _ in range(_MOST_ROUNDS):
            self.has_arrived = self.pool.effective() >= enough
            if self.has_arrived:
                return
            self._expect("Settling", count)
            self._tune(1.0)
            self._try_out(self.proposal(), count)

    def _try_out(self, proposal: Proposal, count: float) -> None:
        self.pool.add(self.target.try_out(proposal, math.ceil(count), self.rng))

    def _examples(self, proposal: Proposal) -> np.ndarray:
        return proposal.draw(self.space, _EXAMPLES, self.rng).values

    def _tune(self, power: float) -> None:
        self.target.estimator.tune(self.pool.typical(_EXAMPLES, power, self.rng), _NOISE / power)

    def _expect(self, phase: str, more: float) -> None:
        self.target.meter.expect(phase, more + self._final_draws)

    def _tempering_ahead(self, power: float) -> float:
        rounds = -math.log(power or 1 / self._effective, _GAIN)
        return rounds * _DRAWS_PER_POINT * self._effective if self._tempers else 0.0

    def _climbing_ahead(self) -> float:
        return self._scout_count() * climbing.usual_cost(self.space.size)
