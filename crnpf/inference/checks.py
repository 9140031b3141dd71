"""The reasons not to trust a posterior, each as a warning with its remedy.

They concern the sampler (too few draws, heavy-tailed weights, missing modes), the parameter values that were
*given up* (their likelihood was too costly, or undefined), and priors that hold the posterior back.
`crnpf.infer` adds the engine's own warnings to these.
"""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from ..model.distribution import Scale
from ..model.domain import Domain
from ..model.faults import STEP_HINT
from ..model.model import Model
from ..model.priors import Prior
from .chains import Chains
from .diagnostics import WORST_R_HAT
from .sampler.sampler import MAX_CUT_OFF, Result

_REMEDY = (
    "give a larger --budget, narrow the priors, or fix a parameter that the data cannot tell from another"
)
# A standard deviation is rough if its relative error is above this, and above this many times that of a mean.
_ROUGH = 0.1
_ROUGH_FOR_ITS_DRAWS = 3.0
_TAIL = 1e-3  # the probability of what counts as the tail of a prior without ends
_IN_THE_TAIL = 0.25  # with this much of the posterior there, the prior holds it back
# Within a quarter of a standard deviation of its end, a flat posterior has 7% of its mass, and a half-normal
# one 12%.
_NEAR_THE_END = 0.25
_AT_THE_END = 0.05
_JUST_BEYOND = 1e-6  # the relative step past a prior's end, to see whether the model allows a wider prior


def of_the_sampler(
    model: Model, result: Result, chains: Chains, goal: int, likelihoods: int
) -> Iterator[str]:
    """Warn of a sampler that did not reach its `goal` of effective draws, or whose weights are unreliable."""
    sample = result.sample
    if not result.found_posterior:
        yield (
            "the sampler was stuck: its search did not get from the priors to the posterior, so a mode may "
            f"be missing; {_REMEDY}"
        )
    if (least := min(each["ess"] for each in chains.summary.values())) < goal:
        yield (
            f"it stopped at {least:,.0f} of {goal:,} effective draws, after {likelihoods:,} likelihoods; "
            + (_REMEDY if model.step else f"{_REMEDY}; {STEP_HINT}")
        )
    if result.modes_may_be_missing:
        yield (
            "each search found another mode, so more may be missing; compare other seeds, or fit each mode "
            "under a narrower prior"
        )
    if sample.has_heavy_tail:
        yield (
            f"the weights have a heavy tail (Pareto shape {sample.tail_shape[0]:.2f}), so part of the "
            "posterior may be missing and the errors too small; ask for a larger --ess, and compare seeds"
        )
    roughest = max(_ROUGH, _ROUGH_FOR_ITS_DRAWS / math.sqrt(goal))
    if rough := [name for name, error in chains.relative_errors_of_sds.items() if error > roughest]:
        yield (
            f"the standard deviation of {', '.join(rough)} rests on a few draws far out in a tail, and may "
            "be far off; go by the intervals"
        )
    if apart := [name for name, each in chains.summary.items() if each["r_hat"] > WORST_R_HAT]:
        yield f"the chains disagree on {', '.join(apart)} (R-hat above {WORST_R_HAT}); ask for a larger --ess"


def of_values_given_up(result: Result, cause: str, remedy: str) -> Iterator[str]:
    """Warn if the values that were given up, for this `cause`, may hold part of the posterior."""
    if result.is_blocked:
        yield (
            f"the likelihood rises towards values that were {cause}, so a mode may be missing there; "
            f"{remedy}, or narrow the priors"
        )
    share = result.sample.share_cut_off
    if share > MAX_CUT_OFF:
        yield (
            f"draws that may hold {share / (1 + share):.1%} of the posterior were {cause}, which can "
            f"bias it; {remedy}, or narrow the priors"
        )


def of_the_priors(domain: Domain, draws: Mapping[str, np.ndarray]) -> Iterator[str]:
    """Warn of each parameter whose `draws` are pressed against an end or a tail of its prior."""
    for name, prior in domain.model.priors.items():
        for side, end, outward in zip(("lower", "upper"), prior.span(_TAIL), (-1, 1), strict=True):
            if prior.is_flat:
                beyond = {**draws, name: np.array(end + outward * _JUST_BEYOND * abs(end))}
                can_be_widened = end != 0 and domain.allows(beyond).any()
                is_pressed = can_be_widened and _is_at_the_end(prior, draws[name], end)
            else:
                is_pressed = _is_in_the_tail(prior, draws[name], outward)
            if is_pressed:
                part = "end" if prior.is_flat else "tail"
                yield (
                    f"the posterior of {name} is pressed against the {side} {part} of its prior, {prior}, so "
                    "the result depends on it; widen the prior, unless you are sure of that bound"
                )


def _is_at_the_end(prior: Prior, values: np.ndarray, end: float) -> bool:
    inward = np.abs(values - end if prior.scale is Scale.LINEAR else np.log(values / end))
    return bool(np.mean(inward < _NEAR_THE_END * inward.std()) > _AT_THE_END)


def _is_in_the_tail(prior: Prior, values: np.ndarray, outward: int) -> bool:
    """Return whether much of the posterior lies in the prior's lower (`outward` -1) or upper (1) tail.

    A side on which the density does not fall, as a half-normal's at 0, holds nothing back.
    """
    ends = np.array([prior.span(tail)[outward > 0] for tail in (_TAIL, _TAIL / 10)])
    near, far = prior.density(ends)
    return bool(far < near / 2 and np.mean(outward * (values - ends[0]) > 0) > _IN_THE_TAIL)
