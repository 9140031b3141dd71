"""A job: all that a worker needs to run the trials of one store."""

import hashlib
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from crnpf import Model, Observations

Result = Mapping[str, Any]


@dataclass(frozen=True)
class Filter:
    method: str = "particle"
    proposal: str = "optimal"
    resample: str = "ess"
    resampler: str = "systematic"
    ess_threshold: float | None = None


@dataclass(frozen=True)
class Data:
    """A user's own."""

    series: tuple[Observations, ...]
    labelled: bool  # results go by series, so the store needs their labels

    @cached_property
    def by_label(self) -> dict[str, list[Observations]]:
        """Snapshots with one label in the file stay together."""
        found: dict[str, list[Observations]] = {}
        for each in self.series:
            found.setdefault(each.group if each.is_snapshot else each.label, []).append(each)
        return found

    @cached_property
    def digest(self) -> str:
        """Of what was read, so that saving a file in another form changes nothing."""
        digest = hashlib.sha256()
        for each in self.series:
            readings = each.readings
            parts: list[Any] = [
                each.times,
                each.counts,
                [each.end],
                readings.times,
                readings.values,
                readings.resets,
            ]
            # These are left out where there are none, so that older stores keep their digests.
            if each.inputs.names:
                parts += [each.inputs.times, each.inputs.values, readings.inputs]
            if readings.is_range.any():
                parts += [readings.is_range, readings.ranges]
            if each.is_snapshot:
                parts.append([each.copies])
            for part in parts:
                digest.update(
                    repr(np.shape(part)).encode()
                    + np.nan_to_num(np.asarray(part, "<f8"), nan=np.inf).tobytes()
                )
        return digest.hexdigest()[:16]

    def settings(self) -> dict[str, Any]:
        labels = {"labels": list(self.by_label)} if self.labelled else {}
        return {"digest": self.digest, "series": len(self.series), **labels}


@dataclass(frozen=True)
class Job:
    name: str
    kind: str
    options: Any
    model: Model
    filter: Filter
    trials: int
    particles: int
    t_end: Any  # a float; for a user's data it may be None
    seed: int
    stream: str  # jobs with one stream and seed get the same random numbers
    labels: Mapping[str, Any] = field(default_factory=dict)  # for the report; no trial reads them
    interval: float | None = None  # between simulated readings
    data: Data | None = None

    def settings(self) -> dict[str, Any]:
        """Everything that decides the result of a trial."""
        return {
            "experiment": {"kind": self.kind, "stream": self.stream, **asdict(self.options)},
            "model": self.model.to_dict(),
            "filter": asdict(self.filter),
            "particles": self.particles,
            "t_end": self.t_end,
            "seed": self.seed,
            **({"interval": self.interval} if self.interval else {}),
            **({"data": self.data.settings()} if self.data else {}),
        }

    def trial_seed(self, index: int) -> int:
        digest = hashlib.sha256(f"{self.seed} {self.stream} {index}".encode()).digest()
        return int.from_bytes(digest[:8], "big") >> 1

    def trial_index(self, seed: int) -> int:
        return next(index for index in itertools.count() if self.trial_seed(index) == seed)


@dataclass(frozen=True)
class Layout:
    """The variables of one trial. A dimension without coordinates is as long as the longest trial needs."""

    variables: Mapping[str, tuple[tuple[str, ...], str]]  # name: dimensions and meaning
    coords: Mapping[str, Sequence[Any] | np.ndarray]
    chunk: int = 1  # trials in one chunk of the store
