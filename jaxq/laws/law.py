"""The NumPyro distribution that every queue hands out."""

import functools
import math
import operator
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints

from ..numerics.batching import Shape, batch_shape_of, map_batch, map_points
from ..numerics.tracing import current_trace, is_concrete
from .formula import Curve, Formula

Quantity = str | Callable[[Curve, Array], Array]
Limit = Callable[[Array], Array]  # from log P(X = ∞) to a quantity's value there


class AccuracyWarning(UserWarning):
    """A result may be less accurate than the queue's `tolerance`."""


class Law(Distribution):
    """The law of a length or a count. Get one from a queue; do not construct it.

    Arguments broadcast against `batch_shape`. A law solves once for each parameter set and keeps
    the result. Impossible traced parameters give NaN, and −inf from `log_prob`.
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
        result = self._at(_log_prob, value, -math.inf, _same)
        return jnp.where(jnp.isnan(self._guard), -jnp.inf, result)

    def mass(self, value: ArrayLike) -> Array:
        """P(X = value)."""
        return jnp.exp(self._at("log_mass", value, -math.inf, _same))

    def cdf(self, value: ArrayLike) -> Array:
        """P(X ≤ value)."""
        return self._at("cdf", value, 0.0, _complement)

    def sf(self, value: ArrayLike) -> Array:
        """P(X > value)."""
        return self._at("sf", value, 1.0, jnp.exp)

    def log_sf(self, value: ArrayLike) -> Array:
        """log P(X > value), accurate far beyond where `sf` underflows."""
        return self._at("log_sf", value, 0.0, _same)

    def error(self, value: ArrayLike) -> Array:
        """An estimate of the relative error of the density, `cdf` and `sf` at the value."""
        return lax.stop_gradient(self._unchecked("density_error", value, 0.0, jnp.zeros_like))

    def icdf(self, q: ArrayLike) -> Array:
        """The smallest value whose `cdf` reaches q."""
        found = _quantiles(self._curve(), self.batch_shape, jnp.asarray(q, float)) * self._guard
        return self._warned(found, "error", jnp.nan_to_num(found, posinf=jnp.inf))

    def moment(self, r: int) -> Array:
        """E X^r for a whole number r ≥ 0; inf if it does not exist."""
        try:
            order = operator.index(r)
        except TypeError:
            order = -1
        if order < 0:
            raise ValueError(f"the order of a moment must be a whole number ≥ 0, got {r!r}")
        highest = max(order, self._formula.moments_at_once)
        return self._told(_moments(self._formula, highest)[..., order] * self._guard)

    @property
    def mean(self) -> Array:
        return self.moment(1)

    @property
    def variance(self) -> Array:
        return self._told(_variance(self._formula) * self._guard)

    def laplace(self, s: ArrayLike) -> Array:
        """E e^(−sX) for real or complex s. Where it diverges: inf, or NaN for complex s."""
        s = jnp.asarray(s, complex if jnp.iscomplexobj(s) else float)
        transform = _laplace(self._curve(), self.batch_shape, s) * self._guard
        return self._warned(transform, "error", None)

    def characteristic(self, u: ArrayLike) -> Array:
        """E e^(iuX)."""
        return self.laplace(-1j * jnp.asarray(u, float))

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        """Independent draws, of shape `sample_shape + batch_shape`. Counts come as floats."""
        draws = _draw(self._curve(), self.batch_shape, key, math.prod(sample_shape))
        return self._warned(
            draws.reshape((*sample_shape, *self.batch_shape)) * self._guard, "error", None
        )

    def _curve(self) -> Curve:
        """Solved once; but a traced result is good only within the trace that made it."""
        trace = current_trace()
        if "_solved" not in vars(self) or self._solved[0] not in (None, trace):
            curve = _solve(self._formula, self._guard)
            self._solved: tuple[object, Curve] = None if is_concrete(curve) else trace, curve
        return self._solved[1]

    def _unchecked(self, quantity: Quantity, t: ArrayLike, below: float, above: Limit) -> Array:
        t = jnp.asarray(t, float)
        return _evaluate(self._curve(), self.batch_shape, t, quantity, below, above) * self._guard

    def _at(self, quantity: Quantity, t: ArrayLike, below: float, above: Limit) -> Array:
        estimate = "density_error" if quantity is _log_prob else "error"
        return self._warned(self._unchecked(quantity, t, below, above), estimate, t)

    def _warned(self, result: Array, estimate: str, t: ArrayLike | None) -> Array:
        """Warn of too large an error at t or, given none, in the law as a whole."""
        allowed = self._formula.allowed_error
        if allowed is None or not is_concrete(result):
            return result
        t = 0.0 if t is None else t
        # A count's quantile has no derivative, so it is concrete even where its law is traced.
        if not is_concrete(estimated := self._unchecked(estimate, t, 0.0, jnp.zeros_like)):
            return result
        errors = np.asarray(estimated)
        if (errors > np.max(allowed)).any():
            worst = np.nanargmax(errors)
            place = np.broadcast_to(t, errors.shape).flat[worst]
            warn_inaccurate(f"at {place:g} the relative error may be {errors.flat[worst]:.1g}")
        return result

    def _told(self, moment: Array) -> Array:
        if is_concrete(moment) and np.any(np.isnan(moment) & ~np.isnan(self._guard)):
            warn_inaccurate("the solver failed, so the result is NaN")
        return moment


def warn_inaccurate(cause: str) -> None:
    message = f"{cause}; see the limits in jaxq's docs/reference/accuracy.md"
    warnings.warn(message, AccuracyWarning, stacklevel=4)


def knots_of(law: Law) -> Array:
    """The lower end of a law's support, then its atoms and main kinks, along a last axis."""
    return map_batch(lambda formula: formula.knots(), law._formula)


def _same(log_chance: Array) -> Array:
    return log_chance


def _complement(log_chance: Array) -> Array:
    return -jnp.expm1(log_chance)


def _log_prob(curve: Curve, t: Array) -> Array:
    log_mass = curve.log_mass(t)
    return jnp.where(log_mass > -jnp.inf, log_mass, curve.log_density(t))


@jax.jit
def _solve(formula: Formula, guard: Array) -> Curve:
    return map_batch(lambda one: one[0].solve(), (formula, guard))


@functools.partial(jax.jit, static_argnums=(1, 3, 4, 5))
def _evaluate(
    curves: Curve, batch: Shape, t: Array, quantity: Quantity, below: float, above: Limit
) -> Array:
    def on_points(curve: Curve, points: Array) -> Array:
        method = getattr(type(curve), quantity) if isinstance(quantity, str) else quantity
        inside = (points >= 0) & (points < jnp.inf)
        values = jax.vmap(functools.partial(method, curve))(jnp.where(inside, points, 1))
        outside = jnp.where(points > 0, above(curve.log_endless()), jnp.nan)
        return jnp.where(inside, values, jnp.where(points < 0, below, outside))

    return map_points(on_points, curves, batch, t)


@functools.partial(jax.jit, static_argnums=1)
def _quantiles(curves: Curve, batch: Shape, q: Array) -> Array:
    inside = (q >= 0) & (q < 1)
    found = map_points(type(curves).quantiles, curves, batch, jnp.where(inside, q, 0))
    return jnp.where(inside, found, jnp.where(q == 1, jnp.inf, jnp.nan))


@functools.partial(jax.jit, static_argnums=1)
def _moments(formula: Formula, highest: int) -> Array:
    # On a CPU a large batch is faster in parts that fit its cache.
    in_parts = jax.default_backend() == "cpu" and not formula.moments_fuse(highest)
    at_once = 1000 if in_parts else None
    return map_batch(lambda one: one.moments(highest), formula, at_once)


@jax.jit
def _variance(formula: Formula) -> Array:
    return map_batch(lambda one: one.variance(), formula)


@functools.partial(jax.jit, static_argnums=1)
def _laplace(curves: Curve, batch: Shape, s: Array) -> Array:
    return map_points(type(curves).transforms, curves, batch, s)


@functools.partial(jax.jit, static_argnums=(1, 3))
def _draw(curves: Curve, batch: Shape, key: Array, count: int) -> Array:
    draw = functools.partial(type(curves).draw, count=count)
    for _ in batch:
        draw = jax.vmap(draw)  # type: ignore[assignment]
    return jnp.moveaxis(draw(curves, jax.random.split(key, batch) if batch else key), -1, 0)
