"""The simulator of GI/G/c: Kiefer and Wolfowitz's recursion for each server's remaining work."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from ..numerics.stream import Seed, branch, draw_many
from .simulator import Cycle, Drawn, Simulator, Step, arrivals
from .trace import Customers
from .trend import Trend


class SeveralServers(Simulator):
    servers: int = eqx.field(static=True)

    @property
    def remembers(self) -> list[str]:
        return ["arrival", "customers", "backlogs"]

    @property
    def backlog_shape(self) -> tuple[int, ...]:
        return (self.servers,)

    @property
    def load(self) -> Array:
        return super().load / self.servers

    def step(self, cycle: Cycle, drawn: list[Drawn], scoring: bool) -> Step:
        service = self._length(self.service, drawn[1], scoring)
        backlogs = _with_job(cycle.backlogs, service.length)
        room = backlogs[-1]
        gap = self._gap(drawn[0], room, scoring)
        departure = cycle.arrival + room
        # The departure has a density unless it is the first customer's, after a fixed service.
        is_last = room > cycle.backlogs[-1]
        spread = jnp.maximum(service.spread, cycle.customers > 0)
        after = cycle._replace(
            departure=departure,
            customers=cycle.customers + 1,
            arrival=cycle.arrival + gap.length,
            backlogs=jnp.where(backlogs > gap.length, backlogs - gap.length, 0),
            log_weight=cycle.log_weight + service.log_weight + gap.log_weight,
            spread=jnp.where(is_last, spread, cycle.spread),
        )
        # A customer who comes just as the last server finishes finds the system idle.
        slack = self._slack(departure)
        idle = jnp.where(gap.length > room + slack, gap.length - room, 0)
        return Step(after, idle, gap.length >= room - slack)

    def run_customers(self, seed: Seed, count: int, trend: Trend | None) -> Customers:
        times, gaps = arrivals(draw_many(self.gaps.propose, branch(seed, 0), count), trend)
        service = draw_many(self.service.propose, branch(seed, 1), count)

        def admit(backlogs: Array, customer: tuple[Array, Array]) -> tuple[Array, Array]:
            gap, work = customer
            left = jnp.where(backlogs - gap > self._slack(backlogs), backlogs - gap, 0)
            return _with_job(left, work), left[0]

        return Customers(
            times, lax.scan(admit, jnp.zeros(self.servers), (gaps, service))[1], service
        )


def _with_job(backlogs: Array, work: Array) -> Array:
    """Give the work to the server that is free first, and keep the backlogs in rising order."""
    done, later = backlogs[0] + work, jnp.append(backlogs[1:], jnp.inf)
    return jnp.where(later < done, later, jnp.where(backlogs > done, backlogs, done))
