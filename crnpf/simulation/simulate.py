"""The verb `simulate`."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from ..base import limits
from ..base.arguments import (
    Seed,
    Times,
    check_array_size,
    finite_number,
    generator,
    sorted_times,
    whole_number,
)
from ..base.errors import InputError, RunError
from ..kernels.evolve import PACE_WINDOW, TILE, aligned, explosion_error, new_lockstep, new_streams
from ..kernels.network import Network, compile_network
from ..model.faults import propensity_error
from ..model.initial import draw_initial
from ..model.model import Model
from ..results.variables import dataset
from ..vector import team
from ..vector.lanes import WIDTH, padded
from . import gillespie


def simulate(
    model: Model,
    *,
    t_end: float | None = None,
    times: Times | None = None,
    paths: int | None = None,
    seed: Seed = None,
    from_priors: bool = False,
) -> xr.Dataset:
    """Simulate the network exactly, from time 0.

    With `t_end` alone, the result holds every event of one path, and a last row at `t_end`. With
    `times`, it holds the counts at those times, of `paths` paths if that is given.

    A parameter with a prior keeps its stated value. It is drawn for each path if it has none, or if
    `from_priors` is set.
    """
    if t_end is None and times is None:
        raise InputError("give t_end for every event of one path, or times for the counts at those times")
    end = np.inf if t_end is None else finite_number("t_end", t_end)
    if end < 0:
        raise InputError(f"t_end must not be negative, but is {end:g}")
    if times is None and paths is not None:
        raise InputError("paths needs times: many paths are sampled on a common grid")
    size = 1 if paths is None else whole_number("paths", paths, limits.PARTICLES)
    grid = None if times is None else sorted_times("times", times, 0, end)
    check_array_size("the paths", size * len(model.species) * (1 if grid is None else grid.size))

    rng = generator(seed)
    drawn = {
        name: prior.draw(size, rng)
        for name, prior in model.priors.items()
        if from_priors or name not in model.parameters
    }
    values, _ = draw_initial(model, {**model.parameters, **drawn}, {}, size, rng)
    network = compile_network(model, (), drawn)
    state = aligned((len(network.structure.rows), padded(size)))
    for row, name in enumerate(network.structure.rows):
        state[row, :size] = values[name]

    if grid is None:
        result = _every_event(model, network, state, end, rng)
    else:
        result = _on_grid(model, network, state, size, grid, rng)
    if drawn:
        samples = ("path", "parameter"), np.column_stack(list(drawn.values()))
        result.update(dataset({"parameter_value": samples}, {"parameter": list(drawn)}))
    return result.squeeze("path") if paths is None and "path" in result.dims else result


def _values(model: Model, network: Network, column: np.ndarray) -> Mapping[str, float]:
    return {**model.parameters, **dict(zip(network.structure.rows, column, strict=True))}


def _every_event(
    model: Model, network: Network, state: np.ndarray, end: float, rng: np.random.Generator
) -> xr.Dataset:
    changes, constants = model.stoichiometry(), network.constants(model.parameters)
    start = state[: len(model.species), 0].astype(np.int64)
    rates = aligned((len(model.reactions), WIDTH))
    times, fired = [np.zeros(1)], [np.zeros(0, np.int32)]
    events, time, advance = 0, 0.0, -1.0
    while True:
        size = min(max(events, 1024), PACE_WINDOW)
        batch, chosen = np.empty(size), np.empty(size, np.int32)
        randoms = rng.standard_exponential(size), rng.random(size)
        done = gillespie.record_events(
            network.kernels, constants, changes, state, rates, *randoms, time, end, batch, chosen
        )
        if done < 0:
            when = f"at time {batch[-2 - done] if done < -1 else time:g}"
            raise propensity_error(model, _values(model, network, state[:, 0]), when)
        times.append(batch[:done])
        fired.append(chosen[:done])
        if done < size:
            break
        events += done
        if size == PACE_WINDOW:
            if gillespie.runs_away(events, batch[-1] - time, advance, end - batch[-1]):
                raise explosion_error(f"from time {batch[-1]:g} on")
            advance = batch[-1] - time
        time = batch[-1]
        if events > limits.RECORDED_EVENTS or events * len(model.species) > limits.ARRAY_VALUES:
            raise RunError(
                f"the path has {events:,} events by time {time:g}, past the limit on what is recorded; "
                "use a shorter time, or ask for counts at given times"
            )
    # The first and last rows are no events: they take the extra row of zeros.
    reactions = np.concatenate([[-1], *fired, [-1]]).astype(np.int32)
    counts = np.vstack([changes, np.zeros_like(start)])[reactions]
    counts[0] = start
    np.cumsum(counts, axis=0, out=counts)
    coords = {"time": np.concatenate([*times, [end]]), "species": model.species}
    return dataset({"count": (("time", "species"), counts), "reaction": reactions}, coords)


def _on_grid(
    model: Model, network: Network, state: np.ndarray, size: int, times: np.ndarray, rng: np.random.Generator
) -> xr.Dataset:
    log_weight = aligned(state.shape[1:])
    log_weight[size:] = -np.inf
    counts = np.empty((size, times.size, len(model.species)), np.int64)
    memory, signals = new_lockstep(network.constants(model.parameters), len(state)), team.new_signals()
    arguments = (
        network.kernels,
        memory,
        state,
        log_weight,
        new_streams(-(-size // TILE), rng),
        times,
        counts,
        signals,
    )
    team.run_team(lambda rank: gillespie.sample_paths(*arguments), 1, signals)
    if signals[team.STATUS] != team.RUNNING:
        when = f"before time {times[signals[team.PROGRESS]]:g}"
        if signals[team.STATUS] == team.TOO_MANY_EVENTS:
            raise explosion_error(when)
        raise propensity_error(
            model, _values(model, network, state[:, np.argmax(np.isnan(log_weight))]), when
        )
    return dataset(
        {"count": (("path", "time", "species"), counts)}, {"time": times, "species": model.species}
    )
