"""The number that a departing M/G/1 customer leaves behind."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from ...numerics.series import Moments, composition, factorials, product, renewal_sequence
from ..numerical import Numerical
from .workload import Workload


class QueueLength(Numerical):
    """The law with the generating function P(z) ∝ A K̄ / (1 − Ā) (Pollaczek–Khinchine).

    A is the generating function of the number of arrivals during a service, and K that of the
    number present when a busy period's first service begins. A bar means Σ P(count > n) z^n for the
    same count.
    """

    discrete: ClassVar[bool] = True
    work: Workload

    def series(self, highest: int) -> Array:
        work, scale = self.work, factorials(highest + 2)
        first = work.sizes.around_one(highest + 1)
        arrivals = work.rate * first
        during = composition(work.service.moments(highest + 1) / scale, arrivals)
        if work.warmup is not None:
            first = product(first, composition(work.warmup.moments(highest + 1) / scale, arrivals))
        source = product(during[:-1], first[1:]) / first[1]
        around_one = renewal_sequence(source, during[1:] / (1 - work.load))
        return composition(around_one, Moments(highest).fixed(jnp.ones(())))
