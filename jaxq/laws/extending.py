"""The cycle of a counter whose dead time is sometimes extended by a lost event.

If a lost event extends it with the chance q, a dead period is the busy period of M/D/∞ at the rate
qλ. The live time after it is exponential with the event rate λ. The cycle's density at t is λ times
the chance that the dead period is over by t and no event has come since. That chance is found by a
recursion at whole multiples of the dead time, and by quadrature in between.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..numerics.precision import is_double
from ..numerics.quadrature import unit_rule
from ..numerics.special import log_add, log_exprel, safe_log
from .counter import moments_with_idle
from .elementary import Exponential
from .formula import Curve, Formula
from .md_busy import MDBusy, MDBusyCurve

# The tail is taken as exponential after about PIECES dead times. Each dead time is integrated with
# NODES Gauss nodes.
PIECES, NODES = 24, 16
ERROR_FLOAT64, ERROR_FLOAT32 = 1e-9, 1e-5  # the method's error, added to rounding error
# The convolution ignores dead periods that ended more than this many mean live times ago.
MEMORY = 36.0


class ExtendedCycle(Formula):
    rate: Array
    dead: MDBusy

    def solve(self) -> "ExtendedCycleCurve":
        curve = ExtendedCycleCurve(self.rate, self.dead.solve(PIECES), jnp.zeros(PIECES + 2))
        pieces = jnp.arange(1.0, PIECES + 2)
        gains = jax.vmap(curve.log_gained)(pieces, 1 + 0 * pieces)

        def carry(log_live: Array, log_gain: Array) -> tuple[Array, Array]:
            return log_add(log_live - curve.load, log_gain), log_live

        last, before = lax.scan(carry, -self.dead.load, gains)
        return ExtendedCycleCurve(self.rate, curve.dead, jnp.append(before, last))

    def knots(self) -> Array:
        return self.dead.knots()

    def moments(self, highest: int) -> Array:
        return moments_with_idle(self.dead.moments(highest), self.rate)

    def variance(self) -> Array:
        return self.dead.variance() + self.rate**-2


class ExtendedCycleCurve(Curve):
    rate: Array
    dead: MDBusyCurve
    log_live: Array  # the log-chance of being live with no event yet, at 1, 2, … dead times

    @property
    def load(self) -> Array:
        return self.rate * self.dead.duration

    def log_gained(self, piece: Array, part: Array) -> Array:
        """Return the log-chance of becoming live within a stretch, and seeing no event in it.

        The stretch runs from `piece` to `piece + part`, in dead times.
        """
        nodes, weights = unit_rule(NODES)
        reach = jnp.where(part * self.load > MEMORY, MEMORY / self.load, part)
        ago, unit = reach * nodes, self.dead.duration
        # Rounding must not carry a node across the piece's start, where the density may jump.
        ends = jnp.maximum(piece + part - ago, piece * (1 + 1e-6 * (not is_double()) + 1e-14))
        logs = jax.vmap(self.dead.log_density)(unit * ends) - self.load * ago
        top = lax.stop_gradient(logs.max())
        return top + safe_log(unit * reach * jnp.sum(weights * jnp.exp(logs - top)))

    def log_sf(self, t: Array) -> Array:
        log_above = log_add(self.dead.log_sf(t), self._log_live_at(t))
        return jnp.where(t < self.dead.duration, 0, jnp.minimum(log_above, 0))

    def log_density(self, t: Array) -> Array:
        log_density = jnp.log(self.rate) + self._log_live_at(t)
        return jnp.where(t < self.dead.duration, -jnp.inf, log_density)

    def error(self, t: Array) -> Array:
        return super().error(t) + (ERROR_FLOAT64 if is_double() else ERROR_FLOAT32)

    def laplace(self, s: Array) -> Array:
        return self.dead.laplace(s) * Exponential(self.rate).laplace(s)

    def stops(self) -> Array:
        return self.dead.duration[None]

    def draw(self, key: Array, count: int) -> Array:
        dead_key, live_key = jax.random.split(key)
        return (
            self.dead.draw(dead_key, count) + jax.random.exponential(live_key, (count,)) / self.rate
        )

    def _log_live_at(self, t: Array) -> Array:
        unit, last = self.dead.duration, PIECES + 2
        x = jnp.where(t < unit, 1, t / unit)
        piece = jnp.clip(jnp.floor(x), 1, last)
        part, is_far = x - piece, piece == last
        # Far out the dead period's density is exponential, and the integral has a closed form.
        beyond, decay = jnp.where(is_far, part, 1), jnp.exp(self.dead.log_decay)
        far = self.dead.log_density(last * unit * (1 + 1e-12)) + safe_log(unit * beyond)
        far += log_exprel((self.load - decay) * beyond) - self.load * beyond
        gained = jnp.where(is_far, far, self.log_gained(piece, jnp.where(is_far, 1, part)))
        return log_add(self.log_live[piece.astype(int) - 1] - self.load * part, gained)
