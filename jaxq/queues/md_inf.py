"""The M/D/∞ queue."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..laws.elementary import Exponential, Fixed, Geometric
from ..laws.law import Law
from ..laws.md_busy import MDBusy
from ..simulation.infinite_servers import InfiniteServers
from .checks import check_broadcast, is_positive, positive
from .queue import Queue


class MDInf(Queue):
    """Poisson arrivals at `rate` (λ), each staying for `duration` (p), with no waiting.

    On a track the arrivals are bubbles of diameter p, a busy period is a blob and an idle
    period is a gap. The busy period has an atom of mass e^(−λp) at p.
    """

    rate: Array
    duration: Array

    def __init__(self, rate: ArrayLike, duration: ArrayLike) -> None:
        self.rate = positive("rate", rate)
        self.duration = positive("duration", duration)
        check_broadcast(rate=self.rate, duration=self.duration)

    def busy_period(self) -> Law:
        return self._law(MDBusy(self.rate, self.duration))

    def idle_period(self) -> Law:
        return self._law(Exponential(self.rate))

    def customers_served(self) -> Law:
        return self._law(Geometric(-self.rate * self.duration, jnp.ones(())))

    def _valid(self) -> Array:
        return is_positive(self.rate) & is_positive(self.duration)

    def _simulator(self) -> InfiniteServers:
        return InfiniteServers(Exponential(self.rate), Fixed(self.duration))
