"""Interpolation of a function between the equally spaced cells of nested grids."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .deposit import NODES
from .grids import Grids, matmul
from .kernels import stored


class Cells(eqx.Module):
    """A row of equally spaced values for each grid. The value at 0 has the index `margin`."""

    values: Array
    rough: Array  # the same values under a narrower frequency filter, for the error estimate
    steps: Array
    ends: Array
    margin: int = eqx.field(static=True)

    @classmethod
    def of(cls, grids: Grids, transform: Array) -> "Cells":
        """Invert a transform on the grids. A leading axis may run over several functions."""
        values, rough = grids.invert(transform), grids.invert(lax.stop_gradient(transform), True)
        return cls(values, rough, grids.periods / grids.size.points, grids.ends, grids.margin)

    def level(self, x: Array) -> Array:
        """Return the index of the finest grid that holds x."""
        return jnp.sum(x[..., None] > self.ends[:-1], -1, jnp.int32)

    def nearest(self, x: Array) -> Array:
        """Return the value of the cell nearest to x."""
        level = self.level(x)
        cell = jnp.minimum(x / self.steps[level] + self.margin + 0.5, self.values.shape[-1] - 1)
        return self.values[level, cell.astype(jnp.int32)]

    def at(self, x: Array, level: Array, rough: bool, function: Array | int = 0) -> Array:
        """Interpolate at x on the grid `level`, by the polynomial through the nearest cells."""
        length, middle = self.values.shape[-1], (NODES - 1) / 2
        place = jnp.clip(x / self.steps[level] + self.margin, -1, length)
        first = jnp.clip(jnp.floor(place).astype(jnp.int32) - NODES // 2 + 1, 0, length - NODES)
        start = (function * self.steps.size + level) * length + first
        near = lax.gather(
            stored((self.rough if rough else self.values).ravel()),
            start[..., None],
            lax.GatherDimensionNumbers((start.ndim,), (), (0,)),
            (NODES,),
            mode="promise_in_bounds",
        )
        series = np.linalg.inv(np.vander(np.arange(NODES) - middle))
        z, weights = stored(place - first - middle)[..., None], series[0]
        for row in series[1:]:
            weights = weights * z + row
        # With `sum`, XLA would fuse the weights' computation into a kernel six times as slow.
        return matmul(near * weights, np.ones(NODES))
