"""The index of the first customer of the first GI/D/∞ period of order n ≥ 2."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..numerics.roots import newton
from ..numerics.series import Moments, factorials, renewal_sequence
from ..numerics.special import log1mexp, log_add, log_sum, safe_log
from .formula import Curve, Formula, diverges_where, variance_from


class FirstIndex(Formula):
    """The law of 1 plus the number of customers in earlier periods that served fewer than n.

    n is the `order`. A gap is short (at most the duration) with the probability q = e^log_short. A
    period "fails", ending after j < n customers, with the probability (1 − q) q^(j − 1), and
    "succeeds" with q^(n − 1).
    """

    discrete: ClassVar[bool] = True
    log_short: Array
    log_long: Array
    order: int = eqx.field(static=True)

    @property
    def log_success(self) -> Array:
        return (self.order - 1) * self.log_short

    @property
    def log_weights(self) -> Array:
        return self.log_long + np.arange(self.order - 1) * self.log_short

    def knots(self) -> Array:
        return jnp.ones(1)

    def solve(self) -> "FirstIndexCurve":
        sizes = np.arange(1.0, self.order)
        log_failure = log_sum(self.log_weights)
        shares = jnp.exp(self.log_weights - log_failure)
        # If success is rare, the summed chance of failure rounds to 1, so use 1 − P(success).
        rare = self.log_success < -1
        log_failure = jnp.where(rare, log1mexp(jnp.where(rare, self.log_success, -1)), log_failure)

        def log_tilted_mass(decay: Array) -> Array:
            gentle = jnp.log1p(shares @ jnp.expm1(sizes * jnp.where(rare, decay, 0)))
            steep = log_sum(self.log_weights + sizes * decay)
            return jnp.where(rare, log_failure + gentle, steep)

        start = jnp.min(jnp.append(-self.log_weights / sizes, -log_failure))
        decay = newton(log_tilted_mass, start, 30)
        kernel = jnp.append(0, jnp.exp(self.log_weights + sizes * decay))
        # After this many terms the tail is geometric, as its faster-decaying parts have died away,
        # or else the probability is below 1e-100.
        terms = 128 * max(self.order, 8)
        tilted = renewal_sequence(jnp.zeros(terms).at[0].set(1), kernel)
        last = tilted[-1] / jnp.expm1(decay)

        def add_next(above: Array, term: Array) -> tuple[Array, Array]:
            return (above + term) * jnp.exp(-decay), above

        return FirstIndexCurve(
            self, decay, tilted, lax.scan(add_next, last, tilted, reverse=True)[1]
        )

    def moments(self, highest: int) -> Array:
        return self._series(highest, Moments(highest).fixed(jnp.ones(()))) * factorials(highest + 1)

    def variance(self) -> Array:
        return variance_from(self._series(2, Moments(2).zero()) * factorials(3))

    def _series(self, highest: int, first: Array) -> Array:
        sizes = np.arange(1.0, self.order) ** np.arange(highest + 1)[:, None]
        odds = jnp.exp(self.log_weights - self.log_success)
        return renewal_sequence(first, sizes @ odds / factorials(highest + 1))


class FirstIndexCurve(Curve):
    """The solved law of the index, as exponentially tilted sequences with a geometric tail."""

    discrete: ClassVar[bool] = True
    law: FirstIndex
    decay: Array
    # For the index N, entry k is P(N = k + 1) or P(N > k + 1), times e^(decay k) / P(success).
    tilted_mass: Array
    tilted_above: Array

    def log_mass(self, t: Array) -> Array:
        return jnp.where(
            (t >= 1) & (t == jnp.floor(t)), self._look_up(self.tilted_mass, t), -jnp.inf
        )

    def log_sf(self, t: Array) -> Array:
        return jnp.where(t >= 1, self._look_up(self.tilted_above, t), 0)

    def cdf(self, t: Array) -> Array:
        count, lag = self.tilted_mass.size, jnp.maximum(jnp.floor(t) - 1, 0)
        sums = jnp.cumsum(self.tilted_mass * jnp.exp(-self.decay * np.arange(count)))
        more = -jnp.expm1(-self.decay * jnp.maximum(lag - count + 1, 0))
        log_rest = safe_log(self.tilted_above[-1] * more) - self.decay * (count - 1)
        log_sum_ = log_add(jnp.log(sums[jnp.minimum(lag, count - 1).astype(int)]), log_rest)
        below = jnp.exp(self.law.log_success + log_sum_)
        return jnp.where(t < 1, 0, jnp.where(below < 0.5, below, -jnp.expm1(self.log_sf(t))))

    def laplace(self, s: Array) -> Array:
        odds = jnp.exp(self.law.log_weights - self.law.log_success)
        transform = jnp.exp(-s) / (1 - jnp.sum(odds * jnp.expm1(-s * np.arange(1, self.law.order))))
        return diverges_where(s.real <= -self.decay, transform)

    def stops(self) -> Array:
        return jnp.ones(1)

    def _look_up(self, tilted: Array, t: Array) -> Array:
        lag = jnp.maximum(jnp.floor(t) - 1, 0)
        entry = tilted[jnp.minimum(lag, tilted.size - 1).astype(int)]
        return self.law.log_success + safe_log(entry) - self.decay * lag
