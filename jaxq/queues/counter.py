"""The M/G/1/1 queue: a non-paralysable counter."""

from typing import NoReturn

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution

from ..laws.adapt import as_input
from ..laws.counter import CounterCycle, DeadTime, FixedCycle
from ..laws.elementary import Exponential, Fixed, Geometric
from ..laws.formula import Formula
from ..laws.law import Law
from ..laws.numerical import Numerical
from ..numerics.special import is_positive
from ..simulation.counter import Counter
from ..solvers.choice import checked_solver, solved_by
from .checks import check_broadcast, checked_law, is_valid, mean_of, positive, require
from .poisson_arrivals import PoissonArrivals


class MG11(PoissonArrivals):
    """Poisson arrivals to one server with no waiting room: a non-paralysable counter.

    An arrival that finds the server busy is lost, and does not prolong the dead time. The times
    between recorded events are cycles. The paralysable counter is `MDInf`.

    Args:
        rate: The rate of all arrivals, recorded or lost.
        service: The law of the dead time, with a finite, positive mean. With a `Delta`, every
            law is a closed form.
        tolerance: A law warns where its relative error may exceed this. By default it is 1e-6
            for the adaptive solver, and 1e-3 for the grid solver.
        solver: How laws with no closed form are computed: "adaptive" is accurate far into the
            tails, and "grid" compiles and runs much faster.

    Raises:
        TypeError: If `rate` is not a number or `service` is not a distribution.
        ValueError: If a concrete parameter is impossible, or the shapes do not broadcast.

    Examples:
        >>> import jaxq
        >>> import numpyro.distributions as dist
        >>> counter = jaxq.MG11(2.0, dist.Delta(0.3))
        >>> print(f"{1 / counter.cycle().mean:.2f} recorded events in a unit of time")
        1.25 recorded events in a unit of time
    """

    rate: Array
    service: Distribution
    tolerance: float = eqx.field(static=True)
    solver: str = eqx.field(static=True)

    def __init__(
        self,
        rate: ArrayLike,
        service: Distribution,
        *,
        tolerance: float | None = None,
        solver: str = "adaptive",
    ) -> None:
        self.rate = positive("rate", rate)
        self.service = checked_law("service", service, solver)
        self.solver, self.tolerance = checked_solver(solver, tolerance)
        check_broadcast(rate=self.rate, service=as_input(service))
        require(
            is_positive(mean_of(as_input(self.service))),
            "service must have a finite, positive mean",
        )

    def busy_period(self) -> Law:
        """Return the law of the dead time.

        Returns:
            The service's own law, as a `Law`.

        Raises:
            ValueError: If the grid solver has no rule for the service's law.
        """
        service = as_input(self.service)
        if isinstance(service, Formula):
            return self._law(service)
        return self._solved(DeadTime(service, tolerance=jnp.asarray(self.tolerance)))

    def idle_period(self) -> Law:
        """Return the law of the time from the end of a dead time to the next arrival.

        Returns:
            The exponential law of this `rate`.
        """
        return self._law(Exponential(self.rate))

    def cycle(self) -> Law:
        """Return the law of the time from one recorded event to the next.

        Returns:
            The law of a dead time plus an idle period.

        Raises:
            ValueError: If the grid solver has no rule for the service's law.
        """
        service = as_input(self.service)
        if isinstance(service, Fixed):
            return self._law(FixedCycle(self.rate, service.value))
        return self._solved(CounterCycle(service, self.rate, tolerance=jnp.asarray(self.tolerance)))

    def customers_served(self) -> Law:
        """Return the law of the number served in a busy period. Lost arrivals do not count.

        Returns:
            The law that is always 1.
        """
        return self._law(Geometric(jnp.zeros(()), jnp.ones(())))

    def _solved(self, formula: Numerical) -> Law:
        return self._law(solved_by(self.solver, self.tolerance, formula, "this period"))

    def _valid(self) -> Array:
        service = as_input(self.service)
        return is_positive(self.rate) & is_valid(service) & is_positive(mean_of(service))

    def _simulator(self) -> Counter:
        return Counter(Exponential(self.rate), as_input(self.service))

    def _emptiness(self) -> NoReturn:
        raise NotImplementedError(
            "MG11 has no formula for when it is empty; "
            "use simulate_customers(key, customers).present(times)"
        )
