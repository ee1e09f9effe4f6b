"""Tolerances that depend on whether JAX is running in float32 or float64."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

FLOAT32_TOLERANCE = 1e-3  # the tightest tolerance that is attempted in float32


def epsilon() -> float:
    return float(jnp.finfo(jnp.result_type(float)).eps)


def is_double() -> bool:
    return epsilon() < 1e-10


def negligible() -> float:
    """Return the share of a table's mass that may be left out."""
    return epsilon() ** 2


def same_place() -> float:
    """Return the relative distance within which two sums of lengths count as the same point."""
    return (32 if is_double() else 4) * epsilon()


def attainable(tolerance: ArrayLike) -> Array:
    """Return the tolerance, raised in float32 to what that precision can reach."""
    return jnp.maximum(tolerance, 0 if is_double() else FLOAT32_TOLERANCE)
