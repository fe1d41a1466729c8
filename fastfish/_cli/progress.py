"""Progress on standard error: a bar on a terminal, and an occasional line in a log."""

import sys
import time
from typing import Any

from .._engine.execute import Progress

_SECONDS_BETWEEN_LINES = 2.0


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


class Display(Progress):
    def __init__(self) -> None:
        self._bar: Any = None
        self._on_terminal = sys.stderr.isatty()  # a bar puts a proxy in its place, which older rich calls no terminal
        self._start = time.monotonic()
        self._due = _SECONDS_BETWEEN_LINES

    def __enter__(self) -> "Display":
        return self

    def __exit__(self, *details: Any) -> None:
        self.close()

    def close(self) -> None:
        if self._bar:
            self._bar.stop()

    def say(self, message: str) -> None:
        say(message)

    def update(self, done: int, total: int, what: str = "points") -> None:
        if not self._on_terminal:
            if (elapsed := time.monotonic() - self._start) > self._due:
                self._due = max(elapsed + _SECONDS_BETWEEN_LINES, 1.2 * elapsed)
                say(f"{done / total:4.0%} of {total:,} {what}")
            return
        if not self._bar:
            import rich.console
            import rich.progress

            self._bar = rich.progress.Progress(console=rich.console.Console(stderr=True), transient=True)
            self._task = self._bar.add_task("")
            self._bar.start()
        self._bar.update(self._task, description=f"{total:,} {what}", total=total, completed=done)
