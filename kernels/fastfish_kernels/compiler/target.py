"""The CPU that code is compiled for."""

import functools
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import llvmlite.binding as llvm

from ..errors import InputError

T = TypeVar("T")


@dataclass(frozen=True)
class Target:
    triple: str
    cpu: str
    features: str
    width: int  # doubles in one hardware vector

    @property
    def is_x86(self) -> bool:
        return self.triple.startswith("x86_64")

    def machine(self) -> Any:
        return llvm.Target.from_triple(self.triple).create_target_machine(
            cpu=self.cpu, features=self.features, opt=3, reloc="default", codemodel="jitdefault", jit=True
        )


@functools.cache
def host() -> Target:
    """Returns this CPU, less the instruction sets that are wider than FASTFISH_VECTOR_WIDTH."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    features = llvm.get_host_cpu_features()
    width = 8 if features.get("avx512f") else 4 if features.get("avx") else 2
    wanted = os.environ.get("FASTFISH_VECTOR_WIDTH") or str(width)
    if wanted not in ("2", "4", "8"):
        raise InputError(f"FASTFISH_VECTOR_WIDTH is {wanted!r}; it must be 2, 4 or 8")
    if int(wanted) < width:
        width = int(wanted)
        for name in features:
            if name.startswith(("avx512", "avx10", "evex")):
                features[name] = False
    return Target(llvm.get_process_triple(), llvm.get_host_cpu_name(), features.flatten(), width)


def machine_code(module: Any, write: Callable[[Any], T]) -> T:
    module.verify()
    # LLVM's scheduler would run each chain of operations to its end, to save registers, at a cost of 15 %.
    llvm.set_option("", "-enable-misched=false")
    try:
        return write(module)
    finally:
        llvm.set_option("", "-enable-misched=true")
