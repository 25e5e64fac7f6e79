"""A function as machine code that Python can call, and that lets other threads run meanwhile."""

import ctypes
import inspect
import sys
import threading
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import llvmlite.binding as llvm

from nudge_gym.models.process.compiler import flow
from nudge_gym.models.process.compiler.machine import Machine
from nudge_gym.models.process.compiler.values import WHOLE, DeadEnd, Memory, Number, Refusal

NEWEST_PYTHON = (3, 14)
"""Bytecode changes with each version of Python. The translator knows it up to this one."""
KEPT = 256
"""Machine code is kept for this many texts, so that an equal function is not compiled again."""

_LLVM_LOCK = threading.Lock()


class Kernel:
    """``run`` takes an address for each array, and returns whether it stopped for trouble.

    Args:
        function: What to compile.
        arrays: How many of its parameters, from the first, are arrays. The others are whole numbers.

    Raises:
        Refusal: If the function cannot be compiled.
    """

    def __init__(self, function: Callable[..., Any], arrays: int) -> None:
        if sys.version_info[:2] > NEWEST_PYTHON:
            raise Refusal("this version of Python is newer than the compiler", "Upgrade nudge-gym.")
        m = Machine()
        m.call, m.drive = partial(flow.call, m), partial(flow.drive, m)
        self.watch = m.watch
        names = [f"%{name}.given" for name in inspect.signature(function).parameters]
        try:
            m.call(function, *map(Memory, names[:arrays]), *(Number(name, WHOLE) for name in names[arrays:]))
            m.stop_if_troubled()
            m.block.append("ret i32 0")
        except DeadEnd:
            pass
        typed = [f"double* noalias {name}" for name in names[:arrays]]
        typed += [f"double {name}" for name in names[arrays:]]
        with _LLVM_LOCK:
            self._engine = _engine(m.module(typed))
            address = self._engine.get_function_address("kernel")
        types = [ctypes.c_void_p] * arrays + [ctypes.c_double] * (len(names) - arrays)
        self.run = ctypes.CFUNCTYPE(ctypes.c_int32, *types)(address)


@lru_cache(KEPT)
def _engine(text: str) -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        cpu=llvm.get_host_cpu_name(), features=llvm.get_host_cpu_features().flatten(), opt=2, jit=True
    )
    context = llvm.create_context()  # Numba may be using the global one, in another thread.
    module = llvm.parse_assembly(text, context)
    module.triple, module.data_layout = target.triple, str(target.target_data)
    module.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    options.loop_unrolling = options.loop_vectorization = options.slp_vectorization = False
    passes = llvm.create_pass_builder(target, options)
    passes.getModulePassManager().run(module, passes)
    engine = llvm.create_mcjit_compiler(module, target)
    engine.finalize_object()
    return engine


def link(name: str, address: int) -> None:
    """Let compiled code call the C function at an address."""
    llvm.add_symbol(name, address)
