"""Overrides to jobs: one for each part of the experiment, at each point of a sweep."""

import functools
import hashlib
import re
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from crnpf import InputError
from crnpf.base.arguments import one_of, whole_number
from crnpf.particle.options import Options

from ..kinds import find_kind
from ..trials.job import Filter, Job
from . import precedence
from .compose import Composed, compose
from .folders import Configs, open_configs
from .labels import own_page, sweep_digest
from .models import Models, as_snapshots
from .overrides import Point, expand
from .precedence import CAPS, Sources
from .schema import Cluster, Page, Settings, typed

_NOT_SETTINGS = (*CAPS, "interval", "seed", "filter", "cluster", "scale", "experiment", "page")


@dataclass
class Plan:
    jobs: list[Job]
    cluster: Cluster
    settings: Settings

    @property
    def reduced(self) -> bool:
        return any(job.labels["reduced"] for job in self.jobs)


def plan(overrides: Sequence[str], multirun: bool = False, config_dir: Path | None = None) -> Plan:
    with open_configs(config_dir) as configs:
        planner, jobs = _Planner(configs), list[Job]()
        for position, point in enumerate(expand(overrides, multirun, configs.options)):
            config = planner.compose(tuple(point.overrides))
            settings = typed(
                Settings, {key: value for key, value in config.values.items() if key not in _NOT_SETTINGS}
            )
            jobs += planner.jobs(config, settings, point, position)
    return Plan(jobs, typed(Cluster, config.values["cluster"], "cluster"), settings)


def file_name(text: str) -> str:
    """`text` if it is safe in a path on any system; otherwise something like it, and as distinct."""
    safe = re.sub(r"[^A-Za-z0-9_.,=+-]", "_", text).lstrip(".")[:120]
    return safe if safe == text else f"{safe}-{hashlib.sha256(text.encode()).hexdigest()[:6]}"


class _Planner:
    def __init__(self, configs: Configs) -> None:
        self.configs, self.models = configs, Models()
        self.compose = functools.cache(lambda overrides: compose(overrides, configs))

    def jobs(self, config: Composed, settings: Settings, point: Point, position: int) -> Iterator[Job]:
        experiment, page = config.choices["experiment"], typed(Page, config.values["page"], "page")
        if settings.model_file and "model" in point.given:
            raise InputError("give either model or model_file, not both")
        stated = (
            self.compose((f"experiment={experiment}",))
            if page.section and point.given.keys() & {*CAPS, "model"}
            else config
        )
        other_model = self._has_other_model(config, stated, settings, point, page)
        for index, (name, part) in enumerate(_parts(config, other_model).items()):
            sources = Sources(config, stated, part, point)
            source = self._model_file(sources, settings)
            filter_name, filter_options = self._filter(sources)
            job = self._job(name, sources, settings, source, filter_options)
            contents = {
                "model_file": self.models.content(source, settings.system_size, tuple(settings.one_way)),
                "data_file": job.data and job.data.digest,
            }
            labels = {
                "experiment": experiment,
                "part": name,
                "label": part.get("label"),
                "position": [position, index],
                "model": source.stem,
                "filter": filter_name,
                "scale": config.choices["scale"],
                "reduced": precedence.is_reduced(sources, vars(job)),
                "swept": point.swept,
                "sweep": sweep_digest(point, contents),
                "page": asdict(own_page(page, point, other_model)),
            }
            yield replace(job, labels=labels)

    @staticmethod
    def _has_other_model(
        config: Composed, stated: Composed, settings: Settings, point: Point, page: Page
    ) -> bool:
        parts = _parts(stated, False).values()
        same = (
            bool(page.section)
            and config.choices["model"] == stated.choices["model"]
            and not any("model" in part for part in parts)
        )
        return settings.model_file is not None or ("model" in point.given and not same)

    def _model_file(self, sources: Sources, settings: Settings) -> Path:
        if settings.model_file:
            return Path(settings.model_file).expanduser()
        name = sources.part.get("model", sources.config.choices["model"])
        return self.configs.files[f"model/{one_of('model', name, self.configs.options('model'))}"]

    def _filter(self, sources: Sources) -> tuple[str, Filter]:
        config, _, part, point = sources
        if "filter" in part and "filter" not in point.given:
            edits = [line for line in point.overrides if line.lstrip("+").startswith("filter.")]
            config = self.compose((f"filter={part['filter']}", *edits))
        chosen = typed(Filter, config.values["filter"], "filter")
        one_of("filter.method", chosen.method, ("particle", "exact", "infer"))
        Options(1, chosen.proposal, chosen.resample, chosen.resampler, chosen.ess_threshold)
        return config.choices["filter"], chosen

    def _job(
        self, name: str, sources: Sources, settings: Settings, source: Path, filter_options: Filter
    ) -> Job:
        config, _, part, point = sources
        experiment, kind_name = config.choices["experiment"], str(config.values["experiment"]["kind"])
        kind = find_kind(kind_name)
        fits_data = hasattr(kind, "with_data")
        sizes = precedence.sizes(sources, simulates=not fits_data)
        model = self.models.load(
            source, settings.system_size, settings.one_way, precedence.model_edits(sources)
        )
        for key, value in (
            {"interval": sizes["interval"]}
            if fits_data
            else {"data_file": settings.data_file, "t_start": settings.t_start}
        ).items():
            if value is not None:
                raise InputError(
                    f"{key} has no meaning for {kind_name}, which "
                    f"{'fits your data' if fits_data else 'simulates its data; see experiment=fit'}"
                )
        if filter_options.method == "infer" and not getattr(kind, "INFERS", False):
            raise InputError(
                f"filter=infer gives no hidden states, which {kind_name} needs; see experiment=calibration"
            )
        swept = ",".join(f"{key}={value}" for key, value in point.swept.items())
        job = Job(
            name=file_name("__".join(filter(None, ["_".join(filter(None, [experiment, name])), swept]))),
            kind=kind_name,
            options=typed(kind.Options, precedence.kind_options(sources), "experiment"),
            model=as_snapshots(model) if sizes["interval"] and not model.readings else model,
            filter=filter_options,
            seed=whole_number("seed", config.values["seed"], 2**63, least=0),
            stream="_".join(
                filter(None, [config.values["experiment"]["stream"] or experiment, part.get("path", name)])
            ),
            **sizes,
        )
        job = (
            kind.with_data(job, settings.data_file, settings.t_start, "trials" in point.given)
            if fits_data
            else job
        )
        kind.layout(job)  # checks the options against the model
        return job


def _parts(config: Composed, other_model: bool) -> dict[str, dict[str, Any]]:
    """A preset's parts belong to its own models, so another model runs without them."""
    parts = config.values["experiment"]["parts"]
    if not (isinstance(parts, dict) and all(isinstance(part, dict) for part in parts.values())):
        raise InputError("experiment.parts must map each part's name to its settings")
    return {"": {}} if other_model or not parts else {str(name): part for name, part in parts.items()}
