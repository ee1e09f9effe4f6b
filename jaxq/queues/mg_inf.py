"""The M/G/∞ queue, for any service law and for Ferreira's family."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution

from ..laws.adapt import as_input
from ..laws.elementary import Exponential
from ..laws.emptiness import Emptiness, FerreiraEmptiness
from ..laws.ferreira import FerreiraBusy, FerreiraCycle, FerreiraService, beta_is_possible
from ..laws.formula import Formula
from ..laws.law import Law
from ..laws.mg_inf import MGInfBusy, MGInfCycle
from ..numerics.special import is_positive
from ..simulation.infinite_servers import InfiniteServers
from ..solvers.choice import checked_solver, solved_by
from .checks import (
    check_broadcast,
    checked,
    checked_law,
    is_valid,
    mean_of,
    positive,
    require,
)
from .poisson_arrivals import PoissonArrivals


class MGInf(PoissonArrivals):
    """M/G/∞: Poisson arrivals, each staying for its own service time, with no waiting.

    Args:
        rate: The mean number of arrivals in a unit of time, λ > 0.
        service: The law of a service time. It needs a finite, positive mean.
        tolerance: The relative error, from 1e-9 to 1e-2, beyond which a law warns. By default it
            is 1e-6 for the adaptive solver and 1e-3 for the grids.
        solver: How laws with no closed form are computed. "adaptive" is accurate far into the
            tails, and "grid" compiles and runs much faster.

    Raises:
        TypeError: If a parameter is not a number, or a law is not a NumPyro distribution.
        ValueError: If a concrete parameter is impossible, or the shapes do not broadcast.

    Examples:
        >>> import jaxq, numpyro.distributions as dist
        >>> queue = jaxq.MGInf(1.5, dist.Gamma(2.0, 4.0), solver="grid")
        >>> print(f"{queue.busy_period().mean:.3f}")  # (e^0.75 − 1) / 1.5
        0.745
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
        """Return the law of the time for which at least one customer is present.

        Returns:
            A `Law`, with an atom wherever the service has one.

        Raises:
            ValueError: If the solver is "grid" and does not cover the queue's laws.
        """
        return self._law(self._period(MGInfBusy))

    def idle_period(self) -> Law:
        """Return the law of the time between two busy periods.

        Returns:
            The exponential `Law` of the queue's `rate`.
        """
        return self._law(Exponential(self.rate))

    def cycle(self) -> Law:
        """Return the law of a busy period plus the idle period that follows it.

        Returns:
            A `Law` with no atoms.

        Raises:
            ValueError: If the solver is "grid" and does not cover the queue's laws.
        """
        return self._law(self._period(MGInfCycle))

    def _period(self, kind: type[MGInfBusy]) -> Formula:
        law = kind(self.rate, as_input(self.service), tolerance=jnp.asarray(self.tolerance))
        return solved_by(self.solver, self.tolerance, law, "this period")

    def _valid(self) -> Array:
        service = as_input(self.service)
        return is_positive(self.rate) & is_valid(service) & is_positive(mean_of(service))

    def _simulator(self) -> InfiniteServers:
        return InfiniteServers(Exponential(self.rate), as_input(self.service))

    def _emptiness(self) -> Formula:
        return self._period(MGInfBusy)


class Ferreira(PoissonArrivals):
    """M/G/∞ with the service laws that make the busy period exponential, plus an atom at 0.

    Its laws have closed forms, so it takes no solver.

    Args:
        rate: The mean number of arrivals in a unit of time, λ > 0.
        load: The rate times the mean service time, ρ > 0.
        beta: The shape β of the service law, from −λ to λ / (e^ρ − 1). At the upper end there is
            no atom at 0. At the lower end every service and busy period has length 0, and so has
            their mean.

    Raises:
        TypeError: If a parameter is not a number.
        ValueError: If a concrete parameter is impossible, or the shapes do not broadcast.

    Examples:
        >>> import jaxq
        >>> busy = jaxq.Ferreira(rate=1.0, load=1.0, beta=0.0).busy_period()
        >>> print(f"{busy.mass(0.0):.3f} {busy.mean:.3f}")  # 1/e and e − 1
        0.368 1.718
    """

    rate: Array
    load: Array = None  # type: ignore[assignment]  # a field, in the place of the property
    beta: Array  # type: ignore[misc]

    def __init__(self, rate: ArrayLike, load: ArrayLike, beta: ArrayLike) -> None:
        self.rate = positive("rate", rate)
        self.load = positive("load", load)
        self.beta = checked("beta", beta, lambda value: abs(value) < float("inf"), "finite")
        check_broadcast(rate=self.rate, load=self.load, beta=self.beta)
        with jax.ensure_compile_time_eval():
            possible = beta_is_possible(self.rate, self.load, self.beta)
        require(possible, "beta must lie between −rate and rate / (e^load − 1)")

    @property
    def service(self) -> Law:
        """The `Law` of a service time. It can be given to any other queue."""
        return self._law(self._service())

    def busy_period(self) -> Law:
        """Return the law of the time for which at least one customer is present.

        Returns:
            A `Law`: an atom at 0, and beyond it an exponential of rate (λ + β) e^(−ρ).
        """
        return self._law(FerreiraBusy(self.rate, self.load, self.beta))

    def idle_period(self) -> Law:
        """Return the law of the time between two busy periods.

        Returns:
            The exponential `Law` of the queue's `rate`.
        """
        return self._law(Exponential(self.rate))

    def cycle(self) -> Law:
        """Return the law of a busy period plus the idle period that follows it.

        Returns:
            A `Law` with no atoms.
        """
        return self._law(FerreiraCycle(self.rate, self.load, self.beta))

    def _service(self) -> FerreiraService:
        return FerreiraService(*jnp.broadcast_arrays(self.rate, self.load, self.beta))

    def _valid(self) -> Array:
        return self._service().valid()

    def _simulator(self) -> InfiniteServers:
        return InfiniteServers(Exponential(self.rate), self._service())

    def _emptiness(self) -> Emptiness:
        return FerreiraEmptiness(self._service())
