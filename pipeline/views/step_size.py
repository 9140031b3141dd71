"""Report the error and the work of the particle filter against the length of its tau-leaping steps.

This is the report's view of `kinds.step_size`. Errors are root mean squares over the trials, measured from
the exact filter. The last entry along `step` is 0, the filter that simulates every event, whose error is the
Monte Carlo error alone.
"""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from crnpf import measures
from crnpf.measures import Estimate
from crnpf.plots import style

from ..store.reader import Store
from .summaries import by_target, without_nan
from .table import Cell, Table


def _errors(data: xr.Dataset, name: str) -> list[Estimate]:
    """Return the root mean square of the variable `name` for each step.

    The unit is the root mean square, over the trials, of the exact filter's standard deviation.
    """
    unit = float(np.sqrt(np.square(data["exact_sd"]).mean())) or 1.0
    return [measures.l2_error(without_nan(each / unit)) for each in data[name].transpose("step", ...)]


def _log_errors(data: xr.Dataset) -> list[Estimate]:
    return [
        measures.l2_error(without_nan(each)) for each in data["log_likelihood_error"].transpose("step", ...)
    ]


def _moves(data: xr.Dataset) -> list[Estimate]:
    return [measures.mean(without_nan(each)) for each in data["moves"].transpose("step", ...)]


def headline(store: Store) -> dict[str, Estimate]:
    """Return the error of the mean and the work, for the first target at the shortest nonzero step."""
    data = store.data.isel(target=0)
    shortest = max(data.sizes["step"] - 2, 0)
    return {"mean_error": _errors(data, "mean_error")[shortest], "moves": _moves(data)[shortest]}


def tables(stores: Sequence[Store]) -> list[Table]:
    """Tabulate the errors and the work for each step, with the ratio of events to steps."""
    rows: list[list[Cell]] = []
    for store, target, data in by_target(stores):
        moves = [each.value for each in _moves(data)]
        columns = zip(
            data["step"].values.tolist(),
            _errors(data, "mean_error"),
            _errors(data, "sd_error"),
            _log_errors(data),
            moves,
            [moves[-1] / each if each else None for each in moves],
            data["collapsed"].sum("trial").values.astype(int).tolist(),
            strict=True,
        )
        rows += [[store.title, target, step or "none", *rest] for step, *rest in columns]
    errors = ["error of the mean", "error of the sd", "error of the log-likelihood"]
    header = ["problem", "target", "step", *errors, "moves", "events over steps", "collapsed"]
    return [Table(header, rows, digits=3)]


def figure(stores: Sequence[Store]) -> Figure:
    """Draw the error of the mean, the error of the standard deviation, and the work, against the step."""
    fig, axes = style.panels(["Error of the mean", "Error of the sd", "Work"], 3)
    for index, (store, target, data) in enumerate(by_target(stores)):
        label = f"{store.title}: {target}" if len(stores) > 1 else target
        curves = _errors(data, "mean_error"), _errors(data, "sd_error"), _moves(data)
        for ax, estimates in zip(axes, curves, strict=True):
            _against_the_step(ax, data["step"].values, estimates, index, label)
    for ax, unit in zip(
        axes, ("exact standard deviations", "exact standard deviations", "moves of a particle"), strict=True
    ):
        ax.set(xlabel="step", ylabel=unit)
        style.log_scale(ax, "x", subdivided=False)
        style.log_scale(ax, "y")
    fig.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return fig


def _against_the_step(
    ax: Axes, steps: np.ndarray, estimates: Sequence[Estimate], index: int, label: str
) -> None:
    """Plot the estimates for the nonzero steps, and the one without steps as a horizontal line."""
    *stepped, by_events = estimates
    if stepped:
        style.error_bars(ax, steps[:-1], stepped, index, label=f"{label}, in steps")
    ax.axhline(by_events.value, color=style.colour(index), linestyle=":", label=f"{label}, event by event")
