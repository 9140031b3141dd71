"""One look for every figure."""

import math
import string
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter
from matplotlib.transforms import offset_copy

from ..measures import Estimate

# Okabe and Ito's palette, which people with any common colour blindness can tell apart.
BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY = COLOURS = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#E69F00",
    "#CC79A7",
    "#56B4E9",
)
GREY = "#666666"
MARKERS = "osD^vP"
MOST_PANELS = 12
_LEGEND_ENTRY = 1.4  # inches

_SETTINGS: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "lines.linewidth": 1.3,
    "lines.markersize": 4,
    "legend.frameon": False,
    "legend.fontsize": 8,
    "legend.columnspacing": 1.2,
    "legend.handlelength": 1.8,
    "savefig.dpi": 200,
    "pdf.fonttype": 42,
    "svg.hashsalt": "crnpf",
    "agg.path.chunksize": 10_000,
    "text.parse_math": False,  # a user's $ is a dollar sign
}
_NO_DATES: dict[str, dict[str, Any]] = {".pdf": {"CreationDate": None}, ".svg": {"Date": None}}


@contextmanager
def styled() -> Iterator[None]:
    with matplotlib.style.context(["default", _SETTINGS]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the figure itself shows that
        yield


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def panels(titles: Sequence[str], columns: int = 2, height: float = 3.2) -> tuple[Figure, list[Axes]]:
    """One lettered panel per title, up to MOST_PANELS; zip the panels with what they show."""
    count = min(len(titles), MOST_PANELS)
    across = min(count, columns)
    down = math.ceil(count / across)
    figure = Figure(figsize=(4.6 if across == 1 < columns else 7.2, height * down), layout="constrained")
    axes = [figure.add_subplot(down, across, index + 1) for index in range(count)]
    for ax, letter, title in zip(axes, string.ascii_lowercase, titles, strict=False):
        ax.set_title(f"({letter}) {title}" if count > 1 else title)
    if count < len(titles):
        figure.supxlabel(f"The first {count} of {len(titles)} panels", fontsize=8, color=GREY)
    return figure, axes


def legend_below(ax: Axes, columns: int = 3) -> None:
    anchor = offset_copy(ax.transAxes, ax.get_figure(root=True), y=-30, units="points")
    ax.legend(
        loc="upper center", bbox_to_anchor=(0.5, 0), bbox_transform=anchor, ncols=columns, borderaxespad=0.2
    )


def one_legend(figure: Figure | SubFigure, title: str | None = None) -> None:
    """Below all the panels, with each label once."""
    entries: dict[str, Any] = {}
    for ax in figure.axes:
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True):
            entries.setdefault(label, handle)
    if entries:
        across = min(int(figure.bbox.width / figure.dpi / _LEGEND_ENTRY), len(entries))
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=across, title=title)


def whole_ticks(axis: Any) -> None:
    axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))


def log_scale(ax: Axes, which: str, subdivided: bool = True) -> None:
    """With plain numbers as labels, since mathematical text is off."""
    ax.set(**{f"{which}scale": "log"})
    axis, (low, high) = getattr(ax, f"{which}axis"), getattr(ax, f"get_{which}lim")()
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if subdivided and high < 60 * low else (1,)))
    axis.set_major_formatter(lambda value, _: f"{value:,.10g}")
    axis.set_minor_formatter(NullFormatter())


def error_bars(ax: Axes, positions: Any, estimates: Sequence[Estimate], index: int, **more: Any) -> None:
    value, low, high = np.array(estimates).T
    look: dict[str, Any] = {
        "color": colour(index),
        "marker": MARKERS[index % len(MARKERS)],
        "capsize": 2,
        "elinewidth": 0.9,
    }
    ax.errorbar(positions, value, [value - low, high - value], **look | more)


def short(label: object, width: int = 24) -> str:
    text = " ".join(str(label).split())
    return text if len(text) <= width else text[: width - 1] + "…"


def dots(ax: Axes, times: np.ndarray, values: np.ndarray, label: str | None = None) -> None:
    many = np.count_nonzero(~np.isnan(values)) > 300
    look: dict[str, Any] = (
        {"markersize": 2, "alpha": 0.35, "rasterized": True} if many else {"markersize": 3.5}
    )
    ax.plot(times, values, "o", color=VERMILION, markeredgewidth=0, label=label, zorder=4, **look)


def ranges(ax: Axes, times: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    """A bar for each range, or an arrowhead at its only end."""
    with np.errstate(invalid="ignore"):
        closed = np.isfinite(high - low) & (low < high)
    if closed.any():
        ax.vlines(times[closed], low[closed], high[closed], color=VERMILION, linewidth=2, zorder=4)
    for end, other, marker in ((low, high, "^"), (high, low, "v")):
        if (is_open := np.isinf(other)).any():
            ax.plot(times[is_open], end[is_open], marker, color=VERMILION, markersize=4, zorder=4)


def band(
    ax: Axes,
    times: np.ndarray,
    mean: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    label: str = "filter's mean",
    steps: bool = True,
) -> None:
    if times.size == 1:
        ax.vlines(times, lower, upper, color=SKY, alpha=0.45, linewidth=12, label="68% interval")
        ax.plot(times, mean, "_", color=BLUE, markersize=12, label=label)
        ax.set(xlabel="time", xticks=times)
        return
    heavy = times.size > 5000  # too many points for a vector file
    ax.fill_between(
        times,
        lower,
        upper,
        step="post" if steps else None,
        color=SKY,
        alpha=0.45,
        linewidth=0,
        label="68% interval",
        rasterized=heavy,
    )
    ax.plot(
        times,
        mean,
        drawstyle="steps-post" if steps else "default",
        color=BLUE,
        linewidth=1.1,
        label=label,
        zorder=3,
        rasterized=heavy,
    )
    ax.set_xlabel("time")
    ax.margins(x=0)


def save(figure: Figure, *paths: Path) -> None:
    """The same figure always gives the same bytes."""
    for path in paths:
        figure.savefig(path, metadata=_NO_DATES.get(path.suffix.lower()))
        figure.set_layout_engine(None)  # the first format's layout serves the others
