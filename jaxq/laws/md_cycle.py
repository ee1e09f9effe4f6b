"""The M/D/∞ cycle, which a paralysable counter records (see docs/background/counters.md).

Time is in units of the duration, ρ is the load, and m = ρ e^(−ρ). The survival function solves
S′(x) = −m S(x − 1). It is computed as a finite sum for small x, and as two exponentials beyond.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array
from scipy.special import bernoulli

from ..numerics.polynomial import horner
from ..numerics.precision import is_double
from ..numerics.series import factorials
from ..numerics.special import exprel
from .counter import moments_with_idle
from .formula import Curve, Formula, diverges_where
from .md_busy import MDBusy, log_decay_of

# After this many durations two exponentials replace the sum. Its rounding error grows with time,
# and is by then as large as the error of keeping only those two.
SWITCH_FLOAT64, SWITCH_FLOAT32 = 10, 5
ERROR_FLOAT64, ERROR_FLOAT32 = 1e-10, 1e-5  # the method's error, added to rounding error


class MDCycle(Formula):
    rate: Array
    duration: Array

    @property
    def busy(self) -> MDBusy:
        return MDBusy(self.rate, self.duration)

    def solve(self) -> "MDCycleCurve":
        load = self.busy.load
        # The decay rates a < b both solve x e^(−x) = m, so b − a = log b − log a. One of them is ρ.
        log_load, log_other = jnp.log(load), log_decay_of(load)
        light = load < 1
        slow = jnp.exp(jnp.where(light, log_load, log_other))
        split = jnp.where(light, log_other - log_load, log_load - log_other)
        # Where the rates nearly meet, their two terms cancel, so they are combined into one.
        near = split < 1
        small, apart = jnp.where(near, split, 0), jnp.where(near, 0.5, slow)
        offset = horner(2 * (bernoulli(20) / factorials(21))[2::2], small**2)
        share = (1 - small * offset) / 2
        log_size = jnp.where(near, jnp.log(offset / (share * (1 - share))), -jnp.log1p(-apart))
        weight = jnp.where(
            near, share / offset, (apart - 1) / (jnp.where(near, 1, split) + apart - 1)
        )
        return MDCycleCurve(self.duration, load, slow, split, log_size, weight)

    def knots(self) -> Array:
        return self.busy.knots()

    def moments(self, highest: int) -> Array:
        return moments_with_idle(self.busy.moments(highest), self.rate)

    def variance(self) -> Array:
        return self.busy.variance() + self.rate**-2


class MDCycleCurve(Curve):
    duration: Array
    load: Array
    slow: Array  # the lesser decay rate
    split: Array  # the greater decay rate minus the lesser
    log_size: Array  # the log of the slow exponential's coefficient
    # For large x, S(x) is the slow exponential times 1 + weight × e^(−split x). If split < 1, the
    # factor is 1 + weight × (1 − e^(−split x)) / split instead, which avoids cancellation.
    weight: Array

    @property
    def log_recorded(self) -> Array:
        """The log of m = ρ e^(−ρ), the mean number of recorded events in one duration."""
        return jnp.log(self.load) - self.load

    def log_sf(self, t: Array) -> Array:
        return self._log_sf_in_durations(t / self.duration)

    def log_density(self, t: Array) -> Array:
        earlier = self._log_sf_in_durations(t / self.duration - 1)
        log_density = self.log_recorded - jnp.log(self.duration) + earlier
        return jnp.where(t < self.duration, -jnp.inf, log_density)

    def error(self, t: Array) -> Array:
        return super().error(t) + (ERROR_FLOAT64 if is_double() else ERROR_FLOAT32)

    def laplace(self, s: Array) -> Array:
        scaled = s * self.duration
        first = jnp.exp(self.log_recorded - scaled)
        diverges = (scaled.real < 0) & (-scaled.real >= self.slow)
        return diverges_where(diverges, first / (scaled + first))

    def stops(self) -> Array:
        return self.duration[None]

    def draw(self, key: Array, count: int) -> Array:
        (busy_key, idle_key), rate = jax.random.split(key), self.load / self.duration
        busy = MDBusy(rate, self.duration).solve().draw(busy_key, count)
        return busy + jax.random.exponential(idle_key, (count,)) / rate

    def _log_sf_in_durations(self, x: Array) -> Array:
        switch = SWITCH_FLOAT64 if is_double() else SWITCH_FLOAT32
        early, m = x < switch, jnp.exp(self.log_recorded)
        few, many = jnp.where(early, x, 0), jnp.where(early, switch, x)
        terms = (
            jnp.where(few >= k, m * (k - few), 0) ** k * (1 / math.factorial(k))
            for k in range(1, switch)
        )
        fade = -self.split * many
        fast_term = self.weight * jnp.where(self.split < 1, many * exprel(fade), jnp.exp(fade))
        line = jnp.where(early, 0, self.log_size - self.slow * many)
        return line + jnp.log1p(jnp.where(early, sum(terms), fast_term))
