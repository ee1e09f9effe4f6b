"""Power series, held as their first coefficients."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import factorial


def factorials(count: int) -> np.ndarray:
    """0!, 1!, … (count − 1)!."""
    return factorial(np.arange(count))


def renewal_sequence(source: Array, kernel: Array) -> Array:
    """Solve u[n] = source[n] + Σ_{j ≥ 1} kernel[j] u[n − j]. `kernel[0]` is not used."""
    weights = jnp.append(kernel[1:], 0)

    def step(history: Array, term: Array) -> tuple[Array, Array]:
        value = term + jnp.sum(weights * history)
        return jnp.concatenate([value[None], history[:-1]]), value

    return lax.scan(step, jnp.zeros_like(weights), source)[1]
