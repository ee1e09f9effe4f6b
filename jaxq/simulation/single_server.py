"""The GI/G/1 simulator, with batches and warm-up."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..laws.input import Input
from ..laws.single_server.sizes import Sizes
from .infinite_servers import LEAST_PERIODS_PER_LANE, MOST_LANES
from .trace import Simulator, Trace


class _Lanes(NamedTuple):
    """Each lane's period in progress. Times count from that period's start."""

    arrival: Array
    departure: Array
    customers: Array
    batch_left: Array
    finished: Array


class SingleServer(Simulator):
    gaps: Input
    service: Input
    sizes: Sizes
    warmup: Input | None

    def run(self, key: Array, periods: int, max_customers: Array) -> Trace:
        lanes = max(1, min(MOST_LANES, periods // LEAST_PERIODS_PER_LANE))
        quota = max(1, math.ceil(periods / lanes))

        def admit(carry: tuple[Array, _Lanes, Trace]) -> tuple[Array, _Lanes, Trace]:
            key, state, table = carry
            key, gap_key, service_key, size_key, warmup_key = jax.random.split(key, 5)
            departure = state.departure + self.service.draw(service_key, lanes)
            if self.warmup is not None:
                departure += jnp.where(state.customers == 0, self.warmup.draw(warmup_key, lanes), 0)
            left = (
                jnp.where(state.batch_left > 0, state.batch_left, self.sizes.draw(size_key, lanes))
                - 1
            )
            arrival = state.arrival + jnp.where(left > 0, 0, self.gaps.draw(gap_key, lanes))
            customers, complete = state.customers + 1, (left == 0) & (arrival >= departure)
            ends = complete | (customers >= max_customers)
            row = Trace(departure, jnp.maximum(arrival - departure, 0), customers, complete)
            slot = jnp.where(ends, state.finished, quota), jnp.arange(lanes)
            table = jax.tree.map(lambda old, new: old.at[slot].set(new, mode="drop"), table, row)
            period = (jnp.where(ends, 0, one) for one in (arrival, departure, customers, left))
            return key, _Lanes._make([*period, state.finished + ends]), table

        start = _Lanes(*(jnp.zeros(lanes, kind) for kind in (float, float, int, int, int)))
        empty = Trace(*(jnp.zeros((quota, lanes), kind) for kind in (float, float, int, bool)))
        *_, table = lax.while_loop(
            lambda carry: carry[1].finished.min() < quota, admit, (key, start, empty)
        )
        return jax.tree.map(lambda column: column.reshape(-1)[:periods], table)
