"""The derived parameters of a posterior, such as R0 or a burst size: functions of its draws.

`crnpf.infer` returns them as the group `derived`, and the pipeline's report computes them from stored draws.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from ..model.expression import evaluate
from ..model.model import Model
from ..model.subscripts import by_stem

_MAX_NUMBERS = 40_000_000  # in all the derived draws: 320 MB


def derived_draws(model: Model, draws: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Evaluate the derived parameters at the `draws` of the unknown ones, which all have one shape.

    If they would take too much memory, those with the most elements are left out.
    """
    shape = next(iter(draws.values())).shape
    room = _MAX_NUMBERS // np.prod(shape)
    kept: set[str] = set()
    for elements in sorted(by_stem(model.derived_parameters).values(), key=len):
        if len(kept) + len(elements) <= room:
            kept.update(elements)
    values = {**model.parameters, **draws}
    return {
        name: np.broadcast_to(evaluate(tree, values), shape).astype(float)
        for name, tree in model.derived_parameters.items()
        if name in kept
    }


def derived_warnings(model: Model, derived: Mapping[str, np.ndarray]) -> Iterator[str]:
    """Warn of derived parameters that `derived_draws` left out, or that are not finite at some draws."""
    if left_out := by_stem(name for name in model.derived_parameters if name not in derived):
        yield f"{', '.join(left_out)}: too many elements to report as derived parameters"
    if undefined := [name for name, draws in derived.items() if not np.isfinite(draws).all()]:
        share = np.mean(~np.isfinite(derived[undefined[0]]))
        others = f", and so are {len(undefined) - 1:,} other(s) at some" if len(undefined) > 1 else ""
        yield (
            f"the derived parameter {undefined[0]} is infinite or undefined at {share:.2%} of the "
            f"draws{others}; such a parameter gets no summary"
        )
