"""The M/D/∞ queue."""

import equinox as eqx
from jax import Array
from jax.typing import ArrayLike

from ..laws.elementary import Exponential
from ..laws.emptiness import FixedEmptiness
from ..laws.formula import Formula
from ..laws.law import Law
from ..laws.md_busy import MDBusy
from ..numerics.special import is_positive
from ..solvers.choice import checked_solver
from .checks import check_broadcast, positive, whole_number
from .gi_d_inf import FixedService
from .poisson_arrivals import PoissonArrivals


class MDInf(FixedService, PoissonArrivals):
    """Poisson arrivals at `rate` (λ), each staying for `duration` (p), with no waiting.

    On a track the arrivals are bubbles of diameter p, a busy period is a blob and an idle
    period is a gap. The busy period has an atom of mass e^(−λp) at p. A busy period of `order` n
    is one in which at least n customers are served; it is not the time with n present at once.

    `solver` says how laws with no closed form are computed: "adaptive" is accurate far into the
    tails, and "grid" compiles and runs much faster. A law warns where its relative error may exceed
    `tolerance`, which is 1e-6 and 1e-3 for the two by default.
    """

    rate: Array
    duration: Array
    order: int = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)
    solver: str = eqx.field(static=True)

    def __init__(
        self,
        rate: ArrayLike,
        duration: ArrayLike,
        order: int = 1,
        *,
        tolerance: float | None = None,
        solver: str = "adaptive",
    ) -> None:
        self.rate = positive("rate", rate)
        self.duration = positive("duration", duration)
        self.order = whole_number("order", order, least=1)
        self.solver, self.tolerance = checked_solver(solver, tolerance)
        check_broadcast(rate=self.rate, duration=self.duration)

    def busy_period(self) -> Law:
        return (
            super().busy_period() if self.order > 1 else self._law(MDBusy(self.rate, self.duration))
        )

    def idle_period(self) -> Law:
        return super().idle_period() if self.order > 1 else self._law(self._gaps())

    def time_to_first(self) -> Law:
        return super().time_to_first() if self.order > 1 else self._law(self._gaps())

    def renewal_function(self, t: ArrayLike) -> Array:
        if self.order > 1:
            raise NotImplementedError(
                "the renewal function counts periods of order 1; for a higher order use simulate"
            )
        return super().renewal_function(t)

    def _gaps(self) -> Exponential:
        return Exponential(self.rate)

    def _valid(self) -> Array:
        return is_positive(self.rate) & is_positive(self.duration)

    def _lasting(self, formula: Formula) -> Law:
        return self._law(self._solved(formula))

    def _emptiness(self) -> FixedEmptiness:
        return FixedEmptiness(self.rate, self.duration)
