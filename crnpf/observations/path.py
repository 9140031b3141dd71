"""An observed path, and its checks against a model."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..base.errors import InputError
from ..model.counts import Formula, Random
from ..model.expression import evaluate, names_in
from ..model.model import Model

SNAPSHOT_NOTE = (
    "the rows are evenly spaced, so the data look like snapshots at regular times; "
    "this filter needs a row for every jump"
)


@dataclass(frozen=True, eq=False)
class Observations:
    """The start and each jump after it: `counts[k]` holds from `times[k]` on, and was read from `rows[k]`."""

    species: tuple[str, ...]
    times: np.ndarray
    counts: np.ndarray
    rows: np.ndarray
    end: float
    regular: bool = False

    @property
    def first_counts(self) -> dict[str, float]:
        return dict(zip(self.species, map(float, self.counts[0]), strict=True))

    def describe_jump(self, index: int) -> str:
        before, after = self.counts[index - 1], self.counts[index]
        changes = [
            f"{name}: {a} -> {b}" for name, a, b in zip(self.species, before, after, strict=True) if a != b
        ]
        return f"jump {index} at time {self.times[index]:.10g} (row {self.rows[index]}, {', '.join(changes)})"


def observed_path(
    species: tuple[str, ...], times: np.ndarray, counts: np.ndarray, rows: np.ndarray
) -> Observations:
    """Keep the rows that are jumps."""
    gaps = np.diff(times)
    if (gaps < 0).any():
        at = int(np.argmax(gaps < 0)) + 1
        raise InputError(
            f"row {rows[at]}: time goes backwards, from {times[at - 1]:.10g} to {times[at]:.10g}"
        )
    keep = np.concatenate([[True], (counts[1:] != counts[:-1]).any(axis=1)])
    # The last gap may be short, and times may be rounded.
    regular = gaps.size >= 4 and gaps[0] > 0 and bool(np.ptp(gaps[:-1]) <= 0.04 * gaps[0])
    return Observations(
        species, times[keep], counts[keep], rows[keep], float(times[-1]), regular and keep.sum() > 1
    )


def match_jumps(path: Observations, changes: Iterable[tuple[int, ...]]) -> np.ndarray:
    """For each jump, the index of its change among `changes`."""
    steps = np.diff(path.counts, axis=0)
    matched = np.full(len(steps), -1)
    for index, change in enumerate(changes):
        column = next(column for column, amount in enumerate(change) if amount)
        candidates = np.flatnonzero(steps[:, column] == change[column])
        matched[candidates[(steps[candidates] == change).all(axis=1)]] = index
    if (matched < 0).any():
        hint = SNAPSHOT_NOTE if path.regular else "give each event a row of its own, even at equal times"
        raise InputError(
            f"no single reaction explains {path.describe_jump(int(np.argmin(matched)) + 1)}: {hint}"
        )
    return matched


def check_start(path: Observations, model: Model) -> None:
    """Refuse a first row that the model's initial state rules out, whatever its random parts are."""
    seen = path.first_counts
    known = {name: value for name, value in model.parameters.items() if name not in model.priors}
    for name, law in model.initial.items():
        parts = (
            (law.expression,)
            if isinstance(law, Formula)
            else law.arguments
            if isinstance(law, Random)
            else ()
        )
        if all(names_in(part) <= known.keys() for part in parts):
            if isinstance(law, Formula):
                known[name] = float(evaluate(law.expression, known))
            if name in seen and not law.probability(np.asarray(seen[name]), known):
                model_says = f"starts it at {known[name]:.15g}" if name in known else "gives that no chance"
                raise InputError(
                    f"row {path.rows[0]}: the first row has {name} = {seen[name]:.15g}, "
                    f"but the model {model_says}; correct one of them (--set {name}={seen[name]:.15g})"
                )
        if name in seen:
            known[name] = seen[name]
