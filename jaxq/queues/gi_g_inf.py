"""The GI/G/∞ queue, which can only be simulated."""

import equinox as eqx
from jax import Array
from numpyro.distributions import Distribution

from ..laws.adapt import as_input
from ..simulation.infinite_servers import InfiniteServers
from .checks import check_broadcast, checked_law, is_valid, whole_number
from .queue import Queue


class GIGInf(Queue):
    """Arrivals with independent `gaps`, each staying for its own `service` time, with no waiting.

    A busy period of `order` n is one in which at least n customers are served.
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
