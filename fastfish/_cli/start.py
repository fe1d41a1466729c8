"""The start of the `fastfish` command. It imports nothing slow until it can be interrupted."""

import gc
import io
import os
import signal
import sys

from . import memory
from .signals import INTERRUPTED, on_stop, stop_at_once


def run() -> None:
    on_stop(stop_at_once)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding=None if stream.isatty() else "utf-8", errors="backslashreplace")
    memory.tune()
    gc.disable()  # imports leave no garbage, and looking for it takes a twentieth of a short command
    from .main import main

    gc.freeze()
    gc.enable()
    try:
        on_stop(signal.default_int_handler)
        code = main(sys.argv[1:])
    except KeyboardInterrupt:
        stop_at_once()
    if code == INTERRUPTED:
        os._exit(code)  # a thread may be in the middle of compiling, and need not be waited for
    gc.freeze()
    sys.exit(code)
