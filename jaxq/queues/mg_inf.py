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
    """Poisson arrivals at `rate`, each staying for its own `service` time, with no waiting.

    The service time needs a finite, positive mean.

    `solver` says how laws with no closed form are computed: "adaptive" is accurate far into the
    tails, and "grid" compiles and runs much faster. A law warns where its relative error may exceed
    `tolerance`, which is 1e-6 and 1e-3 for the two by default.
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
        return self._law(self._period(MGInfBusy))

    def idle_period(self) -> Law:
        return self._law(Exponential(self.rate))

    def cycle(self) -> Law:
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
    """M/G/∞ with the service laws for which the busy period is exponential but for an atom at 0.

    `load` is ρ, the rate times the mean service time, and −rate ≤ `beta` ≤ rate / (e^ρ − 1).
    At the lower end every service and busy period has length 0, and so has their mean.
    """

    rate: Array
    load: Array
    beta: Array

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
        """The law of a service time. It can be given to any other queue."""
        return self._law(self._service())

    def busy_period(self) -> Law:
        return self._law(FerreiraBusy(self.rate, self.load, self.beta))

    def idle_period(self) -> Law:
        return self._law(Exponential(self.rate))

    def cycle(self) -> Law:
        return self._law(FerreiraCycle(self.rate, self.load, self.beta))

    def _service(self) -> FerreiraService:
        return FerreiraService(*jnp.broadcast_arrays(self.rate, self.load, self.beta))

    def _valid(self) -> Array:
        return self._service().valid()

    def _simulator(self) -> InfiniteServers:
        return InfiniteServers(Exponential(self.rate), self._service())

    def _emptiness(self) -> Emptiness:
        return FerreiraEmptiness(self._service())
