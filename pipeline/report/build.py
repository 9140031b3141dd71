"""Build the report of a folder."""

import json
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ..store.format import Damaged, read_attributes
from ..store.reader import Store, open_store
from ..views import find_view
from .folder import check_report_folder
from .items import Item, experiment_item, write_items, write_text
from .page import readme
from .scorecard import Entry, scorecard
from .sweep import Sweep

_FAILURES_SHOWN = 5


@dataclass
class Report:
    items: list[Item]
    scorecard: dict[str, Entry]
    problems: list[tuple[str, str]]  # a store's name, and what is wrong with it
    doubts: list[tuple[str, str]]  # a store's name, and a reason not to trust its result
    reduced: bool


def build_report(out: Path) -> Report:
    stores, problems = _open_stores(out)
    reduced = any(store.labels["reduced"] for store in stores)
    check_report_folder(out, reduced)
    # An experiment with an unfinished store is left out whole.
    unfinished = {_group(store) for store in stores if store.pending}
    usable = [store for store in stores if _group(store) not in unfinished and store.data.sizes["trial"]]
    groups = defaultdict(list)
    for store in sorted(
        usable, key=lambda store: (store.labels["page"]["file"] or "", store.labels["position"])
    ):
        groups[_group(store)].append(store)
    sweeps = [group for group in groups if group[1]]
    items = [
        Sweep(members, "sweep" if len(sweeps) == 1 else f"sweep_{group[0]}_{group[1]}").item(out)
        if group in sweeps
        else experiment_item(members, usable)
        for group, members in groups.items()
    ]
    write_items(items, out)
    card = scorecard(usable)
    if card or (out / "scorecard.json").exists():
        write_text(out / "scorecard.json", json.dumps(card, indent=1) + "\n")
    metrics = {name: values for item in items for name, values in item.metrics.items()}
    write_text(out / "metrics.json", json.dumps(metrics, indent=1) + "\n")
    doubts = [
        (store.name, doubt)
        for store in usable
        for doubt in getattr(find_view(store.kind), "doubts", lambda _: ())(store)
    ]
    write_text(out / "README.md", readme(items, card, problems, doubts, reduced))
    return Report(items, card, problems, doubts, reduced)


def _group(store: Store) -> tuple[str, str | None, str | None]:
    return store.labels["experiment"], store.labels["sweep"], store.labels["page"]["section"]


def _open_stores(out: Path) -> tuple[Sequence[Store], list[tuple[str, str]]]:
    stores, problems = [], []
    for path in sorted((out / "stores").glob("*.zarr")):
        try:
            if read_attributes(path).get("summary"):
                continue
            stores.append(store := open_store(path))
        except Damaged as error:
            problems.append((path.stem, str(error)))
            continue
        if store.pending:
            counts = f"{store.pending:,} of {store.config['trials']:,}"
            problems.append(
                (store.name, f"unfinished, {counts} trials are missing; run its command again to resume")
            )
        if store.failures:
            problems.append(
                (
                    store.name,
                    f"{len(store.failures):,} of {store.config['trials']:,} trials failed and are left out",
                )
            )
            shown = store.failures[:_FAILURES_SHOWN]
            problems += [
                (store.name, f"trial {trial} (seed {seed}): {cause}") for trial, seed, cause in shown
            ]
    return stores, problems
