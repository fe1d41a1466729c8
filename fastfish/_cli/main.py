"""Runs a command, and turns whatever goes wrong into a message and an exit code."""

import functools
import os
import sys
import warnings
from collections.abc import Sequence

from fastfish_kernels.compiler import cache

from .._errors import FastfishWarning, InputError
from .._version import __version__
from . import arguments, commands
from .progress import say
from .signals import INTERRUPTED


def _dispatch(words: Sequence[str]) -> int:
    if not words or words[0] in ("-h", "--help"):
        print(arguments.overview(), file=sys.stdout if words else sys.stderr)
        return 0 if words else 2
    if words[0] == "--version":
        print(f"fastfish {__version__}")
    else:
        options = arguments.parse(words[0], words[1:])
        getattr(commands, words[0])(**options)
    sys.stdout.flush()
    return 0


def main(words: Sequence[str]) -> int:
    resume = " Finished chunks are kept: run the same command to go on." if list(words[:1]) == ["sweep"] else ""
    cache.on_build[:] = [functools.cache(lambda: say("Compiling. This is cached, so the next run starts at once."))]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", FastfishWarning)
            say_once = functools.cache(say)
            warnings.showwarning = lambda message, *details, **more: say_once(f"warning: {message}")
            return _dispatch(words)
    except InputError as error:
        say(f"error: {error}")
        return 2
    except KeyboardInterrupt:
        say(f"Interrupted.{resume}")
        return INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (OSError, MemoryError) as error:
        say(f"error: {getattr(error, 'strerror', None) or str(error) or 'out of memory'}.{resume}")
        return 1
    finally:
        cache.on_build.clear()
