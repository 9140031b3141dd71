"""Draw all the elements of an indexed quantity, such as the age groups of `I[age]`, in one panel.

An element's colour goes by its first subscript, so one group has one colour in every panel. A few labels get
distinct colours, and more get a colour scale in their order. `paths`, `fits` and `posteriors` use this.
"""

from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ..model.subscripts import split_name
from . import style

_DARKEST_PART = 0.9  # of the colour scale, whose yellow end is hard to see on white
_MAX_TICKS = 8  # labels along an axis; more would overlap
_MAX_BANDS = 6  # elements whose intervals are shaded; more bands would hide each other
_MAX_LABEL_WIDTH = 12  # characters


def evenly_chosen(size: int, count: int) -> np.ndarray:
    """Return up to `count` evenly spaced indices into `size` items, with both ends."""
    return np.unique(np.linspace(0, size - 1, min(size, count)).round().astype(int))


def colours_with_key(ax: Axes, names: Sequence[str] | np.ndarray) -> list[Any]:
    """Return a colour for each element, and put a key to the colours beside the panel."""
    firsts = ["".join(split_name(name)[1][:1]) for name in names]
    labels = list(dict.fromkeys(firsts))
    palette: Sequence[Any] = style.COLOURS
    if len(labels) > len(palette):
        palette = list(matplotlib.colormaps["viridis"](np.linspace(0, _DARKEST_PART, len(labels))))
    shown = evenly_chosen(len(labels), len(style.COLOURS))
    ax.legend(
        [Line2D([], [], color=palette[each], linewidth=2) for each in shown],
        [style.short(labels[each], _MAX_LABEL_WIDTH) for each in shown],
        title=f"{shown.size} of {len(labels)}" if shown.size < len(labels) else None,
        loc="upper left",
        bbox_to_anchor=(1, 1),
        borderaxespad=0.2,
        handlelength=0.8,
        handletextpad=0.4,
        fontsize=7,
        title_fontsize=7,
    )
    colour_of = dict(zip(labels, palette, strict=False))
    return [colour_of[each] for each in firsts]


def draw_curves(
    ax: Axes,
    times: np.ndarray,
    curves: Sequence[Any] | np.ndarray,
    colours: Sequence[Any],
    steps: bool,
    label: str | None = None,
) -> None:
    """Draw each element's centre and, if there are few, its interval: three arrays along `times`, or one.

    With a `label` for the centres, the figure's legend explains the lines and the 68% bands, in grey.
    """
    has_bands = len(curves[0]) > 1 and len(curves) <= _MAX_BANDS
    if label and has_bands:
        ax.fill_between([], [], [], color=style.GREY, alpha=0.2, linewidth=0, label="68% interval")
    if label:
        ax.plot([], [], color=style.GREY, linewidth=0.8, label=label)
    for (centre, *ends), colour in zip(curves, colours, strict=False):
        look: dict[str, Any] = {"color": colour, "marker": "_" if times.size == 1 else ""}
        ax.plot(times, centre, drawstyle="steps-post" if steps else "default", linewidth=0.8, **look)
        if has_bands:
            ax.fill_between(
                times, ends[0], ends[1], step="post" if steps else None, color=colour, alpha=0.2, linewidth=0
            )
    ax.set_xlabel("time")
    ax.margins(x=0.02)


def draw_dots(ax: Axes, times: np.ndarray, columns: np.ndarray, colours: Sequence[Any]) -> None:
    """Draw the data of each element."""
    size = 3 if len(columns) <= _MAX_BANDS else 1.5
    for values, colour in zip(columns, colours, strict=True):
        ax.plot(times, values, "o", color=colour, markersize=size, markeredgewidth=0, rasterized=True)
    ax.set_xlabel("time")


def draw_intervals(
    ax: Axes, names: Sequence[str] | np.ndarray, centre: np.ndarray, low: np.ndarray, high: np.ndarray
) -> None:
    """Draw a point and an interval for each element, side by side."""
    positions = np.arange(len(names))
    ax.vlines(positions, low, high, color=style.SKY, linewidth=2)
    ax.plot(positions, centre, "o", color=style.BLUE, markersize=3)
    ticks = evenly_chosen(len(names), _MAX_TICKS)
    labels = [style.short(",".join(split_name(names[each])[1]), _MAX_LABEL_WIDTH) for each in ticks]
    is_crowded = sum(map(len, labels)) > 2 * _MAX_LABEL_WIDTH
    ax.set_xticks(ticks, labels, rotation=45 * is_crowded, ha="right" if is_crowded else "center")
    ax.set(xlim=(-0.5, len(names) - 0.5), ylabel=split_name(names[0])[0])
