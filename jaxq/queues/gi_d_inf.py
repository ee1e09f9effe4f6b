"""The GI/D/∞ queue."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution

from ..laws import gi_d
from ..laws.adapt import as_input
from ..laws.elementary import Fixed, Geometric
from ..laws.first_index import FirstIndex
from ..laws.formula import Formula
from ..laws.input import Input
from ..laws.law import Law
from ..laws.numerical import Numerical
from ..numerics.batching import Shape, batch_shape_of, map_batch
from ..numerics.special import is_positive
from ..simulation.infinite_servers import InfiniteServers
from ..solvers.choice import checked_solver, gap_chances, solved_by
from .checks import (
    check_broadcast,
    checked_law,
    is_valid,
    positive,
    require,
    whole_number,
)
from .queue import Queue


class FixedService(Queue):
    """What M/D/∞ and GI/D/∞ share: every customer stays for `duration`."""

    duration: eqx.AbstractVar[Array]
    order: eqx.AbstractVar[int]
    tolerance: eqx.AbstractVar[float]
    solver: eqx.AbstractVar[str]

    @property
    def batch_shape(self) -> Shape:
        """The shape to which the parameters broadcast."""
        return batch_shape_of((self._simulator(), self._first_arrival()))

    def busy_period(self) -> Law:
        """Return the law of the length of a busy period of this order.

        Returns:
            A `Law`. At order 1 it has an atom at the duration, from customers who are alone.

        Raises:
            ValueError: If periods of this order never begin or never end, or if the solver is
                "grid" and does not cover the law of the gaps.
        """
        return self._period(gi_d.GIDBusy)

    def idle_period(self) -> Law:
        """Return the law of all the time between two busy periods of this order.

        Returns:
            A `Law`. It includes the periods in between that serve too few customers.

        Raises:
            ValueError: If periods of this order never begin or never end, or if the solver is
                "grid" and does not cover the law of the gaps.
        """
        return self._period(gi_d.GIDIdle)

    def cycle(self) -> Law:
        """Return the law of a busy period of this order plus the idle period that follows it.

        Returns:
            The `Law` of the time from one period's start to the next.

        Raises:
            ValueError: If periods of this order never begin or never end, or if the solver is
                "grid" and does not cover the law of the gaps.
        """
        return self._period(gi_d.GIDCycle)

    def customers_served(self) -> Law:
        """Return the law of the number of customers in one busy period of this order.

        Returns:
            A geometric `Law` that starts at the order.

        Raises:
            ValueError: If periods of this order never begin or never end, or if the solver is
                "grid" and does not cover the law of the gaps.
        """
        _, log_long = self._chances()
        return self._lasting(Geometric(log_long, jnp.full((), float(self.order))))

    def first_index(self) -> Law:
        """Return the law of the index of the customer who begins the first period of this order.

        Returns:
            A `Law` on 1, 2, …. At order 1 the index is always 1.

        Raises:
            ValueError: If periods of this order never begin or never end, or if the solver is
                "grid" and does not cover the law of the gaps.
        """
        if self.order == 1:
            return self._law(Geometric(jnp.zeros(()), jnp.ones(())))
        return self._lasting(FirstIndex(*self._chances(), self.order))

    def time_to_first(self) -> Law:
        """Return the law of the time at which the first busy period of this order begins.

        Returns:
            A `Law`, for a system that is empty at time 0.

        Raises:
            ValueError: If periods of this order never begin or never end, or if the solver is
                "grid" and does not cover the law of the gaps.
        """
        return self._period(gi_d.GIDTimeToFirst, self._first_arrival())

    @abc.abstractmethod
    def _gaps(self) -> Input: ...

    def _first_arrival(self) -> Input:
        return self._gaps()

    def _valid(self) -> Array:
        return is_valid(self._gaps()) & is_valid(self._first_arrival()) & is_positive(self.duration)

    def _simulator(self) -> InfiniteServers:
        return InfiniteServers(self._gaps(), Fixed(self.duration), self.order)

    def _period(self, kind: Any, *more: Input) -> Law:
        return self._lasting(
            kind(
                self._gaps(),
                self.duration,
                self.order,
                *more,
                tolerance=jnp.asarray(self.tolerance),
            )
        )

    def _solved(self, formula: Formula | Numerical) -> Formula:
        return solved_by(self.solver, self.tolerance, formula, "this period")

    def _chances(self) -> tuple[Array, Array]:
        """Return log P(gap ≤ duration) and log P(gap > duration)."""
        return gap_chances(self.solver, self.tolerance, self._gaps(), self.duration)

    def _lasting(self, formula: Formula | Numerical) -> Law:
        """Build a `Law` that is valid only where periods of this order both begin and end."""
        ends, begins = _can_end_and_begin(self._gaps(), self.duration)
        valid = self._valid()
        require(ends | ~valid, "no gap is longer than the duration, so the busy period never ends")
        if self.order > 1:
            require(
                begins | ~valid,
                f"every gap is longer than the duration, so no period has order {self.order}",
            )
            valid &= begins
        return Law(self._solved(formula), valid & ends)


class GIDInf(FixedService):
    """GI/D/∞: arrivals with independent gaps, each staying for a fixed time, with no waiting.

    Args:
        gaps: The law of the time from one arrival to the next. A gap of exactly the duration
            continues the period.
        duration: The time p > 0 for which each customer stays.
        order: A busy period of order n is one in which at least n customers are served. It is not
            the time with n present at once: for that, see `Customers.spells`.
        first_arrival: The law of the time to the first customer, by default that of a gap.
        tolerance: The relative error, from 1e-9 to 1e-2, beyond which a law warns. By default it
            is 1e-6 for the adaptive solver and 1e-3 for the grids.
        solver: How laws with no closed form are computed. "adaptive" is accurate far into the
            tails, and "grid" compiles and runs much faster.

    Raises:
        TypeError: If a parameter is not a number, or a law is not a NumPyro distribution.
        ValueError: If a concrete parameter is impossible, or the shapes do not broadcast.

    Examples:
        >>> import jaxq, numpyro.distributions as dist
        >>> queue = jaxq.GIDInf(dist.Uniform(0.0, 2.0), duration=1.5)
        >>> print(f"{queue.customers_served().mean:.2f}")  # one gap in four ends a period
        4.00
    """

    gaps: Distribution
    duration: Array
    first_arrival: Distribution | None
    order: int = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)
    solver: str = eqx.field(static=True)

    def __init__(
        self,
        gaps: Distribution,
        duration: ArrayLike,
        order: int = 1,
        first_arrival: Distribution | None = None,
        *,
        tolerance: float | None = None,
        solver: str = "adaptive",
    ) -> None:
        self.gaps = checked_law("gaps", gaps, solver)
        self.duration = positive("duration", duration)
        self.first_arrival = (
            None if first_arrival is None else checked_law("first_arrival", first_arrival, solver)
        )
        self.order = whole_number("order", order, least=1)
        self.solver, self.tolerance = checked_solver(solver, tolerance)
        check_broadcast(
            gaps=self._gaps(), duration=self.duration, first_arrival=self._first_arrival()
        )

    def _gaps(self) -> Input:
        return as_input(self.gaps)

    def _first_arrival(self) -> Input:
        return as_input(self.gaps if self.first_arrival is None else self.first_arrival)


@jax.jit
def _can_end_and_begin(gaps: Input, duration: Array) -> tuple[Array, Array]:
    """Tell where a gap can be longer than the duration, and where one can be no longer."""

    def check(parameters: tuple[Input, Array]) -> tuple[Array, Array]:
        gaps, duration = parameters
        (lowest, highest), atoms = gaps.bounds(), gaps.atoms()
        short_atom = jnp.any((atoms.place <= duration) & (atoms.mass > 0))
        return highest > duration, (lowest < duration) | short_atom

    return map_batch(check, (gaps, duration))
