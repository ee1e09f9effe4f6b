"""The one error that means: the input is at fault, not the program."""


class InputError(ValueError):
    """Bad data or options. The message is one line that names the cause."""
