"""A function's instructions, in an order in which only loops jump backward."""

import dis
from functools import lru_cache
from itertools import pairwise
from types import CodeType
from typing import NamedTuple

JUMPS = {"JUMP_FORWARD", "JUMP_BACKWARD", "JUMP_BACKWARD_NO_INTERRUPT"}
ENDS = {"RETURN_VALUE", "RETURN_CONST", "RAISE_VARARGS", "RERAISE"}


class Handler(NamedTuple):
    """Where an exception leads, and how much of the stack is kept. ``place`` is None for CPython's own tidying."""

    place: int | None
    depth: int


class Code(NamedTuple):
    """Places count the instructions that can be reached.

    Attributes:
        following: The place that each instruction falls through to.
        targets: The place that each jump leads to.
        loops: For the first place of each loop, its last.
    """

    instructions: list[dis.Instruction]
    following: dict[int, int]
    targets: dict[int, int]
    handlers: dict[int, Handler]
    loops: dict[int, int]


@lru_cache(1024)
def read(code: CodeType, _file: str) -> Code:
    bytecode = dis.Bytecode(code)
    instructions = {each.offset: each for each in bytecode}
    offsets = list(instructions)
    following = dict(pairwise(offsets))
    following = {at: to for at, to in following.items() if instructions[at].opname not in JUMPS | ENDS}
    targets = {at: each.argval for at, each in instructions.items() if each.opcode in dis.hasjrel}
    entries = bytecode.exception_entries  # type: ignore[attr-defined]
    covering = {at: entry for entry in entries for at in offsets if entry.start <= at < entry.end}
    catching = {
        at: entry.target
        for at, entry in covering.items()
        if instructions[entry.target].opname == "PUSH_EXC_INFO"
    }

    def reached(first: int, known: list[int]) -> list[int]:
        seen = set(known)
        waiting = [first]
        while waiting:
            if (at := waiting.pop()) not in seen:
                seen.add(at)
                waiting += [edges[at] for edges in (following, targets) if at in edges]
        return sorted(seen - set(known))

    # CPython may put a handler at the end, from where it jumps back. Here it follows the code that it protects.
    order = reached(0, [])
    while unplaced := [catching[at] for at in order if at in catching and catching[at] not in order]:
        last = max(place for place, at in enumerate(order) if catching.get(at) == unplaced[0])
        order[last + 1 : last + 1] = reached(unplaced[0], order)
    places = {at: place for place, at in enumerate(order)}
    jumps = {places[at]: places[to] for at, to in targets.items() if at in places}
    return Code(
        [instructions[at] for at in order],
        {places[at]: places[to] for at, to in following.items() if at in places},
        jumps,
        {
            places[at]: Handler(
                places[entry.target] if at in catching and not entry.lasti else None, entry.depth
            )
            for at, entry in covering.items()
            if at in places
        },
        _loops(jumps),
    )


def _loops(jumps: dict[int, int]) -> dict[int, int]:
    loops: dict[int, int] = {}
    for place, target in jumps.items():
        if target <= place:
            loops[target] = max(loops.get(target, 0), place)
    for first in sorted(loops, reverse=True):  # `continue` in a `while` makes two loops that overlap.
        for inner in sorted(loops):
            if first < inner <= loops[first]:
                loops[first] = max(loops[first], loops[inner])
    return loops
