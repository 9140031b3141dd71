"""No finished result is lost, and nothing of the user's is replaced unasked."""

import errno
import json
import os
import re
import shutil
import signal
import tempfile
from pathlib import Path

import pytest
import xarray as xr

import crnpf
from support import EDGES

FILES = EDGES / "counts.yaml", EDGES / "counts.csv"
INFER = "infer", *FILES, "--seed", 1, "--ess", 100
FILTER = "filter", *FILES, "--method", "exact"


@pytest.fixture
def no_work(monkeypatch):
    for name in ("infer", "exact_filter"):
        monkeypatch.setattr(crnpf, name, lambda *_, **__: pytest.fail("the work began"))


def disk_is_full(*_, **__):
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize(
    ("flag", "path", "cause"),
    [
        ("--out", "plain.zarr", "replace the file plain.zarr by a folder"),
        ("--out", "plain.zarr/fit.csv", "cannot write"),
        ("--plot", "plain.zarr/fit.png", "cannot write"),
        ("--out", "circle.zarr", "cannot write"),
        ("--out", "mine.zarr", "not a result of this command"),
        ("--plot", "mine.png", "replace the folder"),
        pytest.param(
            "--out", "locked/fit.zarr", "denied", marks=pytest.mark.skipif(not os.getuid(), reason="root")
        ),
    ],
)
def test_a_path_is_refused_before_the_work(crnpf_command, no_work, flag, path, cause):
    Path("plain.zarr").write_text("mine")
    Path("circle.zarr").symlink_to("circle.zarr")
    Path("locked").mkdir(0o500)
    for folder in ("mine.zarr", "mine.png"):
        Path(folder).mkdir()
        Path(folder, "notes.txt").write_text("mine")
    for command in (INFER, FILTER):
        status, _, err = crnpf_command(*command, flag, path)
        assert status == 2
        assert cause in err
    assert Path("plain.zarr").read_text() == Path("mine.zarr/notes.txt").read_text() == "mine"


def test_a_full_disk_is_found_before_the_work(crnpf_command, no_work, monkeypatch):
    monkeypatch.setattr(os, "fsync", disk_is_full)
    status, _, err = crnpf_command(*INFER, "--out", "fit.zarr")
    assert status == 2
    assert "cannot write fit.zarr: No space left" in err


def test_a_link_is_written_through(crnpf_command):
    Path("link.zarr").symlink_to("elsewhere/fit.zarr")
    for _ in range(2):
        assert "Wrote link.zarr" in crnpf_command(*INFER, "--out", "link.zarr").out
    assert Path("link.zarr").is_symlink()
    assert "k" in xr.open_datatree("elsewhere/fit.zarr", engine="zarr")["posterior"]


def test_a_result_is_printed_and_kept_if_its_folder_goes_during_the_fit(crnpf_command, monkeypatch, tmp_path):
    infer = crnpf.infer

    def infer_and_lose_the_folder(*arguments, **options):
        shutil.rmtree("folder")
        Path("folder").write_text("now a file")
        return infer(*arguments, **options)

    monkeypatch.setattr(crnpf, "infer", infer_and_lose_the_folder)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    status, out, err = crnpf_command(*INFER, "--json", "--out", "folder/fit.zarr", "--plot", "fit.png")
    assert status == 1
    assert "fit.png was written" in err
    spare = xr.open_datatree(re.search(r"saved as (\S+) instead", err)[1], engine="zarr")
    assert spare.attrs["log_evidence"] == json.loads(out)["log_evidence"]


def test_a_failed_write_leaves_the_earlier_result(crnpf_command, monkeypatch, tmp_path):
    crnpf_command(*INFER, "--out", "fit.csv")
    earlier = Path("fit.csv").read_bytes()

    def write_half(_, path):
        path.write_text("chain,")
        disk_is_full()

    monkeypatch.setattr("crnpf_pipeline.commands.infer._save", write_half)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    status, out, err = crnpf_command(*INFER, "--out", "fit.csv")
    assert (status, Path("fit.csv").read_bytes()) == (1, earlier)
    assert "Log evidence" in out
    assert "could not write fit.csv" in err


@pytest.mark.parametrize("name", ["fit.zarr", "fit.csv"])
def test_a_filter_does_not_replace_a_posterior(crnpf_command, name):
    assert crnpf_command(*INFER, "--out", name).status == 0
    assert "would replace the posterior" in crnpf_command(*FILTER, "--out", name).err
    assert crnpf_command(*INFER, "--out", name).status == 0


@pytest.mark.parametrize("mine", ["notes.txt", "posterior/notes.txt", "posterior/k/notes.txt"])
def test_a_users_file_within_an_earlier_result_is_kept(crnpf_command, mine):
    crnpf_command(*INFER, "--out", "fit.zarr")
    Path("fit.zarr", mine).write_text("mine")
    status, _, err = crnpf_command(*INFER, "--out", "fit.zarr")
    assert (status, Path("fit.zarr", mine).read_text()) == (2, "mine")
    assert f"would delete fit.zarr/{mine}" in err


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_during_the_check_leaves_the_posterior(crnpf_command, monkeypatch, stop):
    whole = json.loads(crnpf_command(*INFER, "--json").out)
    monkeypatch.setattr(
        "crnpf.analysis.finished_fit.posterior_predictive", lambda *_: signal.raise_signal(stop)
    )
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    try:
        status, out, err = crnpf_command(*INFER, "--json", "--out", "fit.zarr")
    finally:
        signal.signal(signal.SIGINT, previous)
    assert status == 130
    assert json.loads(out)["parameters"] == whole["parameters"]
    assert "the posterior is whole" in err
    saved = xr.open_datatree("fit.zarr", engine="zarr")
    assert set(saved.children) == {"posterior", "sample_stats", "summary", "observed_data"}


def test_a_posterior_that_is_saved_again_still_serves(crnpf_command):
    crnpf_command(*INFER, "--out", "fit.zarr")
    posterior = xr.open_datatree("fit.zarr", engine="zarr")
    posterior.map_over_datasets(xr.Dataset.drop_encoding).to_zarr(
        "again.zarr", zarr_format=2
    )  # as documented
    first, again = (
        crnpf_command(*FILTER, "--json", "--seed", 1, "--posterior", name)
        for name in ("fit.zarr", "again.zarr")
    )
    assert first.status == 0
    assert again.out == first.out


def without_time(tree):
    tree["observed_data"] = tree["observed_data"].to_dataset().drop_vars("time")


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda tree: tree.attrs.update(model="no JSON"), "`model` is no model"),
        (lambda tree: tree.attrs.update(model="[1]"), "`model` is no model"),
        (lambda tree: tree.attrs.update(model=3), "`model` is no model"),
        (lambda tree: (without_time(tree), tree.attrs.pop("data_digest")), "no `time`"),
    ],
)
def test_a_damaged_posterior_gets_a_clear_error(damage, cause):
    model = crnpf.load_model(FILES[0])
    posterior = crnpf.infer(model, FILES[1], ess=100, seed=1)
    damage(posterior)
    with pytest.raises(crnpf.InputError, match=cause):
        crnpf.exact_filter(model, FILES[1], posterior=posterior)
