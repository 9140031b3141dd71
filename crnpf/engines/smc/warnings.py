"""The words in which particle methods warn that their result cannot be trusted, and what they advise."""

from crnpf.model.faults import more_particles
from crnpf.model.model import Model

from .options import Options

SNAPSHOT_BIAS = (
    "there are fewer than two particles for each individual that shares a start, so the likelihood of the "
    "snapshots is biased"
)


def remedy(model: Model, options: Options | None = None) -> str:
    """Return the advice for a filter with too few useful particles."""
    if options is None or options.are_default:
        return more_particles(model)
    return more_particles(
        model, ", the default options (resample ess, proposal optimal, resampler systematic)"
    )


def low_ess(effective: float, model: Model, options: Options) -> str:
    """Return the warning for a filter whose effective sample size fell this low."""
    fell = f"the effective sample size fell to {effective:.1f} of {options.particles:,} particles"
    return f"{fell}; {remedy(model, options)}"


def missed_data(what: str, advice: str, likelihoods_at: str = "") -> str:
    """Return the warning that no particle came near `what`.

    It speaks of hidden states or, if `likelihoods_at` names some parameter values, of the likelihoods there.
    """
    if likelihoods_at:
        harm = "so the likelihoods there are most likely far too low"
        return f"at {likelihoods_at} almost no particle came near {what}, {harm}; {advice}"
    return f"no particle came near {what}, so the states that explain the data may be missing; {advice}"
