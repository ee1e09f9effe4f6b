"""Laplace inversion along a curve, which gives one server's laws without a fixed point.

The busy period's transform is explicit at s = w(u) = u − λ + λ Ŷ(u), where λ is the arrival rate
and Ŷ the transform of a batch's work. Let f be a density whose transform at w(u) is F(u). With u on
a vertical line, t f(t) = (1 / 2πi) ∫ −F′(u) e^(t w(u)) du. That is Takács' formula, and it needs
the inputs' transforms on the line alone.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .cells import Cells
from .deposit import NODES, READ
from .grids import Grids, matmul
from .kernels import stored

STRIDE = 8  # within a block, a power j is split into j mod STRIDE and a multiple of STRIDE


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
    count = int(READ * grids.size.cells)
    steps, band = ends / (count - NODES // 2 - 1), grids.window().size
    exponent, repeats = exponent * steps[:, None], factor.shape[-1] // band

    def sums(factor: Array, exponent: Array, narrower: bool) -> Array:
        weights = np.tile(grids.window(narrower) * np.where(np.arange(band), 2, 1), repeats)
        return _power_sums(stored(factor * weights), exponent, count) / grids.periods[:, None]

    rough = sums(*lax.stop_gradient((factor, exponent)), True)
    return Cells(sums(factor, exponent, False), rough, steps, ends, 0)


def _split(count: int) -> tuple[int, int]:
    """Return the number and the length of the blocks that together hold at least `count` times.

    The blocks are few and long, because the compiled code grows with their number.
    """
    blocks = math.isqrt(count) // 3
    return blocks, STRIDE * math.ceil(count / (blocks * STRIDE))


class _Powers(NamedTuple):
    """The values of e^(j · exponent), as factors for j's block and for its place in that block."""

    starts: Array  # of shape (blocks, grids, frequencies)
    real: Array  # of shape (grids, frequencies, length of a block)
    imag: Array

    @classmethod
    def of(cls, exponent: Array, count: int) -> "_Powers":
        """Build the powers by repeated products, since one exponential for each j is slow."""
        blocks, length = _split(count)
        ratios = jnp.exp(exponent * np.array([1, STRIDE, length])[:, None, None])
        terms = max(blocks, STRIDE, length // STRIDE)
        _, runs = lax.scan(lambda run, _: (run * ratios, run), jnp.ones_like(ratios), length=terms)
        fine = jnp.moveaxis(runs[:STRIDE, 0], 0, -1)[..., None, :]
        coarse = jnp.moveaxis(runs[: length // STRIDE, 1], 0, -1)[..., None]
        within = (coarse * fine).reshape(*exponent.shape, length)
        return cls(runs[:blocks, 2], within.real, within.imag)

    def sums(self, factors: Array) -> Array:
        """Return Re Σ factors · e^(j · exponent) over the frequencies.

        `factors` has the shape (grids, rows, frequencies), and the result (grids, rows, times).
        """
        grids, rows, frequencies = factors.shape
        # The gradient of a broadcast would be a sum over a middle axis, which XLA does slowly.
        left = jnp.stack([factors * start[:, None] for start in jnp.unstack(self.starts)], 2)
        left = left.reshape(grids, -1, frequencies)
        sums = matmul(left.real, self.real) - matmul(left.imag, self.imag)
        return sums.reshape(grids, rows, -1)


def _plain_power_sums(factor: Array, exponent: Array, count: int) -> Array:
    """Return Re Σ factor · e^(j · exponent) over each row, for j < count."""
    return _Powers.of(exponent, count).sums(factor[:, None])[:, 0, :count]


_power_sums = jax.custom_jvp(_plain_power_sums, nondiff_argnums=(2,))


@_power_sums.defjvp
def _power_sums_tangent(count: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (factor, exponent), (d_factor, d_exponent) = primals, tangents
    powers = _Powers.of(exponent, count)
    changes = powers.sums(jnp.stack([d_factor, factor * d_exponent], 1))[..., :count]
    direct, moved = jnp.unstack(changes, axis=1)
    return powers.sums(factor[:, None])[:, 0, :count], direct + np.arange(float(count)) * moved
