"""What the floating-point type in use allows."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


def epsilon() -> float:
    return float(jnp.finfo(jnp.result_type(float)).eps)


def is_double() -> bool:
    return epsilon() < 1e-10


def negligible() -> float:
    """The share of a table's mass that may be left out."""
    return epsilon() ** 2


def same_place() -> float:
    """The relative distance within which two sums of lengths are the same point."""
    return (32 if is_double() else 4) * epsilon()


def attainable(tolerance: ArrayLike) -> Array:
    """The tolerance, or what float32 can reach."""
    return jnp.maximum(tolerance, 0 if is_double() else 1e-3)
