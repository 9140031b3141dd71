"""Build a kernel: a thin layer over LLVM's builder, in which a vector loop reads like NumPy.

A *lane* is one element of a SIMD vector. The Python code that uses this module runs once, to write the
kernel. Arithmetic on a `Value` computes nothing: it appends an instruction, and returns the `Value` of its
result. So a Python `if` or `for` is settled while the kernel is built, whereas `Kernel.when`, `Kernel.loop`
and `Kernel.where` decide when it runs. A comparison gives a *mask*, which has one bit in each lane.

    kernel = Kernel(module, declared)
    with kernel.loop(0, kernel.given.size) as i:
        kernel.given.out[i] = kernel.given.x[i] * 2.0
    kernel.finish()

`machine.Library` compiles the result. All of `crnpf.kernels` is written in these terms.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

from llvmlite import ir

from .arrays import CACHE_LINE, Form
from .machine import EXPORTED, instruction_set

# The types of element.
REAL = ir.DoubleType()
INTEGER = ir.IntType(64)
INDEX = ir.IntType(32)
BIT = ir.IntType(1)

# The lanes of a full vector: two AVX-512 registers, so that one's latency hides behind the other's work. LLVM
# splits it further for narrower processors. Arrays that kernels walk are padded to a multiple of it.
WIDTH = 16


def padded(size: int) -> int:
    """Round `size` up to a multiple of WIDTH."""
    return -(-size // WIDTH) * WIDTH


def register_width() -> int:
    """Return how many lanes to use for one register on this processor."""
    return 8 if instruction_set() == "avx512" else 4


def _element(kind: Any) -> Any:
    return kind.element if isinstance(kind, ir.VectorType) else kind


def _suffix(kind: Any) -> str:
    """Return a type as it is spelt in the name of an LLVM intrinsic, such as v16f64."""
    lanes = f"v{kind.count}" if isinstance(kind, ir.VectorType) else ""
    return lanes + ("f64" if _element(kind) == REAL else str(_element(kind)))


def _binary(real: str, integer: str, swap: bool = False) -> Callable[["Value", Any], "Value"]:
    """Return an operator of `Value`, from the builder's methods for real and for integer operands."""

    def operate(self: "Value", other: Any) -> "Value":
        left, right = self.kernel.align(*((other, self) if swap else (self, other)))
        method = getattr(self.kernel.builder, real if self.element == REAL else integer)
        return Value(self.kernel, method(left, right))

    return operate


def _comparison(symbol: str) -> Callable[["Value", Any], "Value"]:
    """Return a comparison of `Value`. As in NumPy, only `!=` holds for NaN."""

    def compare(self: "Value", other: Any) -> "Value":
        builder = self.kernel.builder
        ieee = builder.fcmp_unordered if symbol == "!=" else builder.fcmp_ordered
        method = ieee if self.element == REAL else builder.icmp_signed
        return Value(self.kernel, method(symbol, *self.kernel.align(self, other)))

    return compare


class Value:
    """A scalar or a vector in the code being built. Scalars and Python numbers broadcast.

    `width` is the number of lanes, or None for a scalar. `equals` and `differs` stand for == and !=, and >>
    shifts zeros in.
    """

    def __init__(self, kernel: "Kernel", raw: Any) -> None:
        self.kernel, self.raw = kernel, raw
        self.element = _element(raw.type)
        self.width: int | None = getattr(raw.type, "count", None)

    __add__ = __radd__ = _binary("fadd", "add")
    __mul__ = __rmul__ = _binary("fmul", "mul")
    __sub__, __rsub__ = _binary("fsub", "sub"), _binary("fsub", "sub", swap=True)
    __truediv__, __rtruediv__ = _binary("fdiv", "sdiv"), _binary("fdiv", "sdiv", swap=True)
    __and__, __or__, __xor__ = _binary("", "and_"), _binary("", "or_"), _binary("", "xor")
    __lshift__, __rshift__ = _binary("", "shl"), _binary("", "lshr")
    __lt__, __le__, __gt__, __ge__ = map(_comparison, ("<", "<=", ">", ">="))
    equals, differs = _comparison("=="), _comparison("!=")

    def __invert__(self) -> "Value":
        return self ^ (1 if self.element == BIT else -1)

    def __neg__(self) -> "Value":
        return Value(self.kernel, self.kernel.builder.fneg(self.raw))

    def __bool__(self) -> bool:
        raise TypeError("a run-time value has no truth yet: use Kernel.when or Kernel.where")

    def _like(self, element: Any) -> Any:
        return element if self.width is None else ir.VectorType(element, self.width)

    def to(self, element: Any) -> "Value":
        """Convert numerically to another type of element. Integers are taken as unsigned when they widen."""
        builder = self.kernel.builder
        if element == self.element:
            return self
        if REAL in (element, self.element):
            convert = builder.sitofp if element == REAL else builder.fptosi
        else:
            convert = builder.zext if element.width > self.element.width else builder.trunc
        return Value(self.kernel, convert(self.raw, self._like(element)))

    def view(self, element: Any) -> "Value":
        """Reinterpret the same bits as another type of element."""
        return Value(self.kernel, self.kernel.builder.bitcast(self.raw, self._like(element)))

    def bits(self) -> "Value":
        """Convert a mask to one integer, with the first lane as its lowest bit."""
        return Value(self.kernel, self.kernel.builder.bitcast(self.raw, ir.IntType(self.width))).to(INTEGER)

    def mask(self) -> "Value":
        """Convert the lowest WIDTH bits of an integer to a mask. This is the inverse of `bits`."""
        low = self.to(ir.IntType(WIDTH)).raw
        return Value(self.kernel, self.kernel.builder.bitcast(low, ir.VectorType(BIT, WIDTH)))

    def count(self) -> "Value":
        """Count the lanes of a mask that are set."""
        return self.kernel.intrinsic("ctpop", self.bits())

    def any(self) -> "Value":
        """Test whether any lane of a mask is set, as a scalar. A scalar is its own answer."""
        return self.bits() > 0 if self.width else self

    def lane(self, index: int) -> "Value":
        """Extract one lane as a scalar."""
        return Value(self.kernel, self.kernel.builder.extract_element(self.raw, INDEX(index)))

    def shuffle(self, other: Any, order: Sequence[int]) -> "Value":
        """Pick lanes by position from this vector followed by `other`."""
        positions = ir.Constant(ir.VectorType(INDEX, len(order)), list(order))
        return Value(
            self.kernel, self.kernel.builder.shuffle_vector(*self.kernel.align(self, other), positions)
        )

    def running(self, combine: Callable[["Value", "Value"], "Value"]) -> "Value":
        """Take the cumulative sum or maximum along the lanes. `combine` must have 0 as its identity."""
        result = self
        by = 1
        while by < WIDTH:
            shifted = result.shuffle(0, [(lane - by) % (2 * WIDTH) for lane in range(WIDTH)])
            result = combine(result, shifted)
            by *= 2
        return result

    def reduce(self, combine: Callable[["Value", "Value"], "Value"]) -> "Value":
        """Combine all lanes into a scalar, in an order that depends only on the vector's width."""
        result = self
        while half := (result.width or 1) // 2:
            result = combine(
                result.shuffle(result, range(half)), result.shuffle(result, range(half, 2 * half))
            )
        return result.lane(0)


class Array:
    """A pointer to memory, with no check of bounds.

    `array[i]` is the vector that starts at element `i`, `array.item(i)` is one element, and `array + i` is
    the array from there on. Assignment stores a vector or a scalar.
    """

    def __init__(self, kernel: "Kernel", pointer: Any, element: Any) -> None:
        self.kernel, self.pointer, self.element = kernel, pointer, element

    def __add__(self, offset: Any) -> "Array":
        index = offset.raw if isinstance(offset, Value) else INTEGER(offset)
        pointer = self.kernel.builder.gep(self.pointer, [index], source_etype=self.element)
        return Array(self.kernel, pointer, self.element)

    def distance_from(self, other: "Array") -> Value:
        """Emit how many 8-byte elements this array starts after `other`."""
        ours, theirs = (
            Value(self.kernel, self.kernel.builder.ptrtoint(each.pointer, INTEGER)) for each in (self, other)
        )
        return (ours - theirs) / 8

    def forbid_aliases(self) -> None:
        """Promise LLVM that this argument's memory is reached through no other argument."""
        self.pointer.add_attribute("noalias")

    def load(self, offset: Any, width: int | None) -> Value:
        kind = self.element if width is None else ir.VectorType(self.element, width)
        return Value(self.kernel, self.kernel.builder.load((self + offset).pointer, typ=kind, align=4))

    def item(self, offset: Any) -> Value:
        return self.load(offset, None)

    def __getitem__(self, offset: Any) -> Value:
        return self.load(offset, self.kernel.width)

    def gather(self, indices: "Array") -> Value:
        """Load the elements at a vector of `indices`, one by one: the gather instruction is often slower."""
        builder, width = self.kernel.builder, self.kernel.width
        result = ir.Constant(ir.VectorType(self.element, width), None)
        for lane in range(width):
            result = builder.insert_element(
                result, self.item(indices.item(lane).to(INTEGER)).raw, INDEX(lane)
            )
        return Value(self.kernel, result)

    def put(self, indices: "Array", values: Value) -> None:
        """Store a vector at a vector of `indices`. Of lanes with the same index, the first one wins."""
        places = [indices.item(lane) for lane in range(self.kernel.width)]
        for lane in reversed(range(self.kernel.width)):
            self[places[lane]] = values.lane(lane)

    def scatter(self, indices: Value, values: Value, where: Value) -> None:
        """Store the lanes that `where` marks at their `indices`. Among equal indices, the last wins."""
        builder = self.kernel.builder
        base = Value(self.kernel, builder.ptrtoint(self.pointer, INTEGER))
        addresses = indices.to(INTEGER) * (4 if self.element == INDEX else 8) + base
        pointers = builder.inttoptr(addresses.raw, ir.VectorType(ir.PointerType(), WIDTH))
        name = f"llvm.masked.scatter.{_suffix(values.raw.type)}.v{WIDTH}p0"
        self.kernel.call(name, values.raw, pointers, INDEX(4), where.raw, result=ir.VoidType())

    def __setitem__(self, offset: Any, value: Value) -> None:
        is_a_choice = isinstance(value.raw, ir.SelectInstr) and _element(value.raw.type) == REAL
        if is_a_choice and value.width and instruction_set() == "avx2":
            # LLVM would make a masked store of it, which is many times slower on AMD's processors.
            value = self.kernel.intrinsic("arithmetic.fence", value)
        self.kernel.builder.store(value.raw, (self + offset).pointer, align=4)


class Rows:
    """A two-dimensional `Table` in memory: `rows[r]` is an `Array`."""

    def __init__(self, first: Array, stride: Value) -> None:
        self.first, self.stride = first, stride

    def __getitem__(self, row: Any) -> Array:
        return self.first + self.stride * row

    def from_column(self, column: Any) -> "Rows":
        """Return the table without the columns before `column`."""
        return Rows(self.first + column, self.stride)


class Variable:
    """A value that a loop or a branch can change, through its `value`. LLVM keeps it in a register."""

    def __init__(self, start: Value) -> None:
        self._kernel = start.kernel
        with self._kernel.builder.goto_entry_block():
            self._slot = self._kernel.builder.alloca(start.raw.type)
        self._kind = start.raw.type
        self.value = start

    @property
    def value(self) -> Value:
        return Value(self._kernel, self._kernel.builder.load(self._slot, typ=self._kind))

    @value.setter
    def value(self, new: Value) -> None:
        self._kernel.builder.store(new.raw, self._slot)


class Kernel:
    """One function that is being built in an LLVM module, from its declaration.

    `given` has the arguments by name, as `Value`, `Array` or `Rows`. `width` is the number of lanes in its
    vectors; less than WIDTH keeps a long calculation within the registers. The last call must be `finish`.
    """

    def __init__(self, module: ir.Module, declared: Any, name: str | None = None, width: int = WIDTH) -> None:
        self.module = module
        self.width = width
        elements = {int: INTEGER, float: REAL, "int64": INTEGER, "float64": REAL, "int32": INDEX}
        passed: list[Any] = []
        for kind in declared.kinds.values():
            if isinstance(kind, Form):
                strides = [INTEGER] * (kind.ndim - 1)
                passed += [ir.PointerType(), *strides]
            else:
                passed.append(elements[kind])
        function = ir.Function(module, ir.FunctionType(INTEGER, passed), name or declared.kernel_name)
        function.attributes.add("nounwind")
        for each in function.args:
            each.name = "given"  # `outline` reuses these names, and a new function has taken the default ones
        self.builder = ir.IRBuilder(function.append_basic_block())

        self.given = SimpleNamespace()
        raw = iter(function.args)
        for argument, kind in declared.kinds.items():
            value: Any
            if isinstance(kind, Form):
                value = Array(self, next(raw), elements[kind.dtype])
                if kind.ndim == 2:
                    value = Rows(value, Value(self, next(raw)))
            else:
                value = Value(self, next(raw))
            setattr(self.given, argument, value)

    @contextmanager
    def narrowed(self, registers: int = 1) -> Iterator[None]:
        """Within the block, make vectors that many of this processor's registers wide.

        It is only for code whose result does not depend on the width, such as a loop with independent lanes.
        """
        before = self.width
        self.width = registers * register_width()
        yield
        self.width = before

    def scratch(self, size: int, element: Any = REAL) -> Array:
        """Reserve `size` uninitialized elements on the stack."""
        with self.builder.goto_entry_block():
            memory = self.builder.alloca(element, size)
        memory.align = CACHE_LINE
        memory.type = ir.PointerType()
        return Array(self, memory, element)

    def table(self, name: str, values: Sequence[float], element: Any = REAL) -> Array:
        """Return a constant array. The kernels of one module share it by its `name`."""
        if name not in self.module.globals:
            table = ir.GlobalVariable(self.module, ir.ArrayType(element, len(values)), name)
            table.initializer = ir.Constant(table.value_type, list(values))
            table.global_constant = True
            table.linkage = "private"
        return Array(self, self.builder.bitcast(self.module.globals[name], ir.PointerType()), element)

    def scalar(self, number: float, element: Any = REAL) -> Value:
        """Return a constant scalar."""
        return Value(self, self._broadcast(number, element, None))

    def integer(self, number: int) -> Value:
        """Return a constant 64-bit integer scalar."""
        return self.scalar(number, INTEGER)

    def constant(self, number: float, element: Any = REAL) -> Value:
        """Return a vector with the same constant in every lane."""
        return Value(self, self._broadcast(number, element, self.width))

    def splat(self, scalar: Value) -> Value:
        """Copy a scalar to every lane of a vector."""
        return Value(self, self._broadcast(scalar, scalar.element, self.width))

    def lane_numbers(self, element: Any = INTEGER) -> Value:
        """Return the vector 0, 1, 2, ..."""
        return Value(self, ir.Constant(ir.VectorType(element, self.width), list(range(self.width))))

    def _broadcast(self, operand: Any, element: Any, width: int | None) -> Any:
        if not isinstance(operand, Value):
            scalar = element(float(operand) if element == REAL else int(operand))
            return scalar if width is None else ir.Constant(ir.VectorType(element, width), [scalar] * width)
        if operand.width == width:
            return operand.raw
        empty = ir.Constant(ir.VectorType(element, width), None)
        first = self.builder.insert_element(empty, operand.raw, INDEX(0))
        return self.builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(INDEX, width), None))

    def align(self, *operands: Any, width: int | None = None) -> list[Any]:
        """Broadcast Values and Python numbers to one width, and return them as LLVM's own values."""
        values = [operand for operand in operands if isinstance(operand, Value)]
        element = values[0].element if values else REAL
        width = max((value.width for value in values if value.width), default=width)
        return [self._broadcast(operand, element, width) for operand in operands]

    def where(self, condition: Value, yes: Any, no: Any) -> Value:
        """Choose lane by lane, as `numpy.where` does. Both alternatives are computed."""
        return Value(self, self.builder.select(condition.raw, *self.align(yes, no, width=condition.width)))

    def minimum(self, first: Value, second: Any) -> Value:
        """Take the smaller in each lane, or `second` where either is NaN."""
        return self.where(first < second, first, second)

    def maximum(self, first: Value, second: Any) -> Value:
        """Take the larger in each lane, or `second` where either is NaN."""
        return self.where(first > second, first, second)

    def call(self, name: str, *raw: Any, result: Any = None) -> Value:
        """Call a function by name, on LLVM's own values. By default its `result` has the first one's type."""
        kind = ir.FunctionType(result or raw[0].type, [argument.type for argument in raw])
        function = self.module.globals.get(name) or ir.Function(self.module, kind, name)
        return Value(self, self.builder.call(function, raw))

    def call_exported(self, name: str, *arguments: "Array | Value") -> None:
        """Call a kernel that another `Library` exports, with these arrays and numbers. Ignore its result."""
        raw = [each.pointer if isinstance(each, Array) else each.raw for each in arguments]
        self.call(EXPORTED.format(name), *raw, result=INTEGER)

    def call_kernel(self, declared: Any, *arguments: "Array | Value") -> None:
        """Call a kernel that this module already has, and ignore its result. It is never inlined."""
        raw = [each.pointer if isinstance(each, Array) else each.raw for each in arguments]
        self.builder.call(self.module.globals[declared.kernel_name], raw, attrs=["noinline"])

    def intrinsic(self, name: str, *operands: Any) -> Value:
        """Apply the LLVM intrinsic of that name, such as "sqrt", "fabs" or "floor"."""
        raw = self.align(*operands)
        return self.call(f"llvm.{name}.{_suffix(raw[0].type)}", *raw)

    def fma(self, first: Any, second: Any, addend: Any) -> Value:
        """Compute first * second + addend with a single rounding."""
        return self.intrinsic("fma", first, second, addend)

    def compress(self, values: Value, keep: Value) -> Value:
        """Move the lanes that `keep` marks to the front, in order. The other lanes then hold anything."""
        if values.width == 4 and instruction_set() == "avx2":  # LLVM would go through memory
            return self._permuted(values, keep)
        name = f"llvm.experimental.vector.compress.{_suffix(values.raw.type)}"
        return self.call(name, values.raw, keep.raw, ir.Constant(values.raw.type, ir.Undefined))

    def _permuted(self, values: Value, keep: Value) -> Value:
        """Compress four lanes with AVX2, by a permutation that is looked up for each of the 16 masks."""
        orders = [
            [lane for kept in (1, 0) for lane in range(4) if bits >> lane & 1 == kept] for bits in range(16)
        ]
        halves = [2 * lane + half for order in orders for lane in order for half in (0, 1)]
        packings = self.table("packings", halves, INDEX)
        as_halves = self.builder.bitcast(values.raw, ir.VectorType(INDEX, 8))
        moved = self.call("llvm.x86.avx2.permd", as_halves, packings.load(keep.bits() * 8, 8).raw)
        return Value(self, self.builder.bitcast(moved.raw, values.raw.type))

    def each_lane(self, name: str, values: Value) -> Value:
        """Apply a function of the C library, one lane at a time."""
        if values.width is None:
            return self.call(name, values.raw)
        result = values.raw
        for lane in range(values.width):
            result = self.builder.insert_element(
                result, self.call(name, values.lane(lane).raw).raw, INDEX(lane)
            )
        return Value(self, result)

    @contextmanager
    def loop(self, start: Any, stop: Value, step: int | None = None) -> Iterator[Value]:
        """Emit a loop over range(start, stop, step), and yield its index. The default step is one vector."""
        position = Variable(start if isinstance(start, Value) else self.integer(start))
        test, body, after = (self.builder.append_basic_block() for _ in range(3))
        self.builder.branch(test)
        self.builder.position_at_end(test)
        self.builder.cbranch((position.value < stop).raw, body, after)
        self.builder.position_at_end(body)
        yield position.value
        position.value += step or self.width
        self.builder.branch(test)
        self.builder.position_at_end(after)

    @contextmanager
    def repeat(self) -> Iterator[Variable]:
        """Emit a do-while loop. The block sets the yielded variable to whether it should run again."""
        again = Variable(self.scalar(0, BIT))
        body, after = (self.builder.append_basic_block() for _ in range(2))
        self.builder.branch(body)
        self.builder.position_at_end(body)
        yield again
        self.builder.cbranch(again.value.raw, body, after)
        self.builder.position_at_end(after)

    def when(self, condition: Value) -> Any:
        """Return a context whose block runs only if a scalar condition holds."""
        return self.builder.if_then(condition.raw)

    def finish(self, result: Value | None = None) -> None:
        """End the kernel, which returns the integer `result`, or 0."""
        self.builder.ret(INTEGER(0) if result is None else result.raw)
