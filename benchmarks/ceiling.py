"""Builds and calls ceiling.c."""

import ctypes
import functools
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from fastfish_kernels import Array
from fastfish_kernels.compiler import host
from problems import PROBLEMS, Form

PEAK_OPERATIONS_PER_ROUND = 24 * host().width


@functools.cache
def library(name: str, vectors: int, real: Any = np.float64) -> Any:
    flags = ["-O3", "-march=native", "-ffp-contract=fast", "-shared", "-fPIC", *["-mno-avx512f"] * (host().width == 4)]
    flags += [f"-DMODEL={name}", f"-DVECTORS={vectors}", f"-DSTATES={len(PROBLEMS[name].start)}"]
    flags += ["-DSINGLE", "-fsingle-precision-constant"] * (real is np.float32)
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["gcc", *flags, Path(__file__).with_suffix(".c"), "-o", f"{folder}/ceiling.so"], check=True)
        return ctypes.CDLL(f"{folder}/ceiling.so")


def run(name: str, vectors: int, real: Any, form: Form, points: Array, h: float, steps: int) -> Array:
    start, points = PROBLEMS[name].start_in(form).astype(real), points.astype(real)
    out = np.empty((len(start), points.shape[1]), real)
    sizes = ctypes.c_long(points.shape[1]), ctypes.c_double(h), ctypes.c_long(steps)
    library(name, vectors, real).run(start.ctypes, points.ctypes, *sizes, out.ctypes)
    return PROBLEMS[name].values(form, out)


def peak(rounds: int) -> None:
    library("lorenz", 1).peak(ctypes.c_long(rounds), ctypes.c_double(0.5))
