"""List the places of a block that still need work, packed so that every lane of a vector has some.

A *place* is a position in a kernel's arrays. In rejection sampling only a few places need another try, and a
loop over the whole block would waste most lanes. `samplers.py` loops over a `Worklist` instead.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from .lanes import INTEGER, REAL, WIDTH, Array, Kernel, Value, Variable, register_width


class Worklist:
    """A list on the kernel's stack of up to `capacity` places in rising order, each with `extras` words."""

    def __init__(self, kernel: Kernel, capacity: int, extras: int = 0) -> None:
        self.kernel = kernel
        self._count = Variable(kernel.integer(0))
        self.places = kernel.scratch(capacity + WIDTH, INTEGER)
        self.extras = [kernel.scratch(capacity + WIDTH, INTEGER) for _ in range(extras)]

    @property
    def count(self) -> Value:
        return self._count.value

    def clear(self) -> None:
        self._count.value = self.kernel.integer(0)

    def append(self, keep: Value, places: Value, *extras: Value) -> None:
        """Emit code that appends the lanes of `places` and `extras` that the mask `keep` marks."""
        kernel, width = self.kernel, register_width()
        for first in range(0, kernel.width, width):
            lanes = range(first, first + width)
            kept = keep.shuffle(keep, lanes)
            for column, values in zip((self.places, *self.extras), (places, *extras), strict=True):
                column[self.count] = kernel.compress(values.shuffle(values, lanes).view(REAL), kept)
            self._count.value += kept.count()

    @contextmanager
    def vectors(self) -> Iterator["Chosen"]:
        """Emit a loop over the list by vectors. The last place is repeated to fill the last vector."""
        kernel, count = self.kernel, self.count
        self.places[count] = kernel.splat(self.places.item(kernel.maximum(count - 1, 0)))
        with kernel.loop(0, count) as position:
            yield Chosen(self, position, count)


class Chosen:
    """One vector of a list's `places`, from `position` on. `is_real` marks the lanes without filler."""

    def __init__(self, worklist: Worklist, position: Value, count: Value) -> None:
        self.kernel, self.position = worklist.kernel, position
        self._places = worklist.places + position
        self.places = self._places[0]
        self.is_real = self.kernel.lane_numbers() < count - position
        # If the list has left out no place so far, these are simply the vector at `position`.
        last = position + (self.kernel.width - 1)
        self._has_no_gap = (last < count) & worklist.places.item(last).equals(last)

    def of(self, array: Array) -> Value:
        """Emit a load of an array's elements at these places."""
        loaded = Variable(self.kernel.constant(0, array.element))
        with self.kernel.when(self._has_no_gap):
            loaded.value = array[self.position]
        with self.kernel.when(~self._has_no_gap):
            loaded.value = array.gather(self._places)
        return loaded.value

    def set(self, array: Array, values: Value) -> None:
        """Emit a store of `values` in an array at these places."""
        with self.kernel.when(self._has_no_gap):
            array[self.position] = values
        with self.kernel.when(~self._has_no_gap):
            array.put(self._places, values)
