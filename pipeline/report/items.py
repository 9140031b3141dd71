"""Define one entry of the report, and write its tables and its figure.

An `Item` is an experiment or a sweep. Each of its tables is written as CSV, Markdown and LaTeX, and its
figure as PNG and PDF. Those of a reduced run are marked as such. `build` makes the items, with
`experiment_item` or `sweep.Sweep`, and then calls `write_items`.
"""

import functools
import multiprocessing
import signal
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from dask.system import CPU_COUNT
from matplotlib.figure import Figure

from crnpf.plots import style

from ..config.jobs import file_name
from ..store.reader import Store
from ..views import find_view
from ..views.table import Table

_FIGURES_PER_PROCESS = 4  # fewer would take less time to draw than a process takes to start


@dataclass
class Item:
    """An experiment or a sweep, as it appears in the report."""

    stem: str  # of the names of its files
    title: str
    stores: Sequence[Store]
    tables: Sequence[Table]
    draw: Callable[[], Figure] | None  # makes the figure; it is pickled if another process draws
    caption: str = ""
    section: str = ""  # of the README: "paper", "beyond", or "" for any other experiment
    metrics: dict[str, object] = field(default_factory=dict)  # each store's headline values, for metrics.json

    @property
    def reduced(self) -> bool:
        return any(store.labels["reduced"] for store in self.stores)

    def write(self, out: Path) -> None:
        """Write the tables into `out`/tables, and the figure into `out`/figures."""
        for table in self.tables:
            stem = "_".join(filter(None, [self.stem, table.suffix]))
            if self.reduced:
                table = Table([*table.header, "scale"], [[*row, "reduced"] for row in table.rows])
            for suffix, text in {
                "csv": table.to_csv(),
                "md": table.to_markdown(),
                "tex": table.to_latex(),
            }.items():
                write_text(out / "tables" / f"{stem}.{suffix}", text)
        if self.draw:
            with style.styled():
                figure = self.draw()
                if self.reduced:
                    figure.suptitle(
                        "Reduced run: not the full-size result", color=style.VERMILION, fontsize=9
                    )
                (out / "figures").mkdir(exist_ok=True)
                style.save(figure, *(out / "figures" / f"{self.stem}.{suffix}" for suffix in ("png", "pdf")))


def write_items(items: Sequence[Item], out: Path) -> None:
    """Write every item's files. Drawing is slow, so many figures are shared among several processes."""
    processes = min(CPU_COUNT, len(items) // _FIGURES_PER_PROCESS)
    if processes < 2:
        for item in items:
            item.write(out)
        return
    # The pool's processes ignore Ctrl-C. This process handles it, and ends them.
    with multiprocessing.get_context("spawn").Pool(
        processes, signal.signal, (signal.SIGINT, signal.SIG_IGN)
    ) as pool:
        pool.starmap(Item.write, [(item, out) for item in items], chunksize=1)


def write_text(path: Path, text: str) -> None:
    """Write a file under a temporary name and rename it, so that a full disk never leaves half a file."""
    path.parent.mkdir(exist_ok=True)
    staged = path.with_name(f".{path.name}.partial")
    try:
        staged.write_text(text, "utf-8", newline="\n")
        staged.replace(path)
    finally:
        staged.unlink(missing_ok=True)


def experiment_item(stores: Sequence[Store], all_stores: Sequence[Store]) -> Item:
    """Return the item of one experiment, whose parts are `stores`, as its view presents it.

    If the experiment's page names other experiments under `beside`, the view also gets their stores, which
    are picked from `all_stores`.
    """
    first = stores[0]
    page = first.labels["page"]
    name = first.labels["experiment"]
    view = find_view(page["view"] or first.kind)
    view_arguments = [stores]
    if page["beside"]:
        others = [other.strip() for other in page["beside"].split(",")]
        view_arguments.append([store for store in all_stores if store.labels["experiment"] in others])
    headlines = {store.name: view.headline(store) for store in stores}
    models = dict.fromkeys(store.labels["model"] for store in stores)
    return Item(
        stem=file_name(page["file"] or name),
        title=page["title"] or f"{name}: {', '.join(models)}",
        stores=stores,
        tables=view.tables(*view_arguments),
        draw=functools.partial(view.figure, *view_arguments) if hasattr(view, "figure") else None,
        caption=page["caption"] or "",
        section=page["section"] or "",
        metrics={
            store: {key: rounded(each.value) for key, each in found.items()}
            for store, found in headlines.items()
        },
    )


def rounded(value: float) -> float | None:
    """Round to 8 significant digits, with None for a NaN or an infinity, which JSON does not have."""
    return float(f"{value:.8g}") if abs(value) < float("inf") else None
