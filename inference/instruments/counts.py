"""Compute the law of a counter's number of pulses in a bin, from the law of its cycle.

For cycles with the mean μ and the Laplace transform f, the chance of k ≥ 1 pulses has the transform
(1 − f)² f^(k−1) / (μ s²) in the bin's width. It is inverted by Abate and Whitt's Euler method.
docs/background/counters.md has the formulas and their accuracy.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxq

DAMPING = 23.0  # the inversion's error from aliasing is e^−DAMPING
TERMS, AVERAGED = 96, 16  # terms of the series, and partial sums that are averaged
# The floor of every chance. Below it, the inversion's error would decide the logarithm.
LEAST_CHANCE = 1e-9
# The k-th power of f is computed as f^(k mod STRIDE) times a power of f^STRIDE.
STRIDE = 8


class Scatter(NamedTuple):
    """The cumulants of the count in a wide bin, from renewal theory.

    A bin of the width T has the mean count T·rate, and the variance T·variance + excess.
    """

    rate: Any
    variance: Any
    excess: Any  # neighbouring bins have the covariance −excess / 2
    third: Any  # the third cumulant, per unit of width

    @classmethod
    def of(cls, cycle: jaxq.Law) -> "Scatter":
        mean, variance, third = cumulants(cycle)
        square, skew = variance / mean**2, third / mean**3
        excess = 1 / 6 + square**2 / 2 - skew / 3
        return cls(1 / mean, square / mean, excess, (3 * square**2 - skew) / mean)


def cumulants(law: jaxq.Law) -> tuple[Array, Array, Array]:
    """Return the mean, the variance and the third cumulant of one law."""
    _, first, second, third = law._formula.moments(3) * law._guard
    return first, second - first**2, third - 3 * first * second + 2 * first**3


def log_count_chances(cycle: jaxq.Law, widths: Array, size: int) -> Array:
    """Return log P(k pulses) in the shape (widths, size), for k from 0 and a steady counter."""
    s = (DAMPING / 2 + 1j * np.pi * np.arange(TERMS + AVERAGED)) / widths[:, None]
    transform, mean = cycle.laplace(s), cumulants(cycle)[0]
    weights = _euler_weights() / widths[:, None]
    common = weights * (1 - transform) / (mean * s**2)
    low = _powers(transform, STRIDE)
    high = _powers(low[-1] * transform, size // STRIDE) * common * (1 - transform)
    positive = jnp.einsum("awj,bwj->wab", high, low).real.reshape(widths.size, -1)
    zero = jnp.sum(weights / s - common, -1, keepdims=True).real
    return jnp.log(jnp.hstack([zero, positive[:, :-1]]) ** 2 + LEAST_CHANCE**2) / 2


def _powers(base: Array, count: int) -> Array:
    """Stack the powers 0 to count − 1 of `base` along a new first axis."""
    powers = [jnp.ones_like(base), base]
    while len(powers) < count:
        powers.append(powers[len(powers) // 2] * powers[(len(powers) + 1) // 2])
    return jnp.stack(powers)


def _euler_weights() -> np.ndarray:
    """Return the signed weights of the series, with Euler's binomial averaging of its end."""
    binomial = np.array([math.comb(AVERAGED, k) for k in range(AVERAGED + 1)]) / 2**AVERAGED
    weights = np.concatenate([[0.5], np.ones(TERMS - 1), 1 - binomial.cumsum()[:-1]])
    return math.exp(DAMPING / 2) * weights * (-1) ** np.arange(weights.size)
