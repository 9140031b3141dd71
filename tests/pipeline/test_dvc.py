import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from crnpf_pipeline.config.compose import presets
from crnpf_pipeline.stages import stages
from support import ROOT


def test_dvc_and_reproduce_run_the_same_presets():
    written = yaml.safe_load((ROOT / "dvc.yaml").read_text())["stages"]
    assert list(written) == [*presets(), "report"]
    assert written == stages(presets()), "run `make dvc.yaml`"


@pytest.mark.long
def test_the_real_dvc_on_two_small_experiments(tmp_path, scheduler):
    project = tmp_path / "project"
    for folder in ("crnpf", "pipeline", "conf"):
        shutil.copytree(ROOT / folder, project / folder, ignore=shutil.ignore_patterns("__pycache__"))
    (project / ".dvc").mkdir()
    for name in (".gitignore", ".dvcignore", ".dvc/config", ".dvc/.gitignore"):
        shutil.copy(ROOT / name, project / name)
    small = stages(["fig02", "fig04"])
    for name in ("fig02", "fig04"):
        small[name]["cmd"] += f" {' '.join(scheduler)}"
    (project / "dvc.yaml").write_text(yaml.safe_dump({"stages": small}))
    (project / "params.yaml").write_text("seed: 1\nscale: quick\ntrials: 3\nparticles: 100\n")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {
        "PATH": path,
        "DVC_SITE_CACHE_DIR": str(tmp_path / "site"),
    }
    environment |= {
        f"GIT_{who}_{what}": "test" for who in ("AUTHOR", "COMMITTER") for what in ("NAME", "EMAIL")
    }

    def shell(line):
        finished = subprocess.run(
            line.split(), cwd=project, env=environment, capture_output=True, text=True, check=False
        )
        assert finished.returncode == 0, finished.stdout + finished.stderr
        return finished.stdout

    def rerun(line="dvc repro"):
        return re.findall(r"Running stage '(\w+)'", shell(line))

    def edit(name, old, new):
        (project / name).write_text((project / name).read_text().replace(old, new))

    shell("git init -q")
    assert "analytics = false" in (project / ".dvc/config").read_text()
    assert rerun() == ["fig02", "fig04", "report"]
    assert rerun() == []
    shell("git add -A")
    shell("git commit -qm first")
    assert (
        json.loads(shell("dvc metrics show --json"))[""]["data"]["results/metrics.json"]["data"]["fig02"][
            "l2"
        ]
        > 0
    )

    edit("conf/experiment/fig02.yaml", "t_end: 20", "t_end: 5")
    assert rerun() == ["fig02", "report"]
    assert set(json.loads(shell("dvc metrics diff --json"))["results/metrics.json"]) == {
        "fig02.l2",
        "fig02.bias",
    }
    edit("crnpf/plots/style.py", '"font.size": 9', '"font.size": 10')
    assert rerun() == ["report"]

    assert rerun("dvc exp run -S seed=2 fig02") == ["fig02"]
    attributes = project / "results/stores/fig02.zarr/.zattrs"
    assert json.loads(attributes.read_text())["seed"] == 2

    # The copy that --temp makes has the changed file; the workspace and the installed package do not.
    shell("git commit -qam second")
    shell("dvc exp run --temp -n never -S conf/filter/paper.yaml:resample=never fig02")
    shell("dvc exp apply never")
    assert json.loads(json.loads(attributes.read_text())["config"])["filter"]["resample"] == "never"

    shell(f"dvc remote add --local --default folder {tmp_path / 'remote'}")
    shell("dvc push")
    before = attributes.read_bytes()
    shutil.rmtree(project / "results/stores")
    shutil.rmtree(project / ".dvc/cache")
    shell("dvc pull")
    assert attributes.read_bytes() == before
