"""Build the report of an output folder from the stores in it.

The stores are grouped by experiment and by sweep, and each group becomes one `Item` with its tables and
figure. The folder gets figures/, tables/, metrics.json and README.md, and scorecard.json if it holds
experiments of the paper. Nothing is simulated. `commands.report` calls `build_report`.
"""

import json
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from ..store.format import Damaged, read_attributes
from ..store.reader import Store, open_store
from ..views import find_view
from .folder import check_report_folder
from .items import Item, experiment_item, write_items, write_text
from .page import readme
from .scorecard import Entry, scorecard
from .sweep import Sweep

_MAX_FAILURES_SHOWN = 5  # for each store; its variable `error` has the rest


@dataclass
class Report:
    """What a report holds, for the command to summarize."""

    items: list[Item]
    scorecard: dict[str, Entry]
    problems: list[tuple[str, str]]  # a store's name, and how it is unfinished, damaged or failed
    warnings: list[tuple[str, str]]  # a store's name, and a reason not to trust its result
    reduced: bool  # some job was smaller than its full size


def build_report(out: Path) -> Report:
    """Write the report of the folder `out`, whose lock the caller holds, and return what it contains."""
    stores, problems = _open_stores(out)
    reduced = any(store.labels["reduced"] for store in stores)
    check_report_folder(out, reduced)
    # An experiment with an unfinished store is left out whole, unless each of its trials stands alone.
    notes = {store.name: _partial_note(store) for store in stores}
    partial = {_group(store) for store in stores if notes[store.name]}
    unfinished = {_group(store) for store in stores if store.pending} - partial
    usable = [store for store in stores if _group(store) not in unfinished and store.data.sizes["trial"]]
    usable = [store for store in usable if notes[store.name] or not store.pending]
    groups = defaultdict(list)
    for store in sorted(
        usable, key=lambda store: (store.labels["page"]["file"] or "", store.labels["position"])
    ):
        groups[_group(store)].append(store)
    sweeps = [group for group in groups if group.sweep]
    items = []
    for group, members in groups.items():
        if group.sweep:
            stem = "sweep" if len(sweeps) == 1 else f"sweep_{group.experiment}_{group.sweep}"
            items.append(Sweep(members, stem).item(out))
        else:
            items.append(experiment_item(members, usable))
        if group in partial:
            items[-1].title += f" ({notes[members[0].name] if len(members) == 1 else 'partial'})"
    write_items(items, out)
    card = scorecard(usable)
    if card or (out / "scorecard.json").exists():
        write_text(out / "scorecard.json", json.dumps(card, indent=1) + "\n")
    metrics = {name: values for item in items for name, values in item.metrics.items()}
    write_text(out / "metrics.json", json.dumps(metrics, indent=1) + "\n")
    warnings = [(store.name, text) for store in usable for text in _warnings_of(store)]
    write_text(out / "README.md", readme(items, card, problems, warnings, reduced))
    return Report(items, card, problems, warnings, reduced)


class _Group(NamedTuple):
    """Stores that agree in these labels are reported together."""

    experiment: str
    sweep: str | None  # the digest of the sweep, if the store is a point of one
    section: str | None


def _group(store: Store) -> _Group:
    return _Group(store.labels["experiment"], store.labels["sweep"], store.labels["page"]["section"])


def _partial_note(store: Store) -> str:
    view = find_view(store.kind)
    return view.partial_note(store) if hasattr(view, "partial_note") else ""


def _warnings_of(store: Store) -> Sequence[str]:
    view = find_view(store.kind)
    return view.warnings(store) if hasattr(view, "warnings") else ()


def _open_stores(out: Path) -> tuple[Sequence[Store], list[tuple[str, str]]]:
    """Open the stores of trials in `out`, and list their problems as (store's name, message).

    The summary stores that earlier reports wrote for sweeps are skipped.
    """
    stores, problems = [], []
    for path in sorted((out / "stores").glob("*.zarr")):
        try:
            if read_attributes(path).get("summary"):
                continue
            store = open_store(path)
        except Damaged as error:
            problems.append((path.stem, str(error)))
            continue
        stores.append(store)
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
            shown = store.failures[:_MAX_FAILURES_SHOWN]
            problems += [
                (store.name, f"trial {trial} (seed {seed}): {cause}") for trial, seed, cause in shown
            ]
    return stores, problems
