"""One side of a quantity's interval: the points of its profile so far, and where to look for its end next.

A *profile* is the highest log-likelihood that the parameters can reach while the quantity is held at a value.
Distances are from the estimate, on the quantity's scale, and a *drop* is from the maximum. If the likelihood
is quadratic, the signed root r = sqrt(2 * drop) is in proportion to the distance, and the end is at r = 1.96.
`interval_ends.py` computes the points.
"""

import math
from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from ..search.optimizer import MAX_SD
from .quantities import Quantity, Ray
from .surface import CUTOFF, ROOT_AT_THE_END

_AS_PREDICTED = 1.3, 2.8  # the drops at Wald's end for which it is within a fifth of the true one
_SKEWNESS = 0.4  # the usual size of that drop's departure from the cutoff; a noisy drop is shrunk by it
_NEAR_THE_CUTOFF = 0.1  # an end is interpolated from a drop within this of it, plus three errors
_PENALTY_WIDTH = 0.2  # in standard errors; a narrower penalty would make a harder ridge to follow
_MAX_GROWTH = 3.0  # of the distance, from one point to the next
_MAX_POINTS = 12  # on one side
# A profile that is still flat after this move of a coordinate has no end. It is a factor of 3,000.
_FAR = 4 * MAX_SD
_NO_BOUND_IN_REACH = 3 * _FAR  # to a nearer bound, a flat profile is followed all the way
_ON_THE_BOUND = 0.5  # standard deviations on its scale; the value is quadratic in that, so it is far nearer
_NO_ROOM = 0.05  # on a derived quantity's scale: it is on its bound
_AS_HIGH, _PLATEAU = 0.002, 0.1  # drops that count as none: at a bound, and along a flat ridge
_CLEAR_DROP = 0.6  # and one that clearly is a drop
_AT_THE_LIMIT = 0.9  # of the way from the estimate to a bound, for a point that was aimed at it
_CLOSE_TO_A_WALL = 0.05  # of the distance, or of a standard deviation
_CLEARLY_FURTHER = 1.1  # times the distance of an end
_AT_A_WALL = 0.2  # standard deviations


class Outcome(Enum):
    OPEN = auto()
    FOUND = auto()
    AT_A_BOUND = auto()  # the profile is still above the cutoff there
    FLAT = auto()  # and likewise a long way out
    GIVEN_UP = auto()  # the likelihood could not be computed far enough
    LOST = auto()  # the optimizers could not follow the profile far enough
    CONSTANT = auto()  # or undefined: no move near the peak takes the quantity to this side


class Peak(NamedTuple):
    """The maximum of the likelihood, with a square root of the estimate's covariance."""

    position: np.ndarray
    root: np.ndarray
    log_likelihood: float
    error: float
    origin: np.ndarray  # the mode of prior * likelihood, from which a ridge may have led far away


class Point(NamedTuple):
    """One point of a profile."""

    distance: float
    drop: float
    error: float
    position: np.ndarray

    @property
    def root_of_drop(self) -> float:
        return math.sqrt(2 * max(self.drop, 0.0))


class Side:
    """The lower (`sign` -1) or upper (1) side of a quantity's interval.

    Attributes
    ----------
    points : of the profile, by rising distance; the first is the peak
    outcome : what has become of the search for the end
    end : the distance of the end; Wald's until the likelihood has been looked at
    room : the distance to the bound
    direction, sd : as in the quantity's `Ray` to this side
    is_jagged : whether the likelihood rises again on the way out
    width : of the penalty that holds the quantity
    """

    def __init__(self, quantity: Quantity, sign: int, peak: Peak) -> None:
        self.quantity = quantity
        self.sign = sign
        self.points = [Point(0.0, 0.0, peak.error, peak.position)]
        self.room = abs(quantity.limits[sign > 0] - quantity.centre)
        ray = quantity.ray(sign)
        self.direction, self.sd = ray or Ray(np.zeros(peak.position.size), 0.0)
        self.end = min(ROOT_AT_THE_END * self.sd, self.room)
        self.outcome = Outcome.OPEN
        if ray is None:
            self.outcome = Outcome.AT_A_BOUND if self.room < _NO_ROOM else Outcome.CONSTANT
        self.width = _PENALTY_WIDTH * self.sd
        self.is_jagged = False
        self._peak = peak
        # The distance back to the posterior mode, which does not count towards _FAR.
        self._way_back = float(np.fmax(self.distance_of(peak.origin), 0.0))
        self._impossible = math.inf  # a distance at which the data were found to be impossible

    @property
    def value_at_the_end(self) -> float:
        """The end of the interval, or NaN if the data give none."""
        is_known = self.outcome is Outcome.FOUND or (self.outcome is Outcome.OPEN and self.end < self.room)
        return float(self.values_at(np.array([self.end]))[0]) if is_known else math.nan

    @property
    def is_unbounded(self) -> bool:
        """Whether the data have been shown to give no end on this side."""
        return self.outcome in (Outcome.AT_A_BOUND, Outcome.FLAT)

    @property
    def starts_on_the_bound(self) -> bool:
        """Whether the estimate lies on this side's bound, or the likelihood is as high there."""
        last = self.points[-1]
        if self.outcome is Outcome.AT_A_BOUND and last.drop < _AS_HIGH + 2 * self._error_of(last):
            return True
        return self.outcome is not Outcome.FOUND and self.room < _ON_THE_BOUND * self.sd

    @property
    def starts_at_a_wall(self) -> bool:
        """Whether the estimate lies right beside values at which the data are impossible."""
        is_at_the_wall = self.outcome is Outcome.FOUND and not self.points[-1].drop > CUTOFF
        return is_at_the_wall and self._impossible < _AT_A_WALL * self.sd

    @property
    def has_a_plateau(self) -> bool:
        """Whether some point has hardly fallen, where a parabola would clearly have."""
        walds_end = ROOT_AT_THE_END * self.sd
        reach = max(self.end, walds_end / 2) if self.outcome is Outcome.FOUND else walds_end
        parabola = [CUTOFF * (each.distance / reach) ** 2 for each in self.points[1:]]
        return any(
            abs(each.drop) < _PLATEAU * max(expected, 1.0) + 2 * self._error_of(each)
            and expected > _CLEAR_DROP + 3 * self._error_of(each)
            for each, expected in zip(self.points[1:], np.minimum(parabola, CUTOFF), strict=True)
        )

    @property
    def is_regular(self) -> bool:
        """Whether the likelihood is enough like a parabola on this side for a standard error."""
        is_cut_short = self.starts_on_the_bound or self.starts_at_a_wall or self.outcome is Outcome.CONSTANT
        return not (is_cut_short or self.has_a_plateau or self.is_jagged)

    def _error_of(self, point: Point) -> float:
        return math.hypot(point.error, self._peak.error)

    def values_at(self, distances: np.ndarray) -> np.ndarray:
        return self.quantity.unscaled(self.quantity.centre + self.sign * distances)

    def distance_of(self, position: np.ndarray) -> float:
        return float(self._distances_of(position[None])[0])

    def _distances_of(self, positions: np.ndarray) -> np.ndarray:
        return np.minimum(self.sign * (self.quantity.scaled(positions) - self.quantity.centre), self.room)

    def position_at(self, distance: float) -> np.ndarray:
        """Guess the profile's coordinates at a distance, on a line through two of its points."""
        near = self.last_before(distance)
        step = distance - near.distance
        beyond = [each for each in self.points if each.distance > distance]
        # Two points that are close together say little of the direction.
        behind = [each for each in self.points if each.distance < near.distance - step / (2 * _MAX_GROWTH)]
        if not (beyond or behind):
            return near.position + step * self.direction
        other = beyond[0] if beyond else behind[-1]
        return near.position + step * (other.position - near.position) / (other.distance - near.distance)

    def last_before(self, distance: float) -> Point:
        return [each for each in self.points if each.distance <= distance][-1]

    def add(self, point: Point) -> None:
        self.points = [self.points[0], *sorted([*self.points[1:], point], key=lambda each: each.distance)]

    def learn_from(self, points: Sequence[Point]) -> None:
        """Go on from the furthest of other profiles' `points`, if one shows that the end is too near."""
        inside = [each for each in points if each.drop < CUTOFF - 2 * self._error_of(each)]
        if self.outcome is not Outcome.FOUND or not inside:
            return
        distances = np.nan_to_num(self._distances_of(np.array([each.position for each in inside])))
        if distances.max() > _CLEARLY_FURTHER * self.end:
            self.add(inside[distances.argmax()]._replace(distance=float(distances.max())))
            self._reopen_beyond(float(distances.max()))

    def reconsider(self, point: Point) -> None:
        """Go on from a `point` on another branch of the profile, if it shows that the end is too near."""
        predicted = ROOT_AT_THE_END * point.distance / self.end  # if the end were right
        if point.distance > self.end / 2 and point.drop < min(predicted**2 / 2, CUTOFF) - _NEAR_THE_CUTOFF:
            self.points = [self.points[0], point]
            self._reopen_beyond(point.distance)

    def _reopen_beyond(self, distance: float) -> None:
        self.end = min(_CLEARLY_FURTHER * distance, self.room)
        self.outcome = Outcome.OPEN

    def check_walds_end(self, position: np.ndarray, drop: float, error: float) -> None:
        """Accept Wald's end, corrected by the `drop` at its `position`, if that is about as predicted."""
        drop = CUTOFF + (drop - CUTOFF) * _SKEWNESS**2 / (_SKEWNESS**2 + error**2)
        if self.end < self.room and _AS_PREDICTED[0] < drop < _AS_PREDICTED[1]:
            corrected = self.distance_of(position) * math.sqrt(CUTOFF / drop)
            if corrected < self.room:
                self.end = corrected
                self.outcome = Outcome.FOUND

    def go_on(self, point: Point, is_impossible_beyond: bool, is_blocked: bool) -> None:
        """Take the point that was aimed at the present `end`, and settle the side or guess the end anew."""
        aim, before = self.end, self.last_before(self.end)
        falls_short = not point.distance > (before.distance + aim) / 2
        if np.isfinite(point.drop) and point.distance >= 0:
            self.add(point)
        if falls_short and is_impossible_beyond:
            self._impossible = aim
        slack = max((1 - _AT_THE_LIMIT) * self.room, _ON_THE_BOUND * min(self.sd, MAX_SD))
        if aim == self.room and point.distance >= self.room - slack and point.drop < CUTOFF:
            self.outcome = Outcome.AT_A_BOUND
        elif is_blocked and not point.drop > CUTOFF:
            self.outcome = Outcome.GIVEN_UP
        elif math.isfinite(self._impossible) and not self.points[-1].drop > CUTOFF:
            self._approach_the_impossible()
        elif len(self.points) == 1:
            self.end /= _MAX_GROWTH
        else:
            self._guess_the_end(point)
            if falls_short:  # the profile is too steep there for the penalty
                self.width /= _MAX_GROWTH

    def _approach_the_impossible(self) -> None:
        """Bisect between the last point and the distance at which the data are impossible."""
        possible = self.points[-1].distance
        self.end = (possible + self._impossible) / 2
        if self._impossible - possible < _CLOSE_TO_A_WALL * max(self.sd, possible):
            self.end = possible
            self.outcome = Outcome.FOUND

    def _guess_the_end(self, latest: Point) -> None:
        """Interpolate or extrapolate the signed root, between the two points nearest to the cutoff."""
        # A point can only come out too low, so the furthest one above the cutoff counts.
        last_inside = max(index for index, each in enumerate(self.points) if not each.drop > CUTOFF)
        beyond = self.points[last_inside + 1 :]
        near, far = (self.points[last_inside], beyond[0]) if beyond else self.points[-2:]
        gap = max(far.distance - near.distance, np.finfo(float).eps * far.distance, np.finfo(float).tiny)
        slope = (far.root_of_drop - near.root_of_drop) / gap
        crossing = near.distance + (ROOT_AT_THE_END - near.root_of_drop) / slope if slope > 0 else math.inf
        self.end = min(crossing, _MAX_GROWTH * max(far.distance, self.end), self.room)
        is_near = abs(latest.drop - CUTOFF) < min(_NEAR_THE_CUTOFF + 3 * latest.error, CUTOFF - _CLEAR_DROP)
        is_last = len(self.points) > _MAX_POINTS
        moved = max(np.abs(far.position - self._peak.position).max(), far.distance)
        is_far = moved > _FAR + self._way_back and self.room > _NO_BOUND_IN_REACH
        is_falling = crossing < _MAX_GROWTH * far.distance and far.drop > _PLATEAU + 3 * self._error_of(far)
        if (is_near and self.end == crossing and crossing < 2 * far.distance) or (beyond and is_last):
            self.outcome = Outcome.FOUND
        elif beyond and latest.drop < _CLEAR_DROP:  # interpolation would only crawl towards a cliff
            self.end = max(self.end, (near.distance + far.distance) / 2)
        elif not beyond and is_far and (is_last or not is_falling):
            self.outcome = Outcome.FLAT
