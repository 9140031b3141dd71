"""Importance sampling of the random effects with which a filter's particles start.

A proposal is a mixture of three normal distributions in the normal quantiles of the continuous draws: one
that is fitted to the series' posterior, the effects' own distribution, and one in between. The wider two keep
the weights bounded, and serve the early times, when the data have said little. Counts are drawn from their
own distribution.

A particle keeps log(true density / proposal's density) in its row LOG_RATIO, and that enters its weight only
where a result is taken. If it entered at the start, the first resampling would undo the proposal.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from crnpf.base.normal import MAX_Z, standard_normal_log_density
from crnpf.kernels.structure import LOG_RATIO
from crnpf.model.distribution import Distribution
from crnpf.model.effects import at_normal_quantiles, choose_effects, draw_effects
from crnpf.problem.problem import Problem

from ..start import LOG_WEIGHT

_SHARES = np.array([0.6, 0.2, 0.2])  # of the fitted part, the one in between, and the effects' own
_WIDENING = 1.4  # of the fitted standard deviations, which are rough


class Proposals(NamedTuple):
    """The fitted part of a proposal for each of some filters. All zeros stand for no proposal."""

    mean: np.ndarray  # (filter, continuous draw)
    root: np.ndarray  # (filter, draw, axis): its columns are the principal axes, each one sd long

    @classmethod
    def none(cls, count: int, draws: int) -> "Proposals":
        return cls(np.zeros((count, draws)), np.zeros((count, draws, draws)))

    @property
    def is_fitted(self) -> np.ndarray:
        return np.asarray(self.root.any(axis=(1, 2)))

    def take(self, filters: np.ndarray | slice) -> "Proposals":
        return Proposals(self.mean[filters], self.root[filters])

    def sample(self, size: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return normal quantiles as (filter, particle, draw), and their log ratios. All must be fitted."""
        count, draws = self.mean.shape
        sds = np.linalg.norm(self.root, axis=1)[:, None]
        axes, widths = self.root / sds, [_WIDENING * sds, np.maximum(np.sqrt(sds), 2 * _WIDENING * sds)]
        part = rng.choice(_SHARES.size, (count, size, 1), p=_SHARES)
        noise = rng.standard_normal((count, size, draws))
        fitted = self.mean[:, None] + (noise * np.where(part == 0, *widths)) @ axes.swapaxes(1, 2)
        z = np.where(part < len(widths), fitted, noise)
        offsets, own = (z - self.mean[:, None]) @ axes, standard_normal_log_density(z).sum(axis=-1)
        densities = [
            (standard_normal_log_density(offsets / each) - np.log(each)).sum(axis=-1) for each in widths
        ]
        return z, own - np.logaddexp.reduce(np.log(_SHARES)[:, None, None] + [*densities, own])


def draw_for_particles(
    problem: Problem,
    known: Mapping[str, np.ndarray],
    proposals: Proposals,
    size: int,
    rng: np.random.Generator,
) -> dict[str, np.ndarray]:
    """Draw the effects of `size` particles for each filter, with their LOG_RATIO and LOG_WEIGHT, by name.

    `known` has each filter's unknown parameters and first inputs. The `proposals` are all fitted, or none is.
    """
    model, shape = problem.model, (len(proposals.mean), size)
    values: dict[str, Any] = {**model.parameters, **{name: each[:, None] for name, each in known.items()}}
    if proposals.is_fitted.any():
        z, log_ratios = proposals.sample(size, rng)
        columns = iter(np.moveaxis(z.clip(-MAX_Z, MAX_Z), -1, 0))
        drawn = choose_effects(
            model,
            values,
            lambda _, each: (
                at_normal_quantiles(each, next(columns)) if each.is_continuous() else each.draw(rng, shape)
            ),
        )
    else:
        drawn, log_ratios = draw_effects(model, values, shape, rng), np.zeros(shape)
    is_allowed = np.broadcast_to(problem.given_effects.domain.allows(values | drawn), shape)
    if not is_allowed.all():
        wrong = {name: np.broadcast_to(each, shape)[~is_allowed] for name, each in (values | drawn).items()}
        log_density = standard_normal_log_density(normal_quantiles(problem, wrong)).sum(axis=-1)
        problem.allows_effects(
            np.column_stack([wrong[name] for name in model.given_effects.priors]), log_density
        )
        # Only far tails are left. Those particles get no weight, and a valid neighbour's values.
        neighbour = np.argmax(is_allowed, axis=1)[:, None]
        drawn = {
            name: np.where(is_allowed, each, np.take_along_axis(each, neighbour, 1))
            for name, each in drawn.items()
        }
    drawn |= {LOG_RATIO: log_ratios, LOG_WEIGHT: np.where(is_allowed, 0.0, -np.inf)}
    return {name: each.ravel() for name, each in drawn.items()}


def normal_quantiles(problem: Problem, known: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return those of the continuous draws, along a last axis. `known` has the draws and what they need."""
    model, columns = problem.model, []

    def note(position: int, distribution: Distribution) -> np.ndarray:
        values = known[model.effect_draws[position].name]
        if distribution.is_continuous():
            columns.append(np.nan_to_num(distribution.normal_quantiles(values)).clip(-MAX_Z, MAX_Z))
        return values

    shape = next(iter(choose_effects(model, {**model.parameters, **known}, note).values())).shape
    return np.stack(columns, axis=-1) if columns else np.zeros((*shape, 0))
