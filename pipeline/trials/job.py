"""A job: all that a worker needs to run the trials of one store."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from crnpf import Model

Result = Mapping[str, Any]


@dataclass(frozen=True)
class Filter:
    method: str = "particle"
    proposal: str = "optimal"
    resample: str = "ess"
    resampler: str = "systematic"
    ess_threshold: float | None = None


@dataclass(frozen=True)
class Job:
    name: str
    kind: str
    options: Any
    model: Model
    filter: Filter
    trials: int
    particles: int
    t_end: float
    seed: int
    stream: str  # jobs with one stream and seed get the same random numbers
    labels: Mapping[str, Any] = field(default_factory=dict)  # for the report; no trial reads them

    def settings(self) -> dict[str, Any]:
        """Everything that decides the result of a trial."""
        return {
            "experiment": {"kind": self.kind, "stream": self.stream, **asdict(self.options)},
            "model": self.model.to_dict(),
            "filter": asdict(self.filter),
            "particles": self.particles,
            "t_end": self.t_end,
            "seed": self.seed,
        }

    def trial_seed(self, index: int) -> int:
        digest = hashlib.sha256(f"{self.seed} {self.stream} {index}".encode()).digest()
        return int.from_bytes(digest[:8], "big") >> 1


@dataclass(frozen=True)
class Layout:
    """The variables of one trial. A dimension without coordinates is as long as the longest trial needs."""

    variables: Mapping[str, tuple[tuple[str, ...], str]]  # name: dimensions and meaning
    coords: Mapping[str, Sequence[Any] | np.ndarray]
    chunk: int = 1  # trials in one chunk of the store
