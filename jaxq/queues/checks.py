"""Checks on the parameters that users give to queues."""

import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..laws.adapt import Own, as_input
from ..laws.input import Input
from ..numerics.batching import batch_shape_of, map_batch
from ..numerics.special import is_positive
from ..numerics.tracing import is_concrete
from ..solvers.choice import input_for


def checked(name: str, value: Any, holds: Callable[[Any], Any], requirement: str) -> Array:
    """Return `value` as a float array. Raise if it is concrete and `holds` fails anywhere."""
    try:
        with jax.ensure_compile_time_eval():
            array = jnp.asarray(np.nan if value is None else value, float)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number or an array of numbers, got {value!r}") from None
    if is_concrete(array):
        concrete = np.asarray(array)
        wrong = concrete[~np.asarray(holds(concrete))]
        if wrong.size:
            raise ValueError(f"{name} must be {requirement}, got {wrong[0]:g}")
    return array


def positive(name: str, value: Any) -> Array:
    return checked(name, value, is_positive, "positive and finite")


def whole_number(name: str, value: Any, least: int) -> int:
    """Return `value` as a Python int ≥ `least`, for a size that is fixed at compile time."""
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


def check_stable(load: Array) -> None:
    if is_concrete(load) and np.any(np.asarray(load) >= 1):
        raise ValueError(
            f"the load is {np.nanmax(load):.6g}, so the queue is unstable: "
            "a stationary law needs a load below 1"
        )


def require(holds: Array, cause: str) -> None:
    """Raise if the condition is concrete and fails anywhere."""
    if is_concrete(holds) and not np.asarray(holds).all():
        raise ValueError(cause)


def checked_law(name: str, law: Any, solver: str = "adaptive") -> Any:
    """Return the law in a form that is safe under `jit`. Raise unless it is a law on [0, ∞)."""
    if isinstance(law, Input):
        return input_for(solver, law)
    if isinstance(law, type) or not (hasattr(law, "log_prob") and hasattr(law, "cdf")):
        raise TypeError(
            f"{name} must be a NumPyro distribution, got {law!r}; for a fixed length use Delta"
        )
    kind = type(law).__name__
    if getattr(law, "event_shape", ()):
        raise ValueError(f"{name} must be the law of one number, not of shape {law.event_shape}")
    adapted = input_for(solver, as_input(law))
    if isinstance(adapted, Own) and getattr(getattr(law, "support", None), "is_discrete", False):
        raise ValueError(f"{name}: {kind} is discrete; give it as a mixture of Delta laws")
    try:
        valid = is_valid(adapted)
    except NotImplementedError:
        raise TypeError(f"{name}: {kind} must implement both log_prob and cdf") from None
    require(valid, f"{name}: {kind} needs {adapted.needs}")
    return adapted if any(map(_is_own, jax.tree.leaves(adapted, _is_own))) else law


def _is_own(law: Any) -> bool:
    return isinstance(law, Own)


@jax.jit
def is_valid(law: Input) -> Array:
    """Tell, for each parameter set of a batch, whether the law's parameters are possible."""
    return map_batch(lambda member: member.valid(), lax.stop_gradient(law))


@jax.jit
def mean_of(law: Input) -> Array:
    """Return the mean of each law in a batch. It is for checks only, and carries no gradient."""
    return map_batch(lambda member: member.moments(1)[1], lax.stop_gradient(law))
