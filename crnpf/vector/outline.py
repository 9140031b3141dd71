"""Cut long runs of instructions out into functions of their own (outlining), so that compiling stays linear.

LLVM's time grows about as the square of a function's length, and a kernel has some instructions for every
reaction. So `machine` passes each module through `outline_long_blocks` before it optimizes it. Each long
basic block becomes a row of calls. A value that crosses from one function to another goes through a slot in
the kernel's stack frame, where so long a kernel would have spilled it anyway. No result changes.

Instructions move as they are. LLVM reads them as text, in which they know their operands only by name. So a
function gets a value from elsewhere by loading it under its old name. That relies on there being no phi
nodes, for which `lanes.Variable` stands in.
"""

from collections.abc import Iterable, Sequence
from typing import Any

from llvmlite import ir

from .arrays import CACHE_LINE

# In instructions. Up to this length, a block compiles about as fast whole as in pieces. Pieces take up to
# 1.5 times as long to run, since their values pass through memory.
LONGEST_BLOCK = 5000
PIECE = 600  # a call costs well under 1% of so many instructions

_WORD = ir.IntType(64)
_FRAME = ir.PointerType()


def outline_long_blocks(module: ir.Module) -> None:
    """Change the module in place."""
    for function in list(module.functions):
        if any(len(block.instructions) > LONGEST_BLOCK for block in function.blocks):
            _Outliner(function).outline()


def _operands(instructions: Iterable[ir.Instruction]) -> dict[str, Any]:
    """Return, by name, the arguments and the results of instructions that these instructions use."""
    used = (operand for each in instructions for operand in each.operands)
    return {each.name: each for each in used if isinstance(each, ir.Instruction | ir.Argument)}


def _stays(instruction: ir.Instruction) -> bool:
    return isinstance(instruction, ir.AllocaInstr | ir.Terminator)


class _Outliner:
    """Outlines the long blocks of one kernel."""

    def __init__(self, kernel: ir.Function) -> None:
        self._kernel = kernel
        self._pieces = {block: self._cut(block) for block in kernel.blocks}
        pieces = [piece for each in self._pieces.values() for piece in each]
        self._moved = {each.name for piece in pieces for each in piece}
        staying = (
            each for block in kernel.blocks for each in block.instructions if each.name not in self._moved
        )
        self._needed_by_kernel = self._moved & _operands(staying).keys()
        self._offsets: dict[str, int] = {}  # of each value's slot, in words
        self._words = 0
        for piece in pieces:
            self._reserve(self._inputs(piece))
        self._reserve(each for piece in pieces for each in piece if each.name in self._needed_by_kernel)

    @staticmethod
    def _cut(block: ir.Block) -> list[list[ir.Instruction]]:
        if len(block.instructions) <= LONGEST_BLOCK:
            return []
        movable = [each for each in block.instructions if not _stays(each)]
        return [movable[start : start + PIECE] for start in range(0, len(movable), PIECE)]

    @staticmethod
    def _inputs(instructions: Sequence[ir.Instruction]) -> list[Any]:
        own = {each.name for each in instructions}
        return [value for name, value in _operands(instructions).items() if name not in own]

    def _reserve(self, values: Iterable[Any]) -> None:
        for value in values:
            if value.name not in self._offsets:
                lanes = value.type.count if isinstance(value.type, ir.VectorType) else 1
                self._words += -self._words % lanes  # so that a vector does not straddle cache lines
                self._offsets[value.name] = self._words
                self._words += lanes

    def outline(self) -> None:
        # The kernel already has the names under which values come back, so its new code is built elsewhere.
        builder = self._new_function(ir.Module(), "elsewhere")
        frame = builder.alloca(_WORD, max(self._words, 1), name="frame")
        frame.align, frame.type = CACHE_LINE, _FRAME
        self._kernel.entry_basic_block.instructions.insert(0, frame)
        for block, pieces in self._pieces.items():
            if not pieces:
                continue
            builder.position_at_end(builder.append_basic_block(f"block {block.name}"))
            moved = [each for piece in pieces for each in piece]
            self._store(
                builder, frame, (each for each in self._inputs(moved) if each.name not in self._moved)
            )
            for piece in pieces:
                builder.call(self._function_of(piece), [frame], name="call")
            self._load(builder, frame, (each for each in moved if each.name in self._needed_by_kernel))
            *allocations, terminator = filter(_stays, block.instructions)
            block.instructions = [*allocations, *builder.block.instructions, terminator]

    def _function_of(self, piece: Sequence[ir.Instruction]) -> ir.Function:
        module = self._kernel.module
        builder = self._new_function(module, module.get_unique_name(f"{self._kernel.name} piece"))
        (frame,) = builder.function.args
        self._load(builder, frame, self._inputs(piece))
        builder.block.instructions += piece
        builder.position_at_end(builder.block)
        self._store(builder, frame, (each for each in piece if each.name in self._offsets))
        builder.ret_void()
        return builder.function

    @staticmethod
    def _new_function(module: ir.Module, name: str) -> ir.IRBuilder:
        function = ir.Function(module, ir.FunctionType(ir.VoidType(), [_FRAME]), name)
        function.linkage = "internal"
        function.attributes.add("noinline")
        function.attributes.add("nounwind")
        function.args[0].name = "slots"
        function.args[0].add_attribute("noalias")
        return ir.IRBuilder(function.append_basic_block("entry"))

    def _slot(self, builder: ir.IRBuilder, frame: Any, value: Any) -> Any:
        return builder.gep(frame, [_WORD(self._offsets[value.name])], source_etype=_WORD, name="slot")

    def _load(self, builder: ir.IRBuilder, frame: Any, values: Iterable[Any]) -> None:
        for value in values:
            builder.load(self._slot(builder, frame, value), name=value.name, typ=value.type, align=8)

    def _store(self, builder: ir.IRBuilder, frame: Any, values: Iterable[Any]) -> None:
        for value in values:
            builder.store(value, self._slot(builder, frame, value), align=8)
