"""A censored observation, which the manual calls a range, and the whole numbers that it holds.

`observations/ranges.py` reads ranges from a file, and `Distribution.log_range_probability` gives their
probability.
"""

from typing import Any, NamedTuple

import numpy as np

from .expression import evaluate
from .parser import parsed_formula

# Formulas for the first and the last count in a range.
FIRST_COUNT = "max(if(strict, floor(low) + 1, ceil(low)), 0)"
LAST_COUNT = "if(strict, ceil(high) - 1, floor(high))"


class Range(NamedTuple):
    """A value that is known only to lie between two ends, either of which may be infinite.

    The fields are numbers, arrays of them, or the names under which a kernel finds them.
    """

    low: Any
    high: Any
    strict: Any  # the ends themselves are left out


def counts_in(cell: Range) -> tuple[np.ndarray, np.ndarray]:
    """Return the first and the last count in a range. If it holds none, the last is below the first."""
    ends = cell._asdict()
    return evaluate(parsed_formula(FIRST_COUNT), ends), evaluate(parsed_formula(LAST_COUNT), ends)
