"""Define the array types for the annotations of kernels and structs, and allocate memory that suits vectors.

To a type checker each is a plain `numpy.ndarray`. `declaration.py` and `struct.py` read the element type and
the number of dimensions from it.
"""

import math
from typing import Annotated, Any, NamedTuple, get_args

import numpy as np

CACHE_LINE = 64  # bytes


class Form(NamedTuple):
    """An array's element type and number of dimensions."""

    dtype: str
    ndim: int


Reals = Annotated[np.ndarray, Form("float64", 1)]
Table = Annotated[np.ndarray, Form("float64", 2)]
Tables = Annotated[np.ndarray, Form("float64", 3)]
Integers = Annotated[np.ndarray, Form("int64", 1)]
IntegerTable = Annotated[np.ndarray, Form("int64", 2)]
Indices = Annotated[np.ndarray, Form("int32", 1)]
IndexTable = Annotated[np.ndarray, Form("int32", 2)]


def declared_kinds(owner: Any) -> dict[str, Any]:
    """Return the annotations of a function or class by name, with each array type as its `Form`."""
    return {
        name: get_args(kind)[1] if get_args(kind) else kind
        for name, kind in owner.__annotations__.items()
        if name != "return"
    }


def check_form(name: str, array: np.ndarray, form: Form) -> None:
    """Raise a TypeError unless the array has that form and is contiguous."""
    if array.dtype != form.dtype or array.ndim != form.ndim or not array.flags.c_contiguous:
        raise TypeError(f"{name} must be a contiguous {form.ndim}-d array of {form.dtype}")


def aligned(shape: tuple[int, ...], dtype: type = np.float64) -> np.ndarray:
    """Return an array of zeros that starts on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % CACHE_LINE
    return memory[start : start + size].view(dtype).reshape(shape)
