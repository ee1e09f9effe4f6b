"""Polynomials, with derivative rules that keep the compiled code small."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero


@jax.custom_jvp
def horner(series: Array, z: Array) -> Array:
    """Σ series[..., k] z^k."""
    total = series[..., -1] + jnp.zeros_like(z)
    for degree in reversed(range(series.shape[-1] - 1)):
        total = total * z + series[..., degree]
    return total


def _horner_tangent(primals: tuple[Array, Array], tangents: tuple) -> tuple[Array, Array]:
    (series, z), (d_series, d_z), value = primals, tangents, horner(*primals)
    change = jnp.zeros_like(value)
    if not isinstance(d_series, SymbolicZero):
        # At a single point, a product with the powers has the far cheaper transpose.
        count = series.shape[-1]
        change += horner.fun(d_series, z) if z.ndim else jnp.sum(d_series * _powers(z, count), -1)
    if not isinstance(d_z, SymbolicZero) and series.shape[-1] > 1:
        change += d_z * horner(series[..., 1:] * np.arange(1.0, series.shape[-1]), z)
    return value, change


horner.defjvp(_horner_tangent, symbolic_zeros=True)


def estrin(series: np.ndarray, z: Array) -> Array:
    """Σ series[k] z^k, in pairs: few of the products must wait for another."""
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


def _power_sums(weights: Array, z: Array, count: int) -> Array:
    """Σ weights z^k over the last axis, for k < count along a new one. Forward mode only."""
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


def divided_difference(series: Array, a: Array | float, b: Array) -> Array:
    """(p(a) − p(b)) / (a − b) for p(z) = Σ series[k] z^(k + 1), by Horner's rule at both."""

    def step(carry: tuple[Array, Array], term: Array) -> tuple[tuple[Array, Array], None]:
        at_a = carry[0] * a + term
        return (at_a, carry[1] * b + at_a), None

    zeros = jnp.zeros(jnp.broadcast_shapes(series.shape[1:], b.shape), b.dtype)
    return lax.scan(step, (zeros, zeros), series, reverse=True, unroll=len(series) <= 4)[0][1]
