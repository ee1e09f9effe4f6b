"""The rule of GI/G/∞."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..numerics.stream import Seed, branch, draw_many
from .simulator import Cycle, Simulator, Step
from .trace import Customers


class InfiniteServers(Simulator):
    order: int = eqx.field(static=True, default=1)

    def step(self, cycle: Cycle, drawn: list[Array], scoring: bool) -> Step:
        service = self._length(self.service, drawn[1], scoring)
        latest = cycle.arrival + service.length >= cycle.departure
        departure = jnp.where(latest, cycle.arrival + service.length, cycle.departure)
        room = jnp.where(latest, service.length, cycle.departure - cycle.arrival)
        gap = self._gap(drawn[0], room, scoring)
        arrival, customers, emptied = (
            cycle.arrival + gap.length,
            cycle.customers + 1,
            gap.length > room,
        )
        # A period of too low an order is independent of the one that counts, so its time may join
        # the idle period after that one instead of the one before.
        passed = emptied & (customers < self.order) if self.order > 1 else False
        spread = jnp.where(latest, jnp.maximum(service.spread, cycle.customers > 0), cycle.spread)
        after = Cycle(
            arrival=jnp.where(passed, 0, arrival),
            departure=jnp.where(passed, 0, departure),
            customers=jnp.where(passed, 0, customers),
            work=cycle.work + 1,
            pending=cycle.pending + jnp.where(passed, arrival, 0),
            log_weight=cycle.log_weight + service.log_weight + gap.log_weight,
            spread=spread,
        )
        idle = cycle.pending + jnp.where(emptied, gap.length - room, 0)
        return Step(after, idle, emptied & (customers >= self.order))

    def run_customers(self, seed: Seed, count: int) -> Customers:
        gaps = draw_many(self.gaps.propose, branch(seed, 0), count - 1)
        service = draw_many(self.service.propose, branch(seed, 1), count)
        return Customers(jnp.cumsum(jnp.append(0, gaps)), jnp.zeros(count), service)
