"""Find the largest density that any state gives a row of readings, by branch and bound.

A row of the data can have readings in several columns. Interval arithmetic bounds each column's density
over a box of hidden counts, and the product of those bounds the row's joint density. Where the columns
contradict each other, their maxima lie in different states and that bound is far too high. The box with the
highest bound is then split, until it is a single state or its bound is low enough.

`solve/forward.py` records the result for the truncation error bound. There is one result for each lane, that
is, for each of the parameter values that are solved together.
"""

import numpy as np

from crnpf.model.model import Model
from crnpf.model.steps import LARGEST_COUNT
from crnpf.vector.arrays import Table, aligned
from crnpf.vector.jit import copy, fill, helper
from crnpf.vector.lanes import padded
from crnpf.vector.struct import Struct

from ..kernels import network as kernels
from ..step.filter_state import FilterState
from ..step.workspace import Workspace

_MAX_BOXES = 128  # some 20 splits find one count, and a row reads only a few
# A box is split only while log(its bound / the row's predictive density) exceeds this. A lower ratio needs no
# tighter truncation threshold than an ordinary solve has.
_LOG_RATIO_WORTH_SPLITTING = 30.0


class Boxes(Struct):
    """Boxes of hidden counts, which together cover every state."""

    corners: Table  # (box, the least of each count and then the greatest)
    max_density: Table  # (box, lane): the logarithm of a bound on the row's density in the box


def new_boxes(model: Model, lanes: int) -> Boxes:
    count = _MAX_BOXES if len(model.readings) > 1 else 1  # a single column cannot contradict itself
    return Boxes(
        corners=np.zeros((count, 2 * len(model.hidden))), max_density=aligned((count, padded(lanes)))
    )


@helper
def find_max_density(
    workspace: Workspace, filtering: FilterState, boxes: Boxes, before: np.ndarray, result: np.ndarray
) -> None:
    """Write into `result` each lane's bound on the log density of the readings that were just applied.

    `before` has the log-likelihoods before those readings, and so gives their predictive density.
    """
    bounds = boxes.max_density
    fill(boxes.corners[0], LARGEST_COUNT)
    fill(boxes.corners[0][: workspace.network.hidden_species], 0.0)
    _bound_box(workspace, filtering, boxes, 0)
    count = 1
    for lane in range(workspace.lanes):
        low_enough = filtering.distribution.log_likelihood[lane] - before[lane] + _LOG_RATIO_WORTH_SPLITTING
        while count < len(boxes.corners):
            box = _highest(bounds, count, lane)
            if not (bounds[box, lane] > low_enough and _split(workspace, boxes, box, count)):
                break
            copy(bounds[count], bounds[box])
            _bound_half(workspace, filtering, boxes, box)
            _bound_half(workspace, filtering, boxes, count)
            count += 1
    for lane in range(workspace.lanes):
        result[lane] = bounds[_highest(bounds, count, lane), lane]


@helper
def _bound_box(workspace: Workspace, filtering: FilterState, boxes: Boxes, box: int) -> None:
    """Write the bound on the log density in one box into `boxes.max_density`.

    Whatever the box does not cover, such as a standard deviation, is taken in the most probable state.
    """
    state = filtering.distribution.states[:, filtering.distribution.heaviest :]
    kernels.max_densities(
        workspace.kernels,
        state,
        filtering.per_lane,
        1,
        filtering.constants,
        boxes.corners[box],
        boxes.max_density[box],
    )


@helper
def _bound_half(workspace: Workspace, filtering: FilterState, boxes: Boxes, box: int) -> None:
    """Bound half of a box that was split.

    Where the new bound is NaN, the half keeps the bound of the whole box.
    """
    of_the_whole, bounds = workspace.unused, boxes.max_density[box]
    copy(of_the_whole, bounds[: workspace.lanes])
    _bound_box(workspace, filtering, boxes, box)
    for lane in range(workspace.lanes):
        bounds[lane] = of_the_whole[lane] if np.isnan(bounds[lane]) else bounds[lane]


@helper
def _highest(bounds: np.ndarray, count: int, lane: int) -> int:
    """Return the box with the highest bound.

    Among equals it is the newest, so that one is followed down to a state.
    """
    highest = 0
    for box in range(count):
        if bounds[box, lane] >= bounds[highest, lane] or np.isnan(bounds[box, lane]):
            highest = box
    return highest


@helper
def _split(workspace: Workspace, boxes: Boxes, box: int, new: int) -> bool:
    """Split a box in two at the geometric mean of one count's range; the upper half becomes box `new`.

    The count is the one with the widest range, among those that the readings depend on. Return False if all
    of those ranges are single counts.
    """
    corners, species = boxes.corners[box], workspace.network.hidden_species
    widest, width = 0, 0.0
    for row in workspace.network.read_rows:
        if corners[species + row] - corners[row] > width:
            widest, width = row, corners[species + row] - corners[row]
    if width == 0:
        return False
    low, high = corners[widest], corners[species + widest]
    middle = min(max(np.floor(np.sqrt((low + 1) * (high + 1))) - 1, low), high - 1)
    copy(boxes.corners[new], corners)
    corners[species + widest] = middle
    boxes.corners[new, widest] = middle + 1
    return True
