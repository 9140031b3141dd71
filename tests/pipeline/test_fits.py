"""The kinds `fit` and `calibration`, on a model whose posterior is a gamma law."""

import json
import shutil
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special, stats

import crnpf
from crnpf_pipeline.store.reader import open_store
from crnpf_pipeline.views.fit import figure
from support import FALSE_ALARM, Z

MODEL = """
species: {{C: 0}}
reactions: [{{equation: 0 -> C, rate: k}}]
readings: {{cases: C}}
resets: [C]
priors:
  k: gamma(2, {scale})
"""
CASES = {"=a": [3, 5, 4], "b|*": [9, 7, 11]}
FIT = "experiment=fit", "data_file=cases.csv", "t_start=0", "experiment.ess=200"


@pytest.fixture
def files(run):
    for name, scale in {"near": 3, "far": 0.3}.items():
        Path(f"{name}.yaml").write_text(MODEL.format(scale=scale))
    rows = [(label, day, count) for label, counts in CASES.items() for day, count in enumerate(counts, 1)]
    pd.DataFrame(rows, columns=["series", "time", "cases"]).to_csv("cases.csv", index=False)


def exact(counts, scale):
    """The posterior, and the log evidence."""
    shape, rate = 2 + sum(counts), len(counts) + 1 / scale
    evidence = (
        special.gammaln(shape)
        - shape * np.log(rate)
        - 2 * np.log(scale)
        - special.gammaln(np.add(counts, 1)).sum()
    )
    return stats.gamma(shape, scale=1 / rate), evidence


HISTOGRAM = "series,time,cases,wards\nnorth,1,2,3\nnorth,1,4,6\nsouth,1,7,5\nsouth,1,9,4\nsouth,1,50,0\n"


def assert_row(row, law):
    assert abs(row["mean and 95% interval"] - law.mean()) < Z * law.std() / np.sqrt(row["effective draws"])


def test_runs_are_pooled_and_a_changed_file_is_noticed(run, files):
    assert run(*FIT, "model_file=near.yaml", "trials=2").status == 0
    assert_row(pd.read_csv("out/tables/fit.csv").iloc[0], exact(np.concatenate(list(CASES.values())), 3)[0])
    assert Path("out/figures/fit.png").exists()

    Path("cases.csv").write_text(Path("cases.csv").read_text().replace(",", ";"))
    assert (
        "2 of 3 trials are already stored"
        in run(*FIT, "model_file=near.yaml", "trials=3", "report=false").out
    )
    Path("cases.csv").write_text(Path("cases.csv").read_text().replace("11", "12"))
    finished = run(*FIT, "model_file=near.yaml", "trials=3")
    assert (finished.status, "data.digest" in finished.err) == (2, True)


def test_one_fit_for_each_series_resumes_to_the_same_bits(run, files):
    each = *FIT, "model_file=near.yaml", "experiment.per_series=true"
    assert run(*each).status == 0
    table, whole = pd.read_csv("out/tables/fit.csv"), xr.open_zarr("out/stores/fit.zarr").load()
    assert table["series"].tolist() == ["'=a", "b|*"]
    for (_, row), counts in zip(table.iterrows(), CASES.values(), strict=True):
        assert_row(row, exact(counts, 3)[0])
    Path("out/stores/fit.zarr/draws/1.0.0").unlink()
    assert "1 of 2 trials are already stored" in run(*each, "report=false").out
    xr.testing.assert_identical(xr.open_zarr("out/stores/fit.zarr"), whole)


def test_a_histogram_is_fitted_whole_and_by_group(run, files):
    Path("cases.csv").write_text(HISTOGRAM)
    north, south = [2] * 3 + [4] * 6, [7] * 5 + [9] * 4
    counted = *FIT, "model_file=near.yaml", "experiment.count=wards"
    assert run(*counted, "trials=1").status == 0
    assert_row(pd.read_csv("out/tables/fit.csv").iloc[0], exact(north + south, 3)[0])
    titles = [ax.get_title("left") for ax in figure([open_store(Path("out/stores/fit.zarr"))]).axes]
    assert titles[-2:] == ["north, n = 9", "south, n = 9"]
    assert run(*counted, "experiment.per_series=true", "overwrite=true").status == 0
    for (_, row), counts in zip(pd.read_csv("out/tables/fit.csv").iterrows(), (north, south), strict=True):
        assert_row(row, exact(counts, 3)[0])


def test_the_commands_say_what_they_read(crnpf_command, files):
    Path("cases.csv").write_text("time,cases,wards,note\n1,2..3,3,a\n1,4,6,b\n")
    words = "filter", "near.yaml", "cases.csv", "--t-start", 0, "--count", "wards", "--method", "exact"
    said = " ".join(crnpf_command(*words).out.split())
    assert "9 snapshot(s) in 2 distinct row(s)" in said
    assert "9 reading(s), 3 of them ranges. Ignored columns: 'note'" in said
    assert (
        json.loads(crnpf_command(*words, "--json").out)["series"]["row 3"]["diagnostics"]["individuals"] == 6
    )


def test_models_are_ranked_by_evidence(run, files):
    assert run("-m", *FIT, "model_file=far.yaml,near.yaml", "trials=2").status == 0
    table = pd.read_csv("out/tables/sweep.csv")
    assert table["model_file"].tolist() == ["near.yaml", "far.yaml"]
    expected = [exact(np.concatenate(list(CASES.values())), scale)[1] for scale in (3, 0.3)]
    assert (
        abs(table["log evidence"] - expected) < Z * (table["log evidence high"] - table["log evidence"]) / 2
    ).all()


def test_a_runs_warnings_reach_the_report(run, files):
    finished = run(*FIT, "model_file=near.yaml", "model.priors.k=uniform(0,5)", "trials=1")
    assert "pressed against the upper end" in finished.err
    assert "pressed against the upper end" in Path("out/README.md").read_text()


@pytest.mark.long
def test_the_truth_ranks_evenly(run, files):
    assert (
        run(
            "experiment=calibration",
            "model_file=near.yaml",
            "t_end=2",
            "interval=1",
            "trials=60",
            "experiment.ess=100",
        ).status
        == 0
    )
    assert (
        stats.kstest(xr.open_zarr("out/stores/calibration.zarr")["rank"].values.ravel(), "uniform").pvalue
        > FALSE_ALARM
    )


def test_a_fit_that_was_cut_short_resumes_to_the_bits_of_a_local_run(run, files, monkeypatch):
    from crnpf_pipeline.cluster import distributed_fit

    computed, stopped, write = [], threading.Event(), distributed_fit._JournalingExecutor._record
    overrides = *FIT, "model_file=near.yaml", "trials=1", "report=false"

    def record(self, key, future):
        computed.append(key)
        write(self, key, future)

    def stop_after_the_search(self, status):
        if status.phase == "Fitting a mode":
            stopped.set()
            raise distributed_fit._Stopped

    def interrupt(self):
        if stopped.is_set():
            raise KeyboardInterrupt

    monkeypatch.setattr(distributed_fit._JournalingExecutor, "_record", record)
    with monkeypatch.context() as patch:
        patch.setattr(distributed_fit.DistributedFit, "_on_progress", stop_after_the_search)
        patch.setattr("crnpf_pipeline.cluster.dispatch.Dispatcher.monitor_fits", interrupt)
        assert run(*overrides).status == 130
    (journal,) = Path("out/stores").glob(".*.journal/0")
    journal.write_bytes(journal.read_bytes()[:-5])  # as a crash would leave it
    assert run(*overrides).status == 0
    assert len(computed) - len(set(computed)) == 1
    assert not journal.parent.exists()

    store = xr.open_zarr("out/stores/fit.zarr")
    model, seed = crnpf.load_model("near.yaml"), int(store["seed"][0])
    local = crnpf.infer(model, "cases.csv", t_start=0, ess=200, seed=seed)
    assert store["mean"].values[0] == local["summary"]["mean"].values
    assert store["log_evidence"].values[0] == local.attrs["log_evidence"]


def test_a_saved_posterior_gives_a_forecast_and_the_hidden_paths(crnpf_command, files):
    words = "near.yaml", "cases.csv", "--t-start", 0, "--t-end", 5, "--seed", 1
    finished = crnpf_command("infer", *words, "--out", "saved.zarr", "--plot", "fan.png")
    assert "The forecast of cases" in finished.out
    forecast = json.loads(crnpf_command("infer", *words, "--every", 2, "--json").out)["forecast"]["cases"]
    law = stats.nbinom(41, (6 + 1 / 3) / (8 + 1 / 3))
    assert (forecast["series"], forecast["time"]) == (list(CASES), [5, 5])
    assert np.all(np.abs(np.array(forecast["mean"]) - law.mean()) < Z * law.std() / np.sqrt(1000))

    given = "filter", *words, "--posterior", "saved.zarr"
    assert (
        "draws from the posterior" in crnpf_command(*given, "--out", "paths.csv", "--plot", "paths.png").out
    )
    np.testing.assert_allclose(pd.read_csv("paths.csv")["C_mean"][1:4], CASES["=a"])
    assert json.loads(crnpf_command(*given, "--json").out)["series"]["b|*"]["path"]["time"] == [0, 1, 2, 3, 5]
    assert "would overwrite the input" in crnpf_command(*given, "--out", "saved.zarr").err
    finished = crnpf_command("filter", "far.yaml", *given[2:])
    assert (finished.status, "another model" in finished.err) == (2, True)


@pytest.mark.parametrize("per_series", [False, True])
def test_a_run_stores_its_forecast_and_serves_as_a_posterior(run, crnpf_command, files, per_series):
    runs = "experiment.per_series=true" if per_series else "trials=2"
    assert run(*FIT, "model_file=near.yaml", "t_end=5", runs).status == 0
    forecast = pd.read_csv("out/tables/fit_forecast.csv")
    assert forecast["time"].tolist() == [4, 5, 4, 5]
    seen = list(CASES.values()) if per_series else [np.concatenate(list(CASES.values()))] * 2
    for (_, row), counts in zip(forecast.iterrows(), np.repeat(seen, 2, axis=0), strict=True):
        assert abs(row["mean and 95% interval"] - exact(counts, 3)[0].mean()) < Z * row["sd"] / np.sqrt(200)
    finished = crnpf_command(
        "filter", "near.yaml", "cases.csv", "--t-start", 0, "--posterior", "out/stores/fit.zarr"
    )
    assert finished.status == (2 if per_series else 0)


@pytest.mark.parametrize("saved", ["posterior.zarr", "run/stores/fit.zarr"])
@pytest.mark.parametrize("release", ["1_1", "1_2"])
def test_what_an_earlier_release_saved_still_serves(crnpf_command, release, saved):
    shutil.unpack_archive(Path(__file__).parent / "fixtures" / f"release_{release}.zip")
    assert crnpf.plot(xr.open_datatree("posterior.zarr", engine="zarr")).axes
    assert crnpf_command("report", "run").status == 0
    words = "filter", "cases.yaml", "cases.csv", "--t-start", 0, "--posterior", saved, "--method", "exact"
    unseen = stats.nbinom(16, (2 + 1 / 3) / (2.5 + 1 / 3))
    last = json.loads(crnpf_command(*words, "--json").out)["series"]["b"]["species"]["C"]
    assert abs(last["mean"] - 2 - unseen.mean()) < Z * unseen.std() / np.sqrt(100)
    Path("cases.csv").write_text(Path("cases.csv").read_text().replace("5", "6"))
    assert "other data" in crnpf_command(*words).err
