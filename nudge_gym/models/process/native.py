"""A process's kernels, for other compiled code to call by their C addresses."""

import ctypes
from typing import NamedTuple

from nudge_gym.models.process.compiler.kernel import Kernel


class NativeKernels(NamedTuple):
    """Each takes pointers to doubles and then a count of rows, as a double. It starts at the row ``place[0]``, and
    returns an int32 that is not 0 if the row then in ``place[0]`` needs plain Python.

    The machine code lives only as long as this record does.
    """

    steps: Kernel
    """``steps(place, rows, actions, keys, after, figures, count)``"""
    masks: Kernel | None
    """``masks(place, rows, masks, count)`` sets the flags of the available labels. None if all always are."""
    observations: Kernel | None
    """``observations(place, rows, seen, count)``. None if a policy sees the row itself."""

    @property
    def addresses(self) -> tuple[int, ...]:
        """In the order of the fields, with 0 for a kernel that is not needed."""
        return tuple(map(address_of, self))


def address_of(kernel: Kernel | None) -> int:
    return 0 if kernel is None else ctypes.cast(kernel.run, ctypes.c_void_p).value or 0
