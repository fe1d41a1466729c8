"""Loading: turns LLVM modules into cached object code, and links it. A warm start never imports Numba."""

import ctypes
import functools
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import numpy as np

from ..arrays import Array
from . import build, cache, helpers
from .elementwise import emit_elementwise
from .emit import emit
from .ops import Op
from .schedule import Listing
from .stages import is_shown, program_text, show
from .target import host, machine_code

# The routines that nearly every command needs.
_USUAL = [("scheduler", "evaluate"), ("eigen", "eigenvalues"), ("scheduler", "iterate"), ("scheduler", "step_together")]

_loaded: set[str] = set()


@functools.cache
def _engine() -> Any:
    machine = host().machine()
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)


def _load(prefix: str, object_code: Callable[[], bytes]) -> None:
    if prefix not in _loaded:
        code = helpers.fetch(prefix, object_code)
        with cache.BUILD_LOCK:
            if prefix not in _loaded:
                _engine().add_object_file(llvm.ObjectFileRef.from_data(code))
                _engine().finalize_object()
                _loaded.add(prefix)


def _address_of(symbol: str) -> int:
    with cache.BUILD_LOCK:
        return _engine().get_function_address(symbol)


@functools.cache
def _compiler_digest() -> str:
    """Returns a hash of all that turns a listing or a routine into object code."""
    makers = [
        "schedule.py",
        "order.py",
        "instructions.py",
        "emit.py",
        "elementwise.py",
        "stage_codes.py",
        "row_codes.py",
        "target.py",
        "build.py",
        "routines",
    ]
    return cache.digest(cache.source_digest(*map(Path(__file__).with_name, makers)), host(), llvmlite.__version__)


def _prefix(content: object) -> str:
    return "ff" + cache.digest(content, _compiler_digest())


class PackedListing:
    """A listing as it is cached. It is unpacked only to be compiled, since a large one is slow to read and to hash."""

    def __init__(self, listing: Listing) -> None:
        self.digest = cache.digest(listing)
        self.calls_lu = any(op == Op.FACTOR for op, _, _ in listing.nodes)
        self.has_loop = bool(listing.carried)
        self._pickled = pickle.dumps(listing)

    def unpacked(self) -> Listing:
        return pickle.loads(self._pickled)

    def text(self) -> str:
        routines = {op: _prefix(("lu", op.value)) for op in (Op.FACTOR, Op.SOLVE)}
        return emit(self.unpacked(), _prefix(self.digest), routines)


def _object_code(source: Callable[[], str]) -> bytes:
    return machine_code(llvm.parse_assembly(source()), host().machine().emit_object)


def _load_text(name: str, prefix: str, listing: Callable[[], Listing], source: Callable[[], str]) -> None:
    stages: dict[str, Callable[[], str]] = {
        "program": lambda: program_text(listing()),
        "llvm": source,
        "assembly": lambda: machine_code(llvm.parse_assembly(source()), host().machine().emit_assembly),
    }
    for stage in filter(is_shown, stages):
        show(stage, name, stages[stage]())
    _load(prefix, functools.partial(_object_code, source))


def prepare_program(listing: PackedListing) -> None:
    helpers.start(_prefix(listing.digest), functools.partial(_object_code, listing.text))


def load_program(name: str, listing: PackedListing) -> list[int]:
    """Returns the addresses of a program's set-up and, if it has one, its loop."""
    for op in (Op.FACTOR, Op.SOLVE) if listing.calls_lu else ():
        routine_address("lu", op.value)
    _load_text(name, prefix := _prefix(listing.digest), listing.unpacked, listing.text)
    return [_address_of(f"{prefix}_{part}") for part in ("setup", "loop")[: 1 + listing.has_loop]]


@functools.lru_cache(maxsize=4096)
def load_elementwise(listing: Listing, is_shared: tuple[bool, ...], is_single: tuple[bool, ...]) -> int:
    """Returns the address of a listing's loop over elements."""
    symbol = _prefix((listing, is_shared, is_single))
    text = functools.partial(emit_elementwise, listing, is_shared, is_single, symbol)
    _load_text("for each element", symbol, lambda: listing, text)
    return _address_of(symbol)


@functools.cache
def prepare_routine(source: str, name: str) -> None:
    """Starts to compile a function of `routines/`, unless it is in the cache."""
    helpers.start(symbol := _prefix((source, name)), functools.partial(build.object_code, source, name, symbol))


def _prepare_usual_routines() -> None:
    for source, name in _USUAL:
        prepare_routine(source, name)


cache.before_building.append(_prepare_usual_routines)


def address(array: Array) -> int:
    if array.size and array.flags.carray:  # several times quicker than the usual way
        return ctypes.addressof(ctypes.c_char.from_buffer(array.data))
    return array.ctypes.data


@functools.cache
def routine_address(source: str, name: str) -> int:
    _load(symbol := _prefix((source, name)), functools.partial(build.object_code, source, name, symbol))
    return _address_of(symbol)


@functools.cache
def routine(source: str, name: str) -> Callable[..., None]:
    """Returns a function of `routines/`, to be called with integers and contiguous arrays. It releases the GIL."""
    entry = routine_address(source, name)

    @functools.cache
    def function(arity: int) -> Any:
        return ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * arity)(entry)

    def call(*arguments: Any) -> None:
        function(len(arguments))(*[address(a) if isinstance(a, np.ndarray) else int(a) for a in arguments])

    return call
