"""Declare a kernel's arguments once, for the code that builds it and the code that calls it.

`lanes.Kernel` takes the function's signature from the declaration, and a Numba function calls the kernel
through it, so the two cannot disagree. In machine code an array is passed as its address, a `Table` as its
address and the distance between its rows, and a number as 64 bits. Every kernel returns an integer.
"""

import ctypes
import inspect
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import errors, types
from numba.extending import intrinsic

from .arrays import Form, check_form, declared_kinds
from .struct import StructType, read_field

_INTEGER = ir.IntType(64)


def declare(stub: Callable[..., Any]) -> Any:
    """Turn a function with annotated arguments and no body into the way to call a kernel from Numba.

    A call starts with the kernel's address, or with a `Struct` that holds the address in a field of the
    kernel's name. The other arguments may go by position or by name, and any that does not fit is an error
    when the caller compiles. A `Table` may be a range of columns of a larger one.
    """
    name = stub.__name__
    kinds = declared_kinds(stub)
    # Numba passes its typing context first. `home` is the address, or the Struct that holds it.
    first = [inspect.Parameter(each, inspect.Parameter.POSITIONAL_OR_KEYWORD) for each in ("typing", "home")]
    parameters = inspect.Signature([*first, *inspect.signature(stub).parameters.values()])

    def check(*positional: Any, **named: Any) -> Any:
        """Check the types of a call while Numba compiles it, and return its signature and code generator."""
        try:
            _, home, *given = map(types.unliteral, parameters.bind(*positional, **named).arguments.values())
        except TypeError as error:
            raise errors.TypingError(f"the kernel {name}: {error}") from None
        holds_kernel = (
            name in home.fields if isinstance(home, StructType) else isinstance(home, types.Integer)
        )
        if not holds_kernel:
            raise errors.TypingError(f"{home} does not hold the kernel {name}")
        for (argument, kind), actual in zip(kinds.items(), given, strict=True):
            if not _fits(actual, kind):
                raise errors.TypingError(f"{argument} of the kernel {name} must be {kind}, not {actual}")
        numbers = {int: types.int64, float: types.float64}
        wanted = [numbers.get(kind, actual) for kind, actual in zip(kinds.values(), given, strict=True)]
        return types.int64(home, *wanted), generate

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        """Emit the call: an indirect one, with each array as its address."""
        home, *given = signature.args
        address, *values = values
        passed = []
        if isinstance(home, StructType):
            address = read_field(context, builder, home, address, name)
        for kind, value in zip(given, values, strict=True):
            if isinstance(kind, types.Array):
                array = context.make_array(kind)(context, builder, value)
                passed.append(array.data)
                if kind.ndim == 2:
                    passed.append(builder.sdiv(builder.extract_value(array.strides, 0), array.itemsize))
            else:
                passed.append(value)
        function = ir.FunctionType(_INTEGER, [value.type for value in passed])
        return builder.call(builder.inttoptr(address, function.as_pointer()), passed)

    check.__signature__ = parameters  # type: ignore[attr-defined]
    check.__name__ = name
    declared = intrinsic(check)
    declared.kernel_name = name
    declared.kinds = kinds
    declared.__doc__ = stub.__doc__
    return declared


def _fits(actual: Any, kind: Any) -> bool:
    """Return whether a value of the Numba type `actual` may be passed for an argument of that `kind`."""
    if not isinstance(kind, Form):
        return isinstance(actual, types.Float if kind is float else types.Integer | types.Boolean)
    return (
        isinstance(actual, types.Array)
        and Form(str(actual.dtype), actual.ndim) == kind
        and actual.layout in ("C" if kind.ndim == 1 else "CA")
    )


def call_from_python(declared: Any, address: int, *arguments: Any) -> int:
    """Call the `declared` kernel at `address` through ctypes, on contiguous arrays. Return its result."""
    passed: list[Any] = []
    for (name, kind), value in zip(declared.kinds.items(), arguments, strict=True):
        if isinstance(kind, Form):
            check_form(name, value, kind)
            passed += [ctypes.c_void_p(value.ctypes.data), *map(ctypes.c_int64, value.shape[1:])]
        else:
            passed.append(ctypes.c_double(value) if kind is float else ctypes.c_int64(value))
    return ctypes.CFUNCTYPE(ctypes.c_int64, *map(type, passed))(address)(*passed)
