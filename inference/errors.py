"""The one error that means: the input is at fault, not the program."""

import contextlib
from collections.abc import Iterator


class InputError(ValueError):
    """Bad data or options. The message is one line that names the cause."""


@contextlib.contextmanager
def as_input_error() -> Iterator[None]:
    """A queue's own checks name their cause too."""
    try:
        yield
    except ValueError as error:
        raise InputError(str(error)) from None
