"""Report the filter's bias and L2 error, and the coverage of its intervals.

This is the report's view of `kinds.point_error`. The L2 error is the root mean square, over the trials, of
the filter's mean minus the truth. The figure is a scatter plot of the estimates against the truth at t_end
and, if several times were measured, the errors against time. The views `floors` and `intervals` reuse parts
of it.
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
from .summaries import axis_label, by_target, for_panels, panel_title, point_errors, proportion, without_nan
from .table import Cell, Table

_MAX_POINTS = 3000  # in a scatter plot; more would hide each other and swell the PDF


def split_error(data: xr.Dataset) -> dict[str, Estimate]:
    """Split the L2 error into the floor and the filter's own error, if the exact filter was run.

    The floor is the exact filter's L2 error, and the own error is the root mean square distance from the
    exact filter's mean. Their squares add up to the square of the L2 error.
    """
    if "exact_sd" not in data:
        return {}
    own = measures.l2_error(without_nan(data["estimate"] - data["exact_mean"]))
    return {"floor": measures.error_floor(without_nan(data["exact_sd"] ** 2)), "own_error": own}


def headline(store: Store) -> dict[str, Estimate]:
    """Return the L2 error, the bias and any split of the error, for the first target at t_end."""
    final = store.data.isel(target=0, time=-1)
    return point_errors(final) | split_error(final)


def tables(stores: Sequence[Store]) -> list[Table]:
    """Tabulate the errors for each target and time, and the coverage of the intervals."""
    rows: list[list[Cell]] = []
    for store, target, data in by_target(stores):
        counts = data.sizes["trial"], int(data["collapsed"].sum()), int(data["doubtful"].sum())
        for time in data["time"].values:
            at = data.sel(time=time)
            filter_sd = measures.error_floor(without_nan(at["sd"] ** 2)).value
            rows.append(
                [
                    store.labels["model"],
                    target,
                    float(time),
                    *(point_errors(at) | split_error(at)).values(),
                    filter_sd,
                    *counts,
                ]
            )
    split = ["floor", "filter's own error"] if "exact_sd" in stores[0].data else []
    header = [
        "model",
        "target",
        "T",
        "L2 error",
        "bias",
        *split,
        "filter's sd",
        "trials",
        "collapsed",
        "warned",
    ]
    return [Table(header, rows), calibration(stores)]


def coverage(data: xr.Dataset, level: float) -> tuple[Estimate, float]:
    """Return how often the central interval at this level contained the truth, and how often it should."""
    at = data.sel(level=level)
    return proportion(without_nan(at["covered"])), measures.mean(without_nan(at["expected_cover"])).value


def calibration(stores: Sequence[Store]) -> Table:
    """Tabulate the measured and the expected coverage, for each target and level."""
    rows: list[list[Cell]] = [
        [store.labels["model"], target, f"{level:.0%}", *coverage(data, level)]
        for store, target, data in by_target(stores)
        for level in data["level"].values
    ]
    return Table(["model", "target", "interval", "holds the truth", "should hold it"], rows, "calibration")


def figure(stores: Sequence[Store]) -> Figure:
    """Draw a scatter plot for each target and, if there are several times, its errors against time."""
    shown = [
        (draw, store, target, data)
        for store, target, data in for_panels(stores)
        for draw in ([_scatter, _against_time] if data.sizes["time"] > 1 else [_scatter])
    ]
    endings = [
        f" at T = {store.config['t_end']:g}" if draw is _scatter else ": error against T"
        for draw, store, *_ in shown
    ]
    titles = [
        panel_title(store, target, stores) + ending
        for (_, store, target, _), ending in zip(shown, endings, strict=True)
    ]
    fig, axes = style.panels(titles, height=3.7)
    for ax, (draw, store, target, data) in zip(axes, shown, strict=False):
        draw(ax, store, target, data)
        style.legend_below(ax, 2)
    return fig


def _scatter(ax: Axes, store: Store, target: str, data: xr.Dataset) -> None:
    """Plot the estimates at t_end against the truth, with the diagonal and the least-squares line."""
    final = data.isel(time=-1)
    kept = ~np.isnan(final["estimate"].values)
    truth, estimate = final["truth"].values[kept], final["estimate"].values[kept]
    label = f"{truth.size:,} trials"
    if truth.size > _MAX_POINTS:
        label = f"{_MAX_POINTS:,} of {label}"
    if not kept.all():
        label += f" ({(~kept).sum():,} more collapsed)"
    ax.scatter(
        truth[:_MAX_POINTS],
        estimate[:_MAX_POINTS],
        s=9,
        color=style.BLUE,
        alpha=0.5,
        linewidths=0,
        label=label,
    )
    if truth.size:
        ends = np.array([truth.min(), truth.max()])
        ax.plot(ends, ends, color="black", linewidth=1, label="estimate = truth")
        if ends[0] < ends[1]:
            slope, intercept = np.polyfit(truth, estimate, 1)
            ax.plot(
                ends,
                slope * ends + intercept,
                "--",
                color=style.VERMILION,
                label=f"regression, slope {slope:.2f}",
            )
        errors = point_errors(final)
        ax.plot([], [], " ", label=f"bias {errors['bias'].value:.2g}, L2 {errors['l2'].value:.3g}")
    ax.set(xlabel=f"true {axis_label(store, target)}", ylabel=f"estimated {axis_label(store, target)}")
    if store.is_count(target):
        style.whole_ticks(ax.xaxis)


def _against_time(ax: Axes, store: Store, target: str, data: xr.Dataset) -> None:
    errors = [
        point_errors(data.sel(time=time)) | split_error(data.sel(time=time)) for time in data["time"].values
    ]
    for index, (name, label) in enumerate({"l2": "L2 error", "bias": "bias", "floor": "floor"}.items()):
        if name in errors[0]:
            style.error_bars(
                ax, data["time"], [each[name] for each in errors], index, label=f"{label}, 95% interval"
            )
    ax.axhline(0, color=style.GREY, linewidth=0.6)
    ax.set(xlabel="T, the length of the observed path", ylabel=f"error in the {axis_label(store, target)}")
