"""What a law must supply. All of it is written for one parameter set and one point."""

import abc
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ..numerics.roots import first_true, implicit_root
from ..numerics.special import safe_log


class Curve(eqx.Module):
    """A solved law, cheap to evaluate at any finite t ≥ 0."""

    @abc.abstractmethod
    def log_sf(self, t: Array) -> Array:
        """log P(X > t)."""

    def cdf(self, t: Array) -> Array:
        """P(X ≤ t)."""
        return -jnp.expm1(self.log_sf(t))

    def log_density(self, t: Array) -> Array:
        """The log-density of the continuous part, from the right at a jump."""
        return jnp.full_like(t, -jnp.inf)

    def log_mass(self, t: Array) -> Array:
        """log P(X = t)."""
        return jnp.full_like(t, -jnp.inf)


class Formula(eqx.Module):
    """The parameters of a law on [0, ∞), and what follows from them without a solve."""

    discrete: ClassVar[bool] = False

    @abc.abstractmethod
    def solve(self) -> Curve:
        """Do the work that does not depend on the point."""

    @abc.abstractmethod
    def moments(self, highest: int) -> Array:
        """E X^r for r = 0 … highest."""

    @abc.abstractmethod
    def laplace(self, s: Array) -> Array:
        """E e^(−sX) for real or complex s."""

    def knots(self) -> Array:
        """The lower end of the support, then the atoms and main kinks, in any order."""
        return jnp.zeros(1)

    def variance(self) -> Array:
        _, first, second = self.moments(2)
        return jnp.where(jnp.isinf(second), jnp.inf, second - first**2)

    def quantiles(self, levels: Array) -> Array:
        """The smallest t with P(X ≤ t) ≥ level, for a vector of levels in [0, 1)."""
        curve, knots = self.solve(), self.knots()
        if self.discrete:
            return jax.vmap(lambda level: _count_quantile(curve, knots[0], level))(levels)
        return jax.vmap(lambda level: _length_quantile(curve, knots, level))(levels)

    def draw(self, key: Array, count: int) -> Array:
        """A vector of independent samples."""
        return self.quantiles(jax.random.uniform(key, (count,)))


class ClosedForm(Formula, Curve):
    """A law with nothing to solve."""

    def solve(self) -> Curve:
        return self


def diverges_where(diverges: Array, transform: Array) -> Array:
    """A transform outside its half-plane: inf for real arguments, NaN for complex ones."""
    return jnp.where(diverges, jnp.nan if jnp.iscomplexobj(transform) else jnp.inf, transform)


def _count_quantile(curve: Curve, lowest: Array, level: Array) -> Array:
    curve, lowest, level = lax.stop_gradient((curve, lowest, level))
    # The slack makes icdf(cdf(k)) = k however the two calls were rounded.
    level = level * (1 - 4 * jnp.finfo(level.dtype).eps)
    return first_true(lambda t: (t >= lowest) & (curve.cdf(t) >= level))


def _length_quantile(curve: Curve, knots: Array, level: Array) -> Array:
    def excess(curve: Curve, level: Array, t: Array) -> Array:
        return jnp.where(level < 0.5, curve.cdf(t) - level, safe_log(1 - level) - curve.log_sf(t))

    frozen, frozen_level, lowest = lax.stop_gradient((curve, level, knots[0]))
    found = first_true(lambda t: (t >= lowest) & (excess(frozen, frozen_level, t) >= 0))
    # A quantile on an atom moves with the atom; any other follows the implicit function.
    on_knot = found == knots
    held = on_knot.any() | jnp.isinf(found)
    start = jnp.where(held, lowest + 1, found)
    moving = implicit_root(lambda t: jnp.where(held, t, excess(curve, level, t)), start)
    return jnp.where(on_knot.any(), knots[jnp.argmax(on_knot)], jnp.where(held, found, moving))
