"""Laws on the whole numbers, and on a lattice."""

import abc
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammainc, gammaincc

from ..numerics.precision import is_double, same_place
from ..numerics.series import composition, factorials, powers
from ..numerics.special import log_add, log_poisson, safe_log
from .formula import ClosedForm, Curve, diverges_where, log_sf_from

# A count with a smaller probability is not listed, but left to the smooth tail.
MIN_LISTED_FLOAT64, MIN_LISTED_FLOAT32 = 1e-100, 1e-25
# The tail's sums are integrals with a correction: `edge` in `laplace`, and `factor` in
# `_log_sum_from`. Below these values of its argument, each correction uses its Taylor series.
SMALL_EDGE, SMALL_BEND = 0.05, 1e-3


def head_length(masses: Array, spacing: Array) -> Array:
    """Return the last multiple of `spacing` with a usable mass, where the smooth tail starts."""
    n = np.arange(masses.size)
    return jnp.max(
        jnp.where(
            (masses > (MIN_LISTED_FLOAT64 if is_double() else MIN_LISTED_FLOAT32))
            & (n % spacing == 0),
            n,
            0,
        )
    )


class SmoothCounts(eqx.Module):
    """A smooth function of y ≥ 0 that interpolates the masses in a count's tail.

    `CountCurve` defines y and the function's scale.
    """

    @abc.abstractmethod
    def log_height(self, y: Array) -> Array: ...

    @abc.abstractmethod
    def log_beyond(self, y: Array) -> Array:
        """Return the log of the function's integral from y to ∞."""

    @abc.abstractmethod
    def error(self, y: Array) -> Array: ...

    @abc.abstractmethod
    def transform(self, s: Array) -> tuple[Array, Array]:
        """Return the Laplace transform at a complex s, and whether it diverges."""

    @abc.abstractmethod
    def draw(self, key: Array, count: int) -> Array: ...


class CountCurve(Curve):
    """A count's law: listed masses below `first`, then a smooth tail at multiples of `spacing`."""

    discrete: ClassVar[bool] = True
    masses: Array
    first: Array
    spacing: Array
    # A tail mass is e^log_unit × spacing × smooth(y), where y = count − first + spacing / 2.
    log_unit: Array
    smooth: SmoothCounts
    base_error: Array
    smooth_error: Array  # the tail's relative error at `first`, and its growth per count
    failed: Array  # NaN if the solve failed, else 1

    @classmethod
    def of(
        cls, masses: Array, first: Array, spacing: Array, log_unit: Array, smooth: SmoothCounts
    ) -> "CountCurve":
        listed = jnp.where(np.arange(masses.size) < first, masses, 0)
        unknown = jnp.zeros(()), jnp.zeros(2), jnp.ones(())
        return cls(listed, 1.0 * first, spacing, log_unit, smooth, *unknown)

    @property
    def smooth_mass(self) -> Array:
        return jnp.exp(self._log_sum_from(jnp.zeros(())))

    def log_mass(self, t: Array) -> Array:
        t = lax.stop_gradient(t)
        y = jnp.maximum(t - self.first, 0) + self.spacing / 2
        smooth = self.log_unit + jnp.log(self.spacing) + self._log_height(y)
        smooth = jnp.where(t % self.spacing == 0, smooth, -jnp.inf)
        listed = jnp.where(t == jnp.floor(t), safe_log(self.masses[self._index(t)]), -jnp.inf)
        return jnp.where(t < self.first, listed, smooth) * lax.stop_gradient(self.failed)

    def cdf(self, t: Array) -> Array:
        below = self._below(t)
        return jnp.where(below < 0.5, below, -jnp.expm1(self._log_above(t))) * self._guard

    def log_sf(self, t: Array) -> Array:
        return log_sf_from(self._below(t), self._log_above(t)) * self._guard

    def laplace(self, s: Array) -> Array:
        turns = jnp.round(lax.stop_gradient(jnp.imag(s)) * self.spacing / (2 * np.pi))
        near = s - 2j * np.pi * turns / self.spacing
        smooth, diverges = self.smooth.transform(near)
        near, full = jnp.where(diverges, 0, near), jnp.where(diverges, 0, s + 0j)
        # The sum is the integral plus the Euler–Maclaurin correction at its start.
        here, next_ = self._log_height(self.spacing * np.arange(2))
        w = self.spacing * near + here - next_
        small, safe = jnp.abs(w) < SMALL_EDGE, jnp.where(jnp.abs(w) < SMALL_EDGE, 1, w)
        edge = jnp.exp(-safe / 2) / -jnp.expm1(-safe) - 1 / safe
        edge = jnp.where(small, w * (7 * w**2 / 5760 - 1 / 24), edge)
        smooth += self.spacing * jnp.exp(here) * edge
        smooth *= jnp.exp(self.log_unit - near * (self.first - self.spacing / 2))
        counts = np.arange(self.masses.size) * (self.masses > 0)
        transform = (smooth + self.masses @ jnp.exp(-full * counts)) * self._guard
        return diverges_where(diverges, transform if jnp.iscomplexobj(s) else transform.real)

    def transforms(self, s: Array) -> Array:
        return lax.map(self.laplace, s)

    def quantiles(self, levels: Array) -> Array:
        return super().quantiles(levels) * self._guard

    def draw(self, key: Array, count: int) -> Array:
        (kind_key, tail_key), sums = jax.random.split(key), jnp.cumsum(self.masses)
        level = jax.random.uniform(kind_key, (count,)) * (sums[-1] + self.smooth_mass)
        far = self.first + self.smooth.draw(tail_key, count) // self.spacing * self.spacing
        return (
            jnp.where(level < sums[-1], jnp.searchsorted(sums, level, "right"), far) * self._guard
        )

    def error(self, t: Array) -> Array:
        share = jnp.minimum(self.smooth_mass / jnp.exp(self._log_above(t)), 1)
        return self.base_error + jnp.nan_to_num(share, nan=1) * self._smooth_error(t)

    def density_error(self, t: Array) -> Array:
        return jnp.maximum(self.error(t), jnp.where(t < self.first, 0, self._smooth_error(t)))

    @property
    def _guard(self) -> Array:
        return lax.stop_gradient(self.failed)

    def _smooth_error(self, t: Array) -> Array:
        y = jnp.maximum(t - self.first, 0)
        return jnp.minimum(
            self.smooth_error[0] + y * self.smooth_error[1] + self.smooth.error(y), 1
        )

    def _index(self, t: Array) -> Array:
        return jnp.minimum(t, self.masses.size - 1).astype(int)

    def _below(self, t: Array) -> Array:
        listed = jnp.cumsum(self.masses)[self._index(t)]
        return jnp.where(
            t < self.first, listed, listed + self.smooth_mass - jnp.exp(self._log_above(t))
        )

    def _log_above(self, t: Array) -> Array:
        t = lax.stop_gradient(t)
        listed = lax.cumsum(jnp.append(self.masses[1:], 0), reverse=True)[self._index(t)]
        passed = jnp.maximum(jnp.floor((t - self.first) / self.spacing) + 1, 0)
        smooth = self._log_sum_from(passed * self.spacing)
        return log_add(safe_log(jnp.where(t < self.first, listed, 0)), smooth)

    def _log_height(self, y: Array) -> Array:
        return jnp.vectorize(self.smooth.log_height)(y)

    def _log_sum_from(self, y: Array) -> Array:
        """Return the log of the sum of the tail's masses from y on.

        It is the smooth function's integral, times a factor that is exact for a geometric tail.
        """
        logs = jnp.vectorize(self.smooth.log_beyond)(y + self.spacing * np.arange(3))
        finite = jnp.where(jnp.isfinite(logs).all(), logs, 0)
        bend = jnp.expm1(finite[0] - finite[1]) + jnp.expm1(finite[2] - finite[1])
        half = jnp.sqrt(jnp.where(bend > SMALL_BEND, bend, 1)) / 2
        factor = jnp.where(
            bend > SMALL_BEND, jnp.arcsinh(half) / half, 1 - bend / 24 + 3 * bend**2 / 640
        )
        return self.log_unit + logs[0] + jnp.log(factor)


class Poisson(ClosedForm):
    discrete: ClassVar[bool] = True
    mean: Array

    def log_mass(self, t: Array) -> Array:
        return jnp.where(t == jnp.floor(t), log_poisson(lax.stop_gradient(t), self.mean), -jnp.inf)

    def cdf(self, t: Array) -> Array:
        return gammaincc(jnp.floor(lax.stop_gradient(t)) + 1, self.mean)

    def log_sf(self, t: Array) -> Array:
        n = jnp.floor(lax.stop_gradient(t)) + 1
        # Far out `gammainc` underflows, so the masses beyond t, which fall fast, are summed
        # instead.
        far = n > 2 * self.mean
        ratios = jnp.where(far, self.mean, 0) / (n + np.arange(1, 54))
        series = log_poisson(n, self.mean) + jnp.log1p(jnp.cumprod(ratios).sum())
        return jnp.where(far, series, safe_log(gammainc(n, self.mean)))

    def moments(self, highest: int) -> Array:
        exponential = 1 / factorials(highest + 1)
        return (
            composition(powers(self.mean, highest) * exponential, jnp.array(exponential))
            / exponential
        )

    def laplace(self, s: Array) -> Array:
        return jnp.exp(self.mean * jnp.expm1(-s))


class Lattice(Curve):
    """The law of origin + step × N, where the count N has the law `counts`."""

    counts: Curve
    origin: Array
    step: Array

    def log_endless(self) -> Array:
        return self.counts.log_endless()

    def log_mass(self, t: Array) -> Array:
        return self._at("log_mass", t, -jnp.inf)

    def log_sf(self, t: Array) -> Array:
        return self._at("log_sf", t, 0)

    def cdf(self, t: Array) -> Array:
        return self._at("cdf", t, 0)

    def error(self, t: Array) -> Array:
        return self.counts.error(jnp.maximum(self.count(t), 0))

    def density_error(self, t: Array) -> Array:
        return self.counts.density_error(jnp.maximum(self.count(t), 0))

    def laplace(self, s: Array) -> Array:
        return self.transforms(s[None])[0]

    def transforms(self, s: Array) -> Array:
        return jnp.exp(-s * self.origin) * self.counts.transforms(s * self.step)

    def quantiles(self, levels: Array) -> Array:
        return self._places(self.counts.quantiles(levels))

    def draw(self, key: Array, count: int) -> Array:
        return self._places(self.counts.draw(key, count))

    def _places(self, counts: Array) -> Array:
        finite = self.origin + self.step * jnp.where(jnp.isinf(counts), 0, counts)
        return jnp.where(jnp.isinf(counts), jnp.inf, finite)

    def count(self, t: Array) -> Array:
        """Return t's index on the lattice, or a half-integer if t lies between its points."""
        exact = lax.stop_gradient((t - self.origin) / self.step)
        # The slack grows with the index, since a sum of many steps gathers rounding error at each.
        slack = same_place() * lax.stop_gradient(t / self.step) * jnp.sqrt(1 + jnp.abs(exact) / 16)
        on = jnp.abs(exact - jnp.round(exact)) <= slack
        return jnp.where(on, jnp.round(exact), jnp.floor(exact) + 0.5)

    def _at(self, quantity: str, t: Array, below: float) -> Array:
        count = self.count(t)
        return jnp.where(count < 0, below, getattr(self.counts, quantity)(jnp.maximum(count, 0)))
