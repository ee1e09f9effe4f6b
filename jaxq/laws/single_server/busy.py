"""The M/G/1 busy period and cycle."""

import dataclasses
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...numerics.atoms import Atoms
from ...numerics.forward import forward_mode
from ...numerics.measure import Measures
from ...numerics.series import SHORT, powers, product
from ..defective import Defective
from ..elementary import Exponential
from ..formula import Curve
from ..input import Input
from ..tabulated import Numerical, TabulatedCurve
from ..windows import whole
from .fixed_lengths import fixed_lengths_measure
from .kendall import Kendall
from .workload import Workload


class MG1Period(Numerical):
    moments_at_once: ClassVar[int] = 5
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

    def series(self, highest: int) -> tuple[Array, Array]:
        busy = self.work.busy_series(highest)
        idle = powers(1 / self.work.rate, highest)
        return product(busy, idle) if self.with_idle else busy, jnp.zeros(())

    def moments_fuse(self, highest: int) -> bool:
        plain = self.work.sizes.single and self.work.warmup is None and not self.with_idle
        return plain and highest <= SHORT and self.work.service.has_transform

    def solve(self) -> Curve:
        return forward_mode(MG1Period._solve, self)

    def _solve(self) -> Curve:
        work, spectra = self.work, self.work.spectra()
        log_ends, log_never = work.log_ending(spectra)
        lowest, horizon = self.knots()[0], jnp.full((), jnp.inf)
        grain = jnp.zeros(())
        if not work.service.has_density:
            grain = work.service.atoms().end * work.sizes.common_factor()
        kendall = Kendall(work, spectra, self.tolerance, grain)
        if work.service.has_density:
            measure = kendall.measure(-log_ends, lowest - work.delay, Atoms.none())
            grid = kendall.grid()
        else:
            places = 512 if self.with_idle else 2000
            measure, grid, horizon = fixed_lengths_measure(kendall, -log_ends, places)
        if self.with_idle:
            measure = Measures(grid, 1).add(
                measure, whole(Exponential(work.rate), self.tolerance / 100)
            )
        head: Input | None = None if work.random_warmup else work.service
        curve = TabulatedCurve.of(
            measure, work.tail_guides(), self.tolerance, work.delay, (lowest, jnp.inf), (head, 1)
        )
        curve = dataclasses.replace(curve, smoothed=jnp.stack([work.delay + horizon, grain]))
        return Defective(curve, log_ends, log_never)
