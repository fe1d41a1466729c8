"""Compiles the Numba routines. That takes seconds, so other processes do it while this one works on the model."""

import atexit
import contextlib
import gc
import importlib
import inspect
import os
import pickle
import subprocess
import sys
from typing import Any

import llvmlite.binding as llvm

from .target import host, machine_code

# A module of `routines/`, a function in it, and its symbol.
Routine = tuple[str, str, str]

_started: dict[Routine, subprocess.Popen[bytes]] = {}
_received: dict[Routine, bytes] = {}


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


def _compile(routine: Routine) -> bytes:
    return machine_code(_numba_module(*routine), host().machine().emit_object)


def start(routines: list[Routine]) -> None:
    """Starts to compile routines in one new process. Should that fail, they are compiled here when they are needed."""
    if not routines or not sys.executable or getattr(sys, "frozen", False):
        return
    # Each module is optimised once, as a whole, so Numba need not optimise its parts.
    path = os.pathsep.join(map(str, sys.path))
    env = {**os.environ, "NUMBA_OPT": "0", "OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": path}
    command = [sys.executable, "-P", "-c", f"from {__name__} import serve; serve({routines!r})"]
    with contextlib.suppress(OSError):
        quiet = subprocess.DEVNULL
        process = subprocess.Popen(command, stdin=quiet, stdout=subprocess.PIPE, stderr=quiet, env=env)
        _started.update(dict.fromkeys(routines, process))
        atexit.register(_stop, process)


def _stop(process: subprocess.Popen[bytes]) -> None:
    with process:
        process.kill()


def serve(routines: list[Routine]) -> None:
    gc.disable()
    sys.modules["scipy"] = None  # type: ignore[assignment]  # Numba would load it, for nothing
    for routine in routines:
        pickle.dump((routine, _compile(routine)), sys.stdout.buffer)
        sys.stdout.buffer.flush()
    os._exit(0)


def object_code(routine: Routine) -> bytes:
    process = _started.pop(routine, None)
    with contextlib.suppress(EOFError, OSError, ValueError, pickle.UnpicklingError):
        while process and process.stdout and routine not in _received:
            _received.update([pickle.load(process.stdout)])
    return _received.pop(routine, None) or _compile(routine)
