"""`Struct`: a record of named numbers and arrays that Python and compiled code share by reference.

Numba passes a tuple of arrays field by field, which is slow to compile and cannot be changed. A Struct is one
pointer to a block of 8-byte slots: one for a number, one for the address of a nested Struct, and for an array
its address and shape. The engines keep all their working memory in Structs.

The second half of this module teaches Numba the type: how to pass it, and how to read and write a field.
"""

from typing import Any, ClassVar

import numpy as np
from llvmlite import ir
from numba.core import types
from numba.core.imputils import lower_getattr_generic, lower_setattr_generic
from numba.core.typing.templates import AttributeTemplate
from numba.extending import NativeValue, infer_getattr, models, register_model, unbox
from numba.np.arrayobj import populate_array

from .arrays import Form, check_form, declared_kinds

_SLOT = ir.IntType(64)
_SPARE_SLOTS = 8  # one cache line after each block, so that two threads' Structs never share one
_NUMBERS = {int: types.int64, float: types.float64, bool: types.boolean}


class StructType(types.Type):
    """Numba's type for one subclass of `Struct`."""

    def __init__(self, name: str, fields: dict[str, tuple[int, Any]]) -> None:
        self.fields = fields  # name: first slot and type
        super().__init__(name)


class _Field:
    """The descriptor through which Python reads and writes a field. The Struct keeps its arrays alive."""

    def __init__(self, name: str, slot: int, kind: Any) -> None:
        self.name, self.slot, self.kind = name, slot, kind

    def __get__(self, struct: Any, owner: type) -> Any:
        if self.kind is float:
            return struct._reals[self.slot]
        return self.kind(struct._slots[self.slot]) if self.kind in _NUMBERS else struct._held[self.name]

    def __set__(self, struct: Any, value: Any) -> None:
        if self.kind is float:
            struct._reals[self.slot] = value
        elif self.kind in _NUMBERS:
            struct._slots[self.slot] = self.kind(value)
        elif isinstance(self.kind, Form):
            check_form(self.name, value, self.kind)
            struct._held[self.name] = value
            for offset, number in enumerate((value.ctypes.data, *value.shape)):
                struct._slots[self.slot + offset] = number
        elif isinstance(value, self.kind):
            struct._held[self.name] = value
            struct._slots[self.slot] = value.address
        else:
            raise TypeError(f"{self.name} must be a {self.kind.__name__}")


class Struct:
    """The base class of records. Declare fields by annotation: int, float, bool, an array type or a Struct.

    The constructor takes fields by name. Numbers start at zero and arrays empty, and nested Structs must be
    given. Compiled code may set the numbers and the elements of arrays, but only Python can replace an array.
    """

    _numba_type_: ClassVar[StructType]
    _size: ClassVar[int]  # in slots
    _parts: ClassVar[set[str]]  # the fields that are Structs
    _empty: ClassVar[dict[str, np.ndarray]]  # the default of each array

    def __init_subclass__(cls) -> None:
        fields = {}
        cls._size = 0
        cls._parts = set()
        cls._empty = {}
        for name, kind in declared_kinds(cls).items():
            setattr(cls, name, _Field(name, cls._size, kind))
            if isinstance(kind, Form):
                fields[name] = cls._size, types.Array(getattr(types, kind.dtype), kind.ndim, "C")
                cls._empty[name] = np.zeros((0,) * kind.ndim, kind.dtype)
                cls._size += kind.ndim
            elif kind in _NUMBERS:
                fields[name] = cls._size, _NUMBERS[kind]
            else:
                fields[name] = cls._size, kind._numba_type_
                cls._parts.add(name)
            cls._size += 1
        cls._numba_type_ = StructType(f"{cls.__module__}.{cls.__name__}", fields)

    def __init__(self, **values: Any) -> None:
        unknown = values.keys() - self._numba_type_.fields.keys()
        missing = self._parts - values.keys()
        if wrong := unknown | missing:
            raise TypeError(f"{type(self).__name__}: the field {min(wrong)} is unknown or missing")
        block = np.zeros(self._size + _SPARE_SLOTS, np.int64)
        self.address = block.ctypes.data
        self._held = dict(self._empty)
        self._slots = block.data
        self._reals = block.view(float).data  # the same slots, as floats
        for name, value in values.items():
            setattr(self, name, value)


@register_model(StructType)
class _Model(models.PrimitiveModel):
    """Tells Numba that in machine code a Struct is a pointer to its slots."""

    def __init__(self, manager: Any, kind: StructType) -> None:
        super().__init__(manager, kind, _SLOT.as_pointer())


@unbox(StructType)
def _unbox(kind: StructType, struct: Any, context: Any) -> Any:
    """Emit the conversion of a Python Struct to that pointer, when an entry point is called."""
    address = context.pyapi.object_getattr_string(struct, "address")
    pointer = context.pyapi.long_as_voidptr(address)
    context.pyapi.decref(address)
    return NativeValue(context.builder.bitcast(pointer, _SLOT.as_pointer()))


@infer_getattr
class _Attributes(AttributeTemplate):
    """Tells Numba the type of each field."""

    key = StructType

    def generic_resolve(self, kind: StructType, name: str) -> Any:
        return kind.fields[name][1] if name in kind.fields else None


@lower_getattr_generic(StructType)
def read_field(context: Any, builder: Any, kind: StructType, struct: Any, name: str) -> Any:
    """Emit the load of a field. An array is rebuilt from its address and shape, with no owner."""
    slot, field = kind.fields[name]

    def load(offset: int) -> Any:
        return builder.load(builder.gep(struct, [_SLOT(slot + offset)]))

    if isinstance(field, StructType):
        return builder.inttoptr(load(0), _SLOT.as_pointer())
    if field == types.boolean:
        return builder.icmp_signed("!=", load(0), _SLOT(0))
    if not isinstance(field, types.Array):
        return builder.bitcast(load(0), context.get_value_type(field))
    array = context.make_array(field)(context, builder)
    item = _SLOT(field.dtype.bitwidth // 8)
    shape = [load(1 + axis) for axis in range(field.ndim)]
    strides = [item]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    data = builder.inttoptr(load(0), array.data.type)
    populate_array(array, data=data, shape=shape, strides=strides, itemsize=item, meminfo=None)
    return array._getvalue()


@lower_setattr_generic(StructType)
def _write_field(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    """Emit the store of a number in a field."""
    kind, given = signature.args
    struct, value = arguments
    slot, field = kind.fields[name]
    if field not in _NUMBERS.values():
        raise TypeError(f"compiled code can set only numbers, and {name} is not one")
    value = context.cast(builder, value, given, field)
    bits = builder.zext(value, _SLOT) if field == types.boolean else builder.bitcast(value, _SLOT)
    builder.store(bits, builder.gep(struct, [_SLOT(slot)]))
