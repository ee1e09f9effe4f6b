"""The interfaces that a law implements, each written for one parameter set and one point.

A `Statement` holds the parameters, a `Formula` can also solve, and a `Curve` is the solution. `Law`
adds batches, checks and warnings.
"""

import abc
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ..numerics.precision import epsilon, same_place
from ..numerics.roots import first_true, implicit_root
from ..numerics.special import safe_log


class Curve(eqx.Module):
    """A solved law, cheap to evaluate at any finite t ≥ 0."""

    discrete: ClassVar[bool] = False

    @abc.abstractmethod
    def log_sf(self, t: Array) -> Array:
        """Return log P(X > t)."""

    @abc.abstractmethod
    def laplace(self, s: Array) -> Array:
        """Return the Laplace transform E e^(−sX), for real or complex s."""

    def sf(self, t: Array) -> Array:
        return jnp.exp(self.log_sf(t))

    def cdf(self, t: Array) -> Array:
        """Return P(X ≤ t)."""
        return -jnp.expm1(self.log_sf(t))

    def log_density(self, t: Array) -> Array:
        """Return the log-density of the continuous part, from the right at a jump."""
        return jnp.full_like(t, -jnp.inf)

    def log_mass(self, t: Array) -> Array:
        """Return log P(X = t)."""
        return jnp.full_like(t, -jnp.inf)

    def log_endless(self) -> Array:
        """Return log P(X = ∞)."""
        return jnp.full((), -jnp.inf)

    def error(self, t: Array) -> Array:
        """Estimate the relative error of `cdf` and `sf`."""
        return 100 * epsilon() * (1 + jnp.abs(jnp.nan_to_num(self.log_sf(t), neginf=0)))

    def density_error(self, t: Array) -> Array:
        return self.error(t)

    def stops(self) -> Array:
        """Return the support's lower end, then the atoms. A quantile can lie exactly on these."""
        return jnp.zeros(1)

    def transforms(self, s: Array) -> Array:
        """Evaluate `laplace` on a vector."""
        return jax.vmap(self.laplace)(s)

    def quantiles(self, levels: Array) -> Array:
        """Return the smallest t with P(X ≤ t) ≥ level, for a vector of levels in [0, 1)."""
        find = _count_quantile if self.discrete else _length_quantile
        return jax.vmap(lambda level: find(self, self.stops(), level))(levels)

    def draw(self, key: Array, count: int) -> Array:
        """Draw a vector of `count` independent samples."""
        return self.quantiles(jax.random.uniform(key, (count,)))


def with_sums(curve: Curve) -> Curve:
    """Return the curve with its cumulative sums stored, for a loop that calls it many times.

    A part that computes such sums only on demand offers a method `summed`, which stores them.
    """

    def has_sums(part: object) -> bool:
        return hasattr(part, "summed")

    return jax.tree.map(
        lambda part: part.summed() if has_sums(part) else part, curve, is_leaf=has_sums
    )


class Statement(eqx.Module):
    """The parameters of a law on [0, ∞), and what follows from them without a solve."""

    discrete: ClassVar[bool] = False

    def moments_fuse(self, highest: int) -> bool:
        """Tell whether the moments are plain arithmetic that XLA fuses, with no extra memory."""
        return False

    @property
    def moments_solve(self) -> bool:
        """Whether the moments take about as much memory as a solve."""
        return False

    @property
    def has_atoms(self) -> bool:
        return self.discrete

    @property
    def has_density(self) -> bool:
        return not self.discrete

    def knots(self) -> Array:
        """Return the lower end of the support, then the main atoms and kinks in any order."""
        return jnp.zeros(1)


class Formula(Statement):
    """A law together with the way to compute it, which is all that a `Law` needs."""

    # Asking for a lower moment computes all up to this order, so that they share one compilation.
    moments_at_once: ClassVar[int] = 0

    @abc.abstractmethod
    def solve(self) -> Curve:
        """Precompute all that does not depend on where the law is evaluated, as a `Curve`."""

    @abc.abstractmethod
    def moments(self, highest: int) -> Array:
        """Return E X^r for r = 0 … highest."""

    @property
    def allowed_error(self) -> Array | None:
        """The relative error beyond which the law warns; None if only rounding limits it."""
        return None

    @property
    def sets_at_once(self) -> int | None:
        """How many parameter sets are solved together, if a solve takes much memory."""
        return None

    def variance(self) -> Array:
        return variance_from(self.moments(2))


class ClosedForm(Formula, Curve):
    """A law with nothing to solve."""

    def solve(self) -> Curve:
        return self

    def stops(self) -> Array:
        return self.knots()


def variance_from(moments: Array) -> Array:
    return jnp.where(jnp.isinf(moments[2]), jnp.inf, moments[2] - moments[1] ** 2)


def log_sf_from(below: Array, log_above: Array) -> Array:
    """Return log P(X > t) from the smaller tail, which alone has a small relative error.

    `below` is P(X ≤ t), and `log_above` is a direct value of log P(X > t).
    """
    return jnp.where(below < 0.5, jnp.log1p(-jnp.where(below < 0.5, below, 0)), log_above)


def diverges_where(diverges: Array, transform: Array) -> Array:
    """Set a transform to inf where it diverges, or to NaN if it is complex."""
    return jnp.where(diverges, jnp.nan if jnp.iscomplexobj(transform) else jnp.inf, transform)


def following(curve: Curve, points: Array, wanted: Array) -> Array:
    """Give samples the derivatives of their quantiles (implicit reparameterisation).

    Only the points marked `wanted` get derivatives, and the law must have a density at them.
    """

    def follow(point: Array, wanted: Array) -> Array:
        def residual(t: Array) -> Array:
            return jnp.where(wanted, curve.log_sf(t) - lax.stop_gradient(curve).log_sf(point), t)

        return implicit_root(residual, point)

    return jax.vmap(follow)(lax.stop_gradient(points), wanted)


def _count_quantile(curve: Curve, stops: Array, level: Array) -> Array:
    curve, lowest, level = lax.stop_gradient((curve, stops[0], level))
    # Lower the level slightly, so that icdf(cdf(k)) = k despite rounding errors.
    level = level * (1 - 4 * jnp.finfo(level.dtype).eps)
    return first_true(lambda t: (t >= lowest) & (curve.cdf(t) >= level))


def _length_quantile(curve: Curve, stops: Array, level: Array) -> Array:
    def excess(curve: Curve, level: Array, t: Array) -> Array:
        return jnp.where(level < 0.5, curve.cdf(t) - level, safe_log(1 - level) - curve.log_sf(t))

    frozen, frozen_level, lowest = lax.stop_gradient((curve, level, stops[0]))
    quantile = first_true(lambda t: (t >= lowest) & (excess(frozen, frozen_level, t) >= 0))
    # A quantile on an atom takes the derivatives of the atom's place. Any other gets them by
    # implicit differentiation of cdf(t) = level.
    on_stop = jnp.abs(quantile - stops) <= 2 * same_place() * stops
    held = on_stop.any() | jnp.isinf(quantile)
    start = jnp.where(held, 2 * lowest + 1, quantile)
    moving = implicit_root(lambda t: jnp.where(held, t, excess(curve, level, t)), start)
    return jnp.where(on_stop.any(), stops[jnp.argmax(on_stop)], jnp.where(held, quantile, moving))
