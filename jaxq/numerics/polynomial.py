"""Polynomials, with derivative rules that keep the compiled code small."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero


@jax.custom_jvp
def horner(series: Array, z: Array) -> Array:
    """Evaluate Σ series[..., k] z^k by Horner's rule."""
    total = series[..., -1] + jnp.zeros_like(z)
    for degree in reversed(range(series.shape[-1] - 1)):
        total = total * z + series[..., degree]
    return total


def _horner_tangent(primals: tuple[Array, Array], tangents: tuple) -> tuple[Array, Array]:
    (series, z), (d_series, d_z), value = primals, tangents, horner(*primals)
    change = jnp.zeros_like(value)
    if not isinstance(d_series, SymbolicZero):
        # For a scalar z, a dot product with its powers is far cheaper in reverse mode than Horner.
        count = series.shape[-1]
        change += horner.fun(d_series, z) if z.ndim else jnp.sum(d_series * _powers(z, count), -1)
    if not isinstance(d_z, SymbolicZero) and series.shape[-1] > 1:
        change += d_z * horner(series[..., 1:] * np.arange(1.0, series.shape[-1]), z)
    return value, change


horner.defjvp(_horner_tangent, symbolic_zeros=True)


def estrin(series: np.ndarray, z: Array) -> Array:
    """Evaluate Σ series[k] z^k by Estrin's scheme, whose products can mostly run in parallel."""
    terms = list(series)
    while len(terms) > 1:
        pairs = [low + high * z for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, z = pairs + terms[2 * len(pairs) :], z * z
    return terms[0]


def _powers(z: Array, count: int) -> Array:
    result = jnp.ones(count)
    for bit in range(count.bit_length()):
        result, z = result * jnp.where(np.arange(count) >> bit & 1, z, 1), z * z
    return result


def divided_difference(series: Array, a: Array | float, b: Array) -> Array:
    """Return (p(a) − p(b)) / (a − b) for p(z) = Σ series[k] z^(k + 1), without cancellation."""

    def step(carry: tuple[Array, Array], term: Array) -> tuple[tuple[Array, Array], None]:
        at_a = carry[0] * a + term
        return (at_a, carry[1] * b + at_a), None

    zeros = jnp.zeros(jnp.broadcast_shapes(series.shape[1:], b.shape), b.dtype)
    return lax.scan(step, (zeros, zeros), series, reverse=True, unroll=len(series) <= 4)[0][1]
