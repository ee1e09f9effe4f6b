"""Arithmetic on truncated power series, each held as the vector of its first coefficients."""

import itertools
import operator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import factorial

from .special import log1mexp

# Series up to this order are written out term by term, which XLA fuses over a batch of them.
SHORT = 6


def factorials(count: int) -> np.ndarray:
    """Return 0!, 1!, …, (count − 1)!."""
    return factorial(np.arange(count))


def renewal_sequence(source: Array, kernel: Array) -> Array:
    """Solve u[n] = source[n] + Σ_{j ≥ 1} kernel[j] u[n − j]. `kernel[0]` is not used."""
    weights = jnp.append(kernel[1:], 0)

    def step(history: Array, term: Array) -> tuple[Array, Array]:
        value = term + jnp.sum(_times(weights, history))
        return jnp.concatenate([value[None], history[:-1]]), value

    return lax.scan(step, jnp.zeros_like(weights), source)[1]


def product(first: Array, second: Array) -> Array:
    """Multiply two series, and truncate the result to the length of the first."""
    lag = np.arange(first.size)[:, None] - np.arange(first.size)
    return jnp.sum(_times(jnp.where(lag >= 0, second[lag], 0), first), 1)


def composition(outer: Array, inner: Array) -> Array:
    """Return the series of Σ outer[k] (inner − inner[0])^k."""
    inner = inner.at[0].set(0)

    def step(total: Array, term: Array) -> tuple[Array, None]:
        return product(total, inner).at[0].set(term), None

    return lax.scan(step, jnp.zeros_like(inner), outer, reverse=True)[0]


def diagonal_of_powers(first: Array, series: Array) -> Array:
    """Return the coefficient of z^n in first × series^n, for each n.

    The length must be a multiple of 16, the stride of the baby-step giant-step scheme.
    """
    n = np.arange(series.size)
    lag, unit = n[:, None] - n, jnp.zeros_like(series).at[0].set(1)

    def repeat(factor: Array, start: Array, times: int) -> tuple[Array, Array]:
        matrix = jnp.where(lag >= 0, factor[lag], 0)
        return lax.scan(lambda power, _: (matrix @ power, power), start, length=times)

    last, small_steps = repeat(series, jnp.stack([first, unit], 1), 16)
    _, large_steps = repeat(last[:, 1], unit, series.size // 16)
    partners = jnp.where(lag >= 0, large_steps[n[:, None] // 16, lag], 0)
    return jnp.sum(small_steps[n % 16, :, 0] * partners, 1)


def short_inverse(outer: Array, curved: list[Array], slope: Array) -> Array:
    """Return the series of outer(u(x)), where slope · u = x + Σ_{k ≥ 2} curved[k] u^k.

    This is series reversion, written out for short series. All terms must be positive.
    """
    of_powers: dict[tuple[int, int], Any] = {}  # by k and r, the coefficient of x^r in u^k
    terms: list[Any] = [outer[0]]
    first = 1 / slope
    for r in range(1, outer.size):
        higher = range(2, r + 1)
        for k in higher:
            parts = (of_powers[1, j] * of_powers[k - 1, r - j] for j in range(1, r - k + 2))
            of_powers[k, r] = sum(parts)
        of_powers[1, r] = first * sum((curved[k] * of_powers[k, r] for k in higher), 1.0 * (r == 1))
        terms.append(sum(outer[k] * of_powers[k, r] for k in range(1, r + 1)))
    # XLA would write a concatenation out to memory, but fuses a selection into what uses it.
    place, series = lax.iota(int, outer.size), terms[0]
    for r, term in enumerate(terms):
        series = jnp.where(place == r, term, series)
    return series


def running_products(factors: Array | np.ndarray) -> Array:
    """Return the cumulative products of the factors, after a leading 1."""
    if factors.size > SHORT:
        return jnp.cumprod(jnp.append(1.0, factors))
    return jnp.array([*itertools.accumulate(factors, operator.mul, initial=jnp.ones(()))])


def powers(value: Array, highest: int) -> Array:
    """Return 1, value, …, value^highest, with finite derivatives at 0."""
    return jnp.cumprod(jnp.append(1.0, jnp.full(highest, value)))


def _times(first: Array, second: Array) -> Array:
    """Multiply with 0 · inf = 0, so that an infinite moment spoils no lower one."""
    void = ((first == 0) & jnp.isinf(second)) | ((second == 0) & jnp.isinf(first))
    return jnp.where(void, 0, first * second)


class Moments(eqx.Module):
    """Arithmetic on independent lengths, each held as the series E X^r / r!.

    Each solver has a class with the same operations on its own form of a law. So one piece of code
    can build both a law's moments and its density.
    """

    highest: int = eqx.field(static=True)

    def zero(self) -> Array:
        """Return the series of a length that is always 0."""
        return jnp.zeros(self.highest + 1).at[0].set(1)

    def fixed(self, length: Array) -> Array:
        return powers(length, self.highest) / factorials(self.highest + 1)

    def or_zero(self, law: Array, log_chance: Array) -> Array:
        """Return the series of a length that follows `law` with this chance, and is else 0."""
        return _times(jnp.exp(log_chance), law).at[0].set(1)

    def add(self, first: Array, second: Array) -> Array:
        return product(first, second)

    def renew(self, first: Array, step: Array, log_stop: Array) -> Array:
        """Return the series of `first` plus a geometric number (0, 1, …) of steps.

        Before each step, the sum stops with the probability e^log_stop.
        """
        return renewal_sequence(first, _times(jnp.exp(log1mexp(log_stop) - log_stop), step))
