"""Checks on the parameters that users give to queues."""

import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..numerics.batching import batch_shape_of


def is_positive(value: Any) -> Any:
    return (value > 0) & (value < np.inf)


def checked(name: str, value: Any, holds: Callable[[Any], Any], requirement: str) -> Array:
    """`value` as a float array. Raises if it is concrete and `holds` fails anywhere."""
    try:
        with jax.ensure_compile_time_eval():
            array = jnp.asarray(np.nan if value is None else value, float)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number or an array of numbers, got {value!r}") from None
    if not isinstance(array, jax.core.Tracer):
        concrete = np.asarray(array)
        wrong = concrete[~np.asarray(holds(concrete))]
        if wrong.size:
            raise ValueError(f"{name} must be {requirement}, got {wrong[0]:g}")
    return array


def positive(name: str, value: Any) -> Array:
    return checked(name, value, is_positive, "positive and finite")


def whole_number(name: str, value: Any, least: int) -> int:
    """`value` as a Python int, for sizes that are fixed at compile time."""
    try:
        if operator.index(value) >= least:
            return operator.index(value)
    except TypeError:
        pass
    raise ValueError(f"{name} must be a concrete whole number ≥ {least}, got {value!r}")


def check_broadcast(**parameters: Any) -> None:
    try:
        batch_shape_of(parameters)
    except ValueError:
        shapes = ", ".join(f"{name} {batch_shape_of(value)}" for name, value in parameters.items())
        raise ValueError(f"the parameters' shapes do not broadcast: {shapes}") from None
