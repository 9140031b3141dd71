"""Named numbers and arrays that Python and compiled code share by reference.

Numba passes a tuple of arrays field by field, which is slow to compile and cannot be changed. A
Struct is one pointer to a block of 8-byte slots: one for a number, and for an array its address and shape.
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
_NUMBERS = {int: types.int64, float: types.float64, bool: types.boolean}


class StructType(types.Type):
    def __init__(self, name: str, fields: dict[str, tuple[int, Any]]) -> None:
        self.fields = fields  # name: first slot and type
        super().__init__(name)


class _Field:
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
            struct._held[self.name], struct._slots[self.slot] = value, value.address
        else:
            raise TypeError(f"{self.name} must be a {self.kind.__name__}")


class Struct:
    """Declare fields by annotation: int, float, bool, a type from `arrays`, or another Struct.

    Numbers start at zero and arrays empty. Compiled code may set the numbers.
    """

    _numba_type_: ClassVar[StructType]
    _size: ClassVar[int]
    _parts: ClassVar[set[str]]
    _empty: ClassVar[dict[str, np.ndarray]]

    def __init_subclass__(cls) -> None:
        fields, cls._size, cls._parts, cls._empty = {}, 0, set(), {}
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
        if wrong := (values.keys() - self._numba_type_.fields.keys()) | (self._parts - values.keys()):
            raise TypeError(f"{type(self).__name__}: the field {min(wrong)} is unknown or missing")
        block = np.zeros(self._size + 8, np.int64)  # the spare slots keep other threads off its cache lines
        self.address, self._held = block.ctypes.data, dict(self._empty)
        self._slots, self._reals = block.data, block.view(float).data
        for name, value in values.items():
            setattr(self, name, value)


@register_model(StructType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: StructType) -> None:
        super().__init__(manager, kind, _SLOT.as_pointer())


@unbox(StructType)
def _unbox(kind: StructType, struct: Any, context: Any) -> Any:
    address = context.pyapi.object_getattr_string(struct, "address")
    pointer = context.pyapi.long_as_voidptr(address)
    context.pyapi.decref(address)
    return NativeValue(context.builder.bitcast(pointer, _SLOT.as_pointer()))


@infer_getattr
class _Attributes(AttributeTemplate):
    key = StructType

    def generic_resolve(self, kind: StructType, name: str) -> Any:
        return kind.fields[name][1] if name in kind.fields else None


@lower_getattr_generic(StructType)
def read_field(context: Any, builder: Any, kind: StructType, struct: Any, name: str) -> Any:
    slot, field = kind.fields[name]

    def load(offset: int) -> Any:
        return builder.load(builder.gep(struct, [_SLOT(slot + offset)]))

    if isinstance(field, StructType):
        return builder.inttoptr(load(0), _SLOT.as_pointer())
    if field == types.boolean:
        return builder.icmp_signed("!=", load(0), _SLOT(0))
    if not isinstance(field, types.Array):
        return builder.bitcast(load(0), context.get_value_type(field))
    array, item = context.make_array(field)(context, builder), _SLOT(field.dtype.bitwidth // 8)
    shape, strides = [load(1 + axis) for axis in range(field.ndim)], [item]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    data = builder.inttoptr(load(0), array.data.type)
    populate_array(array, data=data, shape=shape, strides=strides, itemsize=item, meminfo=None)
    return array._getvalue()


@lower_setattr_generic(StructType)
def _write_field(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    (kind, given), (struct, value) = signature.args, arguments
    slot, field = kind.fields[name]
    if field not in _NUMBERS.values():
        raise TypeError(f"compiled code can set only numbers, and {name} is not one")
    value = context.cast(builder, value, given, field)
    bits = builder.zext(value, _SLOT) if field == types.boolean else builder.bitcast(value, _SLOT)
    builder.store(bits, builder.gep(struct, [_SLOT(slot)]))
