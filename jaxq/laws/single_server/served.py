"""The number of customers in an M/G/1 busy period, by Lagrange's inversion.

With A the generating function of the arrivals during one service, and K that of the customers
there when service begins, P(N = n) is the coefficient of z^(n − 1) in K′ Aⁿ / n.
"""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...numerics.series import diagonal_of_powers
from ...numerics.special import log_poisson
from ..counts import Lattice
from ..elementary import Fixed
from ..formula import Curve
from ..numerical import Numerical
from .workload import Workload

LISTED = 512  # the counts below this get their masses by Lagrange's inversion


class Served(Numerical):
    discrete: ClassVar[bool] = True
    work: Workload

    def knots(self) -> Array:
        return self.work.sizes.least()[None]

    def series(self, highest: int) -> Array:
        return self.work.served_series(highest)

    @property
    def is_borel(self) -> bool:
        """Whether `log_borel` applies: a fixed service, no batches and no random warm-up."""
        work = self.work
        return isinstance(work.service, Fixed) and work.sizes.single and work.random_warmup is None

    def log_borel(self, n: Array | np.ndarray) -> Array:
        """Return the Borel–Tanner log-probability of n ≥ 1, allowing for a fixed warm-up."""
        early = self.work.rate * self.work.delay
        mean = early + n * self.work.rate * self.work.service.bounds()[0]
        return log_poisson(n - 1.0, mean) + jnp.log((1 + early * (n - 1) / mean) / n)

    def listed(self, in_service: Any, in_warmup: Any) -> Array:
        """Return P(N = n) for n < `LISTED`.

        The arguments list the probabilities that 0, 1, … batches arrive during one service and
        during the warm-up. `in_warmup` is None if there is no warm-up.
        """
        sizes, n = self.work.sizes, np.arange(LISTED)
        if self.is_borel:
            return jnp.append(0, jnp.exp(self.log_borel(n[1:])))
        first = jnp.zeros(LISTED).at[0].set(1) if in_warmup is None else sizes.compose(in_warmup)
        return diagonal_of_powers(sizes.times(first) * n, sizes.compose(in_service)) / np.maximum(
            n, 1
        )


class LatticeBusy(Numerical):
    """With a fixed service and warm-up, the busy period follows from the number served."""

    work: Workload

    @property
    def has_atoms(self) -> bool:
        return True

    @property
    def has_density(self) -> bool:
        return False

    def knots(self) -> Array:
        sizes = self.work.sizes
        counts = sizes.least() + sizes.common_factor() * np.arange(2)
        return self.work.delay + self.work.service.bounds()[0] * counts

    def series(self, highest: int) -> Array:
        return self.work.busy_series(highest)

    def served(self) -> Served:
        """Return the law of the number served in the same busy period."""
        return Served(self.work, tolerance=self.tolerance)

    def lengths(self, counts: Curve) -> Lattice:
        """Turn the solved law of the number served into that of the busy period."""
        return Lattice(counts, self.work.delay, self.work.service.bounds()[0])


def is_lattice(law: Any) -> bool:
    """Tell whether a `Law` is a `LatticeBusy`, with equally spaced atoms, under either solver."""
    return isinstance(getattr(law._formula, "law", None), LatticeBusy)
