"""Sends a task to another process, which must have the same fastfish to run it."""

import functools
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

import fastfish_kernels
from fastfish_kernels.compiler import cache

from .._version import __version__


def code_digest() -> str:
    return cache.source_digest(Path(__file__).parents[1], Path(fastfish_kernels.__file__).parent)


def checked(task: Callable[[], Any]) -> Callable[[], Any]:
    """Returns the task in a form that unpickles without fastfish. It raises ImportError where the code is not ours."""

    # A nested function is pickled by value, so neither the scheduler nor the worker imports anything for it.
    def fastfish_chunk(packed: bytes, digest: str, version: str) -> Any:
        import importlib
        import pickle
        import socket

        advice = f"Install the same fastfish as here ({version}) on every worker, and restart them."
        try:
            theirs = importlib.import_module("fastfish").__version__
        except Exception as error:
            raise ImportError(f"a worker on {socket.gethostname()} cannot import fastfish: {error}. {advice}") from None
        try:
            same = importlib.import_module("fastfish._engine.remote").code_digest() == digest
        except (ImportError, AttributeError):
            same = False
        if not same:
            raise ImportError(f"a worker on {socket.gethostname()} has other fastfish code ({theirs}). {advice}")
        return pickle.loads(packed)()

    return functools.partial(fastfish_chunk, pickle.dumps(task), code_digest(), __version__)
