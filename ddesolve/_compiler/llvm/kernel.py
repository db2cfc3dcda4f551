"""Compiles a loop to machine code, keeps the recent ones, and calls them."""

import ctypes
import struct
import sys
import threading
from collections.abc import Callable, Collection, Hashable
from functools import lru_cache
from itertools import starmap
from types import SimpleNamespace

import llvmlite.binding as llvm
import numpy as np

from ..trace.memory import Field, Memory, describe
from ..trace.recorder import record
from ..trace.tape import BOOL, INTEGER, REAL, Tape
from . import target
from .emitter import write_module

_CACHED_KERNELS = 64
#: Each field is a word of 8 bytes; a truth value is its lowest byte.
_WORDS = {
    REAL: "d",
    INTEGER: "q",
    BOOL: "?7x" if sys.byteorder == "little" else "7x?",
    "array": "q",
}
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
        # The words are ordered by kind, so that they can be moved in bulk.
        self._names = {kind: [f.name for f in fields if _word_kind(f) == kind] for kind in _WORDS}
        self._words = struct.Struct("".join(_WORDS[_word_kind(field)] for field in fields))

    def bind(self, memory: SimpleNamespace) -> Callable[[], None]:
        """A function that runs the code, and leaves the variables in `memory` as it left them."""
        items, words = vars(memory), ctypes.create_string_buffer(self._words.size)
        variables = [*self._names[REAL], *self._names[INTEGER], *self._names[BOOL]]
        known: dict[str, tuple[np.ndarray, int]] = {}

        def address(name: str) -> int:
            if name not in known or known[name][0] is not items[name]:  # asking NumPy is slow
                known[name] = items[name], _address(items[name])
            return known[name][1]

        def run() -> None:
            values = [items[name] for name in variables]
            self._words.pack_into(words, 0, *values, *map(address, self._names["array"]))
            self._function(words)
            items.update(zip(variables, self._words.unpack_from(words), strict=False))

        return run


def _word_kind(field: Field) -> str:
    return field.kind if field.row_shape is None else "array"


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
    loop: Callable[..., None],
    args: Hashable,
    memory: SimpleNamespace,
    lanes: Collection[str] | None,
) -> Kernel:
    """The kernel that does ``loop(memory, args)``, for any memory of the same form.

    `loop` may depend on nothing but its arguments. `lanes` names the arrays whose last axis runs
    over paths; its length must be a multiple of 8. None is for a loop that never has lanes, whose
    results need not match any: it gets the scalar functions, which answer sooner.
    """
    cpu = target.host()
    if lanes is None:
        cpu, lanes = cpu._replace(vector_functions=frozenset()), ()
    fields = tuple([describe(name, item, name in lanes) for name, item in vars(memory).items()])
    with _LLVM_LOCK:
        return _compile(loop, args, fields, cpu)


@lru_cache(maxsize=_CACHED_KERNELS)
def _compile(
    loop: Callable[..., None], args: Hashable, described: tuple[tuple, ...], cpu: target.Target
) -> Kernel:
    order = list(_WORDS)
    fields = tuple(sorted(starmap(Field, described), key=lambda f: order.index(_word_kind(f))))
    program = record(lambda: loop(Memory(fields), args), (), Tape(sys.maxsize))
    return Kernel(write_module(program, fields, cpu), fields, cpu)
