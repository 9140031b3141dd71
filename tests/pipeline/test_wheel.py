"""A wheel holds all that the command needs, which an editable install cannot show."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PACKAGES = {"crnpf": "crnpf", "pipeline": "crnpf_pipeline", "conf": "crnpf_conf"}


@pytest.mark.long
def test_a_wheel_has_every_file_and_runs_from_another_folder(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    for folder in PACKAGES:
        shutil.copytree(ROOT / folder, source / folder, ignore=shutil.ignore_patterns("__pycache__"))
    wanted = {
        Path(package, file.relative_to(source / folder)).as_posix()
        for folder, package in PACKAGES.items()
        for file in (source / folder).rglob("*")
        if file.is_file()
    }
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    subprocess.run(
        [sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", source], check=True, cwd=tmp_path
    )
    with zipfile.ZipFile(next(tmp_path.glob("crnpf-*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if ".dist-info/" not in name} == wanted
        wheel.extractall(site)

    command = [sys.executable, "-m", "crnpf_pipeline", "run", "experiment=fig01", "scale=quick", "out=out"]
    subprocess.run(command, check=True, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(site)})
    assert (tmp_path / "out" / "scorecard.json").exists()
