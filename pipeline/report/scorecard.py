"""Every number that the paper prints, beside ours."""

import functools
import math
from collections.abc import Iterator, Sequence
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

import xarray as xr
import yaml

from crnpf import measures
from crnpf.measures import Estimate

from ..store.reader import Store
from ..views import cmtve
from ..views.resampling_table import share_resampled
from ..views.trials import finished, point_errors
from .items import rounded

Entry = dict[str, Any]

_CHANCE = "No cause is known beyond chance: about 1 comparison in 370 misses by three standard errors."
_REDUCED = "This run is smaller than the paper's."


@functools.cache
def paper() -> dict[str, Any]:
    return yaml.safe_load(Path(__file__).with_name("paper.yaml").read_text("utf-8"))


def verdict(printed: Sequence[float] | None, ours: Estimate, collapsed: int, trials: int) -> str:
    """Both intervals are two standard errors wide on each side."""
    if 2 * collapsed > trials:
        return "collapsed"
    if printed is None:
        return "differs"
    widths = (printed[-1] - printed[1] if len(printed) > 1 else 0.0), ours.high - ours.low
    error = math.hypot(*(width / 4 for width in widths if math.isfinite(width)))
    return "agrees" if abs(ours.value - printed[0]) <= 3 * error else "differs"


def _comparisons(stores: dict[str, Store]) -> Iterator[tuple[str, Store, xr.Dataset, Sequence[float] | None]]:
    for name, entry in paper()["figures"].items():
        if store := stores.get(entry["store"]):
            final = store.data.sel(target=entry["target"]).isel(time=-1, particles=-1, missing_dims="ignore")
            yield name, store, final, entry["printed"]
    for problem, rules in paper()["table1"].items():
        if store := stores.get(f"table1_{problem}"):
            for rule, row in rules.items():
                for measure, printed in row.items():
                    yield (
                        f"table1/{problem}/{rule}/{measure}",
                        store,
                        store.data.isel(target=0).sel(rule=rule),
                        printed,
                    )


def scorecard(stores: Sequence[Store]) -> dict[str, Entry]:
    card = {}
    of_paper = {store.name: store for store in stores if store.labels["page"]["section"] == "paper"}
    for name, store, data, printed in _comparisons(of_paper):
        measure, facts = name.rpartition("/")[2], {}
        if measure == "cmtve":
            ours = cmtve.headline(store)[measure]
            facts["independent_draws"] = cmtve.independent_draws(data, store.config["particles"])
        elif measure == "resampled":
            ours, own_shares = share_resampled(data), 100 * data["jumps_resampled"] / data["jumps"]
            facts["mean_share"] = measures.mean(finished(own_shares)).value
        else:
            ours = point_errors(data)[measure]
        collapsed, trials = int(data["collapsed"].sum()), data.sizes["trial"]
        entry: Entry = {
            "paper": printed and printed[0],
            "paper_ci": (printed and printed[1:]) or None,
            "ours": rounded(ours.value),
            "ci": [rounded(ours.low), rounded(ours.high)] if math.isfinite(ours.low) else None,
            "verdict": verdict(printed, ours, collapsed, trials),
            "trials": trials,
            "collapsed_trials": collapsed,
            "reduced": store.labels["reduced"],
        }
        if entry["verdict"] != "agrees":
            known = next(
                (cause for pattern, cause in paper()["causes"].items() if fnmatch(name, pattern)), None
            )
            causes = [
                _REDUCED * entry["reduced"],
                known.format(**facts) if known else _CHANCE * (not entry["reduced"]),
            ]
            entry["cause"] = " ".join(filter(None, causes))
        card[name] = entry
    return card
