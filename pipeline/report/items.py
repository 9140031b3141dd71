"""One experiment in the report: its stores, and what its view makes of them."""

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

_FIGURES_PER_PROCESS = 4  # fewer would not pay for its start


@dataclass
class Item:
    stem: str
    title: str
    stores: Sequence[Store]
    tables: Sequence[Table]
    draw: Callable[[], Figure] | None
    caption: str = ""
    section: str = ""
    metrics: dict[str, object] = field(default_factory=dict)

    @property
    def reduced(self) -> bool:
        return any(store.labels["reduced"] for store in self.stores)

    def write(self, out: Path) -> None:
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
    """Drawing is slow, so many figures are shared among the cores."""
    helpers = min(CPU_COUNT, len(items) // _FIGURES_PER_PROCESS)
    if helpers < 2:
        for item in items:
            item.write(out)
        return
    # The helpers leave Ctrl-C to this process, which ends them.
    with multiprocessing.get_context("spawn").Pool(
        helpers, signal.signal, (signal.SIGINT, signal.SIG_IGN)
    ) as pool:
        pool.starmap(Item.write, [(item, out) for item in items], chunksize=1)


def write_text(path: Path, text: str) -> None:
    """Never leaves half a file, even on a full disk."""
    path.parent.mkdir(exist_ok=True)
    staged = path.with_name(f".{path.name}.partial")
    try:
        staged.write_text(text, "utf-8", newline="\n")
        staged.replace(path)
    finally:
        staged.unlink(missing_ok=True)


def experiment_item(stores: Sequence[Store], everything: Sequence[Store]) -> Item:
    first = stores[0]
    page, name = first.labels["page"], first.labels["experiment"]
    view = find_view(page["view"] or first.kind)
    others = [name.strip() for name in (page["beside"] or "").split(",")]
    beside = (
        [[store for store in everything if store.labels["experiment"] in others]] if page["beside"] else []
    )
    headlines = {store.name: view.headline(store) for store in stores}
    return Item(
        stem=file_name(page["file"] or name),
        title=page["title"]
        or f"{name}: {', '.join(dict.fromkeys(store.labels['model'] for store in stores))}",
        stores=stores,
        tables=view.tables(stores, *beside),
        draw=functools.partial(view.figure, stores, *beside) if hasattr(view, "figure") else None,
        caption=page["caption"] or "",
        section=page["section"] or "",
        metrics={
            store: {key: rounded(each.value) for key, each in found.items()}
            for store, found in headlines.items()
        },
    )


def rounded(value: float) -> float | None:
    """For JSON, which has no NaN."""
    return float(f"{value:.8g}") if abs(value) < float("inf") else None
