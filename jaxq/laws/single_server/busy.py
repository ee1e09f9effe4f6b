"""The M/G/1 busy period and cycle."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...numerics.series import SHORT, powers, product
from ..numerical import Numerical
from .workload import Workload


class MG1Period(Numerical):
    """The M/G/1 busy period or, `with_idle`, the cycle."""

    work: Workload
    with_idle: bool = eqx.field(static=True)

    @property
    def has_atoms(self) -> bool:
        return not self.with_idle and all(law.atoms_count for law in self.work.inputs)

    @property
    def has_density(self) -> bool:
        return self.with_idle or any(law.has_density for law in self.work.inputs)

    def knots(self) -> Array:
        service, warmup = self.work.service, self.work.warmup
        origins = [warmup.bounds()[0], *warmup.breaks(), *warmup.atoms().place] if warmup else [0.0]
        marks = jnp.array([*service.breaks(), *service.atoms().place])
        sums = jnp.array(origins)[:, None] + jnp.append(0, jnp.outer(np.arange(1, 4), marks))
        lowest = origins[0] + self.work.sizes.least() * service.bounds()[0]
        return jnp.append(lowest, jnp.maximum(sums, lowest))

    def series(self, highest: int) -> Array:
        busy = self.work.busy_series(highest)
        idle = powers(1 / self.work.rate, highest)
        return product(busy, idle) if self.with_idle else busy

    def moments_fuse(self, highest: int) -> bool:
        plain = self.work.sizes.single and self.work.warmup is None and not self.with_idle
        return plain and highest <= SHORT and self.work.service.has_transform
