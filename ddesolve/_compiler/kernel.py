"""Compiles a loop to machine code, keeps the recent ones, and calls them."""

import ctypes
import struct
import sys
import threading
from collections.abc import Callable, Collection, Hashable
from functools import lru_cache
from types import SimpleNamespace
from typing import Any

import llvmlite.binding as llvm
import numpy as np

from . import target
from .emitter import write_module
from .memory import Field, Memory, describe
from .recorder import record
from .tape import BOOL, REAL, Tape

_CACHED_KERNELS = 64
_LLVM_LOCK = threading.Lock()


class Kernel:
    """Machine code that acts on a namespace of numbers and arrays, without holding the GIL."""

    def __init__(self, source: str, fields: tuple[Field, ...], cpu: target.Target) -> None:
        machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
            cpu=cpu.cpu, features=cpu.features, opt=2, jit=True
        )
        module = llvm.parse_assembly(source, llvm.create_context())
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        module.verify()
        _optimize(module, machine)
        self._engine = llvm.create_mcjit_compiler(module, machine)  # owns the code
        self._engine.finalize_object()
        address = self._engine.get_function_address("kernel")
        self._function = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(address)
        self._fields = fields
        self._words = struct.Struct(
            "".join("d" if f.kind == REAL and f.row_shape is None else "q" for f in fields)
        )

    def bind(self, memory: SimpleNamespace) -> Callable[[], None]:
        """A function that runs the code, and leaves the variables in `memory` as it left them."""
        items, words = vars(memory), (ctypes.c_int64 * len(self._fields))()
        arrays = [(i, f.name) for i, f in enumerate(self._fields) if f.row_shape is not None]
        variables = [(i, f) for i, f in enumerate(self._fields) if f.row_shape is None]
        values: list[Any] = [0] * len(self._fields)
        known: dict[int, np.ndarray] = {}

        def run() -> None:
            for slot, name in arrays:
                if known.get(slot) is not items[name]:  # asking for an address is slow
                    known[slot], values[slot] = items[name], _address(items[name])
            for slot, field in variables:
                values[slot] = items[field.name] if field.kind == REAL else int(items[field.name])
            self._words.pack_into(words, 0, *values)
            self._function(words)
            after = self._words.unpack_from(words)
            for slot, field in variables:
                items[field.name] = bool(after[slot]) if field.kind == BOOL else after[slot]

        return run


def _address(array: np.ndarray) -> int:
    if not array.flags.c_contiguous or array.itemsize != 8:
        raise ValueError("a kernel needs contiguous arrays of 8-byte numbers")
    return array.ctypes.data


def _optimize(module: llvm.ModuleRef, machine: llvm.TargetMachine) -> None:
    # The code is vectorized and inlined already; LLVM's full pipeline would only cost time.
    builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options())
    passes = llvm.create_new_module_pass_manager()
    passes.add_always_inliner_pass()
    passes.add_sroa_pass()
    passes.add_aggressive_dce_pass()
    passes.add_instruction_combine_pass()
    passes.add_simplify_cfg_pass()
    passes.run(module, builder)


def compile_loop(
    loop: Callable[..., None], args: Hashable, memory: SimpleNamespace, lanes: Collection[str]
) -> Kernel:
    """The kernel that does ``loop(memory, args)``, for any memory of the same form.

    `loop` may depend on nothing but its arguments. `lanes` names the arrays whose last axis runs
    over paths; its length must be a multiple of 8.
    """
    fields = tuple(describe(name, item, name in lanes) for name, item in vars(memory).items())
    with _LLVM_LOCK:
        return _compile(loop, args, fields, target.host())


@lru_cache(maxsize=_CACHED_KERNELS)
def _compile(
    loop: Callable[..., None], args: Hashable, fields: tuple[Field, ...], cpu: target.Target
) -> Kernel:
    program = record(lambda: loop(Memory(fields), args), (), Tape(sys.maxsize))
    return Kernel(write_module(program, fields, cpu), fields, cpu)
