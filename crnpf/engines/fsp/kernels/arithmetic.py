"""Arithmetic on probabilities in two forms: as plain numbers, and as their logarithms.

`masses.py` and `elimination.py` write each kernel once, in terms of an `Arithmetic`, and compile it in both
forms. Plain numbers are about five times as fast; logarithms serve where probabilities would underflow.
"""

import math
import operator
from collections.abc import Callable
from typing import NamedTuple

from crnpf.vector import elementary
from crnpf.vector.lanes import Value


class Arithmetic(NamedTuple):
    """The operations of a semiring, on the vectors of a kernel that is being built."""

    zero: float
    one: float
    of: Callable[[Value], Value]  # from a plain number
    plus: Callable[[Value, Value], Value]
    times: Callable[[Value, Value], Value]
    times_plus: Callable[[Value, Value, Value], Value]  # a * b + c
    inverse: Callable[[Value], Value]
    rough_sum: Callable[[Value, Value], Value]  # a sum; for logarithms the maximum, which is far cheaper


PLAIN = Arithmetic(
    zero=0.0,
    one=1.0,
    of=lambda number: number,
    plus=operator.add,
    times=operator.mul,
    times_plus=lambda a, b, c: a.kernel.fma(a, b, c),
    inverse=lambda number: 1.0 / number,
    rough_sum=operator.add,
)
IN_LOGS = Arithmetic(
    zero=-math.inf,
    one=0.0,
    of=elementary.log,
    plus=elementary.log_add,
    times=operator.add,
    times_plus=lambda a, b, c: elementary.log_add(a + b, c),
    inverse=operator.neg,
    rough_sum=lambda a, b: a.kernel.maximum(a, b),
)
