"""Generate dvc.yaml from the presets: `python -m crnpf_pipeline.stages > dvc.yaml`, or `make dvc.yaml`.

A preset is an experiment in conf/experiment that `crnpf reproduce` runs. Each becomes one DVC stage, whose
outputs are its stores and whose dependencies are the configs and the code that determine them. A last stage
builds the report from all the stores. So editing a figure reruns no trial. See docs/dvc.md.
"""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import yaml

import crnpf

from .config.compose import presets
from .config.folders import CONF
from .config.jobs import plan

_LIBRARY = Path(crnpf.__file__).parent
# The code that determines what a store holds. Plots, views, the report and the cluster have no effect on it.
_TRIAL_CODE = [
    *sorted(
        f"crnpf/{file.relative_to(_LIBRARY).parts[0]}"
        for file in [*_LIBRARY.glob("*.py"), *_LIBRARY.glob("*/__init__.py")]
        if file.parent.name != "plots"
    ),
    *("pipeline/kinds", "pipeline/trials", "pipeline/config", "pipeline/store"),
]
_REPORT_CODE = ["crnpf/measures.py", "crnpf/plots", "pipeline/store", "pipeline/views", "pipeline/report"]
_COMMAND = "python -m pipeline.checkout"
_PARAMETERS = " ".join(f"{name}=${{{name}}}" for name in ("seed", "scale", "trials", "particles"))


def _included_configs(name: str) -> list[str]:
    """Return the paths of a preset's own file and of the kind and problem files that it includes."""
    defaults = yaml.safe_load((CONF / "experiment" / f"{name}.yaml").read_text("utf-8"))["defaults"]
    names = [name, *(entry for entry in defaults if isinstance(entry, str) and entry != "_self_")]
    return [f"conf{each}.yaml" if each.startswith("/") else f"conf/experiment/{each}.yaml" for each in names]


def stages(names: Iterable[str]) -> dict[str, Any]:
    """Return the `stages` mapping of dvc.yaml: one stage for each preset in `names`, and the report."""
    found: dict[str, Any] = {}
    for name in names:
        jobs = plan([f"experiment={name}"]).jobs
        groups = sorted(
            {f"conf/{group}/{job.labels[group]}.yaml" for job in jobs for group in ("model", "filter")}
        )
        found[name] = {
            "cmd": f"{_COMMAND} run experiment={name} {_PARAMETERS} out=results report=false",
            "deps": [
                *_included_configs(name),
                *groups,
                "conf/config.yaml",
                "conf/scale/${scale}.yaml",
                *_TRIAL_CODE,
            ],
            "outs": [f"results/stores/{job.name}.zarr" for job in jobs],
        }
    in_git = ("figures", "tables", "README.md", "scorecard.json")
    found["report"] = {
        "cmd": f"{_COMMAND} report results",
        "deps": [*(store for stage in found.values() for store in stage["outs"]), *_REPORT_CODE],
        "outs": [{f"results/{name}": {"cache": False}} for name in in_git],
        "metrics": [{"results/metrics.json": {"cache": False}}],
    }
    return found


if __name__ == "__main__":
    print("# Made by `make dvc.yaml` from the presets in conf/experiment.")
    print(yaml.safe_dump({"stages": stages(presets())}, sort_keys=False, width=200), end="")
