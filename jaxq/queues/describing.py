"""The `repr` of a queue, written as a call with its parameters' values."""

import dataclasses
import inspect
from typing import Any

import jax
import numpy as np
from numpyro.distributions import Distribution

from ..numerics.tracing import is_concrete

MAX_SHOWN = 6  # an array with more numbers than this is abbreviated


def described(value: Any) -> str:
    """Write a queue, a law or an array as the call that would make it."""
    if isinstance(value, jax.Array | np.ndarray | float):
        if not is_concrete(value):
            return f"traced{list(np.shape(value))}"
        shown: dict[str, Any] = {
            "threshold": MAX_SHOWN,
            "edgeitems": 2,
            "formatter": {"float_kind": "{:.6g}".format},
        }
        return " ".join(np.array2string(np.asarray(value), separator=", ", **shown).split())
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(described, value))}]"
    if not (isinstance(value, Distribution) or dataclasses.is_dataclass(value)):
        return repr(value)
    arguments = []
    for name, parameter in inspect.signature(type(value).__init__).parameters.items():
        argument = (
            getattr(value, name, None) if name not in ("validate_args", "tolerance") else None
        )
        if argument is not None and not (
            isinstance(argument, str | int) and argument == parameter.default
        ):
            arguments.append(f"{name}={described(argument)}")
    return f"{type(value).__name__}({', '.join(arguments)})"
