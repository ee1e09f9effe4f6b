"""The asymptotes that continue a density beyond the lengths at which the grids give it well.

Both ends are fitted to three nodes. They are written as products of matrices, since a few large
operations compile much faster than many small ones.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...laws.guides import Guide
from ...numerics.special import log_add
from .grids import matmul

LEAST_LOG = -1e20  # a finite stand-in for log 0
# If the heavy-tail asymptote (guide) is relatively this close to the last trusted value, their
# difference is the tail's error estimate.
MAX_GUIDE_MISS = 0.5


class Head(NamedTuple):
    """Near 0 the density is e^shape(x), times a series in x^power."""

    shape: Callable[[Array], Array]
    power: Array | float = 1.0
    exact: Array | bool = False  # whether the series is known to begin with 1

    def extend(self, x: Array, logs: Array, errors: Array, first: Array) -> tuple[Array, Array]:
        """Replace the logarithms and errors at the nodes before the `first` that is trusted."""
        steepness = lax.stop_gradient(jnp.asarray(self.power, float))
        step, near = jnp.clip(0.4 / steepness, 0.1, 1), np.arange(x.size) < first
        marks = _marks(x, first, jnp.exp(step * np.arange(3)), 1)
        v = (jnp.minimum(x, x[marks[2]]) / x[first]) ** jnp.minimum(steepness, 1)
        # Fit a parabola in v to the log-density less `shape`, through three nodes. If `exact`, the
        # origin replaces the third node.
        known = 1 - self.exact * np.array([0, 0, 1])
        at = v[marks] * known
        following, preceding = jnp.roll(at, -1), jnp.roll(at, 1)
        scales = known / ((at - following) * (at - preceding))
        weights = (v - following[:, None]) * (v - preceding[:, None]) * scales[:, None]
        shape = jnp.maximum(self.shape(x), LEAST_LOG)
        rest = _picked(marks, logs - shape)
        bend = jnp.abs(jnp.sum(lax.stop_gradient(rest) * scales) * (v - 1) * (v - at[2]))
        fit_error = 0.5 * bend + errors[first] * (1 + 4 * (1 - v) / step)
        # Cap the fit, so that it adds no mass if the nodes hold only Gibbs oscillations.
        ceiling = lax.stop_gradient(logs[first] + 1 - jnp.log(x / x[first]))
        return (
            jnp.where(near, jnp.minimum(shape + matmul(rest, weights), ceiling), logs),
            jnp.where(near, lax.stop_gradient(fit_error), errors),
        )


class Tail(NamedTuple):
    """Far out the density is x^(−power) e^(−θx) with a fitted θ, plus any heavy-tail `guides`."""

    guides: tuple[Guide, ...] = ()
    power: float = 0.0
    end: Array | float = np.inf  # the largest length that the grids cover

    def extend(self, x: Array, logs: Array, errors: Array, last: Array) -> tuple[Array, Array]:
        """Replace the logarithms and errors at the nodes after the `last` that is trusted."""
        marks = _marks(x, last, np.array([1, 0.8, 0.6]), -1)
        at, far = x[marks], np.arange(x.size) > last
        start, distance = at[0], jnp.maximum(x - at[0], 0)
        bent = self.power * jnp.log(x) if self.power else 0
        columns = [logs + bent]
        if self.guides:
            guide = functools.reduce(log_add, [source.log_density(x) for source in self.guides])
            columns.append(jnp.maximum(guide, LEAST_LOG) + bent)
        picked = _picked(marks, jnp.stack(columns)).T
        heights = lax.stop_gradient(picked[:, 0])
        decay, earlier = -jnp.diff(heights) / jnp.diff(at)
        # Oscillations can spoil the fitted decay rate, so it has a floor that bounds the tail's
        # mass.
        least = jnp.where(start > 0.8 * self.end, jnp.exp(heights[0]) / 2, 1 / start)
        least = lax.stop_gradient(least) * (self.power <= 1)
        steps = jnp.where(decay > least, distance / (at[0] - at[1]), 0)
        line = matmul(picked[:2, 0], np.array([[1], [0]]) + steps * np.array([[1], [-1]]))
        line -= jnp.where(decay > least, 0, least * distance)
        fit_error = (jnp.abs(decay - earlier) + (decay <= least) * least) * distance * x / start
        # An oscillation at the last trusted nodes goes on in the true tail, so it counts as error.
        ripple = jnp.abs(columns[0] - heights[0] + decay * (x - start))
        fit_error += 2 * jnp.where((x > at[1]) & ~far, ripple, 0).max()
        if self.guides:
            # The tail is the guide plus the exponential, scaled so that their sum is continuous.
            excess = picked[0, 1] - picked[0, 0]
            guide = columns[1] - jnp.maximum(excess, 0)
            rest = line + jnp.log(-jnp.expm1(jnp.minimum(excess, -1e-12)))
            line = jnp.logaddexp(rest, guide)
            miss = jnp.abs(jnp.expm1(jnp.minimum(excess, 1)))
            fit_error += jnp.exp(guide - line) * distance / start
            fit_error = jnp.where(miss < MAX_GUIDE_MISS, 2 * miss * distance / x, fit_error)
        fit_error += errors[last] * (1 + 5 * jnp.minimum(distance / start, 20))
        return jnp.where(far, line - bent, logs), jnp.where(
            far, lax.stop_gradient(fit_error), errors
        )


def _marks(x: Array, origin: Array, ratios: Array | np.ndarray, direction: int) -> Array:
    """Return the indices of three different nodes, near these multiples of x[origin]."""
    beyond = (x >= (x[origin] * ratios)[:, None]) | (jnp.arange(x.size) == x.size - 1)
    marks = jnp.argmax(beyond, 1)
    apart = jnp.maximum(direction * (marks - origin), 0) * (np.arange(3) > 0) + np.arange(3)
    return jnp.clip(origin + direction * apart, 0, x.size - 1)


def _picked(marks: Array, values: Array) -> Array:
    return values.at[..., marks].get(mode="promise_in_bounds")
