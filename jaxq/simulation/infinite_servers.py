"""The GI/G/∞ simulator."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..laws.formula import Formula
from .trace import Simulator, Trace

MOST_LANES = 1024
# Lanes that finish early stand idle; giving each several periods evens their work out.
LEAST_PERIODS_PER_LANE = 16


class _Lanes(NamedTuple):
    """Each lane's period in progress. Times count from that period's start."""

    arrival: Array
    last_departure: Array
    customers: Array
    finished: Array


class InfiniteServers(Simulator):
    gaps: Formula
    service: Formula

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
            complete = arrival > departure
            ends = complete | (customers >= max_customers)
            row = Trace(departure, jnp.maximum(arrival - departure, 0), customers, complete)
            slot = jnp.where(ends, state.finished, quota), jnp.arange(lanes)
            table = jax.tree.map(lambda old, new: old.at[slot].set(new, mode="drop"), table, row)
            carried = (jnp.where(ends, 0, value) for value in (arrival, departure, customers))
            return key, _Lanes(*carried, state.finished + ends), table  # type: ignore[call-arg]

        start = _Lanes(*(jnp.zeros(lanes, kind) for kind in (float, float, int, int)))
        empty = Trace(*(jnp.zeros((quota, lanes), kind) for kind in (float, float, int, bool)))
        *_, table = lax.while_loop(
            lambda carry: carry[1].finished.min() < quota, admit, (key, start, empty)
        )
        return jax.tree.map(lambda column: column.reshape(-1)[:periods], table)
