"""The base class of all queues: the methods that return laws, and those that simulate."""

import abc
import functools
from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ..laws.formula import Formula
from ..laws.law import Law
from ..numerics.batching import Block, Shape, batch_shape_of, map_batch, map_keys
from ..numerics.forward import forward_mode
from ..numerics.stream import seed_from
from ..numerics.tracing import is_concrete
from ..simulation.lanes import Work, work_of
from ..simulation.simulator import Simulator
from ..simulation.tiles import simulate
from ..simulation.trace import Customers, TiedCustomers, Trace
from ..simulation.trend import Trend
from .checks import check_broadcast, checked, whole_number
from .describing import described

MOST_CUSTOMERS = 1_000_000  # by default, a simulated cycle is cut off at this many customers
# The method that gives the law of each kind of measurement.
LAWS = {"busy": "busy_period", "idle": "idle_period", "customers": "customers_served"}


class Queue(eqx.Module):
    """An immutable pytree of parameters that broadcast against each other."""

    @property
    def batch_shape(self) -> Shape:
        """The shape to which the parameters broadcast."""
        return batch_shape_of(self._simulator())

    @property
    def load(self) -> Array:
        """The work that arrives in a unit of time, divided by the servers if customers can wait.

        A queue with a waiting line is stable below 1.
        """
        return _load(self._simulator()) * jnp.where(self._valid(), 1.0, jnp.nan)

    def __repr__(self) -> str:
        return described(self)

    def busy_period(self) -> Law:
        """Return the law of the time for which the system stays busy.

        Returns:
            A `Law` with the queue's `batch_shape`.

        Raises:
            NotImplementedError: If the queue has no formula for it.
        """
        self._no_formula("busy period", ".busy")

    def idle_period(self) -> Law:
        """Return the law of the time between two busy periods.

        Returns:
            A `Law` with the queue's `batch_shape`.

        Raises:
            NotImplementedError: If the queue has no formula for it.
        """
        self._no_formula("idle period", ".idle")

    def cycle(self) -> Law:
        """Return the law of a busy period plus the idle period that follows it.

        Returns:
            A `Law` with the queue's `batch_shape`.

        Raises:
            NotImplementedError: If the queue has no formula for it.
        """
        self._no_formula("cycle", ", and add .busy and .idle")

    def customers_served(self) -> Law:
        """Return the law of the number of customers in one busy period.

        Returns:
            A `Law` with the queue's `batch_shape`.

        Raises:
            NotImplementedError: If the queue has no formula for it.
        """
        self._no_formula("customers served", ".customers")

    def simulate(self, key: Array, periods: int, *, max_customers: int = MOST_CUSTOMERS) -> Trace:
        """Simulate independent cycles.

        Outside `jit` and `vmap` all cores and devices are used; the draws do not depend on that.
        The result carries no gradient: a pathwise one would be biased, because periods merge
        as the parameters move. `jaxq.expectation` has an unbiased one.

        Args:
            key: A JAX random key.
            periods: The number of cycles for each parameter set.
            max_customers: A cycle is cut off at this many customers; its `.complete` is then False.

        Returns:
            A `Trace` whose fields have the shape `batch_shape + (periods,)`.

        Raises:
            ValueError: If `periods` is not a concrete whole number ≥ 0, or `max_customers` not one
                ≥ 1.

        Examples:
            >>> import jax, jaxq
            >>> trace = jaxq.MDInf(1.0, 1.0).simulate(jax.random.key(0), 100_000)
            >>> print(f"{trace.busy.mean():.1f}")  # e − 1
            1.7
        """
        periods = whole_number("periods", periods, least=0)
        max_customers = whole_number("max_customers", max_customers, least=1)
        work, valid = _work(self, key)
        return simulate(work, valid.shape, periods, max_customers)

    def simulate_customers(
        self, key: Array, customers: int, *, trend: tuple[ArrayLike, ArrayLike] | None = None
    ) -> Customers:
        """Simulate one run from an empty start. The result carries no gradient.

        The first customer comes at time 0. With a `trend`, the run starts at its first time, and
        the first customer comes one gap later. A customer whom `MG11` loses has a wait and a
        service of 0, so `spells()` gives the dead times and `service > 0` marks the recorded.

        Args:
            key: A JAX random key.
            customers: The number of arrivals, lost ones included.
            trend: A pair `(times, factors)`. The arrival rate is multiplied by the piecewise-linear
                function through these points, which stays constant after the last. A time that is
                given twice makes a step. The gaps keep their law on a clock that runs at the speed
                of the factor, so Poisson arrivals become an inhomogeneous Poisson process. Any axes
                before the last broadcast against `batch_shape`. If the last factor is 0, those who
                never come have the arrival inf, and a wait and a service of 0.

        Returns:
            `Customers` whose fields have the shape `batch_shape + (customers,)`. Impossible traced
            parameters or trends give NaN.

        Raises:
            TypeError: If `trend` is not a pair of arrays of numbers.
            ValueError: If `customers` is not a concrete whole number ≥ 1; or if the trend's times
                fall or are not finite, a factor is negative, or the shapes do not match.

        Examples:
            >>> import jax, jaxq
            >>> queue, rising = jaxq.MDInf(1e4, 1e-5), ([0.0, 100.0], [0.0, 2.0])
            >>> run = queue.simulate_customers(jax.random.key(0), 1_000_000, trend=rising)
            >>> print(f"{(run.arrival < 50).mean():.2f}")
            0.25
        """
        count = whole_number("customers", customers, least=1)
        simulator, valid = self._simulator(), self._valid()
        varying = None if trend is None else _checked_trend(trend, (simulator, valid))
        return _run_customers(*lax.stop_gradient((simulator, varying)), valid, key, count)

    @abc.abstractmethod
    def _valid(self) -> Array:
        """Return a mask of the possible parameter sets. Constructors cannot check traced ones."""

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
def _load(simulator: Simulator) -> Array:
    return map_batch(
        lambda member: forward_mode(lambda perturbed: perturbed.load, member), simulator
    )


@jax.jit
def _work(queue: Queue, key: Array) -> tuple[Work, Array]:
    """Prepare a simulation, and return it with the mask of valid parameter sets.

    This is one compiled call: run op by op, it would take as long as simulating 100,000 customers.
    """
    simulator, valid = lax.stop_gradient(queue._simulator()), queue._valid()
    return work_of(simulator, valid, key), jnp.broadcast_to(
        valid, batch_shape_of((simulator, valid))
    )


def _checked_trend(trend: Any, queue: Any) -> Trend:
    try:
        times, factors = trend
    except (TypeError, ValueError):
        raise TypeError(f"trend must be a pair (times, factors), got {trend!r}") from None
    times = checked("the trend's times", times, np.isfinite, "finite")
    factors = checked(
        "the trend's factors",
        factors,
        lambda factor: np.isfinite(factor) & (factor >= 0),
        "finite and ≥ 0",
    )
    if times.shape[-1:] != factors.shape[-1:] or times.shape[-1:] in ((), (0,)):
        raise ValueError(
            "a trend needs one or more times and as many factors, along a last axis; "
            f"got the shapes {times.shape} and {factors.shape}"
        )
    if is_concrete(times) and np.any(np.diff(np.asarray(times)) < 0):
        raise ValueError("the trend's times must be in rising order")
    result = Trend(Block(times, 1), Block(factors, 1))
    check_broadcast(queue=queue, times=result.times, factors=result.factors)
    return result


@functools.partial(jax.jit, static_argnums=4)
def _run_customers(
    simulator: Simulator, trend: Trend | None, valid: Array, key: Array, count: int
) -> Customers:
    def run(parameters: tuple[Simulator, Trend | None, Array], key: Array) -> Customers:
        simulator, trend, valid = parameters
        customers = simulator.run_customers(seed_from(key), count, trend)
        if trend is not None:
            (arrival, wait, service), valid = customers, valid & trend.valid()
            wait, service = jnp.where(jnp.isinf(arrival), 0, jnp.stack([wait, service]))
            customers = Customers(trend.origin + arrival, wait, service)
        kind = TiedCustomers if simulator.can_tie else Customers
        return kind._make(jnp.where(valid, times, jnp.nan) for times in customers)

    return map_keys(run, (simulator, trend, valid), key)
