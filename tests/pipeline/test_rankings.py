"""Sweeps rank only fits of the same readings, and a run shows whatever it has finished."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zarr
from scipy import special

from crnpf_pipeline.kinds import fit
from support import EDGES, Z

FIT = "experiment=fit", "t_start=0", "experiment.ess=200"
CLOSURE = *FIT, "trials=1", f"data_file={EDGES / 'closure.csv'}"
CELLS = (
    *FIT,
    f"model_file={EDGES / 'cells.yaml'}",
    f"data_file={EDGES / 'cells.csv'}",
    "experiment.per_series=true",
)


def ranking():
    (path,) = (each for each in Path("out/tables").glob("*.csv") if each.read_text().startswith("rank"))
    return pd.read_csv(path)


def log_evidence(counts, exposures):
    """Of Poisson counts, whose rate has the prior gamma(2, 2)."""
    shape, rate = 2 + counts.sum(), 1 / 2 + exposures.sum()
    given = counts @ np.log(exposures) - special.gammaln(counts + 1).sum()
    return given + special.gammaln(shape) - shape * np.log(rate) - 2 * np.log(2)


def test_a_model_and_its_null_are_rivals_though_one_has_an_input(run):
    assert run("-m", *CLOSURE, f"model_file={EDGES / 'weekly.yaml'},{EDGES / 'weekly_null.yaml'}").status == 0
    table, counts = ranking(), pd.read_csv(EDGES / "closure.csv")["cases"].values
    assert table["rank"].tolist() == [1, 2]
    exact = log_evidence(counts, np.full(6, 7)) - log_evidence(counts, 7 * np.repeat([1, 0.25], 3))
    assert exact == pytest.approx(-12.06, abs=0.005)
    errors = (table.filter(like="log evidence").max(axis=1) - table["log evidence"]) / 2
    assert abs(table["log Bayes factor over the best"][1] - exact) < Z * np.hypot(*errors)


@pytest.mark.parametrize(("ends", "ranks"), [("21,42", [1, 1]), ("42,56", [1, 2])])
def test_fits_are_rivals_if_their_ends_leave_the_same_readings(run, ends, ranks):
    assert run("-m", *CLOSURE, f"model_file={EDGES / 'weekly_null.yaml'}", f"t_end={ends}").status == 0
    assert ranking()["rank"].tolist() == ranks


def test_a_model_that_one_series_refutes_is_not_ranked(run):
    run("-m", *CELLS, "model.parameters.b=0,0.5")
    table = ranking().set_index("model.parameters.b")
    assert table["rank"].to_dict() == {0.5: "1", 0: "unranked (partial: 2 of 3 series)"}
    assert np.isnan(table["log evidence"][0])


def test_a_stopped_run_shows_its_finished_series(run, crnpf_command):
    assert run(*CELLS, "model.parameters.b=0.5").status == 0
    whole = pd.read_csv("out/tables/fit.csv")
    zarr.open_group("out/stores/fit.zarr")["status"][1] = 0
    assert "partial: 2 of 3 series" in crnpf_command("report", "out").out
    assert "partial: 2 of 3 series" in Path("out/README.md").read_text()
    pd.testing.assert_frame_equal(pd.read_csv("out/tables/fit.csv"), whole.drop(1).reset_index(drop=True))


def test_interval_spaces_a_forecast_and_a_long_table_is_cut(run):
    null = f"model_file={EDGES / 'weekly_null.yaml'}"
    assert "needs a t_end" in run(*CLOSURE, null, "interval=1").err
    status, out, _ = run(*CLOSURE, null, "t_end=542", "interval=0.5")
    assert status == 0
    assert "The first 50 of 1,000 rows" in out
    assert len(out.splitlines()) < 100
    forecast = pd.read_csv("out/tables/fit_forecast.csv")
    assert forecast["time"].tolist() == pytest.approx(np.arange(42.5, 542.1, 0.5))


def test_each_series_plans_only_its_own_forecast(run, monkeypatch):
    planned, plan = [], fit.plan_futures

    def counting(problem, *arguments):
        planned.append(len(problem.series))
        return plan(problem, *arguments)

    monkeypatch.setattr(fit, "plan_futures", counting)
    monkeypatch.setattr("crnpf.api.infer.plan_futures", counting)
    assert run(*CELLS, "model.parameters.b=0.5", "t_end=8").status == 0
    assert planned == [1] * 6  # once for the store's size, and once in its trial


def test_a_log_is_told_how_many_trials_are_done(run, monkeypatch):
    for name in ("_FIRST_LOG_SECONDS", "_LOG_INTERVAL_SECONDS"):
        monkeypatch.setattr(f"crnpf_pipeline.terminal.{name}", 0.01)
    assert re.search(r"[0-3] of 3 trial\(s\) done", run(*CELLS, "model.parameters.b=0.5").err)


def test_the_unit_of_time_does_not_part_rivals(run):
    Path("dated.csv").write_text("date,cases\n2024-01-08,14\n2024-01-15,15\n2024-01-25,13\n")
    files = f"model_file={EDGES / 'weekly_null.yaml'}", "data_file=dated.csv"
    assert (
        run(
            "-m", "experiment=fit", *files, "trials=1", "t_start=2024-01-01", "experiment.time_unit=day,week"
        ).status
        == 0
    )
    assert ranking()["rank"].tolist() == [1, 2]
