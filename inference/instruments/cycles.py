"""Simulated cycles for an instrument to record."""

import functools
from typing import Any

import jax
import numpy as np
from jax import Array

from ..compiling import quick_jit
from ..models.model import Model, Values
from .instrument import Cycles

CHUNK = 2**15  # periods in one call of the simulator


def simulate_cycles(
    model: Model, values: Values, seed: int, chunk: int, max_customers: int
) -> tuple[Cycles, float]:
    """Cycles, in which a period that was cut off is very long; and the share of those."""
    own = {name: float(values[name]) for name in model.parameters}
    words = np.array([seed % 2**32, chunk], np.uint32)
    trace = jax.device_get(_simulate(model, max_customers, own, words))
    busy = np.where(trace.complete, trace.busy, 1e100)
    return Cycles(busy, trace.idle, trace.customers), 1 - trace.complete.mean()


@functools.partial(quick_jit, static_argnums=(0, 1))
def _simulate(model: Model, max_customers: int, values: Values, words: Array) -> Any:
    key = jax.random.wrap_key_data(words, impl="threefry2x32")
    return model.build(values).simulate(key, CHUNK, max_customers=max_customers)
