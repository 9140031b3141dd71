"""Write the table in docs/features.md, by asking `problem/support.py` about an example of each feature.

`make examples` runs this. A test fails if the page is out of date, or if some refusal has no example here.
"""

from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

import crnpf
from crnpf.problem.problem import Problem, pose_problem
from crnpf.problem.support import refusal

PAGE = Path(__file__).parents[1] / "features.md"

BIRTH, DEATH = {"equation": "0 -> M", "rate": "k"}, {"equation": "M -> 0", "rate": 1}
MODEL = {
    "species": {"M": 0},
    "parameters": {"k": 3},
    "reactions": [BIRTH, DEATH],
    "readings": {"y": "binomial(M, 0.5)"},
}
SNAPSHOT = {"time": [1.0], "y": [2]}
PATH = {"time": [0.0, 0.3, 0.8], "C": [0, 1, 2]}


class Feature(NamedTuple):
    """A row of the table. Its example is `MODEL` with some `sections` replaced, and the `data`."""

    text: str
    sections: dict[str, Any]
    data: dict[str, list[Any]] = SNAPSHOT
    is_forecast: bool = False

    @property
    def model(self) -> crnpf.Model:
        return crnpf.load_model(MODEL | self.sections)

    def problem(self) -> Problem:
        count = "cells" if "cells" in self.data else None
        series = crnpf.read_observations(pd.DataFrame(self.data), self.model, t_start=0, count=count)
        return pose_problem(self.model, series)


class Method(NamedTuple):
    """A column of the table, with the names under which `support` lists what it lacks."""

    title: str
    refusals: tuple[str, ...]
    refusal_in_a_filter: str


def _birth(**changes: Any) -> dict[str, Any]:
    return {"reactions": [BIRTH | changes, DEATH]}


def _effect(value: str, **more: Any) -> dict[str, Any]:
    return {"parameters": {"k": value}, **more}


def _events(*events: dict[str, Any]) -> dict[str, Any]:
    return {"events": list(events)}


_COUNTS_DEATHS = {"species": {"M": 0, "C": 0}, "reactions": [BIRTH, DEATH | {"equation": "M -> C"}]}
_OBSERVED = _COUNTS_DEATHS | {"observed": ["C"], "readings": {}}
_BURSTS = _birth(burst="geometric(2)")
_THREE_UNKNOWNS = _birth(rate="a + b + c") | {"priors": dict.fromkeys("abc", "uniform(0, 2)")}

FEATURES = {
    "Data": [
        Feature("[Snapshots](designs.md#snapshots) of counts", {}),
        Feature("[Time series](observations.md#time-series)", {}, {"time": [1, 2], "y": [2, 1]}),
        Feature("[Observed paths](observations.md#observed-paths)", _OBSERVED, PATH),
        Feature(
            "[Readings](models.md#readings) that are not exact, binomial or Poisson counts",
            {"readings": {"y": "normal(M, 1)"}},
            {"time": [1], "y": [1.5]},
        ),
        Feature("[Censored readings](designs.md#ranges)", {}, {"time": [1], "y": [">1"]}),
        Feature("[Covariates](designs.md#inputs)", {"inputs": ["k"]}, SNAPSHOT | {"k": [2]}),
        Feature(
            "[Accumulators](models.md#accumulators)",
            _COUNTS_DEATHS | {"resets": ["C"], "readings": {"y": "C"}},
        ),
    ],
    "Reactions": [
        Feature("Feedback, or reactions between two molecules", _birth(rate="k / (1 + M)")),
        Feature("[Rates that depend on time](events.md#rates-that-depend-on-time)", _birth(rate="k * time")),
        Feature("[A stationary start](designs.md#a-stationary-start)", {"start": "stationary"}),
        Feature("[Bursts](models.md#bursts)", _BURSTS),
        Feature("Bursts whose size is a function of `time`", _birth(burst="geometric(1 + time)")),
        Feature("[Time steps](steps.md) and environmental noise", _birth(noise=0.1) | {"step": 0.1}),
    ],
    "Events": [
        Feature("[Events](events.md) at a time, or on a condition", _events({"at": 0.5, "set": {"k": 1}})),
        Feature("Events that a burst triggers", _BURSTS | _events({"when": "M > 5", "set": {"M": 0}})),
        Feature(
            "A timer that a hidden reaction starts, as for a fixed delay after it",
            {"parameters": {"k": 3, "then": 9}}
            | _events({"when": "M > 1", "set": {"then": "time + 0.5"}}, {"at": "then", "set": {"k": 1}}),
        ),
        Feature(
            "[Draws in events](events.md#draws), such as a random walk",
            _events({"every": 0.4, "set": {"k": "k * lognormal(0, 0.1)"}}),
        ),
    ],
    "Random effects": [
        Feature("One or two [random effects](effects.md)", _effect("gamma(2, 1)")),
        Feature("Three or more", _effect("gamma(1, 1) + gamma(1, 1) + gamma(1, 1)")),
        Feature(
            "One that is rounded, compared or clipped", _effect("gamma(2, 1)", readings={"y": "round(k)"})
        ),
    ],
    "Fits": [
        Feature("More than two unknown parameters", _THREE_UNKNOWNS),
        Feature(
            "Unknown parameters, and more than 2,000 individuals",
            {"priors": {"k": "uniform(1, 5)"}},
            SNAPSHOT | {"cells": [2001]},
        ),
        Feature(
            "A [forecast](forecasts.md#the-forecast) of an observed path", _OBSERVED, PATH, is_forecast=True
        ),
    ],
}
METHODS = [
    Method("Particles", ("smc",), "parameters in particles"),
    Method("Exact: finite state projection", ("fsp", "effects"), "quadrature"),
    Method("Exact: generating function", ("pgf", "effects"), "quadrature"),
]


def answer(feature: Feature, method: Method) -> str:
    problem = feature.problem()
    names = [*method.refusals, "forecast"] if feature.is_forecast else method.refusals
    if any(refusal(name, problem) for name in names):
        return "no"
    return "fits only" if refusal(method.refusal_in_a_filter, problem) else "yes"


def updated_page() -> str:
    """Return the text of the page, with its one table made anew."""
    rows = [["Feature", *(method.title for method in METHODS)], ["---"] * (1 + len(METHODS))]
    for group, features in FEATURES.items():
        rows.append([f"**{group}**", *[""] * len(METHODS)])
        rows += [[feature.text, *(answer(feature, method) for method in METHODS)] for feature in features]
    lines = PAGE.read_text("utf-8").splitlines()
    table = [number for number, line in enumerate(lines) if line.startswith("|")]
    lines[table[0] : table[-1] + 1] = [f"| {' | '.join(row)} |" for row in rows]
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(updated_page(), "utf-8")
