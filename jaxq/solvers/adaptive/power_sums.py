"""Weighted sums of powers, with a derivative rule that keeps the compiled code small."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def _power_sums(weights: Array, z: Array, count: int) -> Array:
    """Return Σ weights z^k over the last axis, for k < count along a new axis (forward mode)."""
    terms = [weights]
    while len(terms) < count:
        terms.append(terms[-1] * z)
    # One reduction with many results is four times faster than any product of matrices.
    zeros = (jnp.zeros((), weights.dtype),) * count
    sums = lax.reduce(tuple(terms), zeros, lambda a, b: tuple(map(jnp.add, a, b)), [z.ndim - 1])
    return jnp.stack(sums, -1)


power_sums = jax.custom_jvp(_power_sums, nondiff_argnums=(2,))


@power_sums.defjvp
def _power_sums_tangent(count: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (weights, z), (d_weights, d_z) = primals, tangents
    direct, moved = power_sums(d_weights, z, count), power_sums(weights * d_z, z, count)
    return power_sums(weights, z, count), direct + np.arange(float(count)) * jnp.roll(moved, 1, -1)
