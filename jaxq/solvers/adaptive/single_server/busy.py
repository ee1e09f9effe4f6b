"""The M/G/1 busy period and cycle, from Kendall's identity."""

import dataclasses

import jax.numpy as jnp

from ....laws.defective import Defective
from ....laws.elementary import Exponential
from ....laws.formula import Curve
from ....laws.input import Input
from ....laws.single_server.busy import MG1Period
from ....laws.windows import whole
from ....numerics.atoms import Atoms
from ....numerics.forward import forward_mode
from ..arithmetic import Measures
from ..curve import TabulatedCurve
from ..spectrum import spectra_of
from .fixed_lengths import fixed_lengths_measure
from .kendall import WorkDensity


def solve(law: MG1Period) -> Curve:
    """Tabulate the period given that it ends, and find the chance that it does."""
    return forward_mode(_solve, law)


def _solve(law: MG1Period) -> Curve:
    work, spectra = law.work, spectra_of(law.work)
    log_ends, log_never = work.log_ending(spectra)
    lowest, horizon = law.knots()[0], jnp.full((), jnp.inf)
    grain = jnp.zeros(())
    if not work.service.has_density:
        grain = work.service.atoms().end * work.sizes.common_factor()
    inversion = WorkDensity(work, spectra, law.tolerance, grain)
    if work.service.has_density:
        measure = inversion.measure(-log_ends, lowest - work.delay, Atoms.none())
        grid = inversion.grid()
    else:
        places = 512 if law.with_idle else 2000
        measure, grid, horizon = fixed_lengths_measure(inversion, -log_ends, places)
    if law.with_idle:
        measure = Measures(grid, 1).add(measure, whole(Exponential(work.rate), law.tolerance / 100))
    head: Input | None = None if work.random_warmup else work.service
    curve = TabulatedCurve.of(
        measure, work.tail_guides(), law.tolerance, work.delay, (lowest, jnp.inf), (head, 1)
    )
    curve = dataclasses.replace(curve, smoothed=jnp.stack([work.delay + horizon, grain]))
    return Defective(curve, log_ends, log_never)
