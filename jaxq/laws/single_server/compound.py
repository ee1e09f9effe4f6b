"""The law of a compound Poisson process at one time."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...numerics.atoms import Atoms
from ...numerics.forward import forward_mode
from ...numerics.measure import Measure, checked
from ...numerics.series import composition, factorials, powers
from ...numerics.special import log_poisson
from ...numerics.table import Table
from ..counts import Lattice, Poisson
from ..elementary import Fixed
from ..extension import Guide
from ..formula import Curve
from ..input import Input
from ..tabulated import Tabulated
from .kendall import Kendall
from .sizes import one_by_one
from .workload import Workload

COUNTS, SLOTS = 768, 2048


class CompoundSum(Tabulated):
    count: Array  # the mean number of jumps
    jumps: Input

    @property
    def has_atoms(self) -> bool:
        return True

    @property
    def has_density(self) -> bool:
        return self.jumps.has_density

    def knots(self) -> Array:
        return jnp.array([0.0, *self.jumps.breaks(), *self.jumps.atoms().place])

    def head_guide(self) -> tuple[Input, int]:
        return self.jumps, 1

    def series(self, highest: int) -> tuple[Array, Array]:
        scale = factorials(highest + 1)
        series = composition(
            powers(self.count, highest) / scale, self.jumps.moments(highest) / scale
        )
        return series, jnp.zeros(())

    def variance(self) -> Array:
        return forward_mode(lambda law: law.count * law.jumps.moments(2)[2], self)

    def solve(self) -> Curve:
        if not isinstance(self.jumps, Fixed):
            return super().solve()
        return Lattice(Poisson(self.count), jnp.zeros(()), self.jumps.value)

    def measure(self) -> tuple[Measure, tuple[Guide, ...]]:
        if not self.jumps.has_density:
            return checked(self._atoms(), Table.empty()), ()
        work = Workload(self.count, self.jumps, one_by_one(), None)
        kendall = Kendall(work, work.spectra(), self.tolerance, jnp.zeros(()), jnp.ones(()))
        _, mean, square = lax.stop_gradient(self.jumps.moments(2))
        start = lax.stop_gradient(self.count * mean - 13 * jnp.sqrt(self.count * square))
        lowest = self.jumps.bounds()[0]
        none = Atoms(jnp.zeros(1), jnp.exp(-self.count)[None])
        measure = kendall.measure(
            jnp.log(self.count), jnp.where(start > lowest, start, lowest), none
        )
        guide = Guide(self.jumps, jnp.log(self.count), jnp.zeros(()))
        return measure, (guide,) if self.jumps.may_be_heavy else ()

    def _atoms(self) -> Atoms:
        """The jumps of each size are a Poisson process of their own."""

        def add_size(total: Atoms, jump: Atoms) -> tuple[Atoms, None]:
            mean = self.count * jump.mass
            n = lax.stop_gradient(jnp.maximum(jnp.round(mean) - 0.45 * COUNTS, 0)) // 1 + np.arange(
                COUNTS
            )
            return total.plus(Atoms(n * jump.place, jnp.exp(log_poisson(n, mean)))).merged(
                SLOTS
            ), None

        return lax.scan(
            add_size, Atoms(jnp.zeros(1), jnp.ones(1)).merged(SLOTS), self.jumps.atoms()
        )[0]
