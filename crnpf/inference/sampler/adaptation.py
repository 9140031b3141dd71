"""From the modes that the search finds to a good proposal for the sampler. No point here enters the result.

1. Around each mode that the points so far do not cover, draw points and fit a normal approximation to their
log densities (`quadratic.py`). The search goes on from new starts for as long as it finds such modes.
2. Draw from the best fit, until there are enough effective points to judge a proposal by.

All the points go into one *pool* (`pool.py`), the search's draws from the priors first. `sampler.py` runs
this, and then asks it for the proposal of each round.
"""

import math

import numpy as np

from ..regression import quadratic_terms
from ..search.multistart import NEGLIGIBLE, Search
from ..search.optimizer import Optimizer, Start, optimize
from ..search.response_surface import Design, ResponseSurface
from ..space import Points, log_prior_of
from . import proposals
from .emulator import Emulator
from .mixture_fit import Fit, ReducedPoints, best_fit, toward_the_tails
from .pool import Pool, Round, draw_round
from .proposals import NormalMixture, Proposal
from .quadratic import refitted
from .weights import effective_size, log_sum, tempered

_NOISE = 1.6  # the standard deviation of a log-likelihood that fitting a proposal can bear
_EXAMPLES = 24  # parameter values, for the estimator to tune on
_MAX_ROUNDS = 100  # ends a last phase that makes no progress
_DRAWS_PER_POINT = 3  # in a round, for each effective point that is wanted

_EMULATED_FROM_SECONDS = 0.03  # for one likelihood; an emulator then costs no more than about 150 of them
_EMULATED_BELOW_YIELD = 0.2  # effective draws for each one drawn; above it, there is too little to gain
_EMULATED_DRAWS = 16_000  # three times as many gave no better proposal
_MIN_EFFECTIVE_EMULATED = 300  # their weights are tempered to this, in case the emulator has a false peak
# The emulator's fit is taken unless the points' mean log density is this much lower under it. That measure
# flatters a fit to those very points, and hardly sees the gaps that the emulator closes.
_ALLOWANCE_FOR_EMULATED = 1.0

_MAX_MULTISTARTS = 4  # if the last still finds a new mode, the result gets a warning
_UNCOVERED = 0.05  # of the evidence: a point at a mode that would weigh more shows that the draws missed it
_NEW_MODE = 0.03  # a multistart search that adds this share of the posterior is followed by another

_MAX_MODES = 6  # that are fitted after each multistart search
_DRAWS_PER_TERM = 1.5  # of the quadratic, in a round around a mode
_MIN_MODE_DRAWS = 48  # in such a round
_MAX_MODE_ROUNDS = 6  # around one mode
_CONVERGED = 1.0  # the divergence between two fits of a mode, below which they count as the same
_FOR_THE_SHAPE = Design(scale=0.8, shape_sd=0.3, max_rounds=10)  # of a mode with noise
_SPREAD_OF_EXAMPLES = 0.25  # around such a mode, in its standard deviations
_MIN_MODE_SHARE = 1e-4  # of the posterior, below which a mode's fit is dropped


class Adaptation:
    """All the points so far, and the modes' normal approximations. The `search` has sampled the priors."""

    def __init__(self, search: Search, rng: np.random.Generator) -> None:
        self.target = search.target
        self.space = search.target.space
        self.rng = rng
        self.pool = Pool(self.space.size)
        self.found_posterior = False
        self.modes_may_be_missing = False
        self._search = search
        # The fewest effective points to which a normal distribution can be fitted.
        self._min_points = 4 * self.space.size + 8
        self._priors = proposals.from_priors(self.space)
        self._modes: list[NormalMixture] = []
        self.pool.add(self._round_of_prior_draws())

    def _round_of_prior_draws(self) -> Round:
        z, log_densities = self._search.draws
        points, allowed = self.space.at(z, self.space.all_z)
        log_likelihood = log_densities[allowed] - log_prior_of(points.z)
        log_proposal = self._priors.log_density(points)
        return Round(self._priors, len(z), points, log_proposal, log_likelihood, np.zeros(points.size))

    def run(self) -> None:
        for _ in range(_MAX_MULTISTARTS):
            self._search.multistart()
            self.modes_may_be_missing = self._fit_new_modes()
            if not self.modes_may_be_missing:
                break
        self._draw_until_enough()

    def proposal(self) -> Proposal:
        """Return the best proposal for the posterior that can be fitted to all the points so far.

        It is built on the best of up to three fits: a normal mixture, the mixture of the modes'
        approximations, and a normal mixture that is fitted to an emulator of the likelihood.
        """
        if self.pool.points.size < self._min_points / 2:
            return self._priors
        reduced = self._reduced(self.pool.points, tempered(self.pool.log_weights(), self._min_points))
        # Particles are costly enough to pay for the averaging.
        fits = [best_fit(reduced, self.rng, is_averaged=self.target.estimator.is_noisy)]
        if self._modes:
            fits.append(self._mixture_of_modes(reduced))
        best = max(fits, key=lambda fit: fit.quality)
        if self._is_worth_emulating() and (emulator := Emulator(self.pool)).is_fitted:
            emulated = self._fit_to(emulator, best, reduced)
            if emulated.quality > best.quality - _ALLOWANCE_FOR_EMULATED:
                best = emulated
        return proposals.around(best.mixture, best.uses_log)

    def _is_worth_emulating(self) -> bool:
        latest = self.pool.rounds[-1]
        is_wasteful = effective_size(latest.log_weights()) < _EMULATED_BELOW_YIELD * latest.drawn
        return is_wasteful and self.target.seconds_each > _EMULATED_FROM_SECONDS

    def _reduced(self, points: Points, log_weights: np.ndarray) -> ReducedPoints:
        return ReducedPoints(points, toward_the_tails(points, log_weights), self.rng)

    def _fit_to(self, emulator: Emulator, first_fit: Fit, reduced: ReducedPoints) -> Fit:
        """Fit a mixture to draws from `first_fit` that the emulator weights. The real points judge it."""
        proposal = proposals.around(first_fit.mixture, first_fit.uses_log)
        points = proposal.draw(self.space, _EMULATED_DRAWS, self.rng)
        log_weights = emulator.log_likelihood(points) - proposal.log_density(points)
        emulated = self._reduced(points, tempered(log_weights, _MIN_EFFECTIVE_EMULATED))
        fit = best_fit(emulated, self.rng, is_averaged=True)
        return fit._replace(quality=reduced.mean_log_density(fit.mixture, fit.uses_log))

    def _mixture_of_modes(self, reduced: ReducedPoints) -> Fit:
        """Refit each mode's approximation, and mix them by the weight of the points that each explains."""
        modes = [refitted(mode, self.pool)[0] for mode in self._modes]
        densities = proposals.together(modes).log_densities(reduced.points.z)
        shares = np.exp(densities - log_sum(densities)) @ reduced.weights
        kept = np.flatnonzero(shares > _MIN_MODE_SHARE)
        self._modes = [modes[each] for each in kept]
        mixture = proposals.together(self._modes)._replace(shares=shares[kept] / shares[kept].sum())
        return Fit(mixture, self.space.all_z, reduced.mean_log_density(mixture, self.space.all_z))

    def _fit_new_modes(self) -> bool:
        """Fit the search's modes that are not covered yet. Return whether they add to what was known."""
        modes = self._search.modes
        if modes and not self._modes:  # the very first mode does not count as a new one
            self._fit_mode(modes.pop(0))
        known_rounds = len(self.pool.rounds)
        # The filter is lazy, so a mode that has just been fitted covers the other optimizers that reached it.
        for fitted, optimizer in enumerate(filter(self._is_uncovered, modes)):
            if fitted == _MAX_MODES:
                break
            self._fit_mode(optimizer)
        return self.pool.share_missed_by(known_rounds) > _NEW_MODE

    def _is_uncovered(self, optimizer: Optimizer) -> bool:
        """Return whether an optimizer is at a mode that matters, and that the proposals so far neglect."""
        evidence = self.pool.log_evidence
        mode, _ = self.space.at(optimizer.position[None], self.space.all_z)
        log_weight = optimizer.log_density - log_prior_of(optimizer.position) - self.pool.log_drawn(mode)
        stands_out = (log_weight > evidence + math.log(_UNCOVERED)).any()
        return bool(stands_out and optimizer.log_mass > evidence - NEGLIGIBLE)

    def _fit_mode(self, optimizer: Optimizer) -> None:
        """Draw around an optimizer's end point and refit the normal approximation, until that converges."""
        self.target.meter.begin("Fitting a mode")
        is_noisy = self.target.estimator.is_noisy
        if is_noisy:
            optimizer = self._with_its_shape(optimizer)
        mode = NormalMixture(np.ones(1), optimizer.position[None], optimizer.root[None])
        count = max(_DRAWS_PER_TERM * quadratic_terms(self.space.size), _MIN_MODE_DRAWS)
        for _ in range(1 if is_noisy else _MAX_MODE_ROUNDS):
            self._draw(proposals.around(mode, self.space.all_z), count)
            mode, divergence = refitted(mode, self.pool)
            if divergence < _CONVERGED:
                break
        self._modes.append(mode)

    def _with_its_shape(self, mode: Optimizer) -> Optimizer:
        """Go on from a `mode` of CMA-ES, whose covariance says little of the posterior's, by regression."""
        normals = _SPREAD_OF_EXAMPLES * self.rng.standard_normal((_EXAMPLES, self.space.size))
        self.target.estimator.tune(self.space.values_at(mode.position + normals @ mode.root.T), _NOISE)
        design = _FOR_THE_SHAPE._replace(pairs=max(quadratic_terms(self.space.size), _MIN_MODE_DRAWS // 2))
        closer = ResponseSurface(Start(mode.position, mode.log_density), mode.root, design, self.rng)
        optimize([closer], self.target.log_posterior)
        return closer

    def _draw_until_enough(self) -> None:
        """Draw from the best proposal until there are enough effective points to judge one by."""
        enough = 2 * self._min_points
        count = max(_DRAWS_PER_POINT * enough, _DRAWS_PER_TERM * quadratic_terms(self.space.size))
        for _ in range(_MAX_ROUNDS):
            self.found_posterior = self.pool.effective() >= enough
            if self.found_posterior:
                return
            self.target.meter.begin("Adapting the proposal")
            self.target.estimator.tune(self.pool.typical(_EXAMPLES, self.rng), _NOISE)
            self._draw(self.proposal(), count)

    def _draw(self, proposal: Proposal, count: float) -> None:
        self.pool.add(draw_round(self.target, proposal, math.ceil(count), self.rng))
