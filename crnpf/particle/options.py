"""The choices that tell one particle filter from another."""

from dataclasses import dataclass

from ..base import limits
from ..base.arguments import finite_number, one_of, whole_number
from ..base.errors import InputError
from ..kernels.network import PROPOSALS
from ..model.faults import more_particles
from ..model.model import Model

# With fewer effective particles, a mean is off by about a seventh of a standard deviation or more.
FEW = 50

RULES = ("always", "adaptive", "never", "ess")
RESAMPLERS = ("systematic", "offspring")


@dataclass
class Options:
    particles: int
    proposal: str = "optimal"
    resample: str = "ess"
    resampler: str = "systematic"
    ess_threshold: float | None = None
    threads: int = 1

    def __post_init__(self) -> None:
        self.particles = whole_number("particles", self.particles, limits.PARTICLES)
        self.threads = whole_number("threads", self.threads, 1024)
        one_of("proposal", self.proposal, PROPOSALS)
        one_of("resampling rule", self.resample, RULES)
        one_of("resampler", self.resampler, RESAMPLERS)
        if (
            self.ess_threshold is not None
            and not 0 <= finite_number("ess_threshold", self.ess_threshold) <= 1
        ):
            raise InputError(
                f"ess_threshold is a share of the particles, from 0 to 1, not {self.ess_threshold}"
            )

    def remedy(self, model: Model) -> str:
        if (self.resample, self.proposal, self.resampler) == ("ess", "optimal", "systematic"):
            return more_particles(model)
        defaults = "resample ess, proposal optimal, resampler systematic"
        return more_particles(model, f", the default options ({defaults})")

    def too_few(self, model: Model, effective: float) -> str:
        fell = f"the effective sample size fell to {effective:.1f} of {self.particles:,} particles"
        return f"{fell}; {self.remedy(model)}"

    def threshold(self, states_only: bool) -> float:
        """Resampling states adds little noise, so it pays to do it early; constants and memories thin out."""
        if self.ess_threshold is not None:
            return float(self.ess_threshold)
        return 0.95 if states_only else 0.75
