"""Up to 64 networks on a compiled process, in one compiled loop that calls the process's kernels by address."""

import ctypes
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nudge_gym._compiled import NO_ALLOCATION, njit
from nudge_gym.agents.learners.direct.forward import (
    SOURCES,
    Activations,
    Lanes,
    Shape,
    activations,
    decide,
    forward,
)
from nudge_gym.agents.learners.direct.intrinsics import call, copy
from nudge_gym.agents.learners.direct.network import Weights, in_lanes
from nudge_gym.core.arrays import Flags, Rows
from nudge_gym.models.process.compiler.kernel import Kernel
from nudge_gym.models.process.draws import FIRST_FACTOR, GOLDEN, SECOND_FACTOR, Keys
from nudge_gym.models.process.runs import RuleLoop, cores
from nudge_gym.models.process.simulator import MEASURES, NativeKernels, Simulator

STEP, MASK, OBSERVE, RULE, PLAIN_PYTHON = range(5)
"""The places of the kernels' addresses."""
_Callback = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_void_p, ctypes.c_double)
_NO_TRACE = np.zeros((0, 0, 0))
_SOURCES = [*SOURCES, Path(__file__)]


class Buffers(NamedTuple):
    """A row for each lane. One that is not needed has no columns."""

    place: NDArray[np.float64]
    """The row at which a kernel starts, and then the one at which it stopped."""
    states: Rows
    observations: Rows
    masks: Rows
    parameters: Rows
    """The values of the rule's."""
    ruled: Rows
    actions: Rows
    keys: Keys
    next_states: Rows
    figures: Rows
    means: Lanes
    """The running means, if they must outlast the run. Keeping them here is slower."""


class Ruling(NamedTuple):
    """The compiled rule that a network corrects."""

    loop: RuleLoop
    kernel: Kernel
    parameters: Rows
    """A row of values for each lane, or one for all."""


class Simulation:
    """One run of some lanes from these states. Lanes with the same stream get common random numbers.

    Attributes:
        failed: The lanes in which the process raised an error, as it may if a policy runs away; ``error`` is the first.
    """

    def __init__(
        self,
        simulator: Simulator,
        kernels: NativeKernels,
        shape: Shape,
        weights: Weights,
        states: Rows,
        rule: Ruling | None,
        means: Lanes | None = None,
    ) -> None:
        self._simulator = simulator
        self._shape = shape
        self._rule = rule
        self._weights = in_lanes(weights)
        self._work = activations(shape)
        self._addresses = *kernels.addresses, rule.kernel.address if rule and rule.kernel else 0
        count = len(states)
        parameters = np.zeros((1, 0)) if rule is None else rule.parameters
        states = states.copy()
        self.buffers = Buffers(
            place=np.zeros(1),
            states=states,
            observations=np.zeros((count, len(simulator.sight.kinds))) if kernels.observations else states,
            masks=np.zeros((count, len(simulator.labels) if kernels.masks else 0)),
            parameters=np.broadcast_to(parameters, (count, parameters.shape[1])).copy(),
            ruled=np.zeros((count, simulator.parts if rule else 0)),
            actions=np.zeros((count, simulator.parts)),
            keys=np.zeros(count, np.uint64),
            next_states=np.zeros_like(states),
            figures=np.zeros((count, MEASURES + len(simulator.measures))),
            means=np.zeros((count, 0), np.float32) if means is None else means,
        )
        self.failed = np.zeros(count, bool)
        self.error: Exception | None = None

    def run(self, streams: Keys, edges: NDArray[np.int64], stop: Flags, trace: Rows = _NO_TRACE) -> Rows:
        """The sums of each lane's figures between the edges, which are times. ``stop[0]`` ends it from another thread.

        ``trace`` gets each lane's observation, mask and action, at even intervals that fill it.
        """
        sums = np.zeros((len(edges) - 1, *self.buffers.figures.shape))
        callback = _Callback(self._in_plain_python)
        addresses = np.array([*self._addresses, ctypes.cast(callback, ctypes.c_void_p).value], np.uintp)
        _simulate(
            self._shape, self._weights, self._work, addresses, self.buffers, streams, edges, sums, trace, stop
        )
        return sums

    def _in_plain_python(self, _place: int, kernel: float) -> int:
        """Do the row that a kernel could not. Returns 1 once every lane has failed."""
        lane = int(self.buffers.place[0])
        try:
            self._repeat(int(kernel), slice(lane, lane + 1))
        except Exception as error:
            self.error = self.error or error
            self.failed[lane] = True
            # It follows a sound lane from now on, so as not to fail at each step.
            sound = self.failed.argmin()
            self._weights[:, lane] = self._weights[:, sound]
            for rows in self.buffers[1:]:
                rows[lane] = rows[sound]
            self.buffers.next_states[lane] = self.buffers.states[sound]
        return int(self.failed.all())

    def _repeat(self, kernel: int, row: slice) -> None:
        buffers = self.buffers
        states = self.buffers.states[row]
        if kernel == STEP:
            found = self._simulator.step(states, buffers.actions[row], buffers.keys[row])
            buffers.next_states[row], buffers.figures[row] = found
        elif kernel == MASK:
            buffers.masks[row] = self._simulator.masks(states)
        elif kernel == OBSERVE:
            buffers.observations[row] = self._simulator.observations(states)
        elif self._rule is not None:
            values = dict(zip(self._rule.loop.parameters, buffers.parameters[row][0].tolist(), strict=True))
            buffers.ruled[row] = self._rule.loop.choose(states, values, buffers.keys[row])


def in_threads(work: Callable[[int, Flags], Rows], count: int) -> list[Rows]:
    """``work(number, stop)`` for each number, on all cores. This thread only waits, so that it heeds Ctrl-C at once."""
    stop = np.zeros(1, bool)
    try:
        return list(_pool(os.getpid(), cores()).map(work, range(count), [stop] * count))
    except BaseException:
        stop[0] = True
        raise


@cache
def _pool(_process: int, threads: int) -> ThreadPoolExecutor:
    """A forked process inherits no threads, so it gets its own."""
    return ThreadPoolExecutor(threads)


@njit(sources=_SOURCES, nogil=True, **NO_ALLOCATION)
def _simulate(
    shape: Shape,
    weights: Lanes,
    work: Activations,
    addresses: NDArray[np.uintp],
    buffers: Buffers,
    streams: Keys,
    edges: NDArray[np.int64],
    sums: Rows,
    trace: Rows,
    stop: NDArray[np.bool_],
) -> None:
    count = len(buffers.states)
    place, states = buffers.place.ctypes.data, buffers.states.ctypes.data
    actions, keys = buffers.actions.ctypes.data, buffers.keys.ctypes.data
    stepping = place, states, actions, keys, buffers.next_states.ctypes.data, buffers.figures.ctypes.data
    for stretch in range(len(sums)):
        for time in range(edges[stretch], edges[stretch + 1]):
            for lane in range(count):
                buffers.keys[lane] = _key(streams[lane], time)
            going = not stop[0]
            if addresses[OBSERVE]:
                going &= _cover(
                    addresses, OBSERVE, buffers, (place, states, buffers.observations.ctypes.data), 0, count
                )
            if addresses[MASK]:
                buffers.masks[:] = 0.0
                going &= _cover(
                    addresses, MASK, buffers, (place, states, buffers.masks.ctypes.data), 0, count
                )
            for lane in range(count if addresses[RULE] else 0):
                ruling = place, states, buffers.ruled.ctypes.data, buffers.parameters[lane].ctypes.data
                going &= _cover(addresses, RULE, buffers, ruling, lane, lane + 1)
            forward(shape, weights, buffers.observations, work, buffers.means)
            decide(shape, work.outputs, buffers.masks, buffers.ruled, buffers.actions)
            if len(trace):
                _record(buffers, trace[time * len(trace) // edges[-1]])
            if not (going and _cover(addresses, STEP, buffers, stepping, 0, count)):
                return
            for lane in range(count):
                for column in range(sums.shape[2]):
                    sums[stretch, lane, column] += buffers.figures[lane, column]
            copy(states, buffers.next_states.ctypes.data, buffers.states.nbytes)


@njit(sources=_SOURCES, forceinline=True, **NO_ALLOCATION)
def _cover(
    addresses: NDArray[np.uintp],
    kernel: int,
    buffers: Buffers,
    pointers: tuple[int, ...],
    first: int,
    end: int,
) -> bool:
    """Run a kernel on some rows, and plain Python on those that it cannot do. False if every lane has failed."""
    buffers.place[0] = first
    while call(addresses[kernel], pointers, end):
        if call(addresses[PLAIN_PYTHON], (pointers[0],), kernel):
            return False
        buffers.place[0] += 1
    return True


@njit(sources=_SOURCES, forceinline=True, **NO_ALLOCATION)
def _key(stream: np.uint64, time: int) -> np.uint64:
    """As ``draws.mixed``, for one number."""
    key = stream + np.uint64(time + 1) * np.uint64(GOLDEN)
    key = (key ^ (key >> np.uint64(30))) * np.uint64(FIRST_FACTOR)
    key = (key ^ (key >> np.uint64(27))) * np.uint64(SECOND_FACTOR)
    return key ^ (key >> np.uint64(31))


@njit(sources=_SOURCES, **NO_ALLOCATION)
def _record(buffers: Buffers, rows: Rows) -> None:
    first = 0
    for part in buffers.observations, buffers.masks, buffers.actions:
        for lane in range(len(rows)):
            for column in range(part.shape[1]):
                rows[lane, first + column] = part[lane, column]
        first += part.shape[1]
