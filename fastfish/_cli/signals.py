"""How a command stops when it is told to."""

import os
import signal
import sys
from collections.abc import Callable
from typing import Any

INTERRUPTED = 130


def on_stop(handler: Callable[..., Any]) -> None:
    # Job schedulers end a job with SIGTERM, and a shell's background jobs start with SIGINT ignored.
    for stop in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop, handler)


def stop_at_once(*details: Any) -> None:
    """Ends a command that has done nothing yet. Within an import, a KeyboardInterrupt can become another error."""
    print("Interrupted.", file=sys.stderr, flush=True)
    os._exit(INTERRUPTED)
