"""Compiles a method of a `State` to machine code, keeps the recent kernels, and calls them."""

import ctypes
import struct
import sys
from collections.abc import Callable
from functools import lru_cache, partial
from operator import attrgetter

import llvmlite.binding as llvm
import numpy as np

from ..._base import memory as machine_memory
from ..._base.state import State
from .. import LOCK, memory
from ..passes.lower import SCRATCH, Lowering
from ..tape import BOOL, INTEGER, REAL, Tape
from ..trace.buffers import Field
from ..trace.recorder import record
from . import target
from .emitter import RARE, write_module

_CACHED_KERNELS = 64
_NO_SCRATCH = np.empty(0)
#: Item ``id(x) // 8`` is the word that follows the header of the object `x`.
_FIRST_FIELDS = ctypes.cast(object.__basicsize__, ctypes.POINTER(ctypes.c_int64))
#: Each field is a word of 8 bytes; a truth value is its lowest byte.
_WORDS = {REAL: "d", INTEGER: "q", BOOL: "?7x" if sys.byteorder == "little" else "7x?"}


class Kernel:
    """Machine code that acts on any state of one form, without holding Python's lock."""

    def __init__(self, parts: tuple[memory.Part, ...], method: str, cpu: target.Target) -> None:
        fields, lowering = [*memory.fields(parts), Field(SCRATCH, REAL, ())], Lowering(cpu.width)
        program = record(getattr(memory.stand_in(parts), method), (), Tape(sys.maxsize))
        program = lowering.program(program)
        self._scratch_size = lowering.scratch_size
        self._engine = _compile_module(write_module(program, fields, cpu), cpu)  # owns the code
        address = self._engine.get_function_address("kernel")
        self._function = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(address)
        kinds = [field.kind if field.row_shape is None else INTEGER for field in fields]
        self._words = struct.Struct("".join(_WORDS[kind] for kind in kinds))
        self._buffer_type = ctypes.c_int64 * len(fields)
        self._variables = [tuple(memory.variables(part.cls)) for part in parts]
        paths = _paths(parts)
        pairs = zip(paths, self._variables, strict=True)
        self._values = _getter([path + name for path, names in pairs for name in names])
        self._states = [attrgetter(path + "__dict__") for path in paths]
        self._arrays = [
            (attrgetter(path + name), key)
            for path, part in zip(paths, parts, strict=True)
            for name, key in [*[(x[0], None) for x in part.arrays], *[x[:2] for x in part.tables]]
        ]

    def bind(self, root: State) -> Callable[[], None]:
        """The code for one state, with a scratch array of its own."""
        size = self._scratch_size
        machine_memory.check(8 * size, "one step", "solve a smaller system")
        return partial(self._run, root, machine_memory.aligned_empty(size) if size else _NO_SCRATCH)

    def _run(self, root: State, scratch: np.ndarray) -> None:
        """Run the code, and leave the variables of the states as it left them."""
        arrays = [get(root) if key is None else get(root)[key] for get, key in self._arrays]
        words = self._buffer_type()
        self._words.pack_into(words, 0, *self._values(root), *_addresses([*arrays, scratch]))
        self._function(words)
        results = iter(self._words.unpack_from(words))
        for state, names in zip(self._states, self._variables, strict=True):
            state(root).update(zip(names, results, strict=False))


def _paths(parts: tuple[memory.Part, ...]) -> list[str]:
    """For each part, the attributes that lead to it from the root, each followed by a dot."""
    paths = {0: ""}
    for number, part in enumerate(parts):
        for name, other in part.links:
            paths.setdefault(other, f"{paths[number]}{name}.")
    return [paths[number] for number in range(len(parts))]


def _getter(paths: list[str]) -> Callable[[State], tuple]:
    """`attrgetter`, which gives a tuple only for several attributes."""
    if len(paths) > 1:
        return attrgetter(*paths)
    return lambda root: tuple([attrgetter(path)(root) for path in paths])


def _addresses(arrays: list[np.ndarray]) -> list[int]:
    if [array for array in arrays if not array.flags.c_contiguous or array.itemsize != 8]:
        raise ValueError("a kernel needs contiguous arrays of 8-byte numbers")
    # In NumPy's C interface, the address is an array's first field. `array.ctypes` is far slower.
    return [_FIRST_FIELDS[id(array) // 8] for array in arrays]


def _compile_module(source: str, cpu: target.Target) -> llvm.ExecutionEngine:
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        cpu=cpu.cpu, features=cpu.features, opt=2, jit=True
    )
    # The module lives in LLVM's global context. The garbage collector could dispose of a context
    # of its own before the engine, which would then crash.
    module = llvm.parse_assembly(source)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    _optimize(module, machine)
    engine = llvm.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    return engine


def _optimize(module: llvm.ModuleRef, machine: llvm.TargetMachine) -> None:
    # The code is vectorized already, so LLVM's full pipeline would cost more time than it saves.
    builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options())
    passes = llvm.create_new_module_pass_manager()
    passes.add_always_inliner_pass()
    passes.add_global_dead_code_eliminate_pass()
    passes.add_sroa_pass()
    passes.add_aggressive_dce_pass()
    passes.add_instruction_combine_pass()
    passes.add_simplify_cfg_pass()
    passes.run(module, builder)
    for function in module.functions:
        if function.name.startswith(RARE):  # this selects LLVM's quick way to generate code
            function.add_function_attribute("noinline")
            function.add_function_attribute("optnone")


def compile_method(state: State, method: str, *, lanes: bool, vector_functions: bool) -> Kernel:
    """The kernel that does ``getattr(state, method)()``, for any state of the same form.

    With `lanes`, paths run side by side, and their number must be a multiple of 8. With
    `vector_functions`, a path gets the same bits alone as it does in a lane. Without them, sin and
    the like come from the C library, which answers sooner for a single number.
    """
    parts = memory.describe(state, lanes)
    with LOCK:
        cpu = target.host().for_paths() if lanes else target.host()
        return _compile(parts, method, cpu if vector_functions else cpu.for_single_numbers())


_compile: Callable[..., Kernel] = lru_cache(maxsize=_CACHED_KERNELS)(Kernel)
