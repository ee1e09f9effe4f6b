"""Spare the time that Python's garbage collector would spend in vain."""

import contextlib
import gc
from collections.abc import Iterator

SELDOM = 100_000  # new objects between two runs of the garbage collector


@contextlib.contextmanager
def collecting_seldom() -> Iterator[None]:
    """Run the garbage collector less often within this context.

    Imports, traces and waiting records are many live objects, which each collection would walk.
    """
    usual, *older = gc.get_threshold()
    if not 0 < usual < SELDOM:
        yield
        return
    gc.set_threshold(SELDOM, *older)
    try:
        yield
    finally:
        gc.set_threshold(usual, *older)
