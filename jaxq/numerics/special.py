"""Elementary functions whose values and derivatives stay accurate where the plain form fails."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .polynomial import horner

EXPREL_SERIES_RADIUS = 0.25  # within it, `exprel` sums its Taylor series
STIRLING_FROM = 12  # Stirling's series is used from here on; smaller arguments are shifted up
# `log_poisson` sums a series where |mean − count| / (mean + count) is below this.
POISSON_SERIES_RADIUS = 0.1


def exprel(x: Array) -> Array:
    """Return (e^x − 1) / x, for real or complex x."""
    small = jnp.abs(x) < EXPREL_SERIES_RADIUS
    near, far = jnp.where(small, x, 0), jnp.where(small, 1, x)
    series = jnp.zeros_like(near)
    for power in reversed(range(14)):
        series = series * near + 1 / math.factorial(power + 1)
    return jnp.where(small, series, jnp.expm1(far) / far)


def log_exprel(x: Array) -> Array:
    """Return log((e^x − 1) / x), without overflow."""
    positive = x > 0
    return jnp.where(positive, x, 0) + jnp.log(exprel(jnp.where(positive, -x, x)))


def safe_log(x: ArrayLike) -> Array:
    """Return log x, or −inf with a zero gradient where x ≤ 0."""
    empty = jnp.asarray(x) <= 0
    return jnp.where(empty, -jnp.inf, jnp.log(jnp.where(empty, 1, x)))


def complement(x: Array) -> Array:
    """Return 1 − e^x for x ≤ 0. Unlike `expm1`, this keeps its derivative where e^x is tiny."""
    return jnp.where(x > -1, -jnp.expm1(x), 1 - jnp.exp(x))


def log1mexp(x: Array) -> Array:
    """Return log(1 − e^x) for x ≤ 0."""
    near = x > -math.log(2)
    return jnp.where(near, safe_log(-jnp.expm1(x)), jnp.log1p(-jnp.exp(jnp.where(near, -1, x))))


def log_add(a: ArrayLike, b: ArrayLike) -> Array:
    """Return log(e^a + e^b), with finite gradients where both are −inf."""
    empty = jnp.isneginf(a) & jnp.isneginf(b)
    return jnp.where(empty, -jnp.inf, jnp.logaddexp(jnp.where(empty, 0, a), b))


def log_subtract(a: Array, b: Array) -> Array:
    """Return log(e^a − e^b) for a ≥ b."""
    return a + log1mexp(b - jnp.where(jnp.isneginf(a), 0, a))


def log_sum(terms: Array) -> Array:
    """Return the log-sum-exp over the last axis, with finite gradients where all are −inf."""
    top = lax.stop_gradient(jnp.max(terms, -1, initial=-jnp.inf))
    top = jnp.where(jnp.isfinite(top), top, 0)
    return top + safe_log(jnp.sum(jnp.exp(terms - top[..., None]), -1))


def is_positive(value: Any) -> Any:
    """Tell where a value is positive and finite."""
    return (value > 0) & (value < math.inf)


def log_gamma(x: Array) -> Array:
    """Return log Γ(x) for x > 0, to about 1e-14. Derivatives compile faster than `gammaln`'s."""
    many, steps = x + STIRLING_FROM, jnp.log(x[..., None] + np.arange(STIRLING_FROM))
    leading = (many - 0.5) * jnp.log(many) - many + math.log(2 * math.pi) / 2
    return leading + _stirling(many) - steps.sum(-1)


def _stirling(x: Array) -> Array:
    """Return log x! minus Stirling's approximation to it, for x ≥ `STIRLING_FROM`."""
    inverse = 1 / x**2
    inner = 1 / 360 - inverse * (1 / 1260 - inverse * (1 / 1680 - inverse / 1188))
    return (1 / 12 - inverse * inner) / x


def log_poisson(count: Array | np.ndarray, mean: Array) -> Array:
    """Return the Poisson log-probability of any real count ≥ 0, accurately if it is large."""
    large = count >= STIRLING_FROM
    # A small count is shifted up into Stirling's range. `gammaln` is ten times slower.
    few, many = jnp.where(large, 0.0, count), jnp.where(large, count, count + STIRLING_FROM)
    log_mean, log_many = safe_log(mean), jnp.log(many)
    log_root = _stirling(many) + (math.log(2 * math.pi) + log_many) / 2
    rising = jnp.log(math.prod(few + step for step in range(1, STIRLING_FROM + 1)))
    plain = few * jnp.where(few > 0, log_mean, 0) - mean - many * (log_many - 1) + rising
    ratio = (mean - many) / (mean + many)
    near = jnp.abs(ratio) < POISSON_SERIES_RADIUS
    odd_powers = ratio**3 * horner.fun(2 / np.arange(3.0, 19, 2), ratio**2)
    gentle = many * odd_powers - (mean - many) * ratio
    saddle = jnp.where(near, gentle, many * safe_log(mean / many) + many - mean)
    return jnp.where(large, saddle, plain) - log_root
