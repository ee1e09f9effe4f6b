"""What all queues share."""

import abc
import functools
from typing import NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ..laws.formula import Formula
from ..laws.law import Law
from ..numerics.batching import Shape, batch_shape_of, map_keys
from ..numerics.stream import seed_from
from ..simulation.lanes import Work, work_of
from ..simulation.simulator import Simulator
from ..simulation.tiles import simulate
from ..simulation.trace import Customers, TiedCustomers, Trace
from .checks import whole_number

MOST_CUSTOMERS = 1_000_000
# The method that gives the law of each kind of measurement.
LAWS = {"busy": "busy_period", "idle": "idle_period", "customers": "customers_served"}


class Queue(eqx.Module):
    """An immutable pytree of parameters that broadcast against each other."""

    @property
    def batch_shape(self) -> Shape:
        return batch_shape_of(self._simulator())

    def busy_period(self) -> Law:
        """The law of the time for which the system stays busy."""
        self._no_formula("busy period", ".busy")

    def idle_period(self) -> Law:
        """The law of the time between two busy periods."""
        self._no_formula("idle period", ".idle")

    def cycle(self) -> Law:
        """The law of a busy period plus the idle period that follows it."""
        self._no_formula("cycle", ", and add .busy and .idle")

    def customers_served(self) -> Law:
        """The law of the number of customers in one busy period."""
        self._no_formula("customers served", ".customers")

    def simulate(self, key: Array, periods: int, *, max_customers: int = MOST_CUSTOMERS) -> Trace:
        """Simulate so many independent cycles (`periods`) of each parameter set, from a JAX `key`.

        A cycle that reaches `max_customers` is cut off there and marked in `.complete`.
        Outside `jit` and `vmap` all cores and devices work on it; their number changes nothing.
        The result carries no gradient: a pathwise one would be biased, because periods merge
        as the parameters move. `jaxq.expectation` has an unbiased one.
        """
        periods = whole_number("periods", periods, least=0)
        max_customers = whole_number("max_customers", max_customers, least=1)
        work, valid = _work(self, key)
        return simulate(work, valid.shape, periods, max_customers)

    def simulate_customers(self, key: Array, customers: int) -> Customers:
        """Simulate one run of so many `customers` from a JAX `key`. The first comes at time 0.

        It carries no gradient.
        """
        count = whole_number("customers", customers, least=1)
        return _run_customers(lax.stop_gradient(self._simulator()), self._valid(), key, count)

    @abc.abstractmethod
    def _valid(self) -> Array:
        """Where the parameters are possible. Traced ones have passed no check."""

    @abc.abstractmethod
    def _simulator(self) -> Simulator: ...

    def _law(self, formula: Formula) -> Law:
        return Law(formula, self._valid())

    def _no_formula(self, quantity: str, remedy: str) -> NoReturn:
        raise NotImplementedError(
            f"{type(self).__name__} has no formula for the {quantity}; "
            f"use simulate(key, periods){remedy}"
        )


@jax.jit
def _work(queue: Queue, key: Array) -> tuple[Work, Array]:
    """One call, because an operation at a time would take as long as 100,000 customers do."""
    simulator, valid = lax.stop_gradient(queue._simulator()), queue._valid()
    return work_of(simulator, valid, key), jnp.broadcast_to(
        valid, batch_shape_of((simulator, valid))
    )


@functools.partial(jax.jit, static_argnums=3)
def _run_customers(simulator: Simulator, valid: Array, key: Array, count: int) -> Customers:
    def run(one: tuple[Simulator, Array], key: Array) -> Customers:
        customers = one[0].run_customers(seed_from(key), count)
        kind = TiedCustomers if one[0].can_tie else Customers
        return kind._make(jnp.where(one[1], times, jnp.nan) for times in customers)

    return map_keys(run, (simulator, valid), key)
