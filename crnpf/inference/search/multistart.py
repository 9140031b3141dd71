"""A multistart search for the modes of prior * likelihood.

It works in the normal quantiles z of the priors, in which they are standard normal (`space.py`).

1. Draw from the priors, until some parameter values have a positive likelihood.
2. Run local optimizers from the model's stated values, from the best draw, and from draws that are far apart:
BFGS if the likelihood is exact, and CMA-ES if it is noisy. Two that arrive at one mode are merged.
3. With particles, begin with very few. When the noise has stopped all the optimizers, drop those that are far
behind, and let the others go on with twice as many.
4. Scan each parameter across its prior from the best mode, and optimize from any other maximum that shows.

The caller repeats steps 2 to 4 from new starts, for as long as it doubts that all the modes are known. The
estimator *gives up* on values whose likelihood is very expensive, and returns NaN. If the density rises
towards such values, the search asks it to spend more.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from ..space import log_prior_of
from ..target import Target
from . import starts
from .bfgs import Bfgs
from .evolution import Evolution
from .optimizer import Optimizer, Start, merged, step

# A mode counts unless its log mass is this far below the largest; Laplace's approximation is rough.
NEGLIGIBLE = 12.0

# The numbers of draws, starts and scanned points below are for a likelihood that takes these seconds. They
# are multiplied by a *thoroughness* within this range: more if it is cheaper, and fewer if it is costlier.
_USUAL_SECONDS = 1e-3
_MIN_THOROUGHNESS, _MAX_THOROUGHNESS = 1 / 3, 3.0
_PRIOR_DRAWS = 200
_FEW_PARAMETERS, _COVERING_DRAWS = 4, 500  # so many draws of so few can hit the basin of a narrow mode
_FIRST_PRIOR_DRAWS = 48  # which measure the cost
_STARTS = 12
_SCANNED_POINTS = 256

_MAX_PRIOR_ROUNDS = 12  # after which data that no value explains count as impossible
_MIN_POSSIBLE_DRAWS = 16  # to choose the starts from
# Each round may cost four times the last. Past these seconds a round has fewer draws, and one possible draw
# is enough: a vague prior holds values of any cost.
_SECONDS_OF_A_PRIOR_ROUND = 4.0
_EXAMPLES = 24  # parameter values, for the estimator to tune on
_MIN_STARTS = 4  # and one more for each parameter beyond the second,
_MIN_STARTS_IF_MANY = 8  # up to this
_MAX_STARTS_TIMES_PARAMETERS = 140  # since each start costs more with more parameters
_SHARE_OF_STARTS_LATER = 0.5  # in each multistart after the first
# A run of CMA-ES costs more than one of BFGS, but sees more of the space.
_SHARE_OF_STARTS_IF_NOISY, _MAX_STARTS_IF_NOISY = 0.5, 6
_OFTEN_GIVEN_UP = 0.02  # if this share of the priors' draws is given up, some of those get a rough estimate
_ROUGH_ESTIMATES = 6  # how many do; each is expensive
_MAX_SCANS, _CLEARLY_HIGHER = 5, 1.0  # a scan that finds a mode this much higher is followed by another
# With a costly likelihood, a maximum of a scan is left if it is this far below the mode. So far down, most
# are errors of the search's rough likelihoods.
_DEEPEST_IF_COSTLY = 40.0
_MAX_COST_RAISES = 4  # each multiplies what a likelihood may cost


class Search:
    """The state of the search. With `is_quick`, it takes the fewest draws and starts, whatever they cost.

    Attributes
    ----------
    draws : the draws from the priors, with their log densities
    is_blocked : whether the density rises towards values that were given up, and that may matter
    """

    def __init__(self, target: Target, rng: np.random.Generator, is_quick: bool = False) -> None:
        self.target = target
        self.size = target.space.size
        self.draws = starts.PriorDraws(np.zeros((0, self.size)), np.zeros(0))
        self.is_blocked = False
        self._rng = rng
        self._thoroughness = 1.0
        self._is_quick = is_quick
        self._can_cover = False  # whether the draws from the priors are dense enough to show hills
        self._optimizers: list[Optimizer] = []
        self._used_starts: list[np.ndarray] = []
        self._stated_starts: list[Start] = []  # one, or none

    @property
    def modes(self) -> list[Optimizer]:
        """The optimizers that stand at distinct modes, in falling order of their mass."""
        return sorted(
            (each for each in self._optimizers if not each.is_rough), key=lambda each: -each.log_mass
        )

    def sample_priors(self) -> bool:
        """Draw from the priors until enough values explain the data at all. Return whether any does."""
        estimator = self.target.estimator
        self.target.meter.begin("Sampling the priors")
        estimator.start_search(self._examples())
        self._draw(_FIRST_PRIOR_DRAWS)
        thoroughness = 0.0 if self._is_quick else _USUAL_SECONDS / self.target.seconds_each
        self._thoroughness = float(np.clip(thoroughness, _MIN_THOROUGHNESS, _MAX_THOROUGHNESS))
        self._can_cover = self.size <= _FEW_PARAMETERS and self._thoroughness >= 1
        self._draw(
            round(self._thoroughness * (_COVERING_DRAWS if self._can_cover else _PRIOR_DRAWS))
            - _FIRST_PRIOR_DRAWS
        )
        for _ in range(_MAX_PRIOR_ROUNDS):
            possible = np.isfinite(self.draws.log_densities).sum()
            affordable = round(_SECONDS_OF_A_PRIOR_ROUND / self.target.seconds_each)
            if possible >= _MIN_POSSIBLE_DRAWS or (possible and affordable < _PRIOR_DRAWS):
                break
            estimator.try_harder(self._examples())
            self._draw(int(np.clip(affordable, _MIN_POSSIBLE_DRAWS, _PRIOR_DRAWS)))
        self._stated_starts = self._stated_start()
        return bool(self._stated_starts or np.isfinite(self.draws.log_densities).any())

    def multistart(self) -> None:
        """Optimize from starts that have not been used yet, and add what they find to the `modes`."""
        self.target.meter.begin("Searching")
        count = self._start_count()
        chosen = starts.far_apart(self.draws, count, self._used_starts)
        if not self._used_starts:
            chosen += self._stated_starts + self._rough_starts()
            if self._can_cover:
                chosen += starts.on_their_own_hills(self.draws, count // 2)
        self._used_starts += [each.position for each in chosen]
        self._optimize_from(chosen)
        for _ in range(_MAX_SCANS if self.modes else 0):
            best = self.modes[0]
            self._scan_through(best)
            if self.modes[0].log_density < best.log_density + _CLEARLY_HIGHER + best.noise:
                break
        self._unblock()

    def _scan_through(self, mode: Optimizer) -> None:
        self._set_effort(1)
        count, is_noisy = round(self._thoroughness * _SCANNED_POINTS), self.target.estimator.is_noisy
        found = starts.along_lines(mode.position, self.target.log_posterior, count, is_noisy, self._rng)
        deepest = _DEEPEST_IF_COSTLY if self._thoroughness < 1 else np.inf
        self._optimize_from([each for each in found if each.log_density > mode.log_density - deepest])

    def _examples(self) -> np.ndarray:
        return self.target.space.values_at(starts.wide_draws(_EXAMPLES, self.size, self._rng))

    def _draw(self, count: int) -> None:
        z = starts.wide_draws(count, self.size, self._rng)
        self.draws = starts.PriorDraws(
            np.vstack([self.draws.z, z]), np.append(self.draws.log_densities, self.target.log_posterior(z))
        )

    def _stated_start(self) -> list[Start]:
        """Return the start at the values that the model states, if it has some and they explain the data."""
        z = self.target.space.stated_z
        if z is None:
            return []
        (log_density,) = self.target.log_posterior(z[None])
        if np.isfinite(log_density):
            return [Start(z, log_density, is_local=True)]
        return self._best_rough_start(z[None]) if np.isnan(log_density) else []

    def _rough_starts(self) -> list[Start]:
        """Return the best of a few of the priors' draws that were given up, if there are many such."""
        given_up = self.draws.z[np.isnan(self.draws.log_densities)]
        if len(given_up) < _OFTEN_GIVEN_UP * len(self.draws.z):
            return []
        return self._best_rough_start(given_up[starts.spread_out(given_up, _ROUGH_ESTIMATES)])

    def _best_rough_start(self, z: np.ndarray) -> list[Start]:
        log_likelihoods = self.target.estimator.rough_estimates(self.target.space.values_at(z))
        log_densities = log_likelihoods + log_prior_of(z)
        if not np.isfinite(log_densities).any():
            return []
        best = np.nanargmax(log_densities)
        return [Start(z[best], log_densities[best], is_local=True, is_rough=True)]

    def _start_count(self) -> int:
        count = max(_STARTS * self._thoroughness, min(_MIN_STARTS + self.size - 2, _MIN_STARTS_IF_MANY))
        count = min(count, max(_MAX_STARTS_TIMES_PARAMETERS / self.size, _MIN_STARTS_IF_MANY))
        if self._used_starts:
            count = max(_SHARE_OF_STARTS_LATER * count, _MIN_STARTS)
        if self.target.estimator.is_noisy:
            count = np.clip(_SHARE_OF_STARTS_IF_NOISY * count, _MIN_STARTS, _MAX_STARTS_IF_NOISY)
        return round(count)

    def _optimize_from(self, chosen: Sequence[Start]) -> None:
        is_noisy = self.target.estimator.is_noisy
        new = [Evolution(each, self._rng) if is_noisy else Bfgs(each) for each in chosen]
        for optimizer in new:  # its likelihood would be given up, until `_unblock` allows more
            optimizer.is_running = not optimizer.is_rough
        self._optimizers += new
        self._run()

    def _run(self) -> None:
        """Run the optimizers to their ends, doubling the particles for those that deserve it."""
        for doublings in itertools.count():
            if not self._set_effort(2**doublings):
                break
            for optimizer in self._optimizers:
                if optimizer.needs_less_noise and self._may_matter(optimizer):
                    optimizer.resume()
                optimizer.needs_less_noise = False
            while running := [each for each in self._optimizers if each.is_running]:
                step(running, self.target.log_posterior)
                self._note_the_best()
                self._optimizers = merged(self._optimizers, running)
            if not any(each.needs_less_noise and self._may_matter(each) for each in self._optimizers):
                break
        for optimizer in self._optimizers:
            optimizer.needs_less_noise = False

    def _set_effort(self, effort: int) -> bool:
        """Use this multiple of the fewest particles. Return False if that would cost too much."""
        leaders = np.array([each.position for each in self.modes[:_EXAMPLES]]).reshape(-1, self.size)
        return self.target.estimator.set_effort(effort, self.target.space.values_at(leaders))

    def _note_the_best(self) -> None:
        if self.target.estimator.is_noisy and self.modes:
            best = max(self.modes, key=lambda each: each.log_density - log_prior_of(each.position))
            (values,) = self.target.space.values_at(best.position[None])
            self.target.meter.note_best(values, best.log_density - log_prior_of(best.position))

    def _may_matter(self, optimizer: Optimizer) -> bool:
        """Return whether an optimizer might yet reach a mode that counts, by its height or by its mass."""
        height = optimizer.log_density - max(each.log_density for each in self._optimizers)
        mass = optimizer.log_mass - max(each.log_mass for each in self._optimizers)
        return max(height, mass) + optimizer.possible_gain > -NEGLIGIBLE

    def _unblock(self) -> None:
        """Raise the limit on a likelihood's cost while it blocks a promising optimizer.

        The highest such optimizer then runs again. If the limit can rise no further, set `is_blocked`.
        """
        for attempt in itertools.count():
            blocked = [each for each in self._optimizers if each.is_blocked and self._may_matter(each)]
            if not blocked:
                return
            if attempt == _MAX_COST_RAISES or not self.target.estimator.raise_cost_limit():
                self.is_blocked = True
                return
            # The others would only follow the highest, unless one has not had a full likelihood yet.
            for other in blocked:
                other.is_blocked = other.is_rough
            max(blocked, key=lambda each: each.log_density).resume()
            self._run()
