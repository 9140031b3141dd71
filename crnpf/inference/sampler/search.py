"""Search for the posterior, to give the sampler a good proposal. None of its points enters the result.

It has four phases:

1. Draw from the priors, until some parameter values have a positive likelihood.
2. With few parameters, temper: raise the power of the likelihood from 0, and let a fitted mixture follow the
mass. This finds broad modes and odd shapes.
3. Optimize from many starts (`bfgs.py`), and fit a normal approximation (`quadratic.py`) at each mode that
the points so far do not cover. This finds narrow modes, and with many parameters it needs far fewer
likelihoods than tempering. It is repeated for as long as it finds new modes.
4. Draw from the best fit, until there are enough effective points to judge a proposal by.

All the points go into one *pool* (`pool.py`). The estimator *gives up* on parameter values whose likelihood
is very expensive, and returns NaN. If the density rises towards such values, the search asks it to spend
more. `sampler.py` runs the search, and then asks it for the proposal of each round.
"""

import itertools
import math

import numpy as np

from . import bfgs, proposals, starts
from .bfgs import Optimizer
from .mixture_fit import Fit, ReducedPoints, best_fit, toward_the_tails
from .pool import Pool
from .proposals import NormalMixture, Proposal
from .quadratic import quadratic_terms, refitted
from .space import joined, log_prior_of
from .target import Target
from .weights import flattened, log_sum

_WIDE_SHARE = 0.4  # of the first draws, that reach into the priors' tails
_MAX_PRIOR_ROUNDS = 12  # after which data that no value explains count as impossible
_CHEAP = 1e-4  # seconds for a likelihood, below which more are spent, to make a mode harder to miss
_MAX_EFFORT = 3.0  # the largest factor on the numbers of points and starts in that case
_NOISE = 1.6  # the standard deviation of a tempered log-likelihood that the search can bear
_EXAMPLES = 24  # parameter values, for the estimator to tune on
_MAX_ROUNDS = 100  # of tempering, and of the last phase; it ends a search that makes no progress

_MAX_TEMPERED = 6  # parameters; the likelihoods that tempering needs grow as their cube
_DRAWS_PER_POINT = 3  # in a round, for each effective point that is wanted
# Tempering ends at this power: by then the modes stand apart, and fewer points can follow them.
_LAST_POWER = 0.3
# The rough factor by which a round raises the power; only the estimate of the time left uses it.
_POWER_GAIN = 3

_STARTS = 12  # of one multistart search, at the usual effort
_MIN_STARTS = 6  # however many parameters there are
_MAX_STARTS_TIMES_PARAMETERS = 240  # since each start costs more with more parameters
_MAX_MULTISTARTS = 4  # if the last still finds a new mode, the result gets a warning
_UNCOVERED = 0.05  # of the evidence: a point at a mode that would weigh more shows that the draws missed it
# A mode counts unless its log mass is this far below the log evidence; Laplace's approximation is rough.
_NEGLIGIBLE = 12.0
_OFTEN_GIVEN_UP = 0.02  # if this share of the priors' draws is given up, some of those get a rough estimate
_ROUGH_ESTIMATES = 6  # how many do; each is expensive
_MAX_COST_RAISES = 4  # each multiplies what a likelihood may cost
_NEW_MODE = 0.03  # a multistart search that adds this share of the posterior is followed by another

_MAX_MODES = 6  # that are fitted after each multistart search
_DRAWS_PER_TERM = 1.5  # of the quadratic, in a round around a mode
_MIN_MODE_DRAWS = 48  # in such a round
_MAX_MODE_ROUNDS = 6  # around one mode
_CONVERGED = 1.0  # the divergence between two fits of a mode, below which they count as the same
_MIN_MODE_SHARE = 1e-4  # of the posterior, below which a mode's fit is dropped


class Search:
    """The state of the search: all its points, and the normal approximations at the modes that it has found.

    `final_draws` is a guess at the draws that the result will take, for the estimate of the time left.
    """

    def __init__(self, target: Target, final_draws: float, rng: np.random.Generator) -> None:
        self.target = target
        self.space = target.space
        self.rng = rng
        self.pool = Pool(self.space.size)
        self.found_posterior = False
        self.modes_may_be_missing = False
        self.is_blocked = False  # the density rises towards values that were given up
        self._final_draws = final_draws
        self._tempers = self.space.size <= _MAX_TEMPERED
        # The fewest effective points to which a normal distribution can be fitted.
        self._min_points = 4 * self.space.size + 8
        self._priors = proposals.from_priors(self.space, _WIDE_SHARE)
        self._effort = 1.0  # a factor on the numbers of points and starts, where likelihoods are cheap
        self._modes: list[NormalMixture] = []
        self._rough_starts: list[Optimizer] = []
        self._used_starts: list[np.ndarray] = []

    @property
    def _effective(self) -> float:
        """The effective points that tempering keeps: enough for a mode of a few percent and its shape."""
        size = min(self.space.size, _MAX_TEMPERED)
        return (60 + 12 * size + 2 * size**2) * self._effort

    def sample_priors(self) -> None:
        """Draw from the priors until enough values explain the data at all."""
        self._expect("Sampling the priors", self._cost_of_tempering(0.0) + self._cost_of_multistart())
        self.target.estimator.start_search(self._examples(self._priors))
        self._draw(self._priors, self._effective)
        self._effort = float(np.clip(_CHEAP / self.target.seconds_each, 1, _MAX_EFFORT))
        for _ in range(_MAX_PRIOR_ROUNDS):
            if self.pool.points.size < self._min_points:
                self.target.estimator.try_harder(self._examples(self._priors))
            self._draw(self._priors, (_DRAWS_PER_POINT - 1) * self._effective)
            if self.pool.points.size >= self._min_points:
                return

    def run(self) -> None:
        """Go through the phases that follow `sample_priors`."""
        prior_draws = self.pool.points.size
        self._estimate_some_given_up()
        if self._tempers:
            self._temper()
        for _ in range(_MAX_MULTISTARTS):
            self.modes_may_be_missing = self._multistart(prior_draws)
            if not self.modes_may_be_missing:
                break
        self._draw_until_enough()

    def proposal(self) -> Proposal:
        """Return the best proposal for the posterior that can be fitted to all the points so far."""
        log_weights = flattened(self.pool.log_weights(), self._min_points)
        return self._fitted(toward_the_tails(self.pool.points, log_weights))

    def _fitted(self, log_weights: np.ndarray) -> Proposal:
        """Return a proposal for the pool's points with these weights.

        It is built on the better of two fits: a normal mixture, and the mixture of the modes' approximations.
        """
        if log_weights.size < self._min_points / 2:
            return self._priors
        thinned = ReducedPoints(self.pool.points, log_weights, self.rng)
        fits = [best_fit(thinned, self.rng)]
        if self._modes:
            fits.append(self._mixture_of_modes(thinned))
        best = max(fits, key=lambda fit: fit.quality)
        return proposals.around(best.mixture, best.uses_log)

    def _mixture_of_modes(self, thinned: ReducedPoints) -> Fit:
        """Refit each mode's approximation, and mix them by the weight of the points that each explains."""
        modes = [refitted(mode, self.pool)[0] for mode in self._modes]
        densities = proposals.together(modes).log_densities(thinned.points.z)
        shares = np.exp(densities - log_sum(densities)) @ thinned.weights
        kept = np.flatnonzero(shares > _MIN_MODE_SHARE)
        self._modes = [modes[each] for each in kept]
        mixture = proposals.together(self._modes)._replace(shares=shares[kept] / shares[kept].sum())
        return Fit(mixture, self.space.all_z, thinned.mean_log_density(mixture, self.space.all_z))

    def _estimate_some_given_up(self) -> None:
        """Roughly estimate a few of the priors' draws that were given up. The best becomes a start."""
        given_up = joined([each.points.take(np.isnan(each.log_likelihood)) for each in self.pool.rounds])
        if given_up.size < _OFTEN_GIVEN_UP * self.pool.points.size:
            return
        chosen = given_up.take(np.array(starts.spread_out(given_up.z, _ROUGH_ESTIMATES)))
        log_densities = self.target.estimator.rough_estimates(chosen.values) + log_prior_of(chosen.z)
        if np.isfinite(log_densities).any():
            best = np.nanargmax(log_densities)
            self._rough_starts.append(Optimizer(chosen.z[best], log_densities[best], is_rough=True))

    def _temper(self) -> None:
        """Raise the power of the likelihood from 0, as fast as the effective points allow."""
        for _ in range(_MAX_ROUNDS):
            power = self.pool.highest_power(self._effective)
            if power >= _LAST_POWER:
                return
            self._expect("Tempering", self._cost_of_tempering(power) + self._cost_of_multistart())
            if power:
                self._tune(power)
            proposal = self._fitted(flattened(self.pool.log_weights(power), self._min_points))
            self._draw(proposal, _DRAWS_PER_POINT * self._effective)

    def _multistart(self, prior_draws: int) -> bool:
        """Optimize from new starts, and fit the modes found. Return whether they add to what was known."""
        log_posterior = self.target.log_posterior
        optimizers = self._new_starts(prior_draws)
        self._expect("Optimizing", self._cost_of_multistart())
        bfgs.optimize(optimizers, log_posterior)
        best = max(optimizers, key=lambda each: each.log_mass)
        from_scans = starts.along_lines(best, log_posterior, round(2 * self._effective), self.rng)
        bfgs.optimize(from_scans, log_posterior)
        optimizers += from_scans + self._rough_starts
        self._rough_starts = []
        self._unblock(optimizers)

        optimizers = [each for each in optimizers if not each.is_rough]
        optimizers.sort(key=lambda each: -each.log_mass)
        if not (self._tempers or self._modes):  # the very first mode does not count as a new one
            self._fit_mode(optimizers.pop(0))
        known_rounds = len(self.pool.rounds)
        # The filter is lazy, so a mode that has just been fitted covers the other optimizers that reached it.
        for fitted, optimizer in enumerate(filter(self._is_uncovered, optimizers)):
            if fitted == _MAX_MODES:
                break
            self._fit_mode(optimizer)
        return self.pool.share_missed_by(known_rounds) > _NEW_MODE

    def _unblock(self, optimizers: list[Optimizer]) -> None:
        """Raise the limit on a likelihood's cost while it blocks a promising optimizer.

        An optimizer is blocked if the density rises towards points that are given up. The highest such
        optimizer then runs again. If the limit can rise no further, set `is_blocked`.
        """
        for attempt in itertools.count():
            known = max([self.pool.log_evidence, *(each.log_mass for each in optimizers)])
            blocked = [
                each
                for each in optimizers
                if each.is_blocked and each.optimistic_log_mass > known - _NEGLIGIBLE
            ]
            if not blocked:
                return
            if attempt == _MAX_COST_RAISES or not self.target.estimator.raise_cost_limit():
                self.is_blocked = True
                return
            highest = max(blocked, key=lambda each: each.log_density)
            # The others would only follow it, unless one has not had a full likelihood yet.
            for other in blocked:
                other.is_blocked = other.is_rough
            highest.restart()
            bfgs.optimize([highest], self.target.log_posterior)

    def _new_starts(self, prior_draws: int) -> list[Optimizer]:
        """Return optimizers at some of the pool's first `prior_draws` points, far from all earlier starts."""
        z = self.pool.points.z[:prior_draws]
        log_densities = self.pool.log_likelihood[:prior_draws] + log_prior_of(z)
        optimizers = starts.far_apart(z, log_densities, self._start_count(), self._used_starts)
        self._used_starts += [each.z for each in optimizers]
        return optimizers

    def _start_count(self) -> int:
        if self.space.size == 1:  # the scan along its line leaves nothing for other starts to find
            return 1
        affordable = _MAX_STARTS_TIMES_PARAMETERS // self.space.size
        return max(min(round(_STARTS * self._effort), affordable), _MIN_STARTS)

    def _is_uncovered(self, optimizer: Optimizer) -> bool:
        """Return whether an optimizer is at a mode that matters, and that the proposals so far neglect."""
        evidence = self.pool.log_evidence
        mode, _ = self.space.at(optimizer.z[None], self.space.all_z)
        log_weight = optimizer.log_density - log_prior_of(optimizer.z) - self.pool.log_drawn(mode)
        stands_out = (log_weight > evidence + math.log(_UNCOVERED)).any()
        return bool(stands_out and optimizer.log_mass > evidence - _NEGLIGIBLE)

    def _fit_mode(self, optimizer: Optimizer) -> None:
        """Draw around an optimizer's end point and refit the normal approximation, until that converges."""
        mode = NormalMixture(np.ones(1), optimizer.z[None], optimizer.root[None])
        count = max(_DRAWS_PER_TERM * quadratic_terms(self.space.size), _MIN_MODE_DRAWS)
        for _ in range(_MAX_MODE_ROUNDS):
            self._expect("Fitting a mode", 2 * count)
            proposal = proposals.around(mode, self.space.all_z)
            self.target.estimator.tune(self._examples(proposal), _NOISE)
            self._draw(proposal, count)
            mode, divergence = refitted(mode, self.pool)
            if divergence < _CONVERGED:
                break
        self._modes.append(mode)

    def _draw_until_enough(self) -> None:
        """Draw from the best proposal until there are enough effective points to judge one by."""
        enough = 2 * self._min_points
        count = max(_DRAWS_PER_POINT * enough, _DRAWS_PER_TERM * quadratic_terms(self.space.size))
        for _ in range(_MAX_ROUNDS):
            self.found_posterior = self.pool.effective() >= enough
            if self.found_posterior:
                return
            self._expect("Adapting the proposal", count)
            self._tune(1.0)
            self._draw(self.proposal(), count)

    def _draw(self, proposal: Proposal, count: float) -> None:
        self.pool.add(self.target.draw_round(proposal, math.ceil(count), self.rng))

    def _examples(self, proposal: Proposal) -> np.ndarray:
        return proposal.draw(self.space, _EXAMPLES, self.rng).values

    def _tune(self, power: float) -> None:
        """Tune the estimator for the tempered posterior. A lower power bears a noisier log-likelihood."""
        self.target.estimator.tune(self.pool.typical(_EXAMPLES, power, self.rng), _NOISE / power)

    def _expect(self, phase: str, likelihoods: float) -> None:
        """Report the phase, and about how many more `likelihoods` the search will take."""
        self.target.meter.expect(phase, likelihoods + self._final_draws)

    def _cost_of_tempering(self, power: float) -> float:
        rounds = -math.log(power or 1 / self._effective, _POWER_GAIN)
        return rounds * _DRAWS_PER_POINT * self._effective if self._tempers else 0.0

    def _cost_of_multistart(self) -> float:
        return self._start_count() * bfgs.usual_cost(self.space.size)
