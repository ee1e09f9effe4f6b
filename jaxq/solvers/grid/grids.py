"""Nested grids, each 8 times as long as the last, and Laplace transforms on them.

Every law here is causal: its values up to a time depend on its inputs up to that time. So the
grids are independent solves of one shape, and a length is read from the finest that holds it.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import erfc

from ...numerics.precision import epsilon, is_double
from ...numerics.quadrature import unit_rule
from .deposit import NODES, RATIO, READ, SPREAD, deposit, log_nodes, panel_edges, spline

BAND = 3 / 8  # frequencies for each cell


def matmul(first: Array | np.ndarray, second: Array | np.ndarray) -> Array:
    """In full precision, which is not the default for float32 on every GPU."""
    # A fresh view: JAX remembers a NumPy array's dtype, which breaks when float64 is switched.
    second = second.view() if isinstance(second, np.ndarray) else second
    return jnp.matmul(first, second, precision=lax.Precision.HIGHEST)


def damping() -> float:
    """Over one period. More would let less wrap around, but would magnify rounding."""
    return -0.55 * np.log(epsilon())


class Size(NamedTuple):
    """The resolution of each grid."""

    cells: int = 1024
    panels: int = 24  # on which the inputs are taken

    def times(self, factor: int) -> "Size":
        return Size(self.cells * factor, self.panels * factor)


class Rule(NamedTuple):
    """Gauss panels in rising order, a row for each, from near 0 to far beyond the last grid."""

    place: Array
    weight: Array


def above(masses: Array) -> Array:
    """The integral from each node of a rule to ∞: from the right, so a tail keeps its digits."""
    points, weights = unit_rule(NODES)
    degrees = np.arange(1, NODES + 1)[:, None]
    areas = (1 - (2 * points - 1) ** degrees) / degrees / 2
    within = np.linalg.solve((2 * points - 1) ** (degrees - 1), areas) / weights[:, None]
    later = matmul(masses.sum(-1), np.tri(masses.shape[-2], k=-1))
    return later[..., None] + matmul(masses, within)


class Grids(eqx.Module):
    """One period for each grid, finest first. They carry no gradient."""

    periods: Array
    size: Size = eqx.field(static=True)

    @classmethod
    def covering(
        cls, finest: Array | float, reach: Array, anchor: Array | float, count: int, size: Size
    ) -> "Grids":
        """`count` grids whose ends are `anchor` times powers of 8.

        They go up to `reach`, unless the first would then begin above `finest`.
        """
        finest, reach, anchor = lax.stop_gradient((finest, reach, anchor))
        wanted = jnp.ceil(jnp.log(reach / anchor) / np.log(RATIO))
        allowed = jnp.floor(jnp.log(finest / anchor) / np.log(RATIO)) + count
        steps = jnp.fmin(wanted, allowed) + np.arange(1 - count, 1)
        return cls(anchor / READ * jnp.power(float(RATIO), steps), size)

    @property
    def ends(self) -> Array:
        return READ * self.periods

    @property
    def margin(self) -> int:
        """The cells before 0 that are kept, for what rings there."""
        return int(READ * self.size.cells) // RATIO + NODES

    def frequencies(self) -> Array:
        """The points s at which transforms are taken: a row for each grid."""
        return self._turns() * (1 / self.periods[:, None])

    def rule(self) -> Rule:
        head, own, far = map(log_nodes, panel_edges(self.size.panels, is_double()))
        first, last, periods = self.periods[0], self.periods[-1], self.periods[:, None, None]
        return Rule(
            *(
                jnp.concatenate([first * low, (periods * middle).reshape(-1, NODES), last * high])
                for low, middle, high in zip(head, own, far, strict=True)
            )
        )

    def transform(self, masses: Array) -> Array:
        """Of the masses at the rule's nodes. Any leading axes stay."""
        matrices, cells = deposit(*self.size, is_double()), self.size.cells
        flat, count = masses.reshape(*masses.shape[:-2], -1), self.periods.size
        low, (each, size) = len(matrices.head_to_below), matrices.own_to_cells.shape
        own = flat[..., low : low + count * each].reshape(*flat.shape[:-1], count, each)

        def coarsen(below: Array, here: Array) -> tuple[Array, Array]:
            return matmul(below, matrices.below_to_below) + here, below

        head = matmul(flat[..., :low], matrices.head_to_below)
        below = lax.scan(coarsen, head, jnp.moveaxis(matmul(own, matrices.own_to_below), -2, 0))[1]
        below = _pad(jnp.moveaxis(below, 0, -2), size - below.shape[-1])
        decay = np.exp(-damping() * np.arange(size) / cells)
        spectrum = jnp.fft.rfft((matmul(own, matrices.own_to_cells) + below) * decay, cells)
        offsets = np.arange(2 * SPREAD)
        splines = np.exp(-self._turns()[:, None] * offsets / cells) @ spline(offsets - SPREAD)
        return spectrum[..., : splines.size] * (1 / splines)

    def window(self, narrower: bool = False) -> np.ndarray:
        """The weight of each frequency. It falls smoothly, so that a jump rings only nearby."""
        count = int(BAND * self.size.cells)
        width = 0.055 * (1024 / self.size.cells) ** 0.75
        return erfc((np.arange(count) / count - 1) / width + 5.3 + 1.8 * narrower) / 2

    def invert(self, transform: Array, narrower: bool = False) -> Array:
        """The function on the cells, from `margin` before 0 to a little beyond each grid's end."""
        cells = self.size.cells
        kept = np.arange(-self.margin, int(READ * cells) + NODES)
        delay = np.exp(-1j * self._turns().imag * self.margin / cells)
        values = jnp.fft.irfft(transform * (self.window(narrower) * delay), cells)
        growth = np.exp(damping() * kept / cells) * cells
        return values[..., : kept.size] * growth * (1 / self.periods[:, None])

    def _turns(self) -> np.ndarray:
        return damping() + 2j * np.pi * np.arange(int(BAND * self.size.cells))


def _pad(values: Array, after: int) -> Array:
    widths = [(0, 0, 0)] * (values.ndim - 1) + [(0, after, 0)]
    return lax.pad(values, jnp.zeros((), values.dtype), widths)
