"""Laplace inversion along a curve, which gives one server's laws without a fixed point.

The busy period's transform is explicit at s = w(u) = u − λ + λ Ŷ(u), where λ is the arrival rate
and Ŷ the transform of a batch's work. Let f be a density whose transform at w(u) is F(u). With u on
a vertical line, t f(t) = (1 / 2πi) ∫ −F′(u) e^(t w(u)) du. That is Takács' formula, and it needs
the inputs' transforms on the line alone.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .cells import Cells
from .deposit import NODES, READ
from .grids import Grids, matmul
from .kernels import stored


def reach(grids: Grids, drift: Array, variance: Array) -> Array:
    """Return, for each grid, the largest time t for which Takács' formula can be used on it.

    The shortfall, t less the work that has arrived by t, must fit the grid with a margin of 5 sd.
    `drift` and `variance` are the shortfall's mean and variance per unit of time.
    """
    root = 5 * jnp.sqrt(variance)
    return lax.stop_gradient(
        (2 * grids.ends / (root + jnp.sqrt(root**2 + 4 * drift * grids.ends))) ** 2
    )


def along(grids: Grids, ends: Array, factor: Array, exponent: Array) -> Cells:
    """Return (1/2πi) ∫ factor · e^(t · exponent) du at equally spaced t up to each grid's end.

    The last axis may hold several integrands, one after the other, whose results add up.
    """
    count = math.isqrt(int(READ * grids.size.cells)) ** 2
    steps, band = ends / (count - NODES // 2 - 1), grids.window().size
    exponent, repeats = exponent * steps[:, None], factor.shape[-1] // band

    def sums(factor: Array, exponent: Array, narrower: bool) -> Array:
        weights = np.tile(grids.window(narrower) * np.where(np.arange(band), 2, 1), repeats)
        return _power_sums(stored(factor * weights), exponent, count) / grids.periods[:, None]

    rough = sums(*lax.stop_gradient((factor, exponent)), True)
    return Cells(sums(factor, exponent, False), rough, steps, ends, 0)


def _runs(exponent: Array, count: int) -> Array:
    """Return e^(j · exponent) for j < √count, and for j the multiples of √count.

    Repeated products are used because one exponential for each j is slow.
    """
    side = math.isqrt(count)
    ratios = jnp.exp(exponent * np.array([1, side])[:, None, None])
    runs = lax.scan(lambda power, _: (power * ratios, power), jnp.ones_like(ratios), length=side)
    return jnp.moveaxis(runs[1], 0, 2)


def _real_sums(factors: Array, runs: Array) -> Array:
    """Return Re Σ factors · e^(j · exponent) over the frequencies, given the exponent's `_runs`.

    `factors` has the shape (grids, rows, frequencies), and the result (grids, rows, values of j).
    """
    (short, long), (grids, rows, length) = runs, factors.shape
    left = (factors[:, :, None] * long[:, None]).reshape(grids, -1, length)
    short = short.swapaxes(1, 2)
    return (matmul(left.real, short.real) - matmul(left.imag, short.imag)).reshape(grids, rows, -1)


def _plain_power_sums(factor: Array, exponent: Array, count: int) -> Array:
    """Return Re Σ factor · e^(j · exponent) over each row, for j < count."""
    return _real_sums(factor[:, None], _runs(exponent, count))[:, 0]


_power_sums = jax.custom_jvp(_plain_power_sums, nondiff_argnums=(2,))


@_power_sums.defjvp
def _power_sums_tangent(count: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (factor, exponent), (d_factor, d_exponent) = primals, tangents
    runs = _runs(exponent, count)
    changes = _real_sums(jnp.stack([d_factor, factor * d_exponent], 1), runs)
    direct, moved = jnp.unstack(changes, axis=1)
    return _real_sums(factor[:, None], runs)[:, 0], direct + np.arange(float(count)) * moved
