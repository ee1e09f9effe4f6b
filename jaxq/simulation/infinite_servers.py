"""The GI/G/∞ simulator."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ..laws.input import Input
from .trace import Simulator, Trace

MOST_LANES = 1024
# Lanes that finish early stand idle; giving each several periods evens their work out.
LEAST_PERIODS_PER_LANE = 16


class _Lanes(NamedTuple):
    """Each lane's period in progress. Times count from that period's start."""

    arrival: Array
    last_departure: Array
    customers: Array
    # Cycles of too low an order. They are independent of the period, so they may join the idle
    # time that follows it instead of that before it.
    skipped_time: Array
    work: Array
    finished: Array


class InfiniteServers(Simulator):
    gaps: Input
    service: Input
    order: int = eqx.field(static=True, default=1)

    def run(self, key: Array, periods: int, max_customers: Array) -> Trace:
        # Every lane finishes a fixed quota: stopping on a clock would drop long periods.
        lanes = max(1, min(MOST_LANES, periods // LEAST_PERIODS_PER_LANE))
        quota = max(1, math.ceil(periods / lanes))

        def admit(carry: tuple[Array, _Lanes, Trace]) -> tuple[Array, _Lanes, Trace]:
            key, state, table = carry
            key, gap_key, service_key = jax.random.split(key, 3)
            departure = state.arrival + self.service.draw(service_key, lanes)
            departure = jnp.maximum(state.last_departure, departure)
            arrival = state.arrival + self.gaps.draw(gap_key, lanes)
            customers = state.customers + 1
            work, emptied = state.work + 1, arrival > departure
            complete = emptied & (customers >= self.order)
            ends = complete | (work >= max_customers)
            idle = state.skipped_time + jnp.maximum(arrival - departure, 0)
            row = Trace(departure, idle, customers, complete)
            slot = jnp.where(ends, state.finished, quota), jnp.arange(lanes)
            table = jax.tree.map(lambda old, new: old.at[slot].set(new, mode="drop"), table, row)
            period = (jnp.where(ends | emptied, 0, one) for one in (arrival, departure, customers))
            cycle = (
                jnp.where(ends, 0, one) for one in (state.skipped_time + emptied * arrival, work)
            )
            return key, _Lanes._make([*period, *cycle, state.finished + ends]), table

        start = _Lanes(*(jnp.zeros(lanes, kind) for kind in (float, float, int, float, int, int)))
        empty = Trace(*(jnp.zeros((quota, lanes), kind) for kind in (float, float, int, bool)))
        *_, table = lax.while_loop(
            lambda carry: carry[1].finished.min() < quota, admit, (key, start, empty)
        )
        return jax.tree.map(lambda column: column.reshape(-1)[:periods], table)
