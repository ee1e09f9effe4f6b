"""The simulator of GI/G/∞."""

import equinox as eqx
import jax.numpy as jnp

from ..laws.elementary import Fixed
from ..numerics.stream import Seed, branch, draw_many
from .simulator import Cycle, Drawn, Simulator, Step, arrivals
from .trace import Customers
from .trend import Trend


class InfiniteServers(Simulator):
    """Infinitely many servers. A busy period counts if it serves at least `order` customers."""

    order: int = eqx.field(static=True, default=1)

    @property
    def remembers(self) -> list[str]:
        # With a fixed service time, the last to come is the last to leave.
        others = [] if isinstance(self.service, Fixed) else ["departure", "room"]
        return ["arrival", "customers", *others, *(["passed", "pending"] if self.order > 1 else [])]

    def step(self, cycle: Cycle, drawn: list[Drawn], scoring: bool) -> Step:
        service = self._length(self.service, drawn[1], scoring)
        latest = service.length >= cycle.room
        departure = jnp.where(latest, cycle.arrival + service.length, cycle.departure)
        room = jnp.where(latest, service.length, cycle.room)
        gap = self._gap(drawn[0], room, scoring)
        arrival, customers = cycle.arrival + gap.length, cycle.customers + 1
        # A customer who comes just as the last one leaves continues the period.
        emptied = gap.length > room + jnp.where(latest, 0, self._slack(departure))
        # A busy period with fewer than `order` customers is passed over, and counts as idle time.
        # That time is added after the next period that counts, instead of before it. The two are
        # independent, so the law is the same.
        passed = emptied & (customers < self.order) if self.order > 1 else False
        spread = jnp.where(latest, jnp.maximum(service.spread, cycle.customers > 0), cycle.spread)
        after = cycle._replace(
            departure=jnp.where(passed, 0, departure),
            room=jnp.where(passed, 0, room - gap.length),
            customers=jnp.where(passed, 0, customers),
            arrival=jnp.where(passed, 0, arrival),
            passed=cycle.passed + jnp.where(passed, customers, 0),
            pending=cycle.pending + jnp.where(passed, arrival, 0),
            log_weight=cycle.log_weight + service.log_weight + gap.log_weight,
            spread=spread,
        )
        idle = cycle.pending + jnp.where(emptied, gap.length - room, 0)
        return Step(after, idle, emptied & (customers >= self.order))

    def run_customers(self, seed: Seed, count: int, trend: Trend | None) -> Customers:
        # Each gap is drawn for the customer whom it follows, and the last is put first.
        gaps = jnp.roll(draw_many(self.gaps.propose, branch(seed, 0), count), 1)
        service = draw_many(self.service.propose, branch(seed, 1), count)
        return Customers(arrivals(gaps, trend)[0], jnp.zeros(count), service)
