"""One panel of a `Table`: its polynomial, with the integrals and the Laplace transform of that."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import roots_laguerre

from ...numerics.polynomial import horner
from ...numerics.precision import epsilon
from ...numerics.quadrature import unit_rule
from ...numerics.special import safe_log
from .deposit import NODES
from .grids import matmul
from .kernels import stored

# A steep panel is integrated only until its log falls by FOLDS. What is left out, and the error of
# 12 Gauss nodes over that range, are then both about 2e-9.
FOLDS = 20


class Row(NamedTuple):
    """One panel's polynomial: of the function's log, or of the function if that is smoother."""

    base: Array
    centre: Array
    half: Array
    plain: Array  # 1 if the polynomial is of the function itself
    log_unit: Array
    series: Array

    def locate(self, x: Array) -> Array:
        """Return the panel's coordinate z of the length x."""
        tiny = jnp.finfo(x.dtype).tiny ** 0.45
        return (jnp.log(jnp.maximum(x - self.base, tiny)) - self.centre) / self.half

    def log_value(self, z: Array) -> Array:
        value, plain = stored(horner(self.series, z)), self.plain > 0
        positive = jnp.where(plain, jnp.maximum(value, epsilon() ** 2), 1)
        return self.log_unit + jnp.where(plain, jnp.log(positive), value)

    def log_height(self, z: Array) -> Array:
        """Return log(f(x) · (x − base)), the log of the integrand over log(x − base)."""
        return self.log_value(z) + self.centre + self.half * z

    def log_integral(
        self, low: Array | float, high: Array | float, decay: Array | None = None
    ) -> Array:
        """Return the log-integral between two z, with nodes gathered at a steep panel's high end.

        Given a `decay`, the function is weighted by e^(−decay · the distance to the upper end).
        """
        span = jnp.asarray(high - low, float)
        frozen, ends = lax.stop_gradient((self, jnp.stack([low, high]).astype(float)))
        heights, slopes = jax.jvp(frozen.log_height, (ends,), (jnp.ones(2),))
        slopes = jnp.where(self.plain == 0, slopes, 0)
        if decay is not None:
            folds = lax.stop_gradient(decay) * jnp.exp(frozen.centre + frozen.half * ends)
            heights, slopes = heights + (folds - folds[1]), slopes + folds * frozen.half
        rising = heights[1] > heights[0]
        fall = jnp.where(rising, slopes[1], -slopes[0]) * (ends[1] - ends[0])
        (points, weights), width = unit_rule(12), span * (FOLDS / jnp.fmax(fall, FOLDS))
        back = jnp.where(rising, width * points, span - width * points)
        z, plain = jnp.where(rising, high - back, low + width * points), self.plain > 0
        value = stored(horner(self.series, z))
        terms = jnp.where(plain, 0, value) + self.half * z
        if decay is not None:
            terms += decay * jnp.exp(self.centre + self.half * high) * jnp.expm1(-self.half * back)
        # A plain panel's values are multiplied in, since taking logarithms would double the time.
        top = lax.stop_gradient(terms).max()
        values = jnp.exp(terms - top) * jnp.where(plain, jnp.maximum(value, epsilon() ** 2), 1)
        return (
            self.log_unit
            + self.centre
            + top
            + safe_log(jnp.sum(values * weights) * width * self.half)
        )

    def log_outside(self, z: Array) -> Array:
        """Return the log-integral from z outwards, beyond the table's first or last panel.

        The function is extrapolated there as a power of x.
        """
        end = jnp.clip(z, -1, 1)
        return self.log_height(end) - self.fall_outside(z) - jnp.log(self._steepness(end))

    def fall_outside(self, z: Array) -> Array:
        """Return how far `log_outside` falls from the table's end to z."""
        end = jnp.clip(z, -1, 1)
        return self._steepness(end) * self.half * jnp.abs(z - end)

    def _steepness(self, end: Array) -> Array:
        return jnp.maximum(jnp.sign(end) * -(self.series[1] / self.half + 1), 1e-3)

    def primitive(self) -> tuple["Primitive", Array]:
        """Return the integral from the end where the function is lower, and the log-mass."""
        bare, plain = self._replace(log_unit=jnp.zeros(())), self.plain > 0
        left, right = lax.stop_gradient(bare).log_height(jnp.array([-1.0, 1]))
        sign = jnp.where(right > left, 1.0, -1.0)
        degrees = np.arange(NODES)
        slope = jnp.sum(self.series * degrees * jnp.where(degrees % 2, 1, -sign)) * ~plain
        steepness = jnp.maximum(sign * (slope + self.half), 1e-3)
        # Both ends are nodes, so the integral is continuous from one panel to the next.
        nodes = -np.cos(np.linspace(0, np.pi, NODES))
        z = sign * nodes
        low, high = jnp.where(sign > 0, -1, z[1:]), jnp.where(sign > 0, z[1:], 1)
        integrals = jax.vmap(bare.log_integral)(low, high)
        shape = safe_log(-jnp.expm1(-steepness * (1 + nodes[1:])) / steepness * self.half)
        log_values = bare.log_value(z)
        # A panel between two equal edges has nothing to integrate.
        means = jnp.where(self.half > 0, integrals - shape - self.centre - self.half * z[1:], 0)
        means = jnp.append(log_values[0], means)
        values = jnp.where(plain, jnp.exp(jnp.where(plain, means, 0)), means - log_values)
        series = matmul(np.linalg.inv(np.vander(nodes, increasing=True)), values)
        series *= jnp.where(degrees % 2, sign, 1)
        series += jnp.where(plain, 0, self.series)
        return Primitive(sign, steepness, series), self.log_unit + integrals[-1]

    def transform(self, s: Array) -> Array:
        """Return ∫ e^(−sx) f(x) dx over the panel.

        Fast oscillations are integrated along complex rays on which they only decay (steepest
        descent).
        """
        speed = jnp.where(s.real < -jnp.abs(s.imag), 0, jnp.abs(s))
        slow = (24 + 8 * jnp.abs(self.series[1:]).sum()) / (speed * jnp.minimum(2 * self.half, 1))
        turn = lax.stop_gradient(jnp.clip((jnp.log(slow) - self.centre) / self.half, -1, 1))
        fast, (points, weights) = turn < 1, unit_rule(4 * NODES)
        turn = jnp.where(fast, turn, 1)
        z = (turn + 1) * points - 1
        waves = jnp.exp(self.log_height(z) - s * (self.base + jnp.exp(self.centre + self.half * z)))
        depths, ray_weights = (part[:, None] for part in roots_laguerre(NODES))
        ends = jnp.exp(self.centre + self.half * jnp.stack([turn, 1]))
        reach, half = jnp.where(fast, 1 / jnp.where(fast, s, 1), 0), jnp.where(fast, self.half, 1)
        value = horner(self.series, (jnp.log(ends + depths * reach) - self.centre) / half)
        logs = jnp.where(fast, self.log_unit - s * (self.base + ends), 0)
        value = jnp.where(self.plain > 0, value, 1) * jnp.exp(
            logs + jnp.where(fast & (self.plain == 0), value, 0)
        )
        rays = reach * jnp.sum(ray_weights * value, 0)
        return jnp.sum(waves * weights) * (turn + 1) * self.half + rays[0] - rays[1]


class Primitive(NamedTuple):
    """A panel's integral over a distance d in z, from the end at which the function is lower.

    It is (1 − e^(−kd)) / k times a mean height, where k is the `steepness`. `series` is the
    polynomial of that height, or of its log, as in `Row`. The form is exact for an exponential, so
    the integral stays accurate however steep the panel is.
    """

    sign: Array  # 1 if the function rises
    steepness: Array  # k
    series: Array

    def at(self, row: Row, z: Array) -> tuple[Array, Array]:
        """Return the integral up to z as (factor, log_size), meaning factor · e^log_size."""
        distance, value = 1 + self.sign * z, stored(horner(self.series, z))
        reach = -jnp.expm1(-self.steepness * jnp.where(distance < 0, 0, distance))
        factor = reach * row.half / self.steepness
        factor *= jnp.where(row.plain > 0, jnp.maximum(value, epsilon() ** 2), 1)
        return factor, row.log_unit + row.centre + row.half * z + jnp.where(row.plain > 0, 0, value)
