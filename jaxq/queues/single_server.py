"""The queues with one server: M/G/1 and GI/G/1, with batches and warm-up."""

import abc
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution

from ..laws.adapt import as_input
from ..laws.elementary import Exponential, Fixed
from ..laws.formula import Formula
from ..laws.input import Input
from ..laws.law import Law
from ..laws.numerical import Numerical
from ..laws.single_server.busy import MG1Period
from ..laws.single_server.queue_length import QueueLength
from ..laws.single_server.served import LatticeBusy, Served
from ..laws.single_server.sizes import SUM_TOLERANCE, GeometricSizes, Listed, Sizes, one_by_one
from ..laws.single_server.waits import GIG1Wait, MG1Wait
from ..laws.single_server.workload import Workload
from ..numerics.batching import Block, map_batch
from ..numerics.forward import forward_mode
from ..numerics.special import is_positive
from ..simulation.single_server import SingleServer
from ..solvers.choice import checked_solver, solved_by, spectra_for
from .checks import (
    check_broadcast,
    check_stable,
    checked,
    checked_law,
    is_valid,
    mean_of,
    positive,
    require,
)
from .poisson_arrivals import PoissonArrivals
from .queue import Queue

ENDINGS_AT_ONCE = 256  # how many parameter sets have their ending probability computed together


class OneServer(Queue):
    """What M/G/1 and GI/G/1 share. Customers are served in the order of their arrival."""

    service: eqx.AbstractVar[Distribution]
    batch: eqx.AbstractVar[Any]
    warmup: eqx.AbstractVar[Distribution | None]
    tolerance: eqx.AbstractVar[float]
    solver: eqx.AbstractVar[str]

    def waiting_time(self, of: str = "customer") -> Law:
        """Return the stationary law of the time from arrival to the start of service.

        Args:
            of: Who waits: a "customer" picked from all customers, as a log shows it; a "batch",
                whose first customer waits so long; or a "member" picked from a batch picked at
                random. Without batches the three agree.

        Returns:
            A `Law`. Without a warm-up, it has an atom at 0 from those who find the server idle.

        Raises:
            ValueError: If `of` is none of these, the load is 1 or more, or the solver is "grid"
                and does not cover the queue.
        """
        if of not in ("customer", "batch", "member"):
            raise ValueError(f"of must be 'customer', 'batch' or 'member', got {of!r}")
        return self._stationary(self._wait("batch" if self.batch is None else of), "a GI/G/1 wait")

    @abc.abstractmethod
    def _gaps(self) -> Input: ...

    @abc.abstractmethod
    def _wait(self, of: str) -> Numerical: ...

    def _set_up(
        self, service: Any, batch: Any, warmup: Any, tolerance: Any, solver: str, **arrivals: Any
    ) -> None:
        """Check and store the shared fields, once the constructor has set the arrivals."""
        self.service = checked_law("service", service, solver)
        self.batch = _checked_batch(batch)
        self.warmup = None if warmup is None else checked_law("warmup", warmup, solver)
        self.solver, self.tolerance = checked_solver(solver, tolerance)
        _, service, sizes, warmup = self._parts()
        check_broadcast(**arrivals, service=service, batch=sizes, warmup=warmup)
        require(mean_of(service) > 0, "service must have a positive mean")
        if warmup is not None:
            require(mean_of(warmup) < np.inf, "warmup must have a finite mean")

    def _parts(self) -> tuple[Input, Input, Sizes, Input | None]:
        warmup = None if self.warmup is None else as_input(self.warmup)
        return self._gaps(), as_input(self.service), _as_sizes(self.batch), warmup

    def _simulator(self) -> SingleServer:
        return SingleServer(*self._parts())

    def _workload(self, rate: Array) -> Workload:
        return Workload(rate, *self._parts()[1:])

    def _valid(self) -> Array:
        return _possible(jax.lax.stop_gradient(self._simulator()))

    def _stationary(self, formula: Numerical, name: str) -> Law:
        check_stable(load := jax.lax.stop_gradient(self.load))
        return Law(solved_by(self.solver, self.tolerance, formula, name), load < 1)


class MG1(OneServer, PoissonArrivals):
    """M/G/1: Poisson arrivals to one server, who serves them in the order of their arrival.

    Args:
        rate: The mean number of arrivals, or of batches, in a unit of time, λ > 0.
        service: The law of one customer's service time. It needs a positive mean.
        batch: Makes each arrival a batch. Give the probabilities φ of the sizes 1 … R along the
            last axis, zeros allowed, or a NumPyro `Geometric` law of the size less 1.
        warmup: The law of the delay before an idle server starts. It counts as busy time, and
            needs a finite mean.
        tolerance: The relative error, from 1e-9 to 1e-2, beyond which a law warns. By default it
            is 1e-6 for the adaptive solver and 1e-3 for the grids.
        solver: How laws with no closed form are computed. "adaptive" is accurate far into the
            tails, and "grid" compiles and runs much faster.

    Raises:
        TypeError: If a parameter is not a number, or a law is not a NumPyro distribution.
        ValueError: If a concrete parameter is impossible, or the shapes do not broadcast.

    Examples:
        >>> import jaxq, numpyro.distributions as dist
        >>> queue = jaxq.MG1(0.8, dist.Exponential(1.0))
        >>> print(f"{queue.load:.2f} {queue.busy_period().mean:.2f}")
        0.80 5.00
        >>> print(f"{queue.waiting_time().mean:.2f}")
        4.00
    """

    rate: Array
    service: Distribution
    batch: Array | Distribution | None
    warmup: Distribution | None
    tolerance: float = eqx.field(static=True)
    solver: str = eqx.field(static=True)

    def __init__(
        self,
        rate: ArrayLike,
        service: Distribution,
        batch: ArrayLike | Distribution | None = None,
        warmup: Distribution | None = None,
        *,
        tolerance: float | None = None,
        solver: str = "adaptive",
    ) -> None:
        self.rate = positive("rate", rate)
        self._set_up(service, batch, warmup, tolerance, solver, rate=self.rate)

    def busy_period(self) -> Law:
        """Return the law of the time for which the server stays busy, warm-up included.

        Returns:
            A `Law`. At a load of 1 or more its mean is infinite. Above 1 the period itself is
            infinite with the chance `mass(inf)`: see `ending_probability`.

        Raises:
            ValueError: If the solver is "grid" and does not cover the queue's laws.
        """
        work, tolerance = self._workload(self.rate), jnp.asarray(self.tolerance)
        if isinstance(work.service, Fixed) and work.random_warmup is None:
            return self._law(LatticeBusy(work, tolerance=tolerance))
        return self._law(MG1Period(work, False, tolerance=tolerance))

    def idle_period(self) -> Law:
        """Return the law of the time between two busy periods.

        Returns:
            The exponential `Law` of the queue's `rate`.
        """
        return self._law(Exponential(self.rate))

    def cycle(self) -> Law:
        """Return the law of a busy period plus the idle period that follows it.

        Returns:
            The `Law` of the time from one period's start to the next.

        Raises:
            ValueError: If the solver is "grid" and does not cover the queue's laws.
        """
        return self._law(
            MG1Period(self._workload(self.rate), True, tolerance=jnp.asarray(self.tolerance))
        )

    def customers_served(self) -> Law:
        """Return the law of the number of customers in one busy period.

        Returns:
            A `Law` on 1, 2, …. It counts customers, not batches.

        Raises:
            ValueError: If the solver is "grid" and does not cover the queue's laws.
        """
        return self._law(Served(self._workload(self.rate), tolerance=jnp.asarray(self.tolerance)))

    def queue_length(self) -> Law:
        """Return the stationary law of the number that a departing customer leaves behind.

        Without batches that is also the number present at a random time.

        Returns:
            A `Law` on 0, 1, ….

        Raises:
            ValueError: If the load is 1 or more, or the solver is "grid".
        """
        work = self._workload(self.rate)
        return self._stationary(
            QueueLength(work, tolerance=jnp.asarray(self.tolerance)), "a queue length"
        )

    def ending_probability(self) -> Array:
        """Return the probability that a busy period ends.

        Returns:
            An array of shape `batch_shape`: 1 up to a load of 1, and less beyond.
        """
        ending = _ending(self._workload(self.rate), self.solver)
        return ending * jnp.where(self._valid(), 1.0, jnp.nan)

    def _law(self, formula: Formula | Numerical) -> Law:
        return super()._law(solved_by(self.solver, self.tolerance, formula, "this period"))

    def _emptiness(self) -> Formula:
        busy = MG1Period(self._workload(self.rate), False, tolerance=jnp.asarray(self.tolerance))
        try:
            return solved_by("grid", self.tolerance, busy, "this period")
        except ValueError as error:
            cause = str(error).split(";")[0]
            raise NotImplementedError(
                f"only the grid solver finds when one server is empty, and {cause}; "
                "use simulate_customers(key, customers).present(times)"
            ) from None

    def _gaps(self) -> Input:
        return Exponential(self.rate)

    def _wait(self, of: str) -> Numerical:
        return MG1Wait(self._workload(self.rate), of, tolerance=jnp.asarray(self.tolerance))


class GIG1(OneServer):
    """GI/G/1: arrivals with independent gaps to one server, served in the order of their arrival.

    Only the wait has a law here. Simulate the periods: their methods raise `NotImplementedError`.

    Args:
        gaps: The law of the time from one arrival, or batch, to the next. It needs a finite,
            positive mean. Whoever comes just as the server finishes finds it idle.
        service: The law of one customer's service time. It needs a positive mean.
        batch: Makes each arrival a batch. Give the probabilities φ of the sizes 1 … R along the
            last axis, zeros allowed, or a NumPyro `Geometric` law of the size less 1.
        warmup: The law of the delay before an idle server starts. It counts as busy time, and
            needs a finite mean.
        tolerance: The relative error, from 1e-9 to 1e-2, beyond which the law of the wait warns.
            By default it is 1e-6.
        solver: The law of the wait needs the default, "adaptive".

    Raises:
        TypeError: If a parameter is not a number, or a law is not a NumPyro distribution.
        ValueError: If a concrete parameter is impossible, or the shapes do not broadcast.

    Examples:
        >>> import jaxq, numpyro.distributions as dist
        >>> queue = jaxq.GIG1(dist.Gamma(2.0, 1.0), dist.Exponential(1.0), batch=[0.5, 0.5])
        >>> print(f"{queue.load:.2f}")  # 1.5 units of work in a mean gap of 2
        0.75
    """

    gaps: Distribution
    service: Distribution
    batch: Array | Distribution | None
    warmup: Distribution | None
    tolerance: float = eqx.field(static=True)
    solver: str = eqx.field(static=True)

    def __init__(
        self,
        gaps: Distribution,
        service: Distribution,
        batch: ArrayLike | Distribution | None = None,
        warmup: Distribution | None = None,
        *,
        tolerance: float | None = None,
        solver: str = "adaptive",
    ) -> None:
        self.gaps = checked_law("gaps", gaps, solver)
        self._set_up(service, batch, warmup, tolerance, solver, gaps=self._gaps())
        require(is_positive(mean_of(self._gaps())), "gaps must have a finite, positive mean")

    def _gaps(self) -> Input:
        return as_input(self.gaps)

    def _wait(self, of: str) -> Numerical:
        gaps = self._gaps()
        return GIG1Wait(
            self._workload(_rate(gaps)), of, gaps, tolerance=jnp.asarray(self.tolerance)
        )


def _checked_batch(batch: Any) -> Any:
    if batch is None:
        return None
    if isinstance(batch, Distribution):
        if not isinstance(batch, dist.GeometricProbs | dist.GeometricLogits):
            raise TypeError(
                "batch must be the probabilities of the sizes 1, 2, … or a Geometric law, "
                f"got {type(batch).__name__}"
            )
        require(is_valid(_as_sizes(batch)), "batch: Geometric needs a probability in (0, 1]")
        return batch
    chances = checked("batch", batch, lambda value: (value >= 0) & (value <= 1), "probabilities")
    if not chances.ndim or not chances.shape[-1]:
        raise ValueError("batch must list the probabilities of the sizes 1, 2, …, as in [0, 0, 1]")
    with jax.ensure_compile_time_eval():
        require(
            jnp.abs(chances.sum(-1) - 1) < SUM_TOLERANCE,
            "batch must be probabilities that add up to 1",
        )
    return chances


def _as_sizes(batch: Any) -> Sizes:
    if batch is None:
        return one_by_one()
    if isinstance(batch, Distribution):
        return GeometricSizes(jnp.asarray(batch.probs, float))
    return Listed(Block(batch, 1))


@jax.jit
def _possible(queue: SingleServer) -> Array:
    def check(member: SingleServer) -> Array:
        valid = member.gaps.valid() & member.service.valid() & member.sizes.valid()
        valid &= is_positive(member.gaps.moments(1)[1]) & (member.service.moments(1)[1] > 0)
        return valid & (
            member.warmup.valid() & (member.warmup.moments(1)[1] < jnp.inf)
            if member.warmup
            else True
        )

    return map_batch(check, queue)


@jax.jit
def _rate(gaps: Input) -> Array:
    return map_batch(lambda member: forward_mode(lambda law: 1 / law.moments(1)[1], member), gaps)


@functools.partial(jax.jit, static_argnums=1)
def _ending(work: Workload, solver: str) -> Array:
    def chance(member: Workload) -> Array:
        return jnp.exp(member.log_ending(spectra_for(solver, member))[0])

    return map_batch(lambda member: forward_mode(chance, member), work, ENDINGS_AT_ONCE)
