"""The state of one translation: the LLVM text so far, and the lists and cells of the present path."""

import struct
from collections.abc import Callable, Iterable, Sequence
from itertools import count
from typing import Any, NoReturn

from nudge_gym.models.process.compiler.values import (
    EXACT_BELOW,
    FLAG,
    DeadEnd,
    Kinds,
    Number,
    Ref,
    Refusal,
    all_kinds,
    is_constant,
    is_number,
    unknown,
)
from nudge_gym.models.process.compiler.watch import Watch

MOST_INSTRUCTIONS = 150_000
"""LLVM takes some seconds over this many."""

Block = list[str]
"""A label, then instructions. A block stays open until its path forks, joins or ends."""
Heap = dict[int, tuple[Any, ...]]


class Machine:
    call: Callable[..., Any]
    """``call(function, *arguments, **keywords)`` translates a call."""
    drive: Callable[[Any, Callable[[Any], Any]], None]
    """``drive(generator, consume)`` translates a generator, and ``consume`` at each of its yields."""

    def __init__(self) -> None:
        self._numbers = count()
        self.blocks: list[Block] = []
        self.block = self.new_block()
        self.slots: list[str] = []
        self.declarations: dict[str, str] = {}
        self.heap: Heap = {}
        self.frozen: set[int] = set()
        """Keys of the heap whose items were copied elsewhere, and so must not change."""
        self.reads: list[int] = []
        self.writes: list[int] = []
        self.draws = self.depth = 0
        self.watch = Watch()

    def fresh(self) -> int:
        number = next(self._numbers)
        if number > MOST_INSTRUCTIONS:
            raise Refusal("it is too long once its loops are unrolled", "Use fewer or shorter nested loops.")
        return number

    def new_block(self) -> Block:
        self.blocks.append([f"b{self.fresh()}:"])
        return self.blocks[-1]

    def emit(self, instruction: str) -> str:
        """Append an instruction, and return the register of its result."""
        name = f"%v{self.fresh()}"
        self.block.append(f"{name} = {instruction}")
        return name

    def jump(self, target: Block) -> None:
        self.block.append(f"br label %{target[0][:-1]}")

    def fork(self, condition: Number) -> tuple[Block, Block]:
        bit, yes, no = self.bit(condition), self.new_block(), self.new_block()
        self.block.append(f"br i1 {bit}, label %{yes[0][:-1]}, label %{no[0][:-1]}")
        return yes, no

    def double(self, value: Any) -> str:
        """A number as an operand."""
        if isinstance(value, Number):
            return value.name
        if not is_number(value):
            raise unknown("computes with", value)
        if not isinstance(value, float) and abs(int(value)) >= EXACT_BELOW:
            raise Refusal(f"the whole number {value} is too large for a double", "Write it as a float.")
        return "0x" + struct.pack(">d", float(value)).hex()

    def bit(self, value: Any) -> str:
        return self.emit(f"fcmp une double {self.double(value)}, 0.0")

    def flag(self, bit: str, kinds: Kinds = FLAG) -> Number:
        return Number(self.emit(f"uitofp i1 {bit} to double"), kinds)

    def integer(self, value: Any) -> str:
        """A number that is known to be in range, as an ``i64``."""
        return self.emit(f"fptosi double {self.double(value)} to i64")

    def select(self, condition: Any, yes: Any, no: Any) -> Any:
        if is_constant(condition):
            return yes if condition else no
        operands = f"i1 {self.bit(condition)}, double {self.double(yes)}, double {self.double(no)}"
        return Number(self.emit(f"select {operands}"), all_kinds((yes, no)))

    def external(self, name: str, *arguments: Any) -> str:
        """Call a C function of doubles. LLVM must not put its own version in place of the C library's."""
        types = ", ".join(["double"] * len(arguments))
        traits = "" if name.startswith("llvm.") else " nobuiltin nounwind"
        self.declarations[name] = f"declare double @{name}({types}){traits}"
        return self.emit(f"call double @{name}({', '.join(f'double {self.double(a)}' for a in arguments)})")

    def address(self, array: str, index: Any) -> str:
        return self.emit(f"getelementptr double, double* {array}, i64 {self.integer(index)}")

    def look_up(self, table: Sequence[Any], index: Any) -> Number:
        """An entry of a constant table. The index must be in range."""
        shape = f"[{len(table)} x double]"
        entries = ", ".join(f"double {self.double(entry)}" for entry in table)
        name = f"@table{self.fresh()}"
        self.declarations[name] = f"{name} = private unnamed_addr constant {shape} [{entries}]"
        place = self.emit(f"getelementptr {shape}, {shape}* {name}, i64 0, i64 {self.integer(index)}")
        return Number(self.emit(f"load double, double* {place}"), all_kinds(table))

    def require(self, condition: Any) -> None:
        """Note trouble unless this holds. The code goes on, without a branch, until ``stop_if_troubled``."""
        if not is_constant(condition):
            sound = self.emit(f"and i1 {self.bit(condition)}, {self.emit('load i1, i1* %sound')}")
            self.block.append(f"store i1 {sound}, i1* %sound")
        elif not condition:
            self.fail()

    def stop_if_troubled(self) -> None:
        sound, onward = self.emit("load i1, i1* %sound"), self.new_block()
        self.block.append(f"br i1 {sound}, label %{onward[0][:-1]}, label %trouble")
        self.block = onward

    def fail(self) -> NoReturn:
        self.block.append("br label %trouble")
        raise DeadEnd

    def allocate(self, kind: type, items: Iterable[Any]) -> Ref:
        made = Ref(kind, self.fresh())
        self.heap[made.key] = tuple(items)
        return made

    def load(self, ref: Ref) -> tuple[Any, ...]:
        if ref.key not in self.heap:
            raise Refusal("it uses a function or list that was made in one branch only")
        self.reads.append(ref.key)
        return self.heap[ref.key]

    def store(self, ref: Any, items: Iterable[Any]) -> None:
        if not isinstance(ref, Ref) or ref.key in self.frozen:
            raise Refusal(
                "it changes an object that is also reached from elsewhere",
                "Change a copy, such as list(x), and keep in the state all that lasts.",
            )
        self.writes.append(ref.key)
        self.heap[ref.key] = tuple(items)

    def module(self, parameters: Sequence[str]) -> str:
        """The finished text. The kernel returns 0, or 1 after trouble."""
        lines = [*self.declarations.values(), f"define i32 @kernel({', '.join(parameters)}) {{", "entry:"]
        lines += [f"{slot} = alloca double" for slot in self.slots]
        lines += [
            "%key = alloca i64",
            "%sound = alloca i1",
            "store i64 0, i64* %key",
            "store i1 1, i1* %sound",
        ]
        lines.append(f"br label %{self.blocks[0][0][:-1]}")
        lines += [line for block in self.blocks for line in block]
        return "\n".join([*lines, "trouble:", "ret i32 1", "}"])
