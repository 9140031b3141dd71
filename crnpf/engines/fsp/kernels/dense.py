"""Vector kernels for a distribution in plain numbers on a range of states. They know no model.

They read and write whole vectors, so each array needs PAST_THE_END more entries.
"""

import functools
import math
import operator
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir

from crnpf.vector import elementary
from crnpf.vector.arrays import Reals, Table
from crnpf.vector.declaration import declare
from crnpf.vector.lanes import BIT, INTEGER, REAL, Kernel, Value, Variable
from crnpf.vector.machine import Library
from crnpf.vector.struct import Struct

from .products import FIRST_SUM

PAST_THE_END = 8
_MAX_VECTORS = 6  # of sums that are kept in registers
_WIDTH = 8  # on every processor, so that sums round alike
_NO_ENTROPY = 1e-6  # a smaller probability adds next to nothing


@declare
def mix_rows(matrix: Table, weights: Reals, rows: int, columns: int, out: Reals) -> None:
    """Write the first `columns` of the weighted sum of the first `rows`."""


@declare
def two_means(weights: Reals, size: int, first: Reals, second: Reals, found: Reals) -> None:
    """Write the weighted sums of two arrays."""


@declare
def relative_to_largest(logs: Reals, size: int, log_share: float, found: Reals) -> None:
    """Find the range of entries that holds all those within `log_share` of the largest. Return 0 on a NaN.

    That range of `logs` becomes plain numbers, relative to the largest. `found` gets the largest, and then
    the start and the end of the range, which is empty if all are -inf.
    """


@declare
def weigh(masses: Reals, densities: Reals, size: int, threshold: float, found: Reals) -> None:
    """Drop the masses below the threshold, and multiply the rest by the densities.

    `found` gets their new total, and what was dropped.
    """


@declare
def normalize(
    masses: Reals, size: int, total: float, threshold: float, shares: Reals, needs: Reals, found: Reals
) -> None:
    """Write each mass's share of the total, or 0 below the threshold, and raise `needs` to share / threshold.

    `found` gets what was dropped, the sum of the squares, and the start and the end of the range that is
    left.
    """


@declare
def best_of_rows(matrix: Table, weights: Reals, rows: int, densities: Reals, size: int, found: Reals) -> None:
    """Write the largest, among the first `rows`, of a row's weight times its mean of `size` densities."""


@declare
def perplexities(matrix: Table, size: int, out: Reals) -> None:
    """Write the exponential of the entropy of each of the first `size` rows."""


class DenseKernels(Struct):
    """The addresses of the compiled kernels."""

    mix_rows: int
    two_means: int
    relative_to_largest: int
    weigh: int
    normalize: int
    best_of_rows: int
    perplexities: int


@contextmanager
def _each_vector(kernel: Kernel) -> Iterator[tuple[Value, Value]]:
    """Loop over the first `size` entries. Yield a vector's position, and the mask of its lanes in use."""
    with kernel.loop(0, kernel.given.size) as i:
        yield i, kernel.lane_numbers() + i < kernel.given.size


def _sums(kernel: Kernel, count: int) -> list[Variable]:
    return [Variable(kernel.constant(0.0)) for _ in range(count)]


def _report(kernel: Kernel, *numbers: Any) -> None:
    for place, each in enumerate(numbers):
        kernel.given.found[place] = (
            each.value.reduce(operator.add) if isinstance(each, Variable) else each.to(REAL)
        )


class _Range:
    """Emits the search for the first and the last of some entries."""

    def __init__(self, kernel: Kernel) -> None:
        self._kernel = kernel
        self._first = Variable(kernel.splat(kernel.given.size))
        self._last = Variable(kernel.constant(-1, INTEGER))

    def take_in(self, i: Value, chosen: Value) -> None:
        kernel, place = self._kernel, self._kernel.lane_numbers() + i
        self._first.value = kernel.where(chosen, kernel.minimum(place, self._first.value), self._first.value)
        self._last.value = kernel.where(chosen, place, self._last.value)

    def ends(self) -> tuple[Value, Value]:
        end = self._last.value.reduce(self._kernel.maximum) + 1
        return self._kernel.minimum(self._first.value.reduce(self._kernel.minimum), end), end


def _emit_mix_rows(module: ir.Module) -> None:
    kernel = Kernel(module, mix_rows, width=_WIDTH)
    given, done = kernel.given, Variable(kernel.integer(0))

    def mix(vectors: int) -> None:
        totals = [Variable(kernel.constant(FIRST_SUM)) for _ in range(vectors)]
        with kernel.loop(0, given.rows, 1) as row:
            weight, entries = given.weights.item(row), given.matrix[row] + done.value
            for vector, total in enumerate(totals):
                total.value = kernel.fma(weight, entries[vector * _WIDTH], total.value)
        for vector, total in enumerate(totals):
            given.out[done.value + vector * _WIDTH] = total.value
        done.value += vectors * _WIDTH

    with kernel.repeat() as again:  # as many vectors side by side as are left, up to the most
        left = kernel.minimum((given.columns - done.value + _WIDTH - 1) / _WIDTH, _MAX_VECTORS)
        for vectors in range(1, _MAX_VECTORS + 1):
            with kernel.when(left.equals(vectors)):
                mix(vectors)
        again.value = done.value < given.columns
    kernel.finish()


def _emit_two_means(module: ir.Module) -> None:
    kernel = Kernel(module, two_means, width=_WIDTH)
    given, totals = kernel.given, _sums(kernel, 2)
    with _each_vector(kernel) as (i, in_use):
        for total, values in zip(totals, (given.first, given.second), strict=True):
            total.value += kernel.where(in_use, given.weights[i] * values[i], 0.0)
    _report(kernel, *totals)
    kernel.finish()


def _emit_relative_to_largest(module: ir.Module) -> None:
    kernel = Kernel(module, relative_to_largest, width=_WIDTH)
    given, kept = kernel.given, _Range(kernel)
    largest, has_nan = Variable(kernel.constant(-math.inf)), Variable(kernel.constant(0, BIT))
    with _each_vector(kernel) as (i, in_use):
        given.logs[i] = logs = kernel.where(in_use, given.logs[i], -math.inf)
        largest.value = kernel.maximum(logs, largest.value)
        has_nan.value |= logs.differs(logs)
    top = largest.value.reduce(kernel.maximum)
    with kernel.loop(0, given.size) as i:
        kept.take_in(i, given.logs[i] > top + given.log_share)
    start, end = kept.ends()
    with kernel.loop(start, end) as i:
        given.logs[i] = elementary.exp(given.logs[i] - top)
    _report(kernel, top, start, end)
    kernel.finish((~has_nan.value.any()).to(INTEGER))


def _emit_weigh(module: ir.Module) -> None:
    kernel = Kernel(module, weigh, width=_WIDTH)
    given, (total, dropped) = kernel.given, _sums(kernel, 2)
    with _each_vector(kernel) as (i, in_use):
        masses = kernel.where(in_use, given.masses[i], 0.0)
        is_kept = masses >= given.threshold
        dropped.value += kernel.where(is_kept, 0.0, masses)
        given.masses[i] = weighed = kernel.where(is_kept, masses, 0.0) * kernel.where(
            is_kept, given.densities[i], 0.0
        )
        total.value += weighed
    _report(kernel, total, dropped)
    kernel.finish()


def _emit_normalize(module: ir.Module) -> None:
    kernel = Kernel(module, normalize, width=_WIDTH)
    given, kept, (dropped, squares) = kernel.given, _Range(kernel), _sums(kernel, 2)
    scale, weight = kernel.where(given.total > 0, 1.0 / given.total, 0.0), 1.0 / given.threshold
    with _each_vector(kernel) as (i, in_use):
        shares = kernel.where(in_use, given.masses[i], 0.0) * scale
        is_kept = shares >= given.threshold
        kept.take_in(i, is_kept)
        dropped.value += kernel.where(is_kept, 0.0, shares)
        given.shares[i] = kept_shares = kernel.where(is_kept, shares, 0.0)
        squares.value += kept_shares * kept_shares
        given.needs[i] = kernel.maximum(shares * weight, given.needs[i])
    _report(kernel, dropped, squares, *kept.ends())
    kernel.finish()


def _emit_best_of_rows(module: ir.Module) -> None:
    kernel = Kernel(module, best_of_rows, width=_WIDTH)
    given, best = kernel.given, Variable(kernel.scalar(0.0))
    with kernel.loop(0, given.rows, 1) as row, kernel.when(given.weights.item(row) > best.value):
        (total,) = _sums(kernel, 1)
        with _each_vector(kernel) as (i, in_use):
            total.value += given.matrix[row][i] * kernel.where(in_use, given.densities[i], 0.0)
        best.value = kernel.maximum(given.weights.item(row) * total.value.reduce(operator.add), best.value)
    _report(kernel, best.value)
    kernel.finish()


def _emit_perplexities(module: ir.Module) -> None:
    kernel = Kernel(module, perplexities, width=_WIDTH)
    given = kernel.given
    with kernel.loop(0, given.size, 1) as row:
        (total,) = _sums(kernel, 1)
        with kernel.loop(0, given.size) as i:
            entries = given.matrix[row][i]
            with kernel.when((entries > _NO_ENTROPY).any()):
                total.value -= entries * elementary.log_of_normal(kernel.maximum(entries, _NO_ENTROPY))
        given.out[row] = elementary.exp(total.value.reduce(operator.add))
    kernel.finish()


def _emit(module: ir.Module) -> None:
    for emit in (
        _emit_mix_rows,
        _emit_two_means,
        _emit_relative_to_largest,
        _emit_weigh,
        _emit_normalize,
        _emit_best_of_rows,
        _emit_perplexities,
    ):
        emit(module)


@functools.cache
def dense_kernels() -> DenseKernels:
    """Compile the kernels, or load them from the cache."""
    library = Library("dense distributions", _emit)
    return DenseKernels(**{name: library.address(name) for name in DenseKernels.__annotations__})
