"""Simulated cycles, and running a simulator over a batch of parameters."""

import abc
import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ..numerics.batching import map_keys


class Trace(NamedTuple):
    """Simulated cycles. Each field has shape `batch_shape + (periods,)`."""

    busy: Array
    idle: Array  # the idle period that follows each busy one
    customers: Array
    complete: Array  # False where the work limit cut the cycle off: its values are lower bounds


class Simulator(eqx.Module):
    @abc.abstractmethod
    def run(self, key: Array, periods: int, max_customers: Array) -> Trace:
        """Simulate one parameter set."""


@functools.partial(jax.jit, static_argnums=3)
def simulate_batch(
    simulator: Simulator, valid: Array, key: Array, periods: int, max_customers: int
) -> Trace:
    def run(member: tuple[Simulator, Array], key: Array) -> Trace:
        simulator, valid = member
        trace = simulator.run(key, periods, jnp.where(valid, max_customers, 1))
        spoilt = Trace(jnp.nan, jnp.nan, 0, False)  # type: ignore[arg-type]
        return jax.tree.map(lambda good, bad: jnp.where(valid, good, bad), trace, spoilt)

    return map_keys(run, (lax.stop_gradient(simulator), valid), key)
