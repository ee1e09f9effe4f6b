"""The M/D/∞ queue."""

import equinox as eqx
from jax import Array
from jax.typing import ArrayLike

from ..laws.elementary import Exponential
from ..laws.emptiness import FixedEmptiness
from ..laws.formula import Formula
from ..laws.law import Law
from ..laws.md_busy import MDBusy
from ..laws.md_cycle import MDCycle
from ..laws.numerical import Numerical
from ..numerics.special import is_positive
from ..solvers.choice import checked_solver
from .checks import check_broadcast, positive, whole_number
from .gi_d_inf import FixedService
from .poisson_arrivals import PoissonArrivals


class MDInf(FixedService, PoissonArrivals):
    """Poisson arrivals, each staying for a fixed time, with no waiting.

    On a track the arrivals are bubbles of diameter p, a busy period is a blob and an idle
    period is a gap. The busy period has an atom of mass e^(−λp) at p. A busy period of `order` n
    is one in which at least n customers are served; it is not the time with n present at once.
    This is also the paralysable counter, whose recorded events are a cycle apart.

    Args:
        rate: The rate of arrivals, λ.
        duration: The time for which each stays, p.
        order: The fewest customers of a busy period that counts. At order 1, every law is a
            closed form.
        tolerance: A law warns where its relative error may exceed this. By default it is 1e-6
            for the adaptive solver, and 1e-3 for the grid solver.
        solver: How laws with no closed form are computed: "adaptive" is accurate far into the
            tails, and "grid" compiles and runs much faster.

    Raises:
        TypeError: If `rate` or `duration` is not a number.
        ValueError: If a concrete parameter is impossible, or the shapes do not broadcast.

    Examples:
        >>> import jaxq
        >>> track = jaxq.MDInf(rate=2.0, duration=0.5)
        >>> print(f"{track.busy_period().mass(0.5):.3f} of the blobs are single bubbles")
        0.368 of the blobs are single bubbles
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
        """Return the law of the time for which the system stays busy.

        Returns:
            The law of a busy period of this order. At order 1 it has an atom at `duration`.
        """
        return (
            super().busy_period() if self.order > 1 else self._law(MDBusy(self.rate, self.duration))
        )

    def idle_period(self) -> Law:
        """Return the law of all the time between two busy periods of this order.

        Returns:
            A `Law`, which at order 1 is exponential.
        """
        return super().idle_period() if self.order > 1 else self._law(self._gaps())

    def cycle(self) -> Law:
        """Return the law of the time between the starts of two successive periods of this order.

        Returns:
            A `Law`. At order 1 it depends on the rate only through λ e^(−λp), so two rates
            share it, one on each side of 1/p.
        """
        if self.order > 1:
            return super().cycle()
        return self._law(MDCycle(self.rate, self.duration))

    def time_to_first(self) -> Law:
        """Return the law of the time from an empty start to the first busy period of this order.

        Returns:
            A `Law`, which at order 1 is exponential.
        """
        return super().time_to_first() if self.order > 1 else self._law(self._gaps())

    def renewal_function(self, t: ArrayLike) -> Array:
        """Return the mean number of busy periods begun in [0, t], counting one that begins at 0.

        Args:
            t: Times, which broadcast against `batch_shape`.

        Returns:
            The mean at each time, and NaN before 0.

        Raises:
            NotImplementedError: If the order is above 1.
        """
        if self.order > 1:
            raise NotImplementedError(
                "the renewal function counts periods of order 1; for a higher order use simulate"
            )
        return super().renewal_function(t)

    def _gaps(self) -> Exponential:
        return Exponential(self.rate)

    def _valid(self) -> Array:
        return is_positive(self.rate) & is_positive(self.duration)

    def _lasting(self, formula: Formula | Numerical) -> Law:
        return self._law(self._solved(formula))

    def _emptiness(self) -> FixedEmptiness:
        return FixedEmptiness(self.rate, self.duration)
