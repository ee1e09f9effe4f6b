"""The GI/G/∞ queue, which can only be simulated."""

import equinox as eqx
from jax import Array
from numpyro.distributions import Distribution

from ..laws.adapt import as_input
from ..simulation.infinite_servers import InfiniteServers
from .checks import check_broadcast, checked_law, is_valid, whole_number
from .queue import Queue


class GIGInf(Queue):
    """GI/G/∞: arrivals with independent gaps, each staying for its own time, with no waiting.

    This queue can only be simulated: the methods that return laws raise `NotImplementedError`.

    Args:
        gaps: The law of the time from one arrival to the next.
        service: The law of a service time.
        order: A busy period of order n is one in which at least n customers are served. It is not
            the time with n present at once: for that, see `Customers.spells`.

    Raises:
        TypeError: If a parameter is not a number, or a law is not a NumPyro distribution.
        ValueError: If a concrete parameter is impossible, or the shapes do not broadcast.

    Examples:
        >>> import jax, jaxq, numpyro.distributions as dist
        >>> queue = jaxq.GIGInf(dist.Uniform(0.0, 2.0), dist.Exponential(1.0), order=2)
        >>> trace = queue.simulate(jax.random.key(0), 1000)
        >>> trace.busy.shape, int(trace.customers.min())
        ((1000,), 2)
    """

    gaps: Distribution
    service: Distribution
    order: int = eqx.field(static=True)

    def __init__(self, gaps: Distribution, service: Distribution, order: int = 1) -> None:
        self.gaps = checked_law("gaps", gaps)
        self.service = checked_law("service", service)
        self.order = whole_number("order", order, least=1)
        check_broadcast(gaps=as_input(self.gaps), service=as_input(self.service))

    def _valid(self) -> Array:
        return is_valid(as_input(self.gaps)) & is_valid(as_input(self.service))

    def _simulator(self) -> InfiniteServers:
        return InfiniteServers(as_input(self.gaps), as_input(self.service), self.order)
