import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml
from matplotlib.legend import Legend

import crnpf
from crnpf_pipeline.config.jobs import plan
from crnpf_pipeline.store.reader import open_store
from crnpf_pipeline.views import find_view
from support import assert_mean

KINDS = ["cmtve", "point_error", "resampling_table", "tracking", "posterior", "past_state", "sample_paths"]
OWN_MODEL = """
species: {ON: 0, OFF: 1, NO: 0}
parameters: {lambda: 1}
reactions:
  - {equation: OFF <-> ON, rate: [lambda, 1], name: "${oc.env:HOME} <b>"}
  - {equation: ON -> ON + NO, rate: 3}
observed: [NO]
"""


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_runs_on_a_users_model(run, kind):
    Path("my model.yaml").write_text(OWN_MODEL + "priors: {lambda: 'uniform(0.5, 2)'}" * (kind != "cmtve"))
    finished = run(f"experiment={kind}", "model_file=my model.yaml", "trials=3", "particles=200", "t_end=3")
    assert finished.status == 0, finished.err
    store = xr.open_zarr(f"out/stores/{kind}.zarr")
    assert store["status"].values.tolist() == [1, 1, 1]
    assert {"format_version", "config", "seed", "code_version"} <= store.attrs.keys()
    assert "${oc.env:HOME}" in store.attrs["config"]
    for file in [
        f"figures/{kind}.png",
        f"figures/{kind}.pdf",
        f"tables/{kind}.csv",
        f"tables/{kind}.md",
        f"tables/{kind}.tex",
    ]:
        assert (Path("out") / file).stat().st_size


READ_MODEL = """
species: {X: 5, C: 0}
parameters: {k: 1}
reactions:
  - {equation: 0 -> X + C, rate: 4}
  - {equation: X -> 0, rate: k}
readings:
  cases: binomial(C, 0.5)
resets: [C]
"""


@pytest.mark.parametrize("kind", [*KINDS, "calibration"])
def test_every_kind_runs_on_readings(run, kind):
    Path("read.yaml").write_text(
        READ_MODEL + "priors: {k: 'uniform(0.5, 2)'}" * (kind in ("posterior", "calibration"))
    )
    finished = run(
        f"experiment={kind}", "model_file=read.yaml", "trials=2", "particles=200", "t_end=2", "interval=0.5"
    )
    assert finished.status == 0, finished.err
    assert xr.open_zarr(f"out/stores/{kind}.zarr")["status"].values.tolist() == [1, 1]


@pytest.mark.parametrize("kind", [*KINDS, "calibration", "step_size"])
def test_every_kind_runs_in_steps_and_its_figure_has_a_legend(run, kind):
    has_prior = kind in ("posterior", "calibration")
    content = READ_MODEL if has_prior or kind in ("sample_paths", "past_state") else OWN_MODEL
    Path("model.yaml").write_text(content + "priors: {k: 'uniform(0.5, 2)'}" * has_prior)
    sizes = "trials=2", "particles=200", "t_end=2"
    finished = run(f"experiment={kind}", "model_file=model.yaml", "model.step=0.25", *sizes)
    assert finished.status == 0, finished.err
    store = xr.open_zarr(f"out/stores/{kind}.zarr")
    assert store["status"].values.tolist() == [1, 1]
    assert '"step": "0.25"' in store.attrs["config"]
    figure = find_view(kind).figure([open_store(Path(f"out/stores/{kind}.zarr"))])
    has_labels = any(ax.get_legend_handles_labels()[1] for ax in figure.axes)
    assert bool(figure.findobj(Legend)) == has_labels


def test_the_exact_filter_refuses_steps_before_any_trial(run):
    finished = run("model.step=0.1", "filter=exact")
    assert (finished.status, "model.step=null" in finished.err, Path("out").exists()) == (2, True, False)


def test_the_error_of_steps_is_that_of_their_law(run):
    """X does not affect Y, so its mean after n steps of a birth and death process is known."""
    Path("model.yaml").write_text(
        "species: {X: 0, Y: 0}\nobserved: [Y]\nreactions:\n"
        "  - {equation: 0 -> X, rate: 100}\n  - {equation: X -> 0, rate: 1}\n  - {equation: 0 -> Y, rate: 0}"
    )
    run(
        "experiment=step_size", "model_file=model.yaml", "experiment.steps=[0.5,0.125]", "trials=8", "t_end=1"
    )
    data, steps = xr.open_zarr("out/stores/step_size.zarr").squeeze(), np.array([0.5, 0.125])
    assert_mean(data["mean_error"], [*(-100 * np.expm1(-1) * (steps / -np.expm1(-steps) - 1)), 0])
    assert (data["moves"].values[:, :2] // (1 / steps) == 1).all()
    assert (data["moves"].values[:, 2] > 100).all()


def test_the_truth_at_a_reading_comes_before_its_reset_and_the_interval_sweeps(run):
    Path("read.yaml").write_text(READ_MODEL)
    run(
        "-m",
        "model_file=read.yaml",
        "interval=0.5,1",
        "experiment.times=[1]",
        "experiment.targets=[C]",
        "filter=exact",
        "trials=60",
        "t_end=2",
    )
    for interval in (0.5, 1):
        data = xr.open_zarr(f"out/stores/point_error__interval={interval}.zarr")
        assert_mean(data["truth"], 4 * interval)
        assert_mean((data["estimate"] - data["truth"]) ** 2, 2 * interval)  # the cases that go unreported


def test_the_cmtve_of_equal_weights_is_that_of_independent_draws(run):
    run("experiment=cmtve", "trials=60", "particles=300", "t_end=2")
    expected = pd.read_csv("out/tables/cmtve.csv")["independent draws"][0]
    assert_mean(xr.open_zarr("out/stores/cmtve.zarr")["total_variation"].values.ravel(), expected)


def test_the_error_splits_into_the_floor_and_the_filters_share(run):
    run("experiment.floor=true", "trials=200", "particles=20", "t_end=2", "filter=paper")
    data = xr.open_zarr("out/stores/point_error.zarr").squeeze()
    # A is Poisson given the path, with variance E of the integral of S, which is 10.
    assert_mean(data["exact_sd"] ** 2, 10)
    assert_mean((data["estimate"] - data["exact_mean"]) ** 2, 10 / 20)
    assert_mean((data["estimate"] - data["truth"]) ** 2, 10 + 10 / 20)


def test_collapsed_trials_are_counted(run):
    assert (
        run(
            "experiment=resampling_table", "model=circuit", "filter=paper", "trials=4", "particles=100"
        ).status
        == 0
    )
    table = pd.read_csv("out/tables/resampling_table.csv").set_index(["target", "rule"]).loc["D"]
    assert table["collapsed"].tolist() == [0, 0, 4]
    assert np.isnan(table["L2 error"]["never"])


def test_a_sweep_ends_in_one_dataset(run, crnpf_command):
    finished = run(
        "-m", "model=circuit,toggle", "filter=paper,default", "particles=200,100", "trials=3", "t_end=1"
    )
    sweep = xr.open_zarr("out/stores/sweep.zarr").load()
    assert finished.status == 0
    assert dict(sweep["l2"].sizes) == {"model": 2, "filter": 2, "particles": 2}
    point = sweep.sel(model="toggle", filter="paper", particles=100)
    trials = xr.open_zarr(f"out/stores/{point['store'].item()}.zarr")
    assert point["l2"] == pytest.approx(crnpf.measures.l2_error(trials["estimate"] - trials["truth"]).value)

    made = {
        file: file.read_bytes() for folder in ("figures", "tables") for file in Path("out", folder).iterdir()
    }
    for folder in ("figures", "tables", "stores/sweep.zarr"):
        shutil.rmtree(f"out/{folder}")
    assert crnpf_command("report", "out").status == 0
    assert {file: file.read_bytes() for file in made} == made


def test_sweeps_with_other_settings_are_not_mixed(run):
    for sizes, seed in (("20,30", 1), ("40,50", 2)):
        run("-m", f"particles={sizes}", f"seed={seed}", "trials=2", "t_end=1")
    found = [xr.open_zarr(path)["particles"].values.tolist() for path in Path("out/stores").glob("sweep_*")]
    assert sorted(found) == [[20, 30], [40, 50]]


def test_model_parameters_can_be_swept():
    jobs = plan(
        ["model=seir", "model.parameters.beta=0.1,0.2", "model.priors.kappa=uniform(0.1,0.3)"], multirun=True
    ).jobs
    assert [job.model.parameters["beta"] for job in jobs] == [0.1, 0.2]
    assert list(jobs[0].model.priors) == ["kappa"]
    assert jobs[0].trial_seed(3) == jobs[1].trial_seed(3) != jobs[0].trial_seed(4)


def test_every_family_can_be_given_in_an_override_without_quotes():
    for prior in ("beta(2.0, 3.0)", "halfnormal(2.0)", "exponential(2.0)"):
        (job,) = plan(["model=seir", f"model.priors.kappa={prior}"]).jobs
        assert str(job.model.priors["kappa"]) == prior
    (job,) = plan(["model=seir", "model.readings.seen=roundednormal(E, 2)"]).jobs
    assert job.model.readings["seen"].family == "roundednormal"


def test_a_preset_runs_on_another_model_without_the_papers_place():
    (job,) = plan(["experiment=fig04", "model=seir"]).jobs
    assert (job.kind, job.model.observed, job.labels["page"]["section"]) == ("tracking", ("I",), None)


def test_given_sizes_beat_the_scale_and_the_parts():
    jobs = plan(["experiment=table1", "scale=quick", "trials=50", "t_end=3"]).jobs
    assert {(job.trials, job.particles, job.t_end, job.labels["reduced"]) for job in jobs} == {
        (50, 1000, 3, True)
    }


def test_config_groups_of_ones_own(tmp_path):
    for name, text in {
        "model/gene": OWN_MODEL,
        "experiment/mine": "# @package _global_\ndefaults: [tracking, _self_]\nt_end: 7",
    }.items():
        (tmp_path / name).parent.mkdir()
        (tmp_path / f"{name}.yaml").write_text(text)
    (job,) = plan(["experiment=mine", "model=gene"], config_dir=tmp_path).jobs
    assert (job.kind, job.t_end, job.model.observed) == ("tracking", 7, ("NO",))


@pytest.mark.long
def test_reproduce_makes_every_item(crnpf_command, scheduler):
    finished = crnpf_command("reproduce", *scheduler, "scale=quick", "trials=2", "particles=200", "t_end=6")
    assert finished.status == 0, finished.err
    out = Path("results-quick")
    assert [file.name[:5] for file in sorted(out.glob("figures/fig*.png"))] == [
        f"fig{number:02}" for number in range(1, 14)
    ]
    assert len(pd.read_csv(out / "tables/table1.csv")) == 18
    assert pd.read_csv(out / "tables/floors.csv")["L2, paper"].notna().all()
    card = json.loads((out / "scorecard.json").read_text())
    assert len(card) == 49
    assert all(entry["verdict"] == "agrees" or entry["cause"] for entry in card.values())
    assert "reduced run" in (out / "README.md").read_text()


def test_a_reduced_run_never_overwrites_a_full_one_nor_any_run_a_readme(run):
    assert run("experiment=sample_paths").status == 0
    assert "full-size results" in run("experiment=tracking", "scale=quick", "overwrite=true").err
    Path("out/README.md").write_text("# My project")
    assert run("experiment=sample_paths").status == 2
    assert Path("out/README.md").read_text() == "# My project"


def test_the_order_of_precedence(tmp_path):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment/mine.yaml").write_text(
        "# A comment above the package line\n# @package _global_\ndefaults: [tracking, _self_]\nt_end: 7\n"
        "model: {parameters: {c1: 2, c2: 2, c3: 2}}\n"
        "experiment: {parts: {a: {}, b: {t_end: 500, parameters: {c2: 3, c3: 3}}}}"
    )

    def planned(*overrides):
        return plan(["experiment=mine", *overrides], config_dir=tmp_path).jobs

    ends = [
        [job.t_end for job in planned(*more)] for more in ([], ["scale=quick"], ["scale=quick", "t_end=300"])
    ]
    assert ends == [[7, 500], [7, 100], [300, 300]]
    assert planned("model={parameters:{c3:4}}")[1].model.parameters == {"c1": 2, "c2": 3, "c3": 4}


def test_a_users_file_beats_ours_and_may_hold_any_text(tmp_path):
    (tmp_path / "model").mkdir()
    (tmp_path / "model/seir.yaml").write_text(OWN_MODEL.replace("OFF", "Inf") + "description: ${}^{14}C$")
    (job,) = plan(
        ["model=seir", "model.observed=[Inf,NO]", "experiment.targets=[ON]"], config_dir=tmp_path
    ).jobs
    assert (job.model.observed, job.options.targets) == (("Inf", "NO"), ["ON"])


def test_a_glob_sweeps_a_group():
    assert [job.labels["model"] for job in plan(["model=glob(*,exclude=seir)"], True).jobs] == [
        "abundant",
        "circuit",
        "linear",
        "toggle",
    ]


def test_cfg_shows_what_would_run_and_runs_nothing(crnpf_command):
    finished = crnpf_command("run", "--cfg", "job", "model=seir", "filter={resample:never}", "scale=quick")
    shown = yaml.safe_load(finished.out)
    assert (shown["trials"], shown["filter"]["resample"], shown["model"]["observed"]) == (16, "never", ["I"])
    assert not list(Path().iterdir())
