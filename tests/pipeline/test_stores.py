import errno
import json
import shutil
from pathlib import Path

import pytest
import xarray as xr
import zarr

from crnpf_pipeline.store import writer
from crnpf_pipeline.store.lock import locked
from crnpf_pipeline.store.reader import open_store

SMALL = "model=seir", "particles=100", "t_end=3", "report=false"
STORE = Path("out/stores/point_error.zarr")
VERSION_1 = Path(__file__).parent / "fixtures" / "version1"


def contents(folder):
    return {file.relative_to(folder): file.read_bytes() for file in Path(folder).rglob("*") if file.is_file()}


@pytest.mark.parametrize("kind", ["point_error", "tracking"])
def test_more_trials_add_only_the_new_ones_and_give_the_same_bytes(run, kind):
    run(f"experiment={kind}", *SMALL, "trials=2")
    assert "2 of 7 trials are already stored; 5 to run" in run(f"experiment={kind}", *SMALL, "trials=7").out
    run(f"experiment={kind}", *SMALL, "trials=7", "out=whole", "cluster.batch=4")
    assert contents("out/stores") == contents("whole/stores")
    assert "0 to run" in run(f"experiment={kind}", *SMALL, "trials=3").out
    assert contents("out/stores") == contents("whole/stores")


def test_another_config_is_never_mixed_in(run):
    run(*SMALL, "trials=2")
    before = contents(STORE)
    for change, message in {
        "particles=50": "particles is 100 there and 50 here",
        "model.parameters.beta=1": "beta is 0.05 there",
    }.items():
        finished = run(*SMALL, "trials=2", change)
        assert (finished.status, message in finished.err, contents(STORE)) == (2, True, before)
    assert run(*SMALL, "trials=2", "seed=5", "overwrite=true").status == 0
    assert xr.open_zarr(STORE).attrs["seed"] == 5


def test_other_code_never_adds_to_a_store(run, monkeypatch):
    run(*SMALL, "trials=2")
    monkeypatch.setattr(writer, "code_version", lambda: "9.9")
    assert "was begun by crnpf" in run(*SMALL, "trials=3").err


@pytest.mark.parametrize(
    "damage", [Path.unlink, lambda file: file.write_bytes(file.read_bytes()[:20])], ids=["lost", "torn"]
)
def test_a_damaged_chunk_never_counts_as_done(run, crnpf_command, damage):
    run(*SMALL, "trials=3")
    before = contents(STORE)
    damage(STORE / "estimate" / "0.0.0")
    finished = crnpf_command("report", "out")
    assert (finished.status, "unfinished" in finished.err) == (1, True)
    assert not list(Path("out").glob("tables/*"))
    assert run(*SMALL, "trials=3").status == 0
    assert contents(STORE) == before


def test_a_full_disk_gives_a_clear_error_and_a_store_that_resumes(run, monkeypatch):
    write = zarr.storage.LocalStore.set

    async def fail_at_the_checksums(self, key, value):
        if key == "checksum/0":
            raise OSError(errno.ENOSPC, "No space left on device")
        await write(self, key, value)

    run(*SMALL, "trials=3", "out=whole")
    run(*SMALL, "trials=1")
    with monkeypatch.context() as patch:
        patch.setattr(zarr.storage.LocalStore, "set", fail_at_the_checksums)
        finished = run(*SMALL, "trials=3")
    assert (finished.status, "the disk is full" in finished.err) == (1, True)
    assert "1 of 3 trials are already stored" in run(*SMALL, "trials=3").out
    assert contents("out/stores") == contents("whole/stores")


def test_a_trial_that_raises_is_recorded_and_the_rest_finish(run):
    Path("risky.yaml").write_text(
        "species: {X: {0: 0.5, 2: 0.5}, Y: 0}\n"
        "reactions: [{equation: 0 -> Y, propensity: 1 - X}]\nobserved: [Y]"
    )
    finished = run("experiment=sample_paths", "model_file=risky.yaml", "trials=20")
    store = xr.open_zarr("out/stores/sample_paths.zarr").load()
    failed = store.isel(trial=store["status"] == 2)
    assert finished.status == 1
    assert set(store["status"].values) == {1, 2}
    assert (
        f"(seed {failed['seed'][0].item()}): the propensity of reaction '0 -> Y' is negative" in finished.err
    )
    assert "is negative" in failed["error"][0].item()
    assert f"{failed.sizes['trial']} of 20 trials failed" in Path("out/README.md").read_text()


def test_two_runs_never_share_a_folder(run):
    with locked(Path("out")):
        finished = run(*SMALL)
    assert (finished.status, "another crnpf command" in finished.err, STORE.exists()) == (1, True, False)


def test_version_1_opens_whole_and_a_newer_version_is_refused(crnpf_command):
    shutil.copytree(VERSION_1, "out/stores")
    store = open_store(STORE)
    assert (store.pending, store.data.sizes["trial"], store.targets) == (0, 3, ["A"])
    assert crnpf_command("report", "out").status == 0
    attributes = json.loads((STORE / ".zattrs").read_text())
    (STORE / ".zattrs").write_text(json.dumps(attributes | {"format_version": 2}))
    finished = crnpf_command("report", "out")
    assert (finished.status, "format version '2'" in finished.err) == (2, True)
