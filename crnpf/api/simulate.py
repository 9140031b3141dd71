"""The public function `simulate`: sample paths of a network, with their readings.

`engines/simulation` makes the paths. This module checks the arguments, draws any unknown parameters, places
the rows of readings among a path's events, and labels the result.
"""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from ..base import limits
from ..base.arguments import (
    Seed,
    Times,
    check_array_size,
    finite_number,
    generator,
    regular_times,
    sorted_times,
    whole_number,
)
from ..base.errors import CrnpfWarning, InputError
from ..engines.simulation.gillespie import STEP
from ..engines.simulation.paths import NO_CHANGE, Paths
from ..engines.simulation.start import draw_start, stationary_start_warnings
from ..model.domain import Domain
from ..model.expression import CLOCK
from ..model.model import Model
from ..model.steps import SLACK
from ..model.time_scales import lifetime_warnings
from ..results.variables import VARIABLES, dataset


def simulate(
    model: Model,
    *,
    t_end: float | None = None,
    times: Times | None = None,
    every: float | None = None,
    paths: int | None = None,
    seed: Seed = None,
    from_priors: bool = False,
) -> xr.Dataset:
    """Simulate the network from time 0, by Gillespie's algorithm or, with a `step`, by tau-leaping.

    Give `t_end` for every event of one path, or `times` for the counts of one or many paths at those times.

    Parameters
    ----------
    model : Model
        The network. Any inputs need stated values.
    t_end : float, optional
        The final time. Without `times`, the result has a row for every event or step, and a last one at
        `t_end`.
    times : float or sequence of float, optional
        When to give the counts and take the readings.
    every : float, optional
        With `t_end`: add a row of readings at each multiple of this.
    paths : int, optional
        With `times`: the number of independent paths, which become the dimension `path`.
    seed : int, SeedSequence or Generator, optional
        Makes the result repeatable.
    from_priors : bool, default False
        Draw each parameter that has a prior, for each path. Otherwise only those without a stated value are
        drawn.

    Returns
    -------
    xarray.Dataset
        `count` by time and species and, as they apply, `reaction`, `reading`, `derived`, `parameter_value`
        and `input_value`. The filters and `infer` take it as their data.

    Raises
    ------
    InputError
        If an argument is wrong.
    RunError
        If the network explodes, or is undefined in a state that it reaches.

    Examples
    --------
    >>> import crnpf
    >>> result = crnpf.simulate(crnpf.load_model("seir"), times=[0, 5, 10], paths=100, seed=1)
    >>> dict(result["count"].sizes)
    {'path': 100, 'time': 3, 'species': 4}
    """
    if t_end is None and times is None:
        raise InputError("give t_end for every event of one path, or times for the counts at those times")
    end = np.inf if t_end is None else finite_number("t_end", t_end)
    if end < 0:
        raise InputError(f"t_end must not be negative, but is {end:g}")
    if times is None and paths is not None:
        raise InputError("paths needs times: many paths are sampled on a common grid")
    if times is not None and every is not None:
        raise InputError("give either times or every, not both")
    size = 1 if paths is None else whole_number("paths", paths, limits.PARTICLES)
    grid = None if times is None else sorted_times("times", times, 0, end)
    check_array_size("the paths", size * len(model.species) * (1 if grid is None else grid.size))

    if unstated := [name for name in model.inputs if name not in model.parameters]:
        raise InputError(
            f"without data, the input {unstated[0]} needs a value; give --set {unstated[0]}=VALUE"
        )

    rng = generator(seed)
    unknown = [name for name in model.priors if from_priors or name not in model.parameters]
    drawn = Domain(model).draw(unknown, size, rng) if unknown else {}
    first, _ = draw_start(model, drawn, {}, {CLOCK: 0.0}, size, rng)
    for note in stationary_start_warnings(model, {CLOCK: 0.0}):
        warnings.warn(note, CrnpfWarning, stacklevel=2)
    if model.step:
        rows = grid if grid is not None and _has_rows(model) else np.zeros(0)
        step = min(model.step, every or np.inf, np.diff(rows, prepend=0).max(initial=0) or np.inf)
        for note in lifetime_warnings(model, {**model.parameters, CLOCK: 0.0, **first}, step):
            warnings.warn(note, CrnpfWarning, stacklevel=2)
    simulated = Paths(model, drawn, first, size, {CLOCK: 0.0}, rng)
    if grid is None:
        variables, grid = _every_event(
            simulated, end, None if every is None else regular_times("every", every, 0, end)
        )
    else:
        variables = _on_grid(simulated, grid, end)
    coords: dict[str, Any] = {"time": grid, "species": model.species}
    coords |= {"column": list(model.readings)} if "reading" in variables else {}
    coords |= {"quantity": list(model.derived)} if model.derived else {}
    if drawn:
        variables["parameter_value"] = ("path", "parameter"), np.column_stack(list(drawn.values()))
        coords["parameter"] = list(drawn)
    if model.inputs:
        variables["input_value"] = [model.parameters[name] for name in model.inputs]
        coords["input"] = model.inputs
    result = dataset(variables, coords)
    return result.squeeze("path") if paths is None and "path" in result.dims else result


def _has_rows(model: Model) -> bool:
    """Return whether the times that are asked for are rows of data. If not, they leave the steps alone."""
    return bool(model.readings or model.resets)


def _counts(model: Model, states: dict[str, np.ndarray]) -> np.ndarray:
    counts = np.empty((*next(iter(states.values())).shape, len(model.species)), np.int64)
    for column, name in enumerate(model.species):
        counts[..., column] = states[name]
    return counts


def _on_grid(paths: Paths, times: np.ndarray, end: float) -> dict[str, Any]:
    """Return the variables of all the paths at these `times`."""
    model, ends = paths.model, np.array([end] if end < np.inf else [])
    states = paths.on_grid(times, rows=times if _has_rows(model) else ends)
    arrays = {"count": _counts(model, states)}
    arrays |= {"reading": paths.readings(states, times)} if model.readings else {}
    arrays |= {"derived": paths.derived(states, times)} if model.derived else {}
    return {name: (("path", *VARIABLES[name][0]), array) for name, array in arrays.items()}


def _every_event(paths: Paths, end: float, grid: np.ndarray | None) -> tuple[dict[str, Any], np.ndarray]:
    """Return the variables of one path at its events and at the rows of any `grid`, and those times."""
    model, variables = paths.model, {}
    rows_change_the_path = grid is not None and (model.resets or (model.step and _has_rows(model)))
    wanted = np.zeros(0) if grid is None else grid
    times, fired, states = paths.whole_path(end, wanted if rows_change_the_path else wanted[:0], wanted)
    if grid is not None:
        # Each row of readings repeats the row before it, unless the walk has stopped there already.
        missing = np.setdiff1d(grid, times[fired == NO_CHANGE])
        _end_steps_at(missing, times, fired)
        places = np.searchsorted(times, missing, side="right")
        times, fired = np.insert(times, places, missing), np.insert(fired, places, NO_CHANGE)
        states = {name: np.insert(row, places, row[places - 1]) for name, row in states.items()}
    if grid is not None and model.readings:
        rows = np.flatnonzero(fired == NO_CHANGE)[: grid.size]
        variables["reading"] = np.full((times.size, len(model.readings)), np.nan)
        variables["reading"][rows] = paths.readings({name: row[rows] for name, row in states.items()}, grid)
    if model.derived:
        variables["derived"] = paths.derived(states, times)
    return {"count": _counts(model, states), "reaction": fired} | variables, times


def _end_steps_at(wanted: np.ndarray, times: np.ndarray, fired: np.ndarray) -> None:
    """Move a step's end back to a `wanted` time that rounding put just before it, as the kernel does."""
    after = np.minimum(np.searchsorted(times, wanted, side="right"), times.size - 1)
    is_near = times[after] - wanted <= SLACK * (times[after] - times[after - 1])
    chosen = is_near & (fired[after] == STEP) & (times[after] < times[-1])
    np.minimum.at(times, after[chosen], wanted[chosen])
