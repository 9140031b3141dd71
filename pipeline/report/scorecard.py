"""Compare every number that the paper prints with the same number from our stores.

The paper is Rathinam and Yu (arXiv:2010.04346), and paper.yaml holds its values and intervals. Both numbers
are Monte Carlo estimates, so they agree if

    |ours - paper's| <= 3 sqrt(se_ours^2 + se_paper^2),

where each standard error se is a quarter of the width of the 95% interval. A number that does not agree is
given its known cause from paper.yaml, if it has one. `build` writes the result to scorecard.json and the
README.
"""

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
from ..views.summaries import point_errors, without_nan
from .items import rounded

Entry = dict[str, Any]  # one comparison, as it appears in scorecard.json

_STANDARD_ERRORS_TO_AGREE = 3  # with about 50 comparisons, a limit of 2 would fail a few at random

_NO_KNOWN_CAUSE = (
    "No cause is known beyond chance: about 1 comparison in 370 misses by three standard errors."
)
_REDUCED_RUN = "This run is smaller than the paper's."


@functools.cache
def paper() -> dict[str, Any]:
    """Return the content of paper.yaml: printed numbers, causes of differences, and our assumptions."""
    return yaml.safe_load(Path(__file__).with_name("paper.yaml").read_text("utf-8"))


def verdict(printed: Sequence[float] | None, ours: Estimate, collapsed: int, trials: int) -> str:
    """Return "agrees", "differs" or, if every particle died in most of the trials, "collapsed".

    `printed` is the paper's [value, low, high], or [value] if it gives no interval, or None where it prints
    NaN. Its interval and ours both extend two standard errors on each side.
    """
    if 2 * collapsed > trials:
        return "collapsed"
    if printed is None:
        return "differs"
    printed_width = printed[-1] - printed[1] if len(printed) > 1 else 0.0
    widths = printed_width, ours.high - ours.low
    error = math.hypot(*(width / 4 for width in widths if math.isfinite(width)))
    return "agrees" if abs(ours.value - printed[0]) <= _STANDARD_ERRORS_TO_AGREE * error else "differs"


def _comparisons(stores: dict[str, Store]) -> Iterator[tuple[str, Store, xr.Dataset, Sequence[float] | None]]:
    """Yield the id, the store, the matching trials and the printed value of each number that was run."""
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
    """Return an entry for each number of the paper that `stores` reproduce, under an id like fig02/l2."""
    card = {}
    of_paper = {store.name: store for store in stores if store.labels["page"]["section"] == "paper"}
    for name, store, data, printed in _comparisons(of_paper):
        measure = name.rpartition("/")[2]
        details = {}  # values that the text of a cause may quote
        if measure == "cmtve":
            ours = cmtve.headline(store)[measure]
            details["error_of_independent_draws"] = cmtve.error_of_independent_draws(
                data, store.config["particles"]
            )
        elif measure == "resampled":
            ours = share_resampled(data)
            own_shares = 100 * data["jumps_resampled"] / data["jumps"]
            details["mean_share"] = measures.mean(without_nan(own_shares)).value
        else:
            ours = point_errors(data)[measure]
        collapsed = int(data["collapsed"].sum())
        trials = data.sizes["trial"]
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
            entry["cause"] = _cause(name, entry["reduced"], details)
        card[name] = entry
    return card


def _cause(name: str, reduced: bool, details: dict[str, float]) -> str:
    """Explain why the number with the id `name` does not agree."""
    for pattern, text in paper()["causes"].items():
        if fnmatch(name, pattern):
            cause = text.format(**details)
            return f"{_REDUCED_RUN} {cause}" if reduced else cause
    return _REDUCED_RUN if reduced else _NO_KNOWN_CAUSE
