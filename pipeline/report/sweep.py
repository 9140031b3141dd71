"""The points of a sweep as one Dataset, one table and one plot."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from crnpf.measures import Estimate
from crnpf.plots import style

from ..config.jobs import file_name
from ..store.create import write_dataset
from ..store.format import FORMAT_VERSION
from ..store.reader import Store
from ..views import find_view
from ..views.table import Cell, Table
from .items import Item, rounded

_COUNTS = ("trials_done", "collapsed")


def _label(value: Any) -> str | int | float:
    return value if isinstance(value, int | float) and not isinstance(value, bool) else str(value)


class Sweep:
    def __init__(self, stores: Sequence[Store], stem: str) -> None:
        self.stores, self.stem = stores, file_name(stem)
        several_parts = len({store.labels["part"] for store in stores}) > 1
        self.points = [
            {key: _label(value) for key, value in store.labels["swept"].items()}
            | ({"part": store.labels["part"]} if several_parts else {})
            for store in stores
        ]
        self.axes = {key: list(dict.fromkeys(point[key] for point in self.points)) for key in self.points[0]}
        self.numeric = [
            key for key, values in self.axes.items() if not any(isinstance(value, str) for value in values)
        ]
        self.axes |= {key: sorted(self.axes[key]) for key in self.numeric}
        self.headlines = [find_view(store.kind).headline(store) for store in stores]
        self.measures = list(dict.fromkeys(name for found in self.headlines for name in found))

    def _counts(self, store: Store) -> tuple[int, int]:
        collapsed = store.data.get("collapsed")
        return store.data.sizes["trial"], 0 if collapsed is None else int(
            collapsed.max(collapsed.dims[1:]).sum()
        )

    def dataset(self) -> xr.Dataset:
        shape = [len(values) for values in self.axes.values()]
        names = [*(measure + end for measure in self.measures for end in ("", "_low", "_high")), *_COUNTS]
        arrays = {name: np.full(shape, np.nan) for name in names} | {
            name: np.full(shape, "", object) for name in ("target", "store")
        }
        for store, point, found in zip(self.stores, self.points, self.headlines, strict=True):
            at = tuple(self.axes[key].index(value) for key, value in point.items())
            values: dict[str, Any] = {"target": "".join(store.targets[:1]), "store": store.name}
            values |= zip(_COUNTS, self._counts(store), strict=True)
            for measure, estimate in found.items():
                values |= zip((measure, f"{measure}_low", f"{measure}_high"), estimate, strict=True)
            for name, value in values.items():
                arrays[name][at] = value
        coords = {
            key: np.array(axis) if key in self.numeric else np.array(list(map(str, axis)), object)
            for key, axis in self.axes.items()
        }
        first = self.stores[0]
        attrs = {
            "format_version": FORMAT_VERSION,
            "code_version": first.code_version,
            "seed": first.config["seed"],
            "summary": True,
        }
        attrs["config"] = json.dumps({store.name: store.config for store in self.stores})
        return xr.Dataset({name: (list(self.axes), array) for name, array in arrays.items()}, coords, attrs)

    def ranking(self) -> Table:
        """Fits, by their evidence. Only fits of the same data are rivals."""
        entries = [
            (store.config["data"]["digest"], found["log_evidence"], point)
            for store, point, found in zip(self.stores, self.points, self.headlines, strict=True)
        ]
        rows: list[list[Cell]] = []
        for digest in dict.fromkeys(entry[0] for entry in entries):
            rivals = sorted(
                (entry for entry in entries if entry[0] == digest), key=lambda entry: -entry[1].value
            )
            best = rivals[0][1].value
            rows += [
                [rank, *point.values(), evidence, evidence.value - best]
                for rank, (_, evidence, point) in enumerate(rivals, 1)
            ]
        return Table(["rank", *self.axes, "log evidence", "log Bayes factor over the best"], rows, digits=6)

    def tables(self) -> list[Table]:
        if self.stores[0].kind != "fit":
            return [self.table()]
        parameters = find_view("fit").tables(self.stores)[0]
        sizes = [len(find_view("fit").tables([store])[0].rows) for store in self.stores]
        points = [point for point, size in zip(self.points, sizes, strict=True) for _ in range(size)]
        rows = [[*point.values(), *row[1:]] for point, row in zip(points, parameters.rows, strict=True)]
        return [self.ranking(), Table([*self.axes, *parameters.header[1:]], rows, "parameters")]

    def table(self) -> Table:
        rows: list[list[Cell]] = [
            [
                *point.values(),
                "".join(store.targets[:1]),
                *map(found.get, self.measures),
                *self._counts(store),
            ]
            for store, point, found in zip(self.stores, self.points, self.headlines, strict=True)
        ]
        return Table(
            [*self.axes, "target", *self.measures, *(name.replace("_", " ") for name in _COUNTS)], rows
        )

    def figure(self) -> Figure:
        """The first measure against the last numeric key: a panel per problem, a line per other setting."""
        across = (self.numeric or list(self.axes))[-1]
        problem = [key for key in self.axes if key in ("model", "model_file", "part") and key != across]
        curves: dict[str, dict[str, list[tuple[Any, Estimate]]]] = {}
        for store, point, found in zip(self.stores, self.points, self.headlines, strict=True):
            title = ", ".join(str(point[key]) for key in problem) or (
                "" if across.startswith("model") and across not in self.numeric else store.title
            )
            title += f": {store.targets[0]}" if title and store.targets and store.kind != "fit" else ""
            line = ", ".join(
                f"{key} = {value}" for key, value in point.items() if key != across and key not in problem
            )
            curves.setdefault(title, {}).setdefault(line, []).append(
                (point[across], next(iter(found.values())))
            )
        figure, axes = style.panels(list(curves))
        for ax, lines in zip(axes, curves.values(), strict=False):
            for index, (line, pairs) in enumerate(lines.items()):
                xs, estimates = zip(
                    *sorted(pairs, key=lambda pair: self.axes[across].index(pair[0])), strict=True
                )
                joined = across in self.numeric
                style.error_bars(
                    ax,
                    xs if joined else list(map(str, xs)),
                    estimates,
                    index,
                    label=line,
                    linestyle="-" if joined else "none",
                )
            if across in self.numeric and 0 < 20 * float(self.axes[across][0]) <= float(
                self.axes[across][-1]
            ):
                style.log_scale(ax, "x")
            measure = {
                "l2": "L2 error",
                "cmtve": "CMTVE",
                "mtve": "MTVE",
                "log_evidence": "log evidence",
            }.get(self.measures[0], self.measures[0])
            ax.set(xlabel=across, ylabel=f"{measure}, 95% interval")
            if any(lines):
                style.legend_below(ax, 2)
        return figure

    def item(self, out: Path) -> Item:
        write_dataset(self.dataset(), out / "stores" / f"{self.stem}.zarr")
        metrics: dict[str, object] = {
            store.name: {name: rounded(estimate.value) for name, estimate in found.items()}
            for store, found in zip(self.stores, self.headlines, strict=True)
        }
        caption = (
            "Each point's first target. " * (self.stores[0].kind != "fit")
            + f"The same figures are in stores/{self.stem}.zarr."
        )
        title = f"{self.stores[0].labels['experiment']}, swept over {', '.join(self.axes)}"
        return Item(self.stem, title, self.stores, self.tables(), self.figure, caption, metrics=metrics)
