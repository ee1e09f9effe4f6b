"""Simulators of counters with recovery and afterpulses, or with a dead time that may extend."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from ..laws.elementary import Exponential
from ..laws.live_time import LiveTime
from ..numerics.stream import Seed, branch, draw_many
from .counter import Counter
from .infinite_servers import InfiniteServers
from .simulator import Cycle, Drawn, Step, arrivals
from .trace import Customers
from .trend import Trend


class ImperfectCounter(Counter):
    """A counter with recovery and afterpulses. `gaps` is the law of its idle (live) periods."""

    gaps: LiveTime

    @property
    def arrival_rate(self) -> Array:
        return self.gaps.rate

    def run_customers(self, seed: Seed, count: int, trend: Trend | None) -> Customers:
        live, dead = self.gaps, self.service.bounds()[0]
        times = _poisson_times(live.rate, seed, count, trend)
        delays = draw_many(
            lambda draws: (live.afterpulse_delay(draws), True), branch(seed, 1), count
        )

        def admit(state: tuple, drawn: tuple[Array, Array]) -> tuple[tuple, tuple]:
            (index, ready, afterpulse), (delay, level) = state, drawn
            is_real = times[index] <= afterpulse
            time = jnp.minimum(times[index], afterpulse)
            needed = 0 if live.recovery is None else -live.recovery * jnp.log(level)
            seen = ~is_real | (time - ready >= needed)
            ready = jnp.where(seen, time + dead, ready)
            state = index + is_real, ready, jnp.where(seen, ready + delay, afterpulse)
            return state, (time, jnp.where(seen, dead, 0))

        start = jnp.zeros((), int), jnp.full((), -jnp.inf), jnp.full((), jnp.inf)
        _, (pulses, service) = lax.scan(admit, start, (delays, _uniforms(seed, count)))
        return Customers(pulses, jnp.zeros(count), service)


class ExtendingCounter(InfiniteServers):
    """A partly paralysable counter: an arrival within a dead time restarts it with some chance.

    It is simulated as M/D/∞, whose `gaps` separate the arrivals that would restart a dead time.
    Idle periods are then shortened to suit `rate`, the rate of all arrivals.
    """

    rate: Array = eqx.field(kw_only=True)

    @property
    def arrival_rate(self) -> Array:
        return self.rate

    def step(self, cycle: Cycle, drawn: list[Drawn], scoring: bool) -> Step:
        step = super().step(cycle, drawn, scoring)
        return step._replace(idle=step.idle * self._chance)

    def run_customers(self, seed: Seed, count: int, trend: Trend | None) -> Customers:
        times, dead = _poisson_times(self.rate, seed, count, trend), self.service.bounds()[0]

        def admit(ready: Array, event: tuple[Array, Array]) -> tuple[Array, Array]:
            restarts = (event[0] >= ready) | (event[1] < self._chance)
            return jnp.where(restarts, event[0] + dead, ready), jnp.where(restarts, dead, 0)

        _, service = lax.scan(admit, jnp.full((), -jnp.inf), (times, _uniforms(seed, count)))
        return Customers(times, jnp.zeros(count), service)

    @property
    def _chance(self) -> Array:
        """The probability that an event within a dead time extends it."""
        return 1 / (self.gaps.moments(1)[1] * self.rate)


def _poisson_times(rate: Array, seed: Seed, count: int, trend: Trend | None) -> Array:
    return arrivals(draw_many(Exponential(rate).propose, branch(seed, 0), count), trend)[0]


def _uniforms(seed: Seed, count: int) -> Array:
    return draw_many(lambda draws: (draws.uniform(), True), branch(seed, 2), count)
