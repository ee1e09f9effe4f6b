"""The error that blames the user's input and not the program, and helpers that raise it."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any


class InputError(ValueError):
    """The data or the options are invalid. The message is one line that names the cause."""


@contextlib.contextmanager
def as_input_error() -> Iterator[None]:
    """Re-raise any `ValueError`, such as one from a queue's own checks, as an `InputError`."""
    try:
        yield
    except ValueError as error:
        raise InputError(str(error)) from None


def finite(name: str, value: Any) -> float:
    """Return `value` as a float, or raise an `InputError` if it is not a finite number."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{name} must be a finite number, got {value!r}")
    return number
