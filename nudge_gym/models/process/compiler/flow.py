"""Following every path through a function's bytecode: branches fork and join, and loops unroll or stay loops."""

import dis
import inspect
import operator
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import lru_cache, partial
from typing import Any

from nudge_gym.models.process.compiler import bytecode, containers, joining
from nudge_gym.models.process.compiler.arithmetic import as_number, compare, unchecked
from nudge_gym.models.process.compiler.bytecode import JUMPS, Handler
from nudge_gym.models.process.compiler.calls import bind, is_own, resolve
from nudge_gym.models.process.compiler.instructions import Instructions
from nudge_gym.models.process.compiler.joining import Path, join
from nudge_gym.models.process.compiler.machine import Machine, TooLong
from nudge_gym.models.process.compiler.operators import is_same, resolved
from nudge_gym.models.process.compiler.values import (
    RAISED,
    REFUSED,
    Among,
    Closure,
    Cursor,
    DeadEnd,
    Generator,
    Intrinsic,
    Maybe,
    Refusal,
    Wide,
    is_constant,
)

MOST_DEPTH = 40
"""Calls within calls. Only recursion goes so deep."""
MOST_ROUNDS = 8
"""A loop is translated again until the kinds of its variables settle, which takes two or three rounds."""
LOOP_EPILOGUE = min(sys.version_info.minor - 11, 2)
"""The instructions after a ``for`` loop that only drop its iterator, and that CPython skips too."""
NARROWING = ("CALL", "BUILD", "RETURN", "COMPARE", "POP_JUMP", "TO_BOOL", "JUMP_IF", "YIELD", "LIST_APPEND")
"""Only arithmetic and variables hold wide numbers. Before these instructions they must fit a double."""


def call(m: Machine, function: Any, /, *given: Any, **keywords: Any) -> Any:
    arguments = list(given)
    target = resolve(m, function, arguments, keywords)
    if isinstance(target, Intrinsic) or is_own(target.namespace):
        if arguments and isinstance(arguments[0], Among):
            return containers.on_each(
                m, arguments[0], lambda one: call(m, target, one, *arguments[1:], **keywords)
            )
        arguments = [resolved(m, each) for each in arguments]
    if isinstance(target, Intrinsic):
        try:
            _signature(target.function).bind(m, *arguments, **keywords)
        except TypeError:
            name = getattr(function, "__name__", "a method")
            raise Refusal(
                f"it calls {name} with arguments that are not compiled", "Use its simplest form."
            ) from None
        return target.function(m, *arguments, **keywords)
    try:
        variables = bind(m, target, arguments, keywords)
    except DeadEnd:
        if is_own(target.namespace):
            name = getattr(function, "__name__", target.code.co_name.strip("_"))
            raise Refusal(
                f"it calls {name} with arguments that are not compiled", "Use its simplest form."
            ) from None
        raise
    if target.code.co_flags & inspect.CO_GENERATOR:
        return m.allocate(Iterator, [Generator(target, variables)])
    return Frame(m, target).run(variables)


def drive(m: Machine, generator: Generator, consume: Callable[[Any], Any]) -> None:
    Frame(m, generator.function, consume).run(dict(generator.variables))


_signature = lru_cache(256)(inspect.signature)


def _whole_operands(instruction: dis.Instruction) -> int:
    """How many values on the stack an instruction uses as wholes, and does not just reach into."""
    name = instruction.opname
    if name in ("BUILD_TUPLE", "BUILD_LIST"):
        return instruction.arg or 0
    if name in ("COMPARE_OP", "CONTAINS_OP") or (name == "BINARY_OP" and instruction.argrepr != "[]"):
        return 2
    return int(
        name.startswith(("GET_ITER", "UNPACK", "TO_BOOL", "POP_JUMP", "LIST_", "UNARY", "RETURN_VALUE"))
    )


class Frame(Instructions):
    """One call. Instructions are taken in order, each with all the paths that reach it joined into one."""

    def __init__(self, m: Machine, function: Closure, consume: Callable[[Any], Any] | None = None) -> None:
        super().__init__(m, function)
        self._consume = consume
        self._code = bytecode.read(function.code, function.code.co_filename)
        self._listing = self._code.instructions
        self._loops = self._code.loops
        self._is_own = is_own(function.namespace)
        self._end, self._place = len(self._listing), 0
        self._waiting: dict[int, list[Path]] = {}

    def run(self, variables: dict[str, Any]) -> Any:
        m = self.m
        self._waiting[0] = [Path(m.block, m.heap, variables, [])]
        catchers = m.catchers
        self._outer_catchers = (
            [] if self._is_own else catchers
        )  # Our own code does not raise what Python's would.
        m.depth += 1
        try:
            if m.depth > MOST_DEPTH:
                raise TooLong("it calls itself", "Write a loop, or look the results up in a table.")
            self._follow(0, self._end - 1)
            if any(
                path.block for place, paths in self._waiting.items() if place < self._end for path in paths
            ):
                raise Refusal("its loops are entered from the side")
        except Refusal as refusal:
            self._locate(refusal)
            raise
        finally:
            m.depth -= 1
            m.catchers = catchers
        self._enter(join(m, self._waiting.get(self._end, [])))
        return self.stack[0]

    def _locate(self, refusal: Refusal) -> None:
        if refusal.place is None and not self._is_own:
            code = self.function.code
            where = self._listing[self._place].positions
            refusal.place = code.co_filename, (where and where.lineno) or code.co_firstlineno, code.co_name

    def _enter(self, path: Path) -> None:
        self.m.block, self.m.heap, self.variables, self.stack = (
            path.block,
            path.heap,
            path.variables,
            path.stack,
        )

    def _here(self) -> Path:
        return Path(self.m.block, self.m.heap, self.variables, self.stack)

    def _send(self, place: int, path: Path) -> None:
        self._waiting[place] = [*self._waiting.get(place, ()), path]

    def _follow(self, first: int, last: int, in_loop: bool = False) -> None:
        place = first
        while place <= last:
            if place in self._waiting and place in self._loops and not (in_loop and place == first):
                self._loop(place)
                place = self._loops[place]
            elif place in self._waiting:
                with suppress(DeadEnd):
                    self._enter(join(self.m, self._waiting.pop(place)))
                    self._place = place
                    self._attempt(self._listing[place])
            place += 1

    def _attempt(self, instruction: dis.Instruction) -> None:
        """A refusal in the user's code is noted, and the translation goes on to find any others."""
        m = self.m
        handler = self._code.handlers.get(self._place)
        m.in_own_code = self._is_own
        m.catchers = self._outer_catchers
        if handler is not None:
            m.catchers = [] if handler.place is None or self._is_own else [partial(self._catch, handler)]
        if self._is_own:
            self._step(instruction)
            return
        before = self._here()
        stack = list(self.stack)
        heap = dict(m.heap) if "CALL" in instruction.opname else m.heap
        try:
            self._step(instruction)
        except TooLong:
            raise
        except Refusal as refusal:
            self._locate(refusal)
            m.refusals.append(refusal)
            self._pass_over(instruction, Path(m.new_block(), heap, before.variables, stack))

    def _pass_over(self, instruction: dis.Instruction, path: Path) -> None:
        name = instruction.opname
        onward = self._code.following.get(self._place)
        target = self._code.targets.get(self._place)
        if name == "FOR_ITER" or onward is None:
            return
        if target is not None:
            self._send(target, path.continued(self.m.new_block()))
            del self._waiting[target][-1].stack[len(path.stack) - (not name.endswith("OR_POP")) :]
            path.stack.pop()
        elif name == "GET_ITER":
            path.stack[-1] = Cursor((REFUSED,), 0)
        else:
            path.stack = self.after_refusal(instruction, path.stack)
        self._send(onward, path)

    def _catch(self, handler: Handler, error: type[Exception], condition: Any) -> None:
        """Send the path on which a condition fails to the handler."""
        m = self.m
        onward, failing = (None, m.block) if is_constant(condition) else m.fork(condition)
        stack = [*self.stack[: handler.depth], RAISED[error]]
        self._send(handler.place or 0, Path(failing, dict(m.heap), dict(self.variables), stack))
        if onward is None:
            raise DeadEnd
        m.block = onward

    def _step(self, instruction: dis.Instruction) -> None:
        m, name = self.m, instruction.opname
        onward = self._code.following.get(self._place, self._end)
        target = self._code.targets.get(self._place, onward)
        if m.is_wide and name.startswith(NARROWING):
            count = (
                (instruction.arg or 0) + 1 if name.startswith(("CALL", "BUILD")) else 1 + ("COMPARE" in name)
            )
            taken = self.pop(min(count, len(self.stack)))
            self.stack += [as_number(m, each) if isinstance(each, Wide) else each for each in taken]
        if not self._is_own and (count := _whole_operands(instruction)):
            taken = [resolved(m, each) for each in self.stack[-count:]]
            self.stack[-count:] = taken
        if name in ("RETURN_VALUE", "RETURN_CONST"):
            value = self.stack.pop() if name == "RETURN_VALUE" else instruction.argval
            self._send(self._end, Path(m.block, m.heap, {}, [value]))
        elif name == "FOR_ITER":
            self._iterate(onward, target)
        elif "JUMP" in name and name not in JUMPS:
            value = self.stack.pop()
            test = is_same(m, value, None) if name.endswith("NONE") else containers.truth(m, value)
            yes, no = self._split(test)
            jumping, staying = (no, yes) if "FALSE" in name or "NOT_NONE" in name else (yes, no)
            if jumping:
                jumping.stack += [value] * name.endswith("OR_POP")
                self._send(target, jumping)
            if staying:
                self._send(onward, staying)
        else:
            if name == "YIELD_VALUE" and self._consume:
                self._consume(self.stack.pop())
                self.stack.append(None)
            elif name not in JUMPS:
                self.execute(instruction)
            self._send(target, self._here())

    def _split(self, test: Any) -> tuple[Path | None, Path | None]:
        """The path on which a test holds, and the one on which it does not."""
        here = self._here()
        if is_constant(test):
            return (here, None) if test else (None, here)
        yes, no = self.m.fork(test)
        return here.continued(yes), here.continued(no)

    def _iterate(self, body: int, after: int) -> None:
        m, cursor = self.m, self.stack.pop()
        source, position = cursor.source, cursor.position
        most = containers.places(m, source)
        unrolled = is_constant(position) and most is not None and most <= m.most_unrolled
        more, done = self._split(
            compare(m, operator.lt, position, most if unrolled else containers.length(m, source))
        )
        if done:
            for _ in range(LOOP_EPILOGUE):
                after = self._code.following[after]
            self._send(after, done)
        if more:
            self._enter(more)
            item = (
                containers.item_at(m, source, position)
                if unrolled
                else containers.element(m, source, position)
            )
            self.stack.append(Cursor(source, unchecked(m, operator.add, position, 1)))
            present, absent = self._split(item.present if isinstance(item, Maybe) else True)
            if absent:
                self._send(max(first for first in self._loops if first <= self._place), absent)
            if present:
                present.stack.append(item.value if isinstance(item, Maybe) else item)
                self._send(body, present)

    def _loop(self, first: int) -> None:
        m, last = self.m, self._loops[first]
        iterates = (
            next(each for each in self._listing[first:] if each.opname != "EXTENDED_ARG").opname == "FOR_ITER"
        )
        while first in self._waiting:
            arriving = [path for path in self._waiting.pop(first) if path.block]
            if not arriving:
                return
            entry = join(m, arriving)
            m.heap = entry.heap
            most = containers.places(m, entry.stack[-1].source) if iterates else None
            if most is None or most > m.most_unrolled:
                self._keep_loop(first, entry)
            else:
                self._send(first, entry)
                self._follow(first, last, in_loop=True)

    def _keep_loop(self, first: int, entry: Path) -> None:
        m, seen = self.m, [entry]
        waiting, blocks, lines = dict(self._waiting), len(m.blocks), len(entry.block)
        began = m.fresh()
        for _ in range(MOST_ROUNDS):
            pattern, head = joining.pattern_of(m, seen), m.new_block()
            joining.arrive(m, pattern, entry, head)
            start = joining.depart(m, pattern, head)
            m.stop_if_troubled()  # After trouble the numbers mean nothing, and the loop might not end.
            self._send(first, start.continued(m.block))
            self._follow(first, self._loops[first], in_loop=True)
            returning = [path for path in self._waiting.pop(first, []) if path.block]
            seen += returning
            if joining.outline(joining.pattern_of(m, seen), began) == joining.outline(pattern, began):
                for path in returning:
                    joining.arrive(m, pattern, path, head, began)
                return
            self._waiting = dict(waiting)
            for block in m.blocks[blocks:]:
                block.clear()
            del m.blocks[blocks:], entry.block[lines:]
            m.buffers = {key: size for key, size in m.buffers.items() if key < began}
        self._place = first
        raise Refusal(
            f"it builds a list in a loop that has no fixed length of at most {m.most_unrolled}",
            "Fill an array, or add the items up as they come.",
        )
