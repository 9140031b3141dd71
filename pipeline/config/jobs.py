"""One composed config to its jobs: one for each part of the experiment."""

import functools
import hashlib
import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from crnpf import InputError, load_model
from crnpf.base import limits
from crnpf.base.arguments import finite_number, one_of, whole_number
from crnpf.particle.options import Options

from ..kinds import find_kind
from ..trials.job import Filter, Job
from .compose import Composed, compose
from .models import SECTIONS, edited_model, model_path
from .overrides import Point, expand
from .schema import Cluster, Page, Scale, Settings, typed

MOST_TRIALS = 100_000_000
_SIZES = {"trials": "most_trials", "particles": "most_particles", "t_end": "longest_time"}

_compose_once = functools.lru_cache(compose)


@dataclass
class Plan:
    jobs: list[Job]
    cluster: Cluster
    settings: Settings

    @property
    def reduced(self) -> bool:
        return any(job.labels["reduced"] for job in self.jobs)


def plan(overrides: Sequence[str], multirun: bool = False, config_dir: Path | None = None) -> Plan:
    jobs = []
    for position, point in enumerate(expand(overrides, multirun)):
        config = compose(point.overrides, config_dir)
        sections = (*_SIZES, "seed", "filter", "cluster", "scale", "experiment", "page")
        settings = typed(
            Settings, {key: value for key, value in config.values.items() if key not in sections}
        )
        maker = _Maker(config, point, settings, config_dir, position)
        jobs += [maker.job(name, part) for name, part in maker.parts().items()]
    return Plan(jobs, typed(Cluster, config.values["cluster"], "cluster"), settings)


def file_name(text: str) -> str:
    """`text` if it is safe in a path on any system; otherwise something like it, and as distinct."""
    safe = re.sub(r"[^A-Za-z0-9_.,=+-]", "_", text).lstrip(".")[:120]
    return safe if safe == text else f"{safe}-{hashlib.sha256(text.encode()).hexdigest()[:6]}"


class _Maker:
    """Values come from the config, then the part, then the scale's caps; the user's beat all three."""

    def __init__(
        self, config: Composed, point: Point, settings: Settings, config_dir: Path | None, position: int
    ) -> None:
        self.config, self.point, self.settings, self.config_dir = config, point, settings, config_dir
        self.position, self.given = position, point.given
        self.experiment = config.choices["experiment"]
        self.page = typed(Page, config.values["page"], "page")
        self.stated = config
        self.other_model = "model" in self.given or settings.model_file is not None
        if self.page.section and self.given.keys() & {*_SIZES, "model"}:
            self.stated = _compose_once((f"experiment={self.experiment}",), config_dir)
            parts = self.stated.values["experiment"]["parts"].values()
            same = config.choices["model"] == self.stated.choices["model"] and not any(
                "model" in part for part in parts
            )
            self.other_model = settings.model_file is not None or ("model" in self.given and not same)

    def parts(self) -> dict[str, dict[str, Any]]:
        """A preset's parts belong to its own models, so another model runs without them."""
        parts = self.config.values["experiment"]["parts"]
        if not (isinstance(parts, dict) and all(isinstance(part, dict) for part in parts.values())):
            raise InputError("experiment.parts must map each part's name to its settings")
        return (
            {"": {}} if self.other_model or not parts else {str(name): part for name, part in parts.items()}
        )

    def job(self, name: str, part: Mapping[str, Any]) -> Job:
        values, shared = self.config.values, dict(self.config.values["experiment"])
        kind, stream = str(shared.pop("kind", None)), shared.pop("stream") or self.experiment
        del shared["parts"]
        own = {
            key: value
            for key, value in part.items()
            if key not in (*_SIZES, *SECTIONS, "model", "filter", "path", "label")
        }
        options = shared | {key: value for key, value in own.items() if f"experiment.{key}" not in self.given}
        if isinstance(options.get("targets"), str):
            options["targets"] = [options["targets"]]
        source = self.settings.model_file or model_path(
            part.get("model", self.config.choices["model"]), self.config_dir
        )
        filter_name, filter_options = self.filter(part)
        sizes, reduced = self.sizes(part)
        swept = ",".join(f"{key}={value}" for key, value in self.point.swept.items())
        stem = "_".join(filter(None, [self.experiment, name]))
        job = Job(
            name=file_name("__".join(filter(None, [stem, swept]))),
            kind=kind,
            options=typed(find_kind(kind).Options, options, "experiment"),
            model=edited_model(Path(source), part, self.given),
            filter=filter_options,
            seed=whole_number("seed", values["seed"], 2**63, least=0),
            stream="_".join(filter(None, [stream, part.get("path", name)])),
            labels={
                "experiment": self.experiment,
                "part": name,
                "label": part.get("label"),
                "position": [self.position, list(self.parts()).index(name)],
                "model": Path(source).stem,
                "filter": filter_name,
                "scale": self.config.choices["scale"],
                "reduced": reduced,
                "swept": self.point.swept,
                "sweep": self.sweep(),
                "page": asdict(self.own_page()),
            },
            **sizes,
        )
        find_kind(kind).layout(job)  # checks the options against the model
        return job

    def own_page(self) -> Page:
        """A preset's place and caption in the paper's report hold only for its own problem."""
        edited = any(key.startswith(("experiment.", "model.")) for key in self.given)
        return (
            Page() if self.point.swept or (self.page.section and (self.other_model or edited)) else self.page
        )

    def sweep(self) -> str | None:
        """A digest of what the points of one sweep share, so that the report keeps other sweeps apart."""
        if not self.point.swept:
            return None
        free = {*self.point.swept, "trials", "out", "overwrite", "report"}
        shared = {
            key: value
            for key, value in self.given.items()
            if key not in free and not key.startswith("cluster")
        }
        if "model_file" in shared and self.settings.model_file:
            shared["model_file"] = load_model(self.settings.model_file).to_dict()
        return hashlib.sha256(repr((sorted(shared.items()), sorted(self.point.swept))).encode()).hexdigest()[
            :6
        ]

    def filter(self, part: Mapping[str, Any]) -> tuple[str, Filter]:
        config = self.config
        if "filter" in part and "filter" not in self.given:
            edits = [line for line in self.point.overrides if line.lstrip("+").startswith("filter.")]
            config = _compose_once((f"filter={part['filter']}", *edits), self.config_dir)
        chosen = typed(Filter, config.values["filter"], "filter")
        one_of("filter.method", chosen.method, ("particle", "exact"))
        Options(1, chosen.proposal, chosen.resample, chosen.resampler, chosen.ess_threshold, 1)
        return config.choices["filter"], chosen

    def sizes(self, part: Mapping[str, Any]) -> tuple[dict[str, Any], bool]:
        """The sizes, and whether they are below those that a preset states."""
        scale = asdict(typed(Scale, self.config.values["scale"], "scale"))
        sizes, reduced = {}, any(cap is not None for cap in scale.values())
        for key, cap in _SIZES.items():
            stated = finite_number(key, part.get(key, self.stated.values[key]))
            size = (
                finite_number(key, self.config.values[key])
                if key in self.given
                else min(stated, scale[cap] or stated)
            )
            sizes[key], reduced = size, reduced or (bool(self.page.section) and size < stated)
        if sizes["t_end"] <= 0:
            raise InputError(f"t_end must be positive, not {sizes['t_end']:g}")
        counts = {"trials": MOST_TRIALS, "particles": limits.PARTICLES}
        return sizes | {key: whole_number(key, sizes[key], most) for key, most in counts.items()}, reduced
