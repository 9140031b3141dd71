"""Build the jobs of a command: one for each part of the experiment, at each point of a sweep.

`plan` expands the overrides into points, composes the config of each, loads the model and any data, and has
the experiment's kind check its options. So bad input is refused before a cluster starts or a store is
touched. `crnpf run`, `crnpf reproduce` and `stages` call it.
"""

import functools
import hashlib
import re
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from crnpf import InputError
from crnpf.base.arguments import one_of, whole_number
from crnpf.engines.smc.options import Options

from ..kinds import find_kind
from ..trials.job import Filter, Job
from . import precedence
from .compose import Composed, compose
from .folders import Configs, open_configs
from .labels import page_for, sweep_digest
from .models import Models, with_discrete_observations
from .overrides import Point, expand
from .precedence import SCALE_LIMITS, Sources
from .schema import Cluster, Page, Settings, typed

# The top-level keys of the config that are not fields of `Settings`.
_KEYS_OUTSIDE_SETTINGS = (
    *SCALE_LIMITS,
    "interval",
    "seed",
    "filter",
    "cluster",
    "scale",
    "experiment",
    "page",
)
_MAX_NAME_LENGTH = 120  # leaves space for suffixes within the 255 bytes that file systems allow


@dataclass
class Plan:
    """All that one command is to run: its jobs, the cluster, and the settings that the jobs share."""

    jobs: list[Job]
    cluster: Cluster
    settings: Settings

    @property
    def reduced(self) -> bool:
        """Whether any job is smaller than its full size, as with scale=quick."""
        return any(job.labels["reduced"] for job in self.jobs)


def plan(overrides: Sequence[str], multirun: bool = False, config_dir: Path | None = None) -> Plan:
    """Return the plan for a command line. Raise an InputError if its config, model or data are invalid.

    Parameters
    ----------
    overrides : sequence of str
        Hydra overrides, such as "model=seir" or "particles=100,1000".
    multirun : bool
        Whether a key may have several values, which are then swept.
    config_dir : Path, optional
        A folder with the user's own config groups.
    """
    with open_configs(config_dir) as configs:
        planner = _Planner(configs)
        jobs: list[Job] = []
        for position, point in enumerate(expand(overrides, multirun, configs.options)):
            config = planner.compose(tuple(point.overrides))
            settings = typed(
                Settings,
                {key: value for key, value in config.values.items() if key not in _KEYS_OUTSIDE_SETTINGS},
            )
            jobs += planner.jobs(config, settings, point, position)
    return Plan(jobs, typed(Cluster, config.values["cluster"], "cluster"), settings)


def file_name(text: str) -> str:
    """Return `text` if it is a safe file name on any system, and otherwise a safe form of it with a hash.

    The hash keeps different texts from getting the same name.
    """
    safe = re.sub(r"[^A-Za-z0-9_.,=+-]", "_", text).lstrip(".")[:_MAX_NAME_LENGTH]
    return safe if safe == text else f"{safe}-{hashlib.sha256(text.encode()).hexdigest()[:6]}"


class _Planner:
    """Builds jobs from composed configs, caching the configs and the model files across a sweep."""

    def __init__(self, configs: Configs) -> None:
        self.configs = configs
        self.models = Models()
        self.compose = functools.cache(lambda overrides: compose(overrides, configs))

    def jobs(self, config: Composed, settings: Settings, point: Point, position: int) -> Iterator[Job]:
        """Yield the job of each part of the experiment at `point`, whose index in the sweep is `position`."""
        experiment = config.choices["experiment"]
        page = typed(Page, config.values["page"], "page")
        if settings.model_file and "model" in point.given:
            raise InputError("give either model or model_file, not both")
        # If the user changed a preset's sizes or its model, compose it without overrides too, to compare.
        stated = config
        if page.section and point.given.keys() & {*SCALE_LIMITS, "model"}:
            stated = self.compose((f"experiment={experiment}",))
        other_model = self._has_other_model(config, stated, settings, point, page)
        for index, (name, part) in enumerate(_parts(config, other_model).items()):
            sources = Sources(config, stated, part, point)
            source = self._model_file(sources, settings)
            filter_name, filter_options = self._filter(sources)
            job = self._job(name, sources, settings, source, filter_options)
            model_content = self.models.content(source, settings.system_size, tuple(settings.one_way))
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
                "sweep": sweep_digest(point, model_content, job.data.files if job.data else ()),
                "page": asdict(page_for(page, point, other_model)),
                **({"readings_digest": job.data.readings_digest} if job.data else {}),
            }
            yield replace(job, labels=labels)

    @staticmethod
    def _has_other_model(
        config: Composed, stated: Composed, settings: Settings, point: Point, page: Page
    ) -> bool:
        """Return whether the user chose a model, other than the single one that a preset already uses."""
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
        """Return the name and the checked options of a part's filter. The command line overrides the part."""
        config, _, part, point = sources
        if "filter" in part and "filter" not in point.given:
            edits = [line for line in point.overrides if line.lstrip("+").startswith("filter.")]
            config = self.compose((f"filter={part['filter']}", *edits))
        chosen = typed(Filter, config.values["filter"], "filter")
        one_of("filter.method", chosen.method, ("particle", "exact", "infer"))
        Options(1, chosen.proposal, chosen.resample, chosen.resampler, chosen.ess_threshold)  # checks them
        return config.choices["filter"], chosen

    def _job(
        self, name: str, sources: Sources, settings: Settings, source: Path, filter_options: Filter
    ) -> Job:
        """Build and check the job of the part `name`, with the model in the file `source`."""
        config, _, part, point = sources
        experiment = config.choices["experiment"]
        kind_name = str(config.values["experiment"]["kind"])
        kind = find_kind(kind_name)
        fits_data = hasattr(kind, "with_data")
        sizes = precedence.sizes(sources, simulates=not fits_data)
        model = self.models.load(
            source, settings.system_size, settings.one_way, precedence.model_edits(sources)
        )
        if not fits_data:
            unused = {"data_file": settings.data_file, "t_start": settings.t_start}
            _refuse_unused(unused, f"{kind_name}, which simulates its data; see experiment=fit")
        if filter_options.method == "infer" and not getattr(kind, "SUPPORTS_INFER", False):
            raise InputError(
                f"filter=infer gives no hidden states, which {kind_name} needs; see experiment=calibration"
            )
        if sizes["interval"] and not (fits_data or model.readings):
            model = with_discrete_observations(model)
        swept = ",".join(f"{key}={value}" for key, value in point.swept.items())
        stream = config.values["experiment"]["stream"] or experiment
        job = Job(
            name=file_name(_joined("__", _joined("_", experiment, name), swept)),
            kind=kind_name,
            options=typed(kind.Options, precedence.kind_options(sources), "experiment"),
            model=model,
            filter=filter_options,
            seed=whole_number("seed", config.values["seed"], 2**63, minimum=0),
            stream=_joined("_", stream, part.get("path", name)),
            **sizes,
        )
        if fits_data:
            job = kind.with_data(job, settings.data_file, settings.t_start, "trials" in point.given)
        kind.layout(job)  # checks the options against the model
        return job


def _joined(separator: str, *words: str) -> str:
    return separator.join(word for word in words if word)


def _refuse_unused(values: dict[str, Any], kind_description: str) -> None:
    for key, value in values.items():
        if value is not None:
            raise InputError(f"{key} has no meaning for {kind_description}")


def _parts(config: Composed, other_model: bool) -> dict[str, dict[str, Any]]:
    """Return the settings of each part of the experiment by name, or one unnamed part if it has none.

    Parts are written for the experiment's own models, so they are dropped if the user chose another.
    """
    parts = config.values["experiment"]["parts"]
    if not (isinstance(parts, dict) and all(isinstance(part, dict) for part in parts.values())):
        raise InputError("experiment.parts must map each part's name to its settings")
    return {"": {}} if other_model or not parts else {str(name): part for name, part in parts.items()}
