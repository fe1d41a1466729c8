"""Loading: turns LLVM modules into cached object code, and links it. A warm start never imports Numba."""

import ctypes
import functools
import importlib
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import llvmlite
import llvmlite.binding as llvm
import numpy as np

from ..arrays import Array
from . import cache
from .emit import emit
from .ops import Op
from .schedule import Listing
from .stages import is_shown, program_text, show
from .target import host

T = TypeVar("T")

_loaded: set[str] = set()


@functools.cache
def _engine() -> Any:
    machine = host().machine()
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)


def _machine_code(module: Any, write: Callable[[Any], T]) -> T:
    module.verify()
    # LLVM's scheduler would run each chain of operations to its end, to save registers, at a cost of 15 %.
    llvm.set_option("", "-enable-misched=false")
    try:
        return write(module)
    finally:
        llvm.set_option("", "-enable-misched=true")


def _load(prefix: str, build: Callable[[], Any]) -> None:
    if prefix not in _loaded:
        code = cache.fetch(prefix, lambda: _machine_code(build(), host().machine().emit_object))
        _engine().add_object_file(llvm.ObjectFileRef.from_data(code))
        _engine().finalize_object()
        _loaded.add(prefix)


def _prefix(content: object) -> str:
    sources = cache.source_digest(
        *(Path(__file__).with_name(name) for name in ("schedule.py", "emit.py", "load.py", "routines"))
    )
    return "ff" + cache.digest(content, sources, host(), llvmlite.__version__)


def load_program(name: str, listing: Listing) -> list[int]:
    """The addresses of its set-up and, if it has one, its loop."""
    prefix, calls_lu = _prefix(listing), any(op == Op.FACTOR for op, _, _ in listing.nodes)
    source = functools.partial(
        emit, listing, prefix, {op: _routine_symbol("lu", op.value) for op in (Op.FACTOR, Op.SOLVE) if calls_lu}
    )
    stages: dict[str, Callable[[], str]] = {
        "program": lambda: program_text(listing),
        "llvm": source,
        "assembly": lambda: _machine_code(llvm.parse_assembly(source()), host().machine().emit_assembly),
    }
    with cache.BUILD_LOCK:
        for stage in filter(is_shown, stages):
            show(stage, name, stages[stage]())
        _load(prefix, lambda: llvm.parse_assembly(source()))
        parts = ("setup", "loop") if listing.carried else ("setup",)
        return [_engine().get_function_address(f"{prefix}_{part}") for part in parts]


def _numba_module(source: str, name: str, symbol: str) -> Any:
    """Compiles a routine with Numba and strips all that ties it to the Numba runtime."""
    from numba import config

    # NUMBA_DISABLE_JIT is for debugging one's own code. These routines take raw pointers, and cannot run without.
    disabled, config.DISABLE_JIT = config.DISABLE_JIT, 0
    try:
        routines = importlib.import_module(f"{__package__}.routines.{source}")
        support = importlib.import_module(f"{__package__}.routines.support")
        function = getattr(routines, name)
        compiled = support.compile_entry(function, list(inspect.get_annotations(function).values()))
    finally:
        config.DISABLE_JIT = disabled
    module = llvm.parse_assembly(compiled.inspect_llvm())
    for item in [*module.functions, *module.global_variables]:
        if item.name == compiled.native_name:
            item.name = symbol
        elif not item.is_declaration:
            item.linkage = "internal"
    passes = llvm.create_pass_builder(host().machine(), llvm.create_pipeline_tuning_options(speed_level=2))
    passes.getModulePassManager().run(module, passes)
    # LLVM aborts the process on a symbol that it cannot resolve.
    foreign = [f.name for f in module.functions if f.is_declaration and not f.name.startswith(("llvm.", "sqrt"))]
    if foreign:
        raise RuntimeError(f"{source}.{name} needs the Numba runtime: {foreign}")
    return module


@functools.cache
def _routine_symbol(source: str, name: str) -> str:
    """Loads a function of `routines/` and returns the symbol by which programs can call it."""
    symbol = _prefix((source, name))
    with cache.BUILD_LOCK:
        _load(symbol, lambda: _numba_module(source, name, symbol))
    return symbol


def address(array: Array) -> int:
    if array.size and array.flags.carray:  # several times quicker than the usual way
        return ctypes.addressof(ctypes.c_char.from_buffer(array))
    return array.ctypes.data


@functools.cache
def routine(source: str, name: str) -> Callable[..., None]:
    """A function of `routines/`, called with integers and contiguous arrays. It releases the GIL."""
    with cache.BUILD_LOCK:
        entry = _engine().get_function_address(_routine_symbol(source, name))

    @functools.cache
    def function(arity: int) -> Any:
        return ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * arity)(entry)

    def call(*arguments: Any) -> None:
        function(len(arguments))(*[address(a) if isinstance(a, np.ndarray) else int(a) for a in arguments])

    return call
