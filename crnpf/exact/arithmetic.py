"""The arithmetic of kernels that come in two forms: for plain numbers, and for their logarithms."""

import math
import operator
from collections.abc import Callable
from typing import NamedTuple

from ..vector import elementary
from ..vector.lanes import Value


class Arithmetic(NamedTuple):
    zero: float
    one: float
    of: Callable[[Value], Value]  # from a plain number
    plus: Callable[[Value, Value], Value]
    times: Callable[[Value, Value], Value]
    times_plus: Callable[[Value, Value, Value], Value]
    inverse: Callable[[Value], Value]
    pool: Callable[[Value, Value], Value]  # a sum; for logarithms the largest, which is far cheaper


PLAIN = Arithmetic(
    zero=0.0,
    one=1.0,
    of=lambda number: number,
    plus=operator.add,
    times=operator.mul,
    times_plus=lambda a, b, c: a.kernel.fma(a, b, c),
    inverse=lambda number: 1.0 / number,
    pool=operator.add,
)
IN_LOGS = Arithmetic(
    zero=-math.inf,
    one=0.0,
    of=elementary.log,
    plus=elementary.log_add,
    times=operator.add,
    times_plus=lambda a, b, c: elementary.log_add(a + b, c),
    inverse=operator.neg,
    pool=lambda a, b: a.kernel.maximum(a, b),
)
