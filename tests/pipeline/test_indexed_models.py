"""Indices, draws and derived parameters, through the commands and the experiment kinds."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml

import crnpf
from crnpf_pipeline import terminal
from crnpf_pipeline.config.jobs import plan
from support import Z

ARRIVALS = """
indices: {age: [0-4, 2.5, 65+]}
species:
  C[age]: 0
parameters:
  k: 2
  size[age]: {file: sizes.csv}
  rate[age]: k * size[age]
  unused: 3
derived:
  wait: 1 / sum(age, rate[age])
  shift: log(k - 2)
  total: sum(age, C[age])
reactions:
  - equation: 0 -> C[age]
    rate: rate[age]
readings:
  cases[age]: C[age]
priors:
  k: gamma(4, 0.5)
"""
WANDERING = """
species: {C: 0}
parameters: {x: 0}
step: 0.5
derived: {rate: 20 * exp(x)}
reactions: [{equation: 0 -> C, propensity: rate}]
events: [{every: 1, set: {x: "0.8 * x + normal(0, 0.3)"}}]
readings: {y: "lognormal(log(C), 0.2)"}
resets: [C]
"""


@pytest.fixture
def files(crnpf_command):
    Path("arrivals.yaml").write_text(ARRIVALS)
    Path("wandering.yaml").write_text(WANDERING)
    Path("sizes.csv").write_text("age,size\n65+,3\n0-4,1\n2.5,2\n")
    Path("data.csv").write_text("time,age,cases\n1,0-4,3\n1,2.5,3\n1,65+,8\n")


@pytest.mark.parametrize("file", ["arrivals.yaml", "wandering.yaml"])
def test_a_model_holds_only_plain_text(files, file):
    """The reader's text remembers its line. Neither YAML nor Zarr can write that."""
    model = crnpf.load_model(file)
    assert crnpf.load_model(yaml.safe_load(yaml.safe_dump(model.to_dict(), sort_keys=False))) == model
    assert {type(name) for name in (*model.species, *model.parameters, *model.derived)} == {str}


def test_infer_reports_derived_parameters(crnpf_command, files):
    """The posterior of k is gamma, with the shape 18 and the rate 8."""
    words = "infer", "arrivals.yaml", "data.csv", "--t-start", 0, "--ess", 300, "--seed", 1
    finished = crnpf_command(*words, "--json", "--out", "fit.zarr", "--plot", "fit.png")
    result = json.loads(finished.out)["derived"]
    assert list(result) == ["rate[0-4]", "rate[2.5]", "rate[65+]", "wait", "shift"]
    for name, mean in (("rate[65+]", 3 * 18 / 8), ("wait", 8 / 17 / 6)):
        assert abs(result[name]["mean"] - mean) < Z * result[name]["sd"] / np.sqrt(result[name]["ess"])
    assert result["shift"]["mean"] is None
    assert "shift is infinite or undefined" in finished.err
    assert xr.open_datatree("fit.zarr", engine="zarr")["derived"]["rate[65+]"].dims == ("chain", "draw")

    finished = crnpf_command(*words, "--set", "size[65+]=6", "--out", "fit.csv")
    draws = pd.read_csv("fit.csv")
    np.testing.assert_allclose(draws["rate[65+]"], 6 * draws["k"])
    assert "Derived:" in finished.out


def test_a_fit_tabulates_them_and_needs_no_table_later(run, crnpf_command, files):
    finished = run(
        "experiment=fit",
        "model_file=arrivals.yaml",
        "data_file=data.csv",
        "t_start=0",
        "experiment.ess=100",
        "trials=1",
    )
    assert finished.status == 0, finished.err
    Path("sizes.csv").unlink()
    shutil.rmtree("out/tables")
    assert crnpf_command("report", "out").status == 0
    file = min(Path("out/tables").glob("*.csv"), key=lambda each: len(each.name))
    means = pd.read_csv(file).set_index("parameter")["mean and 95% interval"]
    assert means["rate[2.5]"] == pytest.approx(2 * means["k"])


def planned(*overrides, multirun=False):
    return plan(["experiment=sample_paths", "model_file=arrivals.yaml", *overrides], multirun).jobs


@pytest.mark.parametrize(
    ("override", "sizes"),
    [
        ("model.parameters.size.65+=9", [1, 2, 9]),
        ("model.parameters.size.0-4=9", [9, 2, 3]),
        ("model.parameters.size.2.5=9", [1, 9, 3]),
        ("model.parameters.size[65+]=9", [1, 2, 9]),
        ("model.parameters.size.age=[7,8,9]", [7, 8, 9]),
    ],
)
def test_an_override_reaches_one_element(files, override, sizes):
    (job,) = planned(override)
    assert [job.model.parameters[f"size[{age}]"] for age in ("0-4", "2.5", "65+")] == sizes


def test_a_sweep_over_an_element_and_a_prior_for_one(files):
    jobs = planned("model.parameters.size.65+=4,5", "model.priors.size.0-4=uniform(1, 2)", multirun=True)
    assert [job.model.parameters["size[65+]"] for job in jobs] == [4, 5]
    assert [job.labels["swept"] for job in jobs] == [{"model.parameters.size.65+": each} for each in (4, 5)]
    assert list(jobs[0].model.priors) == ["k", "size[0-4]"]


@pytest.mark.parametrize("targets", ["[C[65+],total]", "['C[65+]',total]"])
def test_targets_with_subscripts(run, files, targets):
    assert (
        run(
            "experiment=sample_paths",
            "model_file=arrivals.yaml",
            f"experiment.targets={targets}",
            "report=false",
        ).status
        == 0
    )
    (store,) = Path("out/stores").glob("*.zarr")
    assert list(xr.open_zarr(store, consolidated=False)["target"].values) == ["C[65+]", "total"]


def test_a_real_valued_state_is_a_target(run, files):
    common = "model_file=wandering.yaml", "t_end=6", "interval=1", "particles=500"
    assert run("experiment=tracking", *common, "experiment.targets=[x,rate]").status == 0
    assert run("experiment=point_error", *common, "trials=100").status == 0
    data = xr.open_zarr(next(Path("out/stores").glob("point_error*")), consolidated=False).sel(target="x")
    assert abs(data["covered"].values[:, 0].mean() - 0.68) < Z * np.sqrt(0.68 * 0.32 / 100)
    finished = run("experiment=cmtve", *common)
    assert (finished.status != 0, "draws from normal" in finished.err) == (True, True)


def test_a_long_table_keeps_the_first_elements_of_each_quantity():
    rows = [[f"{stem}[{k}]", "1"] for stem in "SI" for k in range(100)] + [["beta", "2"]]
    names = [row[0] for row in terminal.abridged(rows)]
    assert len(names) <= 60
    assert {"S[0]", "I[0]", "beta", "(72 more in --json)"} <= set(names)
    assert terminal.abridged(rows[:50]) == rows[:50]
