"""The verb `plot`."""

from typing import TYPE_CHECKING

import xarray as xr

from ..base.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot(result: xr.Dataset | xr.DataTree) -> "Figure":
    """Draw what `simulate`, a filter or `infer` returned. Save it with `figure.savefig`."""
    # Only now, so that importing every name of crnpf still leaves matplotlib out.
    from . import style
    from .fits import draw_fit
    from .paths import draw_paths
    from .posteriors import draw_posterior

    with style.styled():
        if isinstance(result, xr.DataTree) and "posterior" in result.children:
            return draw_posterior(result)
        if isinstance(result, xr.Dataset) and "mean" in result and "time" in result.dims:
            return draw_fit(result)
        if isinstance(result, xr.Dataset) and "count" in result.data_vars and "time" in result.dims:
            return draw_paths(result)
    raise InputError("plot takes the whole result of simulate, particle_filter, exact_filter or infer")
