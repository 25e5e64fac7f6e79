"""Keeping a compiled loop true to the functions that it came from, and saying why there is none."""

import linecache
import threading
from collections.abc import Callable
from typing import Any

from nudge_gym.models.errors import warn
from nudge_gym.models.process.compiler.kernel import Kernel
from nudge_gym.models.process.compiler.values import Refusal
from nudge_gym.models.process.statement import Process


class Compiled:
    """A kernel that is made on first use, and made again when anything that it took as constant has changed.

    Args:
        process: The process, which remembers the notes that it has given.
        program: One of the ``Programs``.
        arrays: How many of its parameters are arrays.
        agrees: Tries a new kernel beside plain Python.
    """

    def __init__(
        self, process: Process, program: Callable[..., None], arrays: int, agrees: Callable[[Kernel], bool]
    ) -> None:
        self._process, self._program, self._arrays, self._agrees = process, program, arrays, agrees
        self._kernel: Kernel | None = None
        self._lock = threading.Lock()
        self.note: str | None = None
        """Why the loop runs as plain Python, if it does."""

    @property
    def is_current(self) -> bool:
        """Whether there is a kernel, and nothing that it rests on has changed."""
        kernel = self._kernel
        return kernel is not None and not kernel.watch.changed()

    def current(self) -> Kernel | None:
        """The kernel, or ``None`` if the loop must run as plain Python."""
        if self.note is not None or not self._process.compiled:
            return None
        if self.is_current:
            return self._kernel
        with self._lock:
            if self.note is None and not self.is_current:
                self._kernel = None
                self._kernel = self._compile()
            return self._kernel

    def _compile(self) -> Kernel | None:
        try:
            kernel = Kernel(self._program, self._arrays)
        except Refusal as refusal:
            return self._give_up(refusal)
        except Exception as error:  # Whatever the translator stumbles over, Python can still run it.
            return self._give_up(
                Refusal(f"the compiler failed on it ({error!r:.200})", "Please report this.")
            )
        if not self._agrees(kernel):
            return self._give_up(
                Refusal("compiled code gave other numbers in a trial", "Please report this.")
            )
        return kernel

    def _give_up(self, refusal: Refusal) -> Any:
        what = "The process"
        if refusal.place is not None:
            file, line, name = refusal.place
            text = linecache.getline(file, line).strip()
            what = f"Line {line} of {file}, in {name}{f' (`{text}`)' if text else ''},"
        self.note = f"{what} stopped the compiler: {refusal.cause}. {refusal.remedy}"
        notes = self._process.kept.setdefault("notes", set())
        if self._process.step is not None and (refusal.place or refusal.cause) not in notes:
            notes.add(refusal.place or refusal.cause)
            warn(f"{self.note} Until then it runs as plain Python, to the same results but far more slowly.")
