"""What all queues share."""

import abc

import equinox as eqx
from jax import Array

from ..laws.formula import Formula
from ..laws.law import Law
from ..numerics.batching import Shape, batch_shape_of
from ..simulation.trace import Simulator, Trace, simulate_batch
from .checks import whole_number


class Queue(eqx.Module):
    """An immutable pytree of parameters that broadcast against each other."""

    @property
    def batch_shape(self) -> Shape:
        return batch_shape_of(self._simulator())

    @abc.abstractmethod
    def busy_period(self) -> Law:
        """The law of the time for which the system stays busy."""

    @abc.abstractmethod
    def idle_period(self) -> Law:
        """The law of the time between two busy periods."""

    @abc.abstractmethod
    def cycle(self) -> Law:
        """The law of a busy period plus the idle period that follows it."""

    def customers_served(self) -> Law:
        """The law of the number of customers in one busy period."""
        raise NotImplementedError(
            f"{type(self).__name__} has no formula for the customers served; "
            "use simulate(key, periods).customers"
        )

    def simulate(self, key: Array, periods: int, *, max_customers: int = 1_000_000) -> Trace:
        """Simulate independent cycles, customer by customer.

        A cycle that reaches `max_customers` is cut off there and marked in `.complete`.
        The result carries no gradient: a pathwise one would be biased, because periods merge
        as the parameters move.
        """
        periods = whole_number("periods", periods, least=0)
        max_customers = whole_number("max_customers", max_customers, least=1)
        return simulate_batch(self._simulator(), self._valid(), key, periods, max_customers)

    @abc.abstractmethod
    def _valid(self) -> Array:
        """Where the parameters are possible. Traced ones have passed no check."""

    @abc.abstractmethod
    def _simulator(self) -> Simulator: ...

    def _law(self, formula: Formula) -> Law:
        return Law(formula, self._valid())
