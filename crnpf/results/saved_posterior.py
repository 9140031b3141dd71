"""Read back the posterior that a filter is given, and make sure that it is of this model and these data.

Averaging hidden states over the posterior of another fit would give a wrong answer without any sign of it. So
the model that the posterior records is compared part by part, and the data by their digest. Both filters call
`draws_of` for their argument `posterior`.
"""

import json
import os
from dataclasses import fields, replace
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from ..base.errors import InputError
from ..model.model import Model, build_model
from ..observations.rows import canonical_text, data_digest, data_rows
from ..problem.problem import Problem
from .variables import column_variable

Posterior: TypeAlias = xr.DataTree | str | os.PathLike[str]

_WHAT_IT_TAKES = "the whole result of `infer`, as `crnpf infer --out FILE.zarr` saves it"
# The section of a model file, for each part of a Model that has another name.
_SECTIONS = {"initial": "species", "reset_columns": "resets", "variables": "events", "stationary": "start"}


class Draws(NamedTuple):
    """What a filter needs of a posterior."""

    values: np.ndarray  # (draw, parameter)
    log_evidence: float
    warnings: list[str]


def draws_of(posterior: Posterior, problem: Problem) -> Draws:
    """Return the draws of a posterior or of its file. Raise an InputError unless it is of this `problem`."""
    tree = _opened(Path(posterior)) if isinstance(posterior, str | os.PathLike) else posterior
    if not _is_posterior(tree):
        raise InputError(f"the posterior must be {_WHAT_IT_TAKES}")
    try:
        return _checked_draws(tree, problem)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError) as error:  # a part is missing or malformed
        raise InputError(f"the posterior is damaged ({error!r:.100}); it must be {_WHAT_IT_TAKES}") from None


def _checked_draws(tree: xr.DataTree, problem: Problem) -> Draws:
    model = problem.model
    try:
        theirs = build_model(json.loads(tree.attrs["model"]))
    except (TypeError, ValueError) as error:
        raise InputError(f"the posterior is damaged: its attribute `model` is no model ({error})") from None
    _check_model(build_model(model.to_dict()), theirs)
    _check_data(tree, problem)
    group = tree["posterior"].to_dataset()
    if not (model.priors.keys() <= group.data_vars.keys() and all(group.sizes.values())):
        raise InputError(f"the posterior must have draws of {', '.join(model.priors)}")
    values = np.column_stack([np.ravel(group[name].values) for name in model.priors]).astype(float)
    for column, (name, prior) in zip(values.T, model.priors.items(), strict=True):
        if not prior.allows(column).all():
            raise InputError(
                f"some draws of {name} are missing or outside its prior; the posterior is damaged"
            )
    warnings = [f"the posterior came with a warning: {each}" for each in tree.attrs.get("warnings", ())]
    return Draws(values, float(tree.attrs["log_evidence"]), warnings)


def _opened(path: Path) -> xr.DataTree:
    if not path.exists():
        raise InputError(f"there is no posterior at {path}")
    try:
        return xr.open_datatree(path, engine="zarr", chunks=None).load()
    except Exception:  # each codec has its own error for a torn chunk
        raise InputError(f"{path} cannot be read; a posterior must be {_WHAT_IT_TAKES}") from None


def _is_posterior(tree: object) -> bool:
    if not isinstance(tree, xr.DataTree):
        return False
    has_groups = {"posterior", "observed_data"} <= tree.children.keys()
    return has_groups and {"model", "log_evidence"} <= tree.attrs.keys()


def _check_model(ours: Model, theirs: Model) -> None:
    """Derived quantities may differ, and so may the stated values of unknown parameters and inputs."""
    if ours.priors.keys() != theirs.priors.keys():
        raise InputError(
            f"the posterior is of another model: its unknown parameters are {', '.join(theirs.priors)}, and "
            f"this one has {', '.join(ours.priors) or 'none'}; {_as_for_infer('--set and --prior')}"
        )
    known = ours.parameters.keys() & theirs.parameters.keys() - {*ours.priors, *ours.inputs}
    ours, theirs = (
        replace(each, derived={}, parameters={name: each.parameters[name] for name in known})
        for each in (ours, theirs)
    )
    for part in fields(Model):
        if part.compare and getattr(ours, part.name) != getattr(theirs, part.name):
            raise InputError(
                "the posterior is of another model, which differs in its "
                f"`{_SECTIONS.get(part.name, part.name)}`; {_as_for_infer('--set, --reading and --step')}"
            )


def _check_data(tree: xr.DataTree, problem: Problem) -> None:
    """Compare the digests. The rows say what differs, and are all that version 1.1.0 saved."""
    model, schedules = problem.model, problem.schedules
    seen = tree["observed_data"].to_dataset()
    if tree.attrs.get("data_digest") == data_digest(model, schedules):
        return
    rows = [data_rows(each) for each in schedules]
    names = ["time", *map(column_variable, (*model.observed, *model.readings))]
    if missing := [name for name in names if name not in seen.variables]:
        raise InputError(
            f"the posterior is of other data, or is damaged: its `observed_data` have no `{missing[0]}`"
        )
    theirs = np.column_stack([seen[name].values for name in names])
    ours = np.concatenate([np.column_stack([each.times, each.values]) for each in rows])
    if len(ours) != len(theirs):
        cause = f"it was fitted to {len(theirs):,} row(s), and these have {len(ours):,}"
    elif sorted(map(canonical_text, ours)) != sorted(map(canonical_text, theirs)):
        cause = "the times or the values in its rows differ"
    elif "data_digest" in tree.attrs:
        cause = (
            "its values are the same, but not its start, end, series, counts, ranges, inputs or empty rows"
        )
    else:
        return
    raise InputError(f"the posterior is of other data: {cause}; {_as_for_infer('--t-start and --t-end')}")


def _as_for_infer(options: str) -> str:
    return f"give the files and the options, such as {options}, that `infer` had, or run `infer` again"
