"""The NumPyro distribution that every queue hands out."""

import functools
import math
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints

from ..numerics.batching import Shape, batch_shape_of, map_batch, map_keys, map_points
from .formula import Curve, Formula


class Law(Distribution):
    """The law of a length or a count. Get one from a queue; do not construct it.

    Arguments broadcast against `batch_shape`. Each call solves once for each parameter set,
    so pass all points in one call. Impossible traced parameters give NaN, and −inf from
    `log_prob`.
    """

    pytree_data_fields = ("_formula", "_guard")

    def __init__(self, formula: Formula, valid: ArrayLike = True) -> None:
        self._formula = formula
        # A factor rather than a mask, so that gradients are spoilt along with values.
        self._guard = jnp.where(valid, 1.0, jnp.nan)
        super().__init__(validate_args=False)

    @property
    def batch_shape(self) -> Shape:
        # Read from the parameters each time: a stored shape goes stale under vmap.
        return batch_shape_of((self._formula, self._guard))

    @property
    def support(self) -> constraints.Constraint:
        if self._formula.discrete:
            return constraints.nonnegative_integer
        return constraints.nonnegative

    def log_prob(self, value: ArrayLike) -> Array:
        """The log-density, or at an atom the log of its mass."""
        result = self._at(_log_prob, value, below=-math.inf, above=-math.inf)
        return jnp.where(jnp.isnan(self._guard), -jnp.inf, result)

    def mass(self, value: ArrayLike) -> Array:
        """P(X = value)."""
        return jnp.exp(self._at(_log_mass, value, below=-math.inf, above=-math.inf))

    def cdf(self, value: ArrayLike) -> Array:
        """P(X ≤ value)."""
        return self._at(_cdf, value, below=0.0, above=1.0)

    def sf(self, value: ArrayLike) -> Array:
        """P(X > value)."""
        return jnp.exp(self.log_sf(value))

    def log_sf(self, value: ArrayLike) -> Array:
        """log P(X > value), accurate far beyond where `sf` underflows."""
        return self._at(_log_sf, value, below=0.0, above=-math.inf)

    def icdf(self, q: ArrayLike) -> Array:
        """The smallest value whose `cdf` reaches q."""
        return _quantiles(self._formula, jnp.asarray(q, float)) * self._guard

    def moment(self, r: int) -> Array:
        """E X^r for a whole number r ≥ 0; inf if it does not exist."""
        try:
            order = operator.index(r)
        except TypeError:
            order = -1
        if order < 0:
            raise ValueError(f"the order of a moment must be a whole number ≥ 0, got {r!r}")
        return _moment(self._formula, order) * self._guard

    @property
    def mean(self) -> Array:
        return self.moment(1)

    @property
    def variance(self) -> Array:
        return _variance(self._formula) * self._guard

    def laplace(self, s: ArrayLike) -> Array:
        """E e^(−sX) for real or complex s. Where it diverges: inf, or NaN for complex s."""
        s = jnp.asarray(s, complex if jnp.iscomplexobj(s) else float)
        return _laplace(self._formula, s) * self._guard

    def characteristic(self, u: ArrayLike) -> Array:
        """E e^(iuX)."""
        return self.laplace(-1j * jnp.asarray(u, float))

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        """Independent draws, of shape `sample_shape + batch_shape`. Counts come as floats."""
        draws = _draw((self._formula, self._guard), key, math.prod(sample_shape))
        return jnp.moveaxis(draws, -1, 0).reshape(tuple(sample_shape) + self.batch_shape)

    def _at(
        self, quantity: Callable[[Curve, Array], Array], t: ArrayLike, below: float, above: float
    ) -> Array:
        return _evaluate(self._formula, jnp.asarray(t, float), quantity, below, above) * self._guard


def knots_of(law: Law) -> Array:
    """The lower end of a law's support, then its atoms and main kinks, along a last axis."""
    return map_batch(lambda formula: formula.knots(), law._formula)


def _log_prob(curve: Curve, t: Array) -> Array:
    log_mass = curve.log_mass(t)
    return jnp.where(log_mass > -jnp.inf, log_mass, curve.log_density(t))


def _log_mass(curve: Curve, t: Array) -> Array:
    return curve.log_mass(t)


def _log_sf(curve: Curve, t: Array) -> Array:
    return curve.log_sf(t)


def _cdf(curve: Curve, t: Array) -> Array:
    return curve.cdf(t)


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def _evaluate(
    formula: Formula,
    t: Array,
    quantity: Callable[[Curve, Array], Array],
    below: float,
    above: float,
) -> Array:
    def on_points(formula: Formula, points: Array) -> Array:
        return jax.vmap(functools.partial(quantity, formula.solve()))(points)

    inside = (t >= 0) & (t < jnp.inf)
    outside = jnp.where(t < 0, below, jnp.where(t > 0, above, jnp.nan))
    return jnp.where(inside, map_points(on_points, formula, jnp.where(inside, t, 1)), outside)


@jax.jit
def _quantiles(formula: Formula, q: Array) -> Array:
    inside = (q >= 0) & (q < 1)
    found = map_points(lambda one, levels: one.quantiles(levels), formula, jnp.where(inside, q, 0))
    return jnp.where(inside, found, jnp.where(q == 1, jnp.inf, jnp.nan))


@functools.partial(jax.jit, static_argnums=1)
def _moment(formula: Formula, order: int) -> Array:
    return map_batch(lambda one: one.moments(order)[order], formula)


@jax.jit
def _variance(formula: Formula) -> Array:
    return map_batch(lambda one: one.variance(), formula)


@jax.jit
def _laplace(formula: Formula, s: Array) -> Array:
    return map_points(lambda one, points: jax.vmap(one.laplace)(points), formula, s)


@functools.partial(jax.jit, static_argnums=2)
def _draw(guarded: tuple[Formula, Array], key: Array, count: int) -> Array:
    return map_keys(lambda one, key: one[0].draw(key, count) * one[1], guarded, key)
