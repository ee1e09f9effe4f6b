"""Define the laws that effects pass on and the likelihood evaluates.

Each holds one set of parameters, and lives within one JAX trace.
"""

import abc
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.laws.counts import Lattice
from jaxq.laws.formula import Curve, with_sums
from jaxq.laws.law import Law, knots_of
from jaxq.laws.md_busy import MDBusy
from jaxq.numerics.quadrature import panel_rule, unit_rule
from jaxq.numerics.special import log_subtract, safe_log

# The M/D/∞ busy law keeps this many polynomial pieces before an exponential tail takes over, which
# makes it ten times as quick. Its log-density is then within 1e-6 down to probabilities of 1e-12.
PIECES = 12
# A lattice's survival function is looked up in a table of so many steps, if it is asked for at
# several times as many points, as by a quadrature.
STEPS, MANY_POINTS = 1024, 4096


class RecordedLaw(abc.ABC):
    """The law of a recorded length, with only what the likelihood needs."""

    @abc.abstractmethod
    def log_cells(self, points: Array, low: Array, high: Array) -> Array:
        """Return the log-density or log-mass at each point, then log P(low < length ≤ high).

        The result has the shape (points.size + low.size,).
        """

    def error(self, t: Array) -> Array:
        """Return the solver's estimate of its relative error at `t`."""
        return jnp.zeros_like(t)


class LengthLaw(RecordedLaw):
    """A law to which further effects can be added."""

    @abc.abstractmethod
    def log_sf(self, t: Array) -> Array: ...

    @abc.abstractmethod
    def log_mass(self, t: Array) -> Array: ...

    @abc.abstractmethod
    def log_density(self, t: Array) -> Array: ...

    @abc.abstractmethod
    def knots_near(self, low: Array, high: Array) -> Array:
        """Return the lower end of the support, then atoms and kinks, along a last axis."""

    def log_cells(self, points: Array, low: Array, high: Array) -> Array:
        terms = []
        if points.size:
            log_mass = self.log_mass(points)
            terms.append(jnp.where(log_mass > -jnp.inf, log_mass, self.log_density(points)))
        if low.size:
            terms.append(log_between(self, low, high))
        return jnp.concatenate(terms)


@dataclass(frozen=True)
class QueueLaw(LengthLaw):
    """The law of a queue's own period, less a `shift`."""

    curve: Curve
    knots: Array
    guard: Array
    is_exact: bool
    shift: Any = 0.0

    @classmethod
    def of(cls, law: Law) -> "QueueLaw":
        formula = law._formula
        curve = formula.solve(PIECES) if isinstance(formula, MDBusy) else law._curve()
        return cls(with_sums(curve), knots_of(law), law._guard, formula.allowed_error is None)

    def log_sf(self, t: Array) -> Array:
        def direct(t: Array) -> Array:
            return self._at("log_sf", t, 0.0, -jnp.inf)

        if not (isinstance(self.curve, Lattice) and jnp.size(t) > MANY_POINTS):
            return direct(t)
        places = self.curve.origin + self.curve.step * np.arange(-1, STEPS - 1) - self.shift
        table, index = direct(places), jnp.floor(self.curve.count(t + self.shift)) + 1
        return jax.lax.cond(
            (index < STEPS).all(), lambda _: table[jnp.maximum(index, 0).astype(int)], direct, t
        )

    def log_mass(self, t: Array) -> Array:
        return self._at("log_mass", t, -jnp.inf, -jnp.inf)

    def log_density(self, t: Array) -> Array:
        return self._at("log_density", t, -jnp.inf, -jnp.inf)

    def error(self, t: Array) -> Array:
        return 0 * t if self.is_exact else self._at("density_error", t, 0.0, 0.0)

    def knots_near(self, low: Array, high: Array) -> Array:
        knots = self.knots - self.shift
        return lattice_near(knots, low, high) if isinstance(self.curve, Lattice) else knots

    def _at(self, quantity: str, t: Array, below: float, above: float) -> Array:
        """Evaluate the curve's method `quantity`, giving `below` under 0 and `above` at inf."""
        t = jnp.asarray(t + self.shift)
        inside = (t >= 0) & (t < jnp.inf)
        values = jax.vmap(getattr(self.curve, quantity))(jnp.where(inside, t, 1).ravel())
        extended = jnp.where(inside, values.reshape(t.shape), jnp.where(t < 0, below, above))
        return extended + jax.lax.stop_gradient(self.guard - 1)


class SmoothLaw(LengthLaw):
    """A law without atoms that is made from another."""

    law: LengthLaw

    def log_mass(self, t: Array) -> Array:
        return jnp.full(jnp.shape(t), -jnp.inf)

    def knots_near(self, low: Array, high: Array) -> Array:
        return self.law.knots_near(low, high)

    def error(self, t: Array) -> Array:
        return self.law.error(t)


@dataclass(frozen=True)
class Stretched(SmoothLaw):
    """A law scaled by a `factor`, as exponential gaps are when they join across lost blobs."""

    law: LengthLaw
    factor: Array

    def log_sf(self, t: Array) -> Array:
        finite = t < jnp.inf
        return jnp.where(finite, self.law.log_sf(jnp.where(finite, t, 0) / self.factor), -jnp.inf)

    def log_density(self, t: Array) -> Array:
        return self.law.log_density(t / self.factor) - jnp.log(self.factor)


def log_mean_sf(law: LengthLaw, low: Any, high: Any, nodes: int) -> Array:
    """Return the log of the survival function's mean over each short interval (low, high).

    A Gauss rule with so many `nodes` is used on either side of the first knot in the interval.
    """
    knots = law.knots_near(low, high)
    inside = (knots >= low[..., None]) & (knots < high[..., None]) & (knots > 0)
    # Select the first knot by a mask. The derivative of `min` is NaN if XLA computes its argument
    # twice with different rounding.
    first = jnp.sum(
        jnp.where(np.arange(inside.shape[-1]) == inside.argmax(-1, keepdims=True), knots, 0), -1
    )
    middle = jnp.where(inside.any(-1), first, (low + high) / 2)
    t, weights = panel_rule(jnp.stack([low, middle, high], -1), nodes)
    log_sf = law.log_sf(t)
    top = jax.lax.stop_gradient(jnp.nan_to_num(log_sf.max(-1), neginf=0))
    return top + safe_log(jnp.sum(weights * jnp.exp(log_sf - top[..., None]), -1) / (high - low))


def mean_sf_from_0(law: LengthLaw, high: Any) -> Array:
    """Return the survival function's mean over (0, high), even if the density diverges at 0."""
    points, weights = unit_rule(12)
    return jnp.exp(law.log_sf(high * points**4)) @ (4 * points**3 * weights)


def log_between(law: Any, low: Array, high: Array) -> Array:
    """Return log P(low < length ≤ high), where `high` may be inf, and so may the length."""
    above_low, above_high = law.log_sf(jnp.stack([low, high]))
    return log_subtract(above_low, jnp.where(high < jnp.inf, above_high, -jnp.inf))


def lattice_near(first_two: Array, low: Array, high: Array) -> Array:
    """Return a lattice's first atom, and the five atoms nearest to each end of each cell."""
    first = first_two[..., :1]
    spacing = first_two[..., 1:] - first
    ends = jnp.stack([low, jnp.where(high < jnp.inf, high, low)], -1).repeat(5, -1)
    nearest = jnp.round((ends - first) / spacing) + np.tile(np.arange(-2, 3), 2)
    return first + spacing * jnp.concatenate([0 * nearest[..., :1], jnp.maximum(nearest, 0)], -1)
