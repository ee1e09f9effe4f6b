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
from .deposit import NODES, RATIO, READ, SPREAD, Band, deposit, log_nodes, panel_edges, spline

BAND = 3 / 8  # the number of frequencies that are kept, over the number of cells


def matmul(first: Array | np.ndarray, second: Array | np.ndarray) -> Array:
    """Multiply matrices in full precision, which is not the default for float32 on every GPU."""
    # A fresh view: JAX remembers a NumPy array's dtype, which breaks when float64 is switched.
    first, second = (
        matrix.view() if isinstance(matrix, np.ndarray) else matrix for matrix in (first, second)
    )
    return jnp.matmul(first, second, precision=lax.Precision.HIGHEST)


def damping() -> float:
    """Return Re s times the FFT period. More damping would cut aliasing but magnify rounding."""
    return -(0.55 if is_double() else 0.75) * np.log(epsilon())


class Size(NamedTuple):
    """The resolution of each grid."""

    cells: int = 1024
    panels: int = 24  # the Gauss panels on which the inputs are integrated
    readings: int = 1  # the points in each cell at which an inverse transform is evaluated
    bumpy: bool = False  # whether an input may have narrow bumps far below its mean

    def times(self, factor: int) -> "Size":
        return self._replace(cells=self.cells * factor, panels=self.panels * factor)

    def for_jumps(self) -> "Size":
        """Double the cells, since a density that jumps rings for longer than a smooth one."""
        return self._replace(cells=2 * self.cells)

    def between_cells(self) -> "Size":
        """Evaluate more points a cell, so that the ringing of a kink between cells can cancel."""
        return self._replace(readings=6)

    @property
    def points(self) -> int:
        return self.cells * self.readings


class Rule(NamedTuple):
    """Quadrature nodes and weights in rising order, from near 0 to far beyond the last grid.

    Both have the shape (NODES, panels).
    """

    place: Array
    weight: Array


def integral(masses: Array, to_infinity: bool) -> Array:
    """Integrate from 0 to each node of a rule, or from each node to ∞ to keep a tail's digits."""
    points, weights = unit_rule(NODES)
    degrees = np.arange(1, NODES + 1)[:, None]
    areas = (1 - (2 * points - 1) ** degrees) / degrees / 2
    within = np.linalg.solve((2 * points - 1) ** (degrees - 1), areas).T / weights
    later = np.tri(masses.shape[-1], k=-1)
    within, others = (within, later) if to_infinity else (1 - within, later.T)
    sums = matmul(np.vstack([within, np.ones(NODES)]), masses)
    return sums[..., :-1, :] + matmul(sums[..., -1:, :], others)


class Grids(eqx.Module):
    """Nested grids, given by their FFT periods, finest first. The periods carry no gradient."""

    periods: Array
    size: Size = eqx.field(static=True)

    @classmethod
    def covering(
        cls, finest: Array | float, reach: Array, anchor: Array | float, count: int, size: Size
    ) -> "Grids":
        """Return `count` grids whose ends are `anchor` times powers of 8.

        The grids go up to `reach`, unless the first would then begin above `finest`.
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
        """The number of cells before 0 that are kept, for the ringing there."""
        return int(READ * self.size.points) // RATIO + NODES

    def frequencies(self) -> Array:
        """Return the points s at which transforms are taken, of shape (grids, frequencies)."""
        return self._turns() * (1 / self.periods[:, None])

    def rule(self) -> Rule:
        """Return one quadrature rule that covers all the grids, and the lengths on either side."""
        head, on_grid, far = map(log_nodes, panel_edges(self.size.panels, is_double()))
        count = self.periods.size
        levels = np.repeat(np.arange(count), self.size.panels)
        periods = self.periods[np.pad(levels, (len(head[0]), len(far[0])), "edge")]
        parts = zip(head, on_grid, far, strict=True)
        return Rule(
            *(periods * np.vstack([low, *[middle] * count, high]).T for low, middle, high in parts)
        )

    def transform(self, masses: Array) -> Array:
        """Return the Laplace transform of masses at the rule's nodes: (..., grids, frequencies)."""
        cells, count, leading = self.size.cells, self.periods.size, masses.shape[:-2]
        matrices = deposit(cells, self.size.panels, count, is_double())
        flat = masses.swapaxes(-1, -2).reshape(*leading, -1)
        low, each = len(matrices.head_to_below), len(matrices.own_to_below)
        size = matrices.own_to_cells.columns
        on_grid = flat[..., low : low + count * each].reshape(*leading, count, each)
        head = matmul(flat[..., None, :low], matrices.head_to_below)
        near = jnp.concatenate([head, matmul(on_grid, matrices.own_to_below)[..., :-1, :]], -2)
        finer = np.arange(count)[:, None] - np.arange(1, count + 1)
        far = matmul(near, matrices.below_to_far)
        far = far.at[..., finer.clip(0), :].get(mode="promise_in_bounds") * (finer >= 0)[..., None]
        far = matmul(far.reshape(*leading, count, -1), matrices.far_to_far)
        below = _pad(near, size - near.shape[-1]) + _pad(far, size - far.shape[-1])
        decay = np.exp(-damping() * np.arange(size) / cells)
        spectrum = jnp.fft.rfft(
            (_times_band(on_grid, matrices.own_to_cells) + below) * decay, cells
        )
        offsets = np.arange(2 * SPREAD)
        splines = np.exp(-self._turns()[:, None] * offsets / cells) @ spline(offsets - SPREAD)
        return spectrum[..., : splines.size] * (1 / splines)

    def window(self, narrower: bool = False) -> np.ndarray:
        """Return each frequency's weight, which falls smoothly so that a jump rings only nearby."""
        count = int(BAND * self.size.cells)
        width = 0.055 * (1024 / self.size.cells) ** 0.75
        return erfc((np.arange(count) / count - 1) / width + 5.3 + 1.8 * narrower) / 2

    def invert(self, transform: Array, narrower: bool = False) -> Array:
        """Invert a transform on the cells, from `margin` before 0 to just past each grid's end."""
        cells = self.size.points
        kept = np.arange(-self.margin, int(READ * cells) + NODES)
        delay = np.exp(-1j * self._turns().imag * self.margin / cells)
        values = jnp.fft.irfft(transform * (self.window(narrower) * delay), cells)
        growth = np.exp(damping() * kept / cells) * cells
        return values[..., : kept.size] * growth * (1 / self.periods[:, None])

    def _turns(self) -> np.ndarray:
        """Return the points s for a period of 1."""
        return damping() + 2j * np.pi * np.arange(int(BAND * self.size.cells))


def _times_band(values: Array, band: Band) -> Array:
    flat = values.reshape(-1, values.shape[-1])
    near = flat.at[:, band.rows].get(mode="promise_in_bounds").swapaxes(0, 1)
    product = matmul(near, band.blocks).swapaxes(0, 1)
    return product.reshape(*values.shape[:-1], -1)[..., : band.columns]


def _pad(values: Array, after: int) -> Array:
    widths = [(0, 0, 0)] * (values.ndim - 1) + [(0, after, 0)]
    return lax.pad(values, jnp.zeros((), values.dtype), widths)
