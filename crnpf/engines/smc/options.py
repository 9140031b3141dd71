"""The choices that tell one particle filter from another, checked.

They are the arguments of `crnpf.particle_filter` with the same names, which describes them.
"""

from dataclasses import dataclass

from crnpf.base import limits
from crnpf.base.arguments import MAX_THREADS, finite_number, one_of, whole_number
from crnpf.base.errors import InputError
from crnpf.kernels.network import PROPOSALS

RULES = ("always", "adaptive", "never", "ess")
RESAMPLERS = ("systematic", "offspring")

# The default shares of the particles below which the effective sample size calls for resampling. Resampling
# states adds little noise, so it pays to do it early. Parameters and past states only ever thin out.
_THRESHOLD_FOR_STATES = 0.95
_THRESHOLD_WITH_CONSTANTS = 0.75


@dataclass
class Options:
    """The number of particles, the proposal at observed jumps, the way to resample, and the threads."""

    particles: int
    proposal: str = "optimal"
    resample: str = "ess"
    resampler: str = "systematic"
    ess_threshold: float | None = None
    threads: int = 1

    def __post_init__(self) -> None:
        self.particles = whole_number("particles", self.particles, limits.PARTICLES)
        self.threads = whole_number("threads", self.threads, MAX_THREADS)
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

    @property
    def are_default(self) -> bool:
        """Whether the proposal and the resampling are those that work best."""
        return (self.resample, self.proposal, self.resampler) == ("ess", "optimal", "systematic")

    def threshold(self, states_only: bool) -> float:
        """Return the threshold of the ESS rule, as a share of the particles.

        `states_only` says that they carry no parameters, past states or other components besides their
        counts.
        """
        if self.ess_threshold is not None:
            return float(self.ess_threshold)
        return _THRESHOLD_FOR_STATES if states_only else _THRESHOLD_WITH_CONSTANTS
