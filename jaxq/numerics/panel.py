"""One piece of a tabulated function: an exponential times a polynomial.

The polynomial is in z, which runs from −1 to 1 as log(t − anchor) crosses the panel. An anchor on a
singular point makes powers of the distance to it exact; a remote anchor makes z nearly linear in
t, and exponentials nearly exact. So a function keeps its relative accuracy over any range of size.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from numpy.polynomial import chebyshev

from .polynomial import horner
from .precision import epsilon, same_place
from .quadrature import unit_rule

NODES = 16
# A Gauss rule of NODES nodes integrates e^x over a range of x this long to within 1e-11.
E_FOLDS = 32.0


def nodes() -> np.ndarray:
    """Return the Chebyshev–Lobatto nodes. The two end nodes tie a panel to its neighbours."""
    return -np.cos(np.pi * np.arange(NODES) / (NODES - 1))


def to_chebyshev() -> np.ndarray:
    """Return the matrix that takes values at the nodes to Chebyshev coefficients."""
    return np.linalg.inv(chebyshev.chebvander(nodes(), NODES - 1))


def to_powers() -> np.ndarray:
    """Return the matrix that takes Chebyshev coefficients to coefficients of powers of z.

    Apply it after `to_chebyshev`: the product of the two matrices would amplify rounding errors.
    """
    columns = [chebyshev.cheb2poly(unit) for unit in np.eye(NODES)]
    return np.transpose([np.pad(column, (0, NODES - column.size)) for column in columns])


class Panel(NamedTuple):
    """The function e^(level + tilt z) Σ series[k] z^k on [start, end).

    The fields may have leading axes, for many panels at once.
    """

    start: Array
    end: Array
    reach: Array  # the distance from the anchor to the start
    span: Array  # the change in log(t − anchor) across the panel
    level: Array
    tilt: Array
    miss: Array  # the estimated error of the series' sum
    series: Array

    @classmethod
    def blank(cls, start: Array, end: Array, reach: Array, tilt: ArrayLike = 0.0) -> "Panel":
        zero, span = jnp.zeros_like(start), jnp.log1p((end - start) / reach)
        return cls(start, end, reach, span, zero, zero + tilt, zero, jnp.zeros(NODES))

    @classmethod
    def unpack(cls, rows: Array) -> "Panel":
        return cls._make([*(rows[..., field] for field in range(7)), rows[..., 7:]])

    def pack(self) -> Array:
        """Return the fields as one row of a table, with the shape (..., 7 + NODES)."""
        return jnp.concatenate([jnp.stack(self[:-1], -1), self.series], -1)

    @property
    def anchor(self) -> Array:
        return self.start - self.reach

    @property
    def growth(self) -> Array:
        """The coefficient of z in the exponent of the integrand, the function times dt/dz."""
        return self.tilt + self.span / 2

    def locate(self, t: Array) -> Array:
        """Return the coordinate z of t, clipped to [−1, 1]."""
        return self.extent_before(t) - 1

    def extent_before(self, t: Array) -> Array:
        """Return the distance in z from the panel's start to t."""
        return 2 * jnp.log1p((self._nearest(t) - self.start) / self.reach) / self.span

    def extent_after(self, t: Array) -> Array:
        """Return the distance in z from t to the panel's end."""
        t = self._nearest(t)
        return 2 * jnp.log1p((self.end - t) / (t - self.start + self.reach)) / self.span

    def _nearest(self, t: Array) -> Array:
        # On an edge, `clip` would halve the derivative.
        return jnp.where(t < self.start, self.start, jnp.where(t > self.end, self.end, t))

    def place(self, z: Array | np.ndarray) -> Array:
        """Return the t that has the coordinate z."""
        return self.start + self.reach * jnp.expm1(self.span * (z + 1) / 2)

    def node_places(self) -> Array:
        """Return t at the nodes, on a first axis. End nodes lie just inside, to avoid jumps."""
        width = self.end - self.start
        low = self.start + jnp.minimum(2 * same_place() * self.start, width / 4)
        high = self.end - jnp.minimum(2 * same_place() * self.end, width / 4)
        low = jnp.where(self.start > 0, low, epsilon() * width)
        inner = self.place(nodes()[1:-1].reshape(-1, *[1] * self.start.ndim))
        return jnp.concatenate([low[None], inner, high[None]])

    def polynomial(self, z: Array | np.ndarray) -> Array:
        return horner(self.series, jnp.asarray(z))

    def value(self, z: Array | np.ndarray) -> Array:
        return self.envelope(z) * self.polynomial(z)

    def envelope(self, z: Array | np.ndarray) -> Array:
        return jnp.exp(self.level + self.tilt * z)

    def per_z(self, z: Array) -> Array:
        """Return the function times dt/dz."""
        size = jnp.exp(self.level + jnp.log(self.reach) + self.span / 2 + self.growth * z)
        return size * self.span / 2 * self.polynomial(z)

    def integral(
        self, from_end: bool = False, extent: ArrayLike = 2.0, times_t: bool = False
    ) -> Array:
        """Integrate the panel's function u(t), or t u(t) if `times_t`, with respect to t.

        The range covers `extent` in z (2 is the whole panel), from the start or, `from_end`, the
        end.
        """
        extent, growth = jnp.broadcast_arrays(extent, lax.stop_gradient(self.growth))
        steep = jnp.abs(growth) * extent > E_FOLDS
        length = jnp.where(steep, E_FOLDS / jnp.where(steep, jnp.abs(growth), 1), extent)
        first = (1 - extent if from_end else -1) + jnp.where(growth > 0, extent - length, 0)
        points, weights = (part.reshape(-1, *[1] * first.ndim) for part in unit_rule(NODES))
        z = first + length * points
        return length * jnp.sum(weights * self.per_z(z) * (self.place(z) if times_t else 1), 0)

    def fall(self) -> "Panel":
        """Return the panel of minus the function's derivative with respect to t."""
        derivative = np.diag(np.arange(1.0, NODES), 1)
        return self._replace(
            level=self.level - jnp.log(self.reach) - jnp.log(self.span / 2) - self.span / 2,
            tilt=self.tilt - self.span / 2,
            miss=self.miss * (jnp.abs(self.tilt) + NODES / 2),
            series=-(self.tilt[..., None] * self.series + self.series @ derivative.T),
        )
