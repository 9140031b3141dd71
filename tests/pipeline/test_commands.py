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
    assert whole == seen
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
        ("run oops", 2, "KEY=VALUE"),
        ("reproduce model=seir", 2, "crnpf run"),
    ],
)
def test_failures_get_one_line_and_a_status(crnpf_command, simulated, words, status, message):
    finished = crnpf_command(*words.split())
    assert (finished.status, finished.out, finished.err.count("\n")) == (status, "", 1)
    assert message in finished.err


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
