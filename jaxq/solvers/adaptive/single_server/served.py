"""The number N served in an M/G/1 busy period.

The first probabilities are computed exactly ("listed"), and the rest by contour inversion.
"""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ....laws.counts import head_length
from ....laws.defective import Defective
from ....laws.formula import Curve
from ....laws.numerical import failure_guard
from ....laws.single_server.served import LISTED, LatticeBusy, Served
from ....laws.transforms import Transform
from ....numerics.forward import forward_mode
from ....numerics.grid import Grid
from ....numerics.marching import Course, Equation, march, tabulate
from ....numerics.precision import epsilon, negligible
from ....numerics.special import safe_log
from ....numerics.table import Table
from ..contour import Line
from ..counts import count_curve, tail_grid
from ..spectrum import points_of, spectra_of
from .inversion import Inversion, exponential_rise

NORMAL_SCORE = 225  # the normal limit is used only within 15 standard deviations (15²)
MAX_MISS = 0.01  # a table further than this, relatively, from the last listed mass may be replaced
MIN_DECAY = 1e-3  # the slowest decay per count of the geometric tail that replaces a failed table


class Lagrange(Inversion):
    """P(N = x) by Lagrange's inversion, with oscillations between counts smoothed away."""

    def argument(self, s: Array | Line) -> Array:
        s = points_of(s)
        return -self.work.rate * jnp.expm1(-s) * self.work.sizes.divided(1.0, jnp.exp(-s))

    def terms(
        self, x: Array, s: Array, service: Transform, warmup: Transform | None
    ) -> tuple[Array, Array]:
        sizes, z, alone = self.work.sizes, jnp.exp(-s), service.base == 0
        rise = jnp.where(
            alone, 1e4, x * jnp.log1p(service.extra / jnp.where(alone, 1, service.base))
        )
        exponent, factor, _ = exponential_rise(x * (jnp.log1p(service.deficit) + s), rise)
        first = z * sizes.divided(z, z)
        if warmup is not None:
            first *= warmup.extra + self.work.rate * z * sizes.divided(0.0, z) * warmup.biased
        return exponent, first * factor / x

    def shortfall(self, x: Array, mean: Array, square: Array) -> tuple[Array, Array]:
        _, size, pairs = self.work.sizes.around_one(2)
        gap = 1 / (self.work.rate * size)
        return x * (gap - mean), jnp.sqrt(x * (square + gap**2 * (1 + 2 * pairs / size)))

    def longest(self, x: Array, needed: Array) -> tuple[Array, Array]:
        return needed, needed * self.work.rate * self.work.sizes.mean

    def smooth(self, x: Array, log_unit: Array) -> tuple[Array, Array]:
        """Return the smooth mass at x in units of e^log_unit, and its absolute error."""
        work = self.work
        _, size, pairs = work.sizes.around_one(2)
        _, mean, square = work.service.moments(2)
        variance = x * (
            (work.rate * size) ** 2 * (square - mean**2) + work.rate * mean * (size + 2 * pairs)
        )
        score = (x * (1 - work.load)) ** 2 / variance
        # Near a load of 1, the tail reaches counts at which rounding errors swamp the inversion.
        # The normal approximation is accurate there.
        settled = (x > epsilon() ** -0.85) & (score < NORMAL_SCORE) & (variance < jnp.inf)
        first = size * (1 + work.rate * work.warmup_mean)
        normal = first * jnp.exp(-score / 2 - log_unit) / (x * jnp.sqrt(2 * np.pi * variance))
        value, error = self.invert(x, ~settled, jnp.zeros_like(x), log_unit)
        return jnp.where(settled, normal, value), error


def solve(law: Served) -> Curve:
    """List the first masses, and tabulate the later ones as a smooth function."""
    return forward_mode(_solve, law)


def solve_lattice(law: LatticeBusy) -> Curve:
    """Solve a busy period of fixed services through the number served."""
    return law.lengths(solve(law.served()))


def _solve(law: Served) -> Curve:
    work, spectra = law.work, spectra_of(law.work, always=True)
    log_ends, log_never = work.log_ending(spectra)
    counts = [spectrum and spectrum.poisson_counts(work.rate, LISTED)[0] for spectrum in spectra]
    masses = law.listed(*counts) * jnp.exp(-log_ends)

    spacing = work.sizes.common_factor()
    last = head_length(masses, spacing)
    origin, unit = last - spacing / 2, lax.stop_gradient(masses[last])
    inversion = Lagrange(work, spectra, law.tolerance, spacing)

    def equation(y: Array, *_: Array) -> Equation:
        value, error = inversion.smooth(origin + y, log_ends + jnp.log(unit))
        return Equation(value, blur=error)

    grid, guides = tail_grid(spacing, law.tolerance), work.tail_guides(counting=True)
    table = march(equation, grid, Course())
    # At the last listed count, the table and the list differ by the oscillation smoothed away.
    miss = jnp.abs(spacing * table.value(spacing / 2) - 1) + table.error / table.mass
    if guides:
        # Far out in a Weibull tail the inversion can fail, which must not spoil the rest.
        plain = _geometric_tail(masses, last, spacing, grid)
        sound = (miss < MAX_MISS) & (table.mass < 2 * plain.mass)
        lost = ~sound & (unit < negligible() ** 0.75)
        table, miss = jax.tree.map(partial(jnp.where, lost), (plain, 1.0), (table, miss))
    curve = count_curve(masses, last, spacing, table, guides)
    error = jnp.nan_to_num(jnp.abs(curve.masses.sum() + curve.smooth_mass - 1), nan=jnp.inf)
    curve = dataclasses.replace(
        curve,
        base_error=error,
        smooth_error=jnp.stack([miss, 0]),
        failed=failure_guard(error, law.tolerance),
    )
    return Defective(curve, log_ends, log_never)


def _geometric_tail(masses: Array, last: Array, spacing: Array, grid: Grid) -> Table:
    """Tabulate the masses from `last` on, as if they fell as over the last tenth of the list."""
    stretch = spacing * jnp.ceil(last / spacing / 10)
    end, before = safe_log(masses[last]), safe_log(masses[(last - stretch).astype(int)])
    decay, height = jnp.maximum((before - end) / stretch, MIN_DECAY), end - lax.stop_gradient(end)
    return tabulate(lambda y: jnp.exp(height - decay * (y - spacing / 2)) / spacing, grid, Course())
