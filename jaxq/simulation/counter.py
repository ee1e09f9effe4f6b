"""The simulator of M/G/1/1, a non-paralysable counter."""

import jax.numpy as jnp
from jax import Array, lax

from ..numerics.stream import Seed, branch, draw_many
from .simulator import Cycle, Drawn, Simulator, Step, arrivals
from .trace import Customers
from .trend import Trend


class Counter(Simulator):
    """A counter that loses the arrivals within a dead time. Each cycle is one step."""

    @property
    def remembers(self) -> list[str]:
        return ["customers"]

    def step(self, cycle: Cycle, drawn: list[Drawn], scoring: bool) -> Step:
        # Poisson arrivals have no memory, so those that are lost need not be drawn.
        idle = self._length(self.gaps, drawn[0], scoring)
        dead = self._length(self.service, drawn[1], scoring)
        after = cycle._replace(
            departure=dead.length,
            customers=cycle.customers + 1,
            log_weight=dead.log_weight + idle.log_weight,
            spread=dead.spread,
        )
        return Step(after, idle.length, jnp.ones((), bool))

    def run_customers(self, seed: Seed, count: int, trend: Trend | None) -> Customers:
        times, gaps = arrivals(draw_many(self.gaps.propose, branch(seed, 0), count), trend)
        service = draw_many(self.service.propose, branch(seed, 1), count)

        def admit(left: Array, customer: tuple[Array, Array]) -> tuple[Array, Array]:
            gap, dead = customer
            return jnp.where(gap >= left, dead, left - gap), jnp.where(gap >= left, dead, 0)

        _, served = lax.scan(admit, jnp.zeros(()), (gaps, service))
        return Customers(times, jnp.zeros(count), served)
