"""The types of array that kernels and structs declare, and memory that suits vectors."""

import math
from typing import Annotated, Any, NamedTuple, get_args

import numpy as np


class Form(NamedTuple):
    dtype: str
    ndim: int


Reals = Annotated[np.ndarray, Form("float64", 1)]
Table = Annotated[np.ndarray, Form("float64", 2)]
Tables = Annotated[np.ndarray, Form("float64", 3)]
Integers = Annotated[np.ndarray, Form("int64", 1)]
Indices = Annotated[np.ndarray, Form("int32", 1)]
IndexTable = Annotated[np.ndarray, Form("int32", 2)]


def declared_kinds(owner: Any) -> dict[str, Any]:
    """The annotations of a function or class, with each type of array as its Form."""
    return {
        name: get_args(kind)[1] if get_args(kind) else kind
        for name, kind in owner.__annotations__.items()
        if name != "return"
    }


def check_form(name: str, array: np.ndarray, form: Form) -> None:
    if array.dtype != form.dtype or array.ndim != form.ndim or not array.flags.c_contiguous:
        raise TypeError(f"{name} must be a contiguous {form.ndim}-d array of {form.dtype}")


def aligned(shape: tuple[int, ...], dtype: type = np.float64) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(dtype).reshape(shape)
