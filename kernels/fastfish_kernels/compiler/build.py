"""Compiles the Numba routines. That takes seconds, so `helpers` do it while this process works on the model."""

import importlib
import inspect
from typing import Any

import llvmlite.binding as llvm

from .target import host, machine_code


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


def object_code(source: str, name: str, symbol: str) -> bytes:
    """Returns that of a function in a module of `routines/`."""
    return machine_code(_numba_module(source, name, symbol), host().machine().emit_object)
