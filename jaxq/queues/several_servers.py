"""The queues with several servers and one common line: GI/G/c and M/M/c."""

import equinox as eqx
import jax
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution

from ..laws.adapt import as_input
from ..laws.elementary import Exponential
from ..laws.formula import Formula
from ..laws.law import Law
from ..laws.several_servers import Erlang, ErlangPeriod, ErlangPresent, ErlangWait
from ..numerics.special import is_positive
from ..simulation.several_servers import SeveralServers
from .checks import (
    check_broadcast,
    check_stable,
    checked_law,
    is_valid,
    mean_of,
    positive,
    require,
    whole_number,
)
from .queue import Queue


class GIGc(Queue):
    """GI/G/c: arrivals with independent gaps wait in one line for the first free server.

    A busy period lasts until all servers are free. This queue can only be simulated: the methods
    that return laws raise `NotImplementedError`.

    Args:
        gaps: The law of the time from one arrival to the next. It needs a finite, positive mean.
        service: The law of a service time. It needs a positive mean.
        servers: The number of servers, a concrete whole number ≥ 1.

    Raises:
        TypeError: If a law is not a NumPyro distribution.
        ValueError: If a concrete parameter is impossible, or the shapes do not broadcast.

    Examples:
        >>> import jax, jaxq, numpyro.distributions as dist
        >>> queue = jaxq.GIGc(dist.Exponential(2.0), dist.Exponential(1.0), servers=3)
        >>> run = queue.simulate_customers(jax.random.key(0), 1_000_000)
        >>> print(f"{queue.load:.2f} {run.wait.mean():.1f}")  # Erlang's formula gives 4/9
        0.67 0.4
    """

    gaps: Distribution
    service: Distribution
    servers: int = eqx.field(static=True)

    def __init__(self, gaps: Distribution, service: Distribution, servers: int) -> None:
        self.gaps, self.service = checked_law("gaps", gaps), checked_law("service", service)
        self.servers = whole_number("servers", servers, least=1)
        between, work = as_input(self.gaps), as_input(self.service)
        check_broadcast(gaps=between, service=work)
        require(is_positive(mean_of(between)), "gaps must have a finite, positive mean")
        require(mean_of(work) > 0, "service must have a positive mean")

    def waiting_time(self) -> Law:
        """Raise an error, because GI/G/c has no formula for the stationary wait.

        Returns:
            Nothing. `MMc` has this law.

        Raises:
            NotImplementedError: Always. Take the waits of `simulate_customers`.
        """
        raise NotImplementedError(
            "GIGc has no formula for the wait; use simulate_customers(key, customers).wait"
        )

    def _valid(self) -> Array:
        gaps, service = as_input(self.gaps), as_input(self.service)
        return (
            is_valid(gaps) & is_valid(service) & is_positive(mean_of(gaps)) & (mean_of(service) > 0)
        )

    def _simulator(self) -> SeveralServers:
        return SeveralServers(as_input(self.gaps), as_input(self.service), self.servers)


class MMc(Queue):
    """M/M/c: Poisson arrivals with exponential services wait in one line for a free server.

    Args:
        rate: The mean number of arrivals in a unit of time.
        service_mean: The mean service time.
        servers: The number of servers, a concrete whole number ≥ 1.

    Raises:
        TypeError: If a parameter is not a number.
        ValueError: If a concrete parameter is impossible, or the shapes do not broadcast.

    Examples:
        >>> import jaxq
        >>> wait = jaxq.MMc(rate=2.0, service_mean=1.0, servers=3).waiting_time()
        >>> print(f"{wait.sf(0.0):.3f} {wait.mean:.3f}")  # Erlang's C, and the mean wait
        0.444 0.444
    """

    rate: Array
    service_mean: Array
    servers: int = eqx.field(static=True)

    def __init__(self, rate: ArrayLike, service_mean: ArrayLike, servers: int) -> None:
        self.rate, self.service_mean = (
            positive("rate", rate),
            positive("service_mean", service_mean),
        )
        self.servers = whole_number("servers", servers, least=1)
        check_broadcast(rate=self.rate, service_mean=self.service_mean)

    def waiting_time(self) -> Law:
        """Return the stationary law of the time from arrival to the start of service.

        Returns:
            A `Law` with an atom at 0. Its `sf(0)` is Erlang's C, the chance of having to wait.

        Raises:
            ValueError: If the load is 1 or more.
        """
        return self._stationary(ErlangWait(self._erlang()))

    def queue_length(self) -> Law:
        """Return the stationary law of the number present, including those being served.

        Returns:
            A `Law` on 0, 1, ….

        Raises:
            ValueError: If the load is 1 or more.
        """
        return self._stationary(ErlangPresent(self._erlang()))

    def busy_period(self) -> Law:
        """Return the law of the time for which at least one server stays busy.

        Returns:
            A `Law`. At a load of 1 or more its mean is infinite, and above 1 it may never end.
        """
        return self._law(ErlangPeriod(self._erlang(), with_idle=False))

    def full_period(self) -> Law:
        """Return the law of the time for which all servers stay busy, so that arrivals wait.

        Returns:
            The `Law` of the busy period of one server that is c times as fast.
        """
        fast = Erlang(self.rate, self.service_mean / self.servers, 1)
        return self._law(ErlangPeriod(fast, with_idle=False))

    def idle_period(self) -> Law:
        """Return the law of the time for which all servers stay free.

        Returns:
            The exponential `Law` of the queue's `rate`.
        """
        return self._law(Exponential(self.rate))

    def cycle(self) -> Law:
        """Return the law of a busy period plus the idle period that follows it.

        Returns:
            The `Law` of the time from one busy period's start to the next.
        """
        return self._law(ErlangPeriod(self._erlang(), with_idle=True))

    def _erlang(self) -> Erlang:
        return Erlang(self.rate, self.service_mean, self.servers)

    def _stationary(self, formula: Formula) -> Law:
        check_stable(load := jax.lax.stop_gradient(self._erlang().load))
        return Law(formula, self._valid() & (load < 1))

    def _valid(self) -> Array:
        return is_positive(self.rate) & is_positive(self.service_mean)

    def _simulator(self) -> SeveralServers:
        return SeveralServers(
            Exponential(self.rate), Exponential(1 / self.service_mean), self.servers
        )
