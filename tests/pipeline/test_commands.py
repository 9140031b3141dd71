import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import crnpf
from support import ROOT


@pytest.fixture
def simulated(crnpf_command):
    assert crnpf_command("simulate", "seir", "--t-end", 10, "--seed", 1, "--out", "path.csv").status == 0


def test_filter_reads_what_simulate_writes(crnpf_command, simulated):
    status, out, err = crnpf_command(
        "filter", "seir", "path.csv", "--seed", 2, "--past", 5, "--prior", "kappa=uniform(0.1,0.3)", "--json"
    )
    model = crnpf.load_model("seir").replace(priors={"kappa": "uniform(0.1, 0.3)"})
    fit = crnpf.particle_filter(model, crnpf.simulate(model, t_end=10, seed=1), seed=2, past=[5], times=())
    result = json.loads(out)
    assert (status, err, result["time"]) == (0, "", 10)
    assert result["log_likelihood"] == fit["log_likelihood"]
    assert result["species"]["E"]["mean"] == fit["mean"].sel(species="E")[-1]
    assert result["parameters"]["kappa"]["sd"] == fit["parameter_sd"][-1, 0]
    assert sum(result["past"]["5"]["E"]["pmf"].values()) == pytest.approx(1)


def test_the_observed_path_alone_gives_the_same_answer(crnpf_command, simulated):
    Path("seen.csv").write_text(
        crnpf_command("simulate", "seir", "--t-end", 10, "--seed", 1, "--only-observed").out
    )
    assert Path("seen.csv").read_text().startswith("time,I\n0.0,5\n")
    whole, seen = (
        crnpf_command("filter", "seir", name, "--method", "exact") for name in ("path.csv", "seen.csv")
    )
    assert whole.out.replace("'S', 'E', 'R'", "none") == seen.out
    assert "Log-likelihood" in whole.out


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", ["particle", "exact"])
def test_files_and_plots(crnpf_command, simulated, method):
    common = (
        "filter",
        "seir",
        "path.csv",
        "--seed",
        1,
        "--method",
        method,
        "--every",
        1,
        "--past",
        2,
        "--prior",
        "kappa=gamma(20, 0.01)",
    )
    assert crnpf_command(*common, "--out", "fit.csv", "--plot", "plots/fit.png").err == ""
    assert crnpf_command(*common, "--out", "fit.zarr").err == ""
    stored, sheet = xr.open_zarr("fit.zarr"), pd.read_csv("fit.csv")
    np.testing.assert_allclose(sheet["E_mean"], stored["mean"].sel(species="E"))
    assert set(range(11)) <= set(sheet["time"])
    assert Path("plots/fit.png").read_bytes().startswith(b"\x89PNG")


def test_an_sbml_model_with_set_and_observed(crnpf_command, simulated):
    options = "path.csv", "--method", "exact", "--json", "--set", "kappa=0.25", "--observed", "I"
    sbml, built_in = (
        json.loads(crnpf_command("filter", model, *options).out)
        for model in (ROOT / "examples/seir.xml", "seir")
    )
    assert sbml["log_likelihood"] == pytest.approx(built_in["log_likelihood"])


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        ("filter seir nowhere.csv", 2, "cannot read nowhere.csv"),
        ("filter seir path.csv --set kapa=1", 2, "did you mean 'kappa'"),
        ("filter seir path.csv --set kappa", 2, "NAME=VALUE"),
        ("filter seir path.csv --particles 0", 2, "particles must be"),
        ("filter seir path.csv --out path.csv", 2, "would overwrite the input"),
        ("filter seir path.csv --plot fit.bmp", 2, "must end in"),
        ("filter seir path.csv --resample sometimes", 2, "invalid choice"),
        ("filter seir path.csv --set kappa=0", 1, "every particle died at jump"),
        ("report nowhere", 2, "no stores"),
        ("run trails=3", 2, "did you mean 'trials'"),
        ("run trials=many", 2, "trials must be"),
        ("run trials=1,2", 2, "crnpf run -m"),
        ("run model=sier", 2, "did you mean 'seir'"),
        ("run filter.resample=sometimes", 2, "unknown resampling rule"),
        ("run model.parameters.c9=1", 2, "no 'c9'"),
        ("run experiment.targets=[S]", 2, "unknown target"),
        ("run experiment.floor=3.5", 2, "experiment.floor"),
        ("run cluster.workers=0", 2, "cluster.workers"),
        ("run cluster=remote", 2, "cluster.address"),
        ("run ~seed", 2, "seed cannot be removed"),
        ("run ~trials", 2, "trials cannot be removed"),
        ("run hydra.run.dir=there", 2, "hydra.run.dir is not supported"),
        ("run +hydra.sweeper.params.seed=1", 2, "crnpf run -m"),
        ("run model=seir model_file=seir", 2, "not both"),
        ("run data_file=path.csv", 2, "experiment=fit"),
        ("run experiment=fit", 2, "needs data_file"),
        ("infer seir path.csv", 2, "no unknown parameters"),
        ("filter seir path.csv path.csv", 2, "given twice"),
        ("filter seir path.csv --t-start -1", 2, "the first row is the start"),
        ("filter seir path.csv --t-end 2024-04-21", 2, "the time since the start"),
        ("run oops", 2, "KEY=VALUE"),
        ("reproduce model=seir", 2, "crnpf run"),
    ],
)
def test_failures_get_one_line_and_a_status(crnpf_command, simulated, words, status, message):
    finished = crnpf_command(*words.split())
    assert (finished.status, finished.out, finished.err.count("\n")) == (status, "", 1)
    assert message in finished.err


@pytest.mark.parametrize("observed", [[], ["--observed", "R"]], ids=["readings", "mixed"])
def test_readings_go_from_simulate_to_filter(crnpf_command, observed):
    Path("sir.yaml").write_text(
        "species: {S: 20, I: 3, R: 0, C: 0}\nresets: [C]\nderived: {share: I / 23}\n"
        "reactions: [{equation: S + I -> 2 I + C, rate: 0.05}, {equation: I -> R, rate: 0.3}]"
    )
    model = "sir.yaml", "--reading", "I=poisson(I + 1)", "--reading", "cases=C", *observed
    assert (
        crnpf_command(
            "simulate", *model, "--t-end", 3, "--every", 0.1, "--paths", 2, "--seed", 1, "--out", "cells.csv"
        ).status
        == 0
    )
    cells = pd.read_csv("cells.csv")
    assert list(cells) == ["series", "time", "S", "I_true", "R", "C", "share", "I", "cases"]
    assert 0.3 in set(cells["time"])
    assert (
        cells.groupby("series")["cases"].sum().tolist() == (20 - cells.groupby("series")["S"].last()).tolist()
    )

    cells.assign(series=cells["series"].map({1: "=SUM(A1)", 2: "b"})).to_csv("cells.csv", index=False)
    finished = crnpf_command(
        "filter",
        *model,
        "cells.csv",
        "--method",
        "exact",
        "--smooth",
        "--json",
        "--out",
        "fit.csv",
        "--plot",
        "fit.png",
    )
    result, sheet = json.loads(finished.out), pd.read_csv("fit.csv")
    assert result["log_likelihood"] == pytest.approx(
        sum(each["log_likelihood"] for each in result["series"].values())
    )
    assert set(sheet["series"]) == {"'=SUM(A1)", "b"}
    np.testing.assert_allclose(sheet["S_mean"][cells["cases"].notna()], cells["S"][cells["cases"].notna()])
    assert (
        "all 2 series" in crnpf_command("filter", *model, "cells.csv", "--seed", 1, "--out", "fit.zarr").out
    )


def test_infer_prints_saves_and_draws(crnpf_command, simulated):
    common = "infer", "seir", "path.csv", "--prior", "gamma=loguniform(0.001, 1)", "--ess", 100, "--seed", 1
    result = json.loads(crnpf_command(*common, "--json", "--out", "fit.zarr", "--plot", "fit.pdf").out)
    assert {"log_evidence", "log_evidence_error", "warnings"} <= result.keys()
    assert {"mean", "sd", "lower", "upper", "ess", "r_hat"} <= result["parameters"]["gamma"].keys()
    saved = xr.open_datatree("fit.zarr", engine="zarr")
    assert {"posterior", "sample_stats", "observed_data", "posterior_predictive"} <= saved.children.keys()
    assert "Log evidence" in crnpf_command(*common, "--out", "draws.csv").out
    assert [
        float(saved["posterior"]["gamma"].mean()),
        pd.read_csv("draws.csv")["gamma"].mean(),
    ] == pytest.approx([result["parameters"]["gamma"]["mean"]] * 2)


def test_a_doubtful_result_is_flagged(crnpf_command, simulated):
    finished = crnpf_command("filter", "seir", "path.csv", "--particles", 40, "--seed", 1, "--json")
    assert "warning: the effective sample size" in finished.err
    assert json.loads(finished.out)["warnings"]


def test_layers_import_only_what_they_need():
    def loaded(code):
        return set(
            subprocess.check_output(
                [sys.executable, "-c", f"import sys; {code}; print(*sys.modules)"], text=True
            ).split()
        )

    assert not loaded("import crnpf_pipeline.cli") & {"numpy", "numba", "xarray", "distributed", "hydra"}
    assert not loaded("from crnpf import *") & {"distributed", "hydra", "crnpf_pipeline", "matplotlib"}


def test_steps_are_given_and_taken_away_by_a_flag(crnpf_command):
    def summary(*words):
        return json.loads(crnpf_command("simulate", *words, "--t-end", 2, "--seed", 1, "--json").out)

    consett = ROOT / "examples/consett.yaml"
    assert (summary(consett)["steps"], summary(consett, "--step", "1/14")["steps"]) == (14, 28)
    assert "steps" not in summary(consett, "--step", "none")
    assert summary("toggle", "--step", 0.1)["steps"] >= 20
    refused = crnpf_command(
        "filter", consett, consett.with_suffix(".csv"), "--t-start", 0, "--method", "exact"
    )
    assert (refused.status, "--step none" in refused.err) == (2, True)


def test_the_commands_without_a_cluster_run_in_a_process_of_their_own(tmp_path):
    """Only there do they hide Dask from xarray, to start faster."""
    eyam = ROOT / "examples" / "eyam.yaml", ROOT / "examples" / "eyam.csv"
    for words in (
        ("simulate", "seir", "--t-end", "1", "--out", "path.csv"),
        ("infer", *eyam, "--ess", "100", "--out", "fit.zarr", "--plot", "fit.png"),
        ("filter", *eyam, "--method", "exact", "--posterior", "fit.zarr", "--out", "states.zarr"),
    ):
        subprocess.run(
            [sys.executable, "-m", "crnpf_pipeline", *words, "--seed", "1"], cwd=tmp_path, check=True
        )
    assert {each.name for each in tmp_path.iterdir()} == {"path.csv", "fit.zarr", "fit.png", "states.zarr"}
