"""The commands and the kinds of experiment, on a gamma rate that differs between series."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

from support import FALSE_ALARM, Z

MODEL = """
species: {C: 0}
parameters:
  scale: 3
  k: gamma(2, scale)
reactions: [{equation: 0 -> C, rate: k}]
readings: {cases: C}
resets: [C]
priors:
  scale: uniform(2.99, 3.01)
"""
CASES = {"=a": [3, 5, 4], "b": [9, 7, 11]}
OWN = stats.gamma([2 + sum(each) for each in CASES.values()], scale=1 / (3 + 1 / 3))


@pytest.fixture
def files(crnpf_command):
    Path("model.yaml").write_text(MODEL)
    rows = [(label, day, count) for label, counts in CASES.items() for day, count in enumerate(counts, 1)]
    pd.DataFrame(rows, columns=["series", "time", "cases"]).to_csv("cases.csv", index=False)


def assert_own_values(means):
    assert (np.abs(means - OWN.mean()) < Z * OWN.std() / np.sqrt(200)).all()


@pytest.mark.parametrize("command", [("infer", "--ess", 200), ("maximize",)], ids=["infer", "maximize"])
def test_a_command_gives_each_series_own_value(crnpf_command, files, command):
    words = *command, "model.yaml", "cases.csv", "--t-start", 0, "--seed", 1, "--out", "fit.zarr"
    own = json.loads(crnpf_command(*words, "--json").out)["series_parameters"]["k"]
    assert_own_values(np.array([own[label]["mean"] for label in CASES]))
    again = crnpf_command(*words)  # which replaces the first result
    assert again.status == 0 and "the series' own values" in again.out
    assert xr.open_datatree("fit.zarr", engine="zarr")["series_summary"]["series"].values.tolist() == list(
        CASES
    )


@pytest.mark.parametrize("kind", ["fit", "maximize"])
def test_a_report_has_each_series_own_value(run, files, kind):
    options = ["experiment.ess=200"] * (kind == "fit")
    finished = run(
        f"experiment={kind}", "model_file=model.yaml", "data_file=cases.csv", "t_start=0", *options
    )
    assert finished.status == 0, finished.err
    (table,) = Path("out/tables").glob("*series.csv")
    assert_own_values(pd.read_csv(table)["mean and 95% interval"].values)


@pytest.mark.parametrize(
    "kind", ["sample_paths", "tracking", "point_error", "cmtve", "past_state", "resampling_table"]
)
def test_the_papers_kinds_take_a_random_effect(run, files, kind):
    Path("model.yaml").write_text(MODEL.partition("priors")[0].replace("cases: C", "cases: poisson(C)"))
    finished = run(
        f"experiment={kind}", "model_file=model.yaml", "trials=2", "particles=200", "t_end=2", "interval=1"
    )
    assert finished.status == 0, finished.err
    assert xr.open_zarr(f"out/stores/{kind}.zarr")["status"].values.tolist() == [1, 1]


@pytest.mark.long
@pytest.mark.parametrize("method", ["exact", "particle"])
def test_calibration_ranks_the_population_and_one_series(run, files, method):
    Path("model.yaml").write_text(MODEL.replace("uniform(2.99, 3.01)", "lognormal(1, 0.5)"))
    options = "t_end=3", "interval=1", "trials=100", "experiment.series=4", "experiment.ess=100"
    finished = run("experiment=calibration", "model_file=model.yaml", f"experiment.method={method}", *options)
    assert finished.status == 0, finished.err
    ranks = xr.open_zarr("out/stores/calibration.zarr")["rank"]
    for target in ("scale", "k"):
        assert stats.kstest(ranks.sel(target=target).values, "uniform").pvalue > FALSE_ALARM
