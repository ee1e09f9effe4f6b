"""The simulator of GI/G/1, with batches and warm-up."""

import jax.numpy as jnp
from jax import Array, lax

from ..laws.input import Input
from ..laws.single_server.sizes import Sizes
from ..numerics.stream import Draws, Seed, branch, draw_many
from .scores import Moved, unknown_derivative
from .simulator import Cycle, Drawn, Simulator, Step, arrivals
from .trace import Customers
from .trend import Trend


class SingleServer(Simulator):
    sizes: Sizes
    warmup: Input | None

    @property
    def lengths(self) -> list[Input]:
        return [self.service] if self.warmup is None else [self.service, self.warmup]

    @property
    def remembers(self) -> list[str]:
        return ["departure", "room", "customers", *([] if self.sizes.single else ["pending"])]

    @property
    def arrival_rate(self) -> Array:
        return self.sizes.mean * super().arrival_rate

    def blind_spots(self) -> Array:
        return super().blind_spots() + unknown_derivative(*self.sizes.unused()).sum()

    def draw(self, draws: Draws) -> list[Drawn]:
        return super().draw(draws) + ([] if self.sizes.single else [self.sizes.draw(draws)])

    def step(self, cycle: Cycle, drawn: list[Drawn], scoring: bool) -> Step:
        work = self._length(self.service, drawn[1], scoring)
        if self.warmup is not None:
            warmup = self._length(self.warmup, drawn[2], scoring)
            first = cycle.customers == 0
            work = Moved._make(
                of_service + jnp.where(first, of_warmup, 0)
                for of_service, of_warmup in zip(work, warmup, strict=True)
            )
        departure, log_weight = cycle.departure + work.length, cycle.log_weight + work.log_weight
        pending, last = cycle.pending, jnp.ones((), bool)
        if not self.sizes.single:
            size, opens = jnp.asarray(drawn[-1]), pending == 0
            if scoring:
                log_chance = self.sizes.log_chance(size)
                log_weight += jnp.where(opens, log_chance - lax.stop_gradient(log_chance), 0)
            pending = jnp.where(opens, size, pending) - 1
            last = pending == 0
        room = cycle.room + work.length
        gap = self._gap(drawn[0], room, scoring)
        after = cycle._replace(
            departure=departure,
            room=room - jnp.where(last, gap.length, 0),
            customers=cycle.customers + 1,
            pending=pending,
            log_weight=log_weight + jnp.where(last, gap.log_weight, 0),
            spread=jnp.minimum(cycle.spread + work.spread, 1),
        )
        # A batch that comes just as the server finishes finds it idle.
        slack = self._slack(departure)
        complete = last & (gap.length >= room - slack)
        idle = jnp.where(last & (gap.length > room + slack), gap.length - room, 0)
        return Step(after, idle, complete)

    def run_customers(self, seed: Seed, count: int, trend: Trend | None) -> Customers:
        laws = self.gaps, self.service, self.warmup
        gaps, service, warmup = (
            draw_many(law.propose, branch(seed, index), count) if law else jnp.zeros(count)
            for index, law in enumerate(laws)
        )
        sizes = draw_many(lambda draws: (self.sizes.draw(draws), True), branch(seed, 3), count)
        opens = jnp.zeros(count, bool).at[jnp.cumsum(sizes.astype(int))].set(True, mode="drop")
        opens = opens.at[0].set(True)
        times, gaps = arrivals(jnp.where(opens, gaps, 0), trend)
        # A trend's gaps are differences of times, and carry their rounding.
        scales = jnp.zeros(count) if trend is None else times

        def admit(carry: tuple[Array, Array], customer: tuple[Array, ...]) -> tuple[tuple, Array]:
            (backlog, elapsed), (gap, work, fresh, may_start, scale) = carry, customer
            idle = may_start & (gap >= backlog - self._slack(elapsed + backlog + scale))
            wait = jnp.where(idle, fresh, backlog - gap)
            return (wait + work, jnp.where(idle, 0, elapsed + gap)), wait

        customers = gaps, service, warmup, opens, scales
        _, waits = lax.scan(admit, (jnp.zeros(()), jnp.zeros(())), customers)
        return Customers(times, waits, service)
