"""The number of customers in an M/G/1 busy period, by Lagrange's inversion.

With A the generating function of the arrivals during one service, and K that of the customers
there when service begins, P(N = n) is the coefficient of z^(n − 1) in K′ Aⁿ / n.
"""

import dataclasses
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...numerics.contour import Line
from ...numerics.forward import forward_mode
from ...numerics.grid import Grid
from ...numerics.marching import Course, Equation, march, tabulate
from ...numerics.precision import epsilon, negligible
from ...numerics.series import diagonal_of_powers
from ...numerics.special import log_poisson, safe_log
from ...numerics.table import Table
from ..counts import CountCurve, Lattice, head_length, tail_grid
from ..defective import Defective
from ..elementary import Fixed
from ..formula import Curve
from ..spectrum import Transform
from ..tabulated import Numerical, failure_guard
from .inversion import Inversion, exponential_rise
from .workload import Workload

LISTED = 512


class Lagrange(Inversion):
    """P(N = x) without its ripple: a smooth function of x."""

    def argument(self, s: Array | Line) -> Array:
        s = s.points if isinstance(s, Line) else s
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
        work = self.work
        _, size, pairs = work.sizes.around_one(2)
        _, mean, square = work.service.moments(2)
        variance = x * (
            (work.rate * size) ** 2 * (square - mean**2) + work.rate * mean * (size + 2 * pairs)
        )
        score = (x * (1 - work.load)) ** 2 / variance
        # At a load of 1 the tail goes on where rounding swamps the sums, but the limit holds.
        settled = (x > epsilon() ** -0.85) & (score < 225) & (variance < jnp.inf)
        first = size * (1 + work.rate * work.warmup_mean)
        normal = first * jnp.exp(-score / 2 - log_unit) / (x * jnp.sqrt(2 * np.pi * variance))
        value, error = self.invert(x, ~settled, jnp.zeros_like(x), log_unit)
        return jnp.where(settled, normal, value), error


class Served(Numerical):
    discrete: ClassVar[bool] = True
    work: Workload

    def knots(self) -> Array:
        return self.work.sizes.least()[None]

    def series(self, highest: int) -> tuple[Array, Array]:
        return self.work.served_series(highest), jnp.zeros(())

    def solve(self) -> Curve:
        return forward_mode(Served._solve, self)

    @property
    def is_borel(self) -> bool:
        work = self.work
        return isinstance(work.service, Fixed) and work.sizes.single and work.random_warmup is None

    def log_borel(self, n: Array | np.ndarray) -> Array:
        """Borel and Tanner's law: the arrivals in n ≥ 1 services and the warm-up are Poisson."""
        early = self.work.rate * self.work.delay
        mean = early + n * self.work.rate * self.work.service.bounds()[0]
        return log_poisson(n - 1.0, mean) + jnp.log((1 + early * (n - 1) / mean) / n)

    def listed(self, in_service: Any, in_warmup: Any) -> Array:
        """The first masses, from the chances of so many batches in a service and in a warm-up."""
        sizes, n = self.work.sizes, np.arange(LISTED)
        if self.is_borel:
            return jnp.append(0, jnp.exp(self.log_borel(n[1:])))
        first = jnp.zeros(LISTED).at[0].set(1) if in_warmup is None else sizes.compose(in_warmup)
        return diagonal_of_powers(sizes.times(first) * n, sizes.compose(in_service)) / np.maximum(
            n, 1
        )

    def _solve(self) -> Curve:
        work, spectra = self.work, self.work.spectra(always=True)
        log_ends, log_never = work.log_ending(spectra)
        counts = [one and one.poisson_counts(work.rate, LISTED)[0] for one in spectra]
        masses = self.listed(*counts) * jnp.exp(-log_ends)

        spacing = work.sizes.common_factor()
        last = head_length(masses, spacing)
        origin, unit = last - spacing / 2, lax.stop_gradient(masses[last])
        inversion = Lagrange(work, spectra, self.tolerance, spacing)

        def equation(y: Array, *_: Array) -> Equation:
            value, error = inversion.smooth(origin + y, log_ends + jnp.log(unit))
            return Equation(value, blur=error)

        grid, guides = tail_grid(spacing, self.tolerance), work.tail_guides(counting=True)
        table = march(equation, grid, Course())
        # Where both are known, they differ by the ripple.
        miss = jnp.abs(spacing * table.value(spacing / 2) - 1) + table.error / table.mass
        if guides:
            # Far out in a Weibull tail the inversion can fail, which must not spoil the rest.
            plain = _geometric_tail(masses, last, spacing, grid)
            sound = (miss < 0.01) & (table.mass < 2 * plain.mass)
            lost = ~sound & (unit < negligible() ** 0.75)
            table, miss = jax.tree.map(partial(jnp.where, lost), (plain, 1.0), (table, miss))
        curve = CountCurve.from_table(masses, last, spacing, table, guides)
        error = jnp.nan_to_num(jnp.abs(curve.masses.sum() + curve.smooth_mass - 1), nan=jnp.inf)
        curve = dataclasses.replace(
            curve,
            base_error=error,
            smooth_error=jnp.stack([miss, 0]),
            failed=failure_guard(error, self.tolerance),
        )
        return Defective(curve, log_ends, log_never)


def _geometric_tail(masses: Array, last: Array, spacing: Array, grid: Grid) -> Table:
    """The masses from `last` on, if they fell as over the last tenth of the list."""
    stretch = spacing * jnp.ceil(last / spacing / 10)
    end, before = safe_log(masses[last]), safe_log(masses[(last - stretch).astype(int)])
    decay, height = jnp.maximum((before - end) / stretch, 1e-3), end - lax.stop_gradient(end)
    return tabulate(lambda y: jnp.exp(height - decay * (y - spacing / 2)) / spacing, grid, Course())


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

    def series(self, highest: int) -> tuple[Array, Array]:
        return self.work.busy_series(highest), jnp.zeros(())

    def solve(self) -> Curve:
        counts = Served(self.work, tolerance=self.tolerance).solve()
        return Lattice(counts, self.work.delay, self.work.service.bounds()[0])


def is_lattice(law: Any) -> bool:
    """Whether a `Law` is a row of equally spaced atoms, whichever solver it has."""
    return isinstance(getattr(law._formula, "law", law._formula), LatticeBusy)
