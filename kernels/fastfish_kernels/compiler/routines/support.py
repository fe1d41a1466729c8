"""What the routines need from Numba. They take raw pointers, allocate nothing and raise nothing."""

from collections.abc import Callable
from typing import Any, NewType

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ...arrays import Array
from ..target import host

Doubles = NewType("Doubles", Array)
Integers = NewType("Integers", Array)

_TYPES = {int: types.int64, Doubles: types.CPointer(types.float64), Integers: types.CPointer(types.int64)}
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cpython_wrapper": True}
_FLUSH_TO_ZERO = 0x8000  # a bit of the x86 MXCSR register

helper = numba.njit(no_cfunc_wrapper=True, **_OPTIONS)


def compile_entry(function: Callable[..., None], annotations: list[Any]) -> Any:
    return numba.cfunc(types.void(*(_TYPES[kind] for kind in annotations[:-1])), **_OPTIONS)(function)


def _as_pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))


@intrinsic
def doubles_at(context: Any, address: Any) -> Any:
    return _TYPES[Doubles](types.int64), _as_pointer


@intrinsic
def integers_at(context: Any, address: Any) -> Any:
    return _TYPES[Integers](types.int64), _as_pointer


@intrinsic
def shifted(context: Any, pointer: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.gep(arguments[0], [arguments[1]])

    return pointer(pointer, types.int64), generate


@intrinsic
def call_program(context: Any, address: Any, block: Any, stride: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(ir.IntType(64), [argument.type for argument in arguments[1:]])
        return builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), arguments[1:])

    return types.int64(types.int64, block, types.int64), generate


@intrinsic
def call_routine(context: Any, address: Any, given: Any) -> Any:
    """Calls another routine with a tuple of integers and pointers, so that it need not be compiled twice."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = cgutils.unpack_tuple(builder, arguments[1])
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), values)
        return context.get_dummy_value()

    return types.void(types.int64, given), generate


@intrinsic
def flush_subnormals(context: Any, flush: Any) -> Any:
    """Sets whether subnormal results, which are slow on x86, become zero. Returns the earlier setting."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if not host().is_x86:
            return arguments[0]
        word = ir.IntType(32)
        slot = cgutils.alloca_once(builder, word)
        kind = ir.FunctionType(ir.VoidType(), [slot.type])
        builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.sse.stmxcsr"), [slot])
        earlier = builder.load(slot)
        cleared = builder.and_(earlier, word(~_FLUSH_TO_ZERO))
        builder.store(builder.select(arguments[0], builder.or_(earlier, word(_FLUSH_TO_ZERO)), cleared), slot)
        builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.sse.ldmxcsr"), [slot])
        return builder.icmp_unsigned("!=", earlier, cleared)

    return types.boolean(types.boolean), generate
