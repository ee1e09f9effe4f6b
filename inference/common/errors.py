"""The one error that means: the input is at fault, not the program."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any


class InputError(ValueError):
    """Bad data or options. The message is one line that names the cause."""


@contextlib.contextmanager
def as_input_error() -> Iterator[None]:
    """A queue's own checks name their cause too."""
    try:
        yield
    except ValueError as error:
        raise InputError(str(error)) from None


def finite(name: str, value: Any) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{name} must be a finite number, got {value!r}")
    return number
