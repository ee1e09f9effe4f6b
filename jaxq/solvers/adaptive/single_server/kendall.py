"""The density of the work that has arrived, at a fixed time or at a busy period's own length.

By Kendall's identity the latter is the M/G/1 busy period's density. The former is the density of a
compound Poisson sum. The methods are described in docs/background/single-server.md.
"""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ....laws.elementary import Exponential
from ....laws.families import Gamma
from ....laws.transforms import Transform
from ....laws.windows import grid_for
from ....numerics.atoms import Atoms
from ....numerics.grid import Grid
from ....numerics.marching import Course, Equation, march
from ....numerics.measure import Measure
from ....numerics.polynomial import divided_difference
from ....numerics.precision import epsilon
from ....numerics.special import safe_log
from ..arithmetic import Measures, checked
from ..contour import Line
from ..knots import service_knots
from .inversion import Inversion, exponential_rise
from .takacs import FirstTerms, Weights, gamma_series, gamma_terms, weights

# The terms of Takács' series that are convolved directly if an input has jumps or atoms. Later
# terms are smooth enough to invert: each service smooths a jump, and makes an atom lighter.
TERMS_WITH_JUMPS, TERMS_WITH_ATOMS = 10, 32
GAMMA_TERMS = 128  # the terms of Takács' series that are summed directly for Gamma service
MIN_PEAK = 0.5  # the least height of a peak in a batch's transform that counts as a ripple
SERIES_REST_SHARE = 1e-4  # the share of the tolerance that the omitted Gamma terms may take
SECOND_CUSTOMER_SHARE = 1e-3  # the share of the tolerance below which a second customer is ignored
NORMAL_SDS = 15  # the normal limit is used only within so many standard deviations


class WorkDensity(Inversion):
    """The density E[W; W + X(t) ∈ dx] / t of Kendall's identity, as a function of x.

    W is the first work (any warm-up and one batch), and X(t) the work that has arrived by t. x does
    not count a fixed warm-up.
    """

    # A fixed t, for a compound Poisson sum; if None, t is x plus any fixed warm-up.
    time: Array | None = None
    # The first `left_out` terms of Takács' series are convolved directly, and not inverted.
    # `batch_table` is `Sizes.powers`, which their weights need if there are batches.
    left_out: int = eqx.field(static=True, default=0)
    batch_table: Array | None = None
    # If batches bring nearly equal work, the density oscillates (a ripple). These are the
    # frequencies, and the rate at which each fades with x.
    harmonics: tuple[Array, Array] | None = None

    @property
    def _gamma_shape(self) -> Array | None:
        """The service's Gamma shape if all random work is Gamma (a closed form), else None."""
        service = self.work.service
        if self.work.random_warmup is not None or not isinstance(service, Gamma | Exponential):
            return None
        return service.concentration if isinstance(service, Gamma) else jnp.ones(())

    def ripple_frequency(self, x: Array) -> Array:
        if self.harmonics is None:
            return jnp.zeros(())
        frequency, damping = self.harmonics
        return jnp.max(jnp.where(damping * x < -jnp.log(self.tolerance) + 10, frequency, 0))

    def clock(self, x: Array) -> Array:
        """Return the time t that goes with each x."""
        return x + self.work.delay if self.time is None else jnp.broadcast_to(self.time, x.shape)

    def weights(self, x: Array) -> Weights:
        return weights(self.work, self.clock(x), self.batch_table, self.left_out)

    def argument(self, s: Array | Line) -> Array | Line:
        return s

    def terms(
        self, x: Array, s: Array, service: Transform, warmup: Transform | None
    ) -> tuple[Array, Array]:
        sizes, t = self.work.sizes, self.clock(x)
        count = self.work.rate * t
        extra = service.extra * sizes.divided(service.base, service.value)
        upper = count * service.deficit * sizes.divided(1.0, service.value) + s * x
        exponent, factor, whole = exponential_rise(upper, count * extra)
        # A product with a reciprocal is far cheaper than a complex division.
        if self.work.warmup is None:
            return exponent, factor * (1 / count)
        plain, biased = self._warmup(warmup)
        base = service.base * sizes.divided(0.0, service.base)
        later = (base - 1 / count) * factor + extra * whole
        return exponent, plain * factor * (1 / count) + biased * later * (1 / t)

    def known_terms(
        self, x: Array, s: Array, service: Transform, warmup: Transform | None
    ) -> Array | float:
        if not self.left_out:
            return 0.0
        weight, (plain, biased) = self.weights(x[:, 0]), self._warmup(warmup)
        total = plain * divided_difference(weight.plain.T[..., None], service.base, service.value)
        if self.work.warmup is not None:
            series = weight.biased.T[..., None]
            total += biased * divided_difference(series, service.base, service.value)
        return jnp.exp(weight.log_unit + s * x) * service.extra * total

    def shortfall(self, x: Array, mean: Array, square: Array) -> tuple[Array, Array]:
        count, (_, size, pairs) = self.work.rate * self.clock(x), self.work.sizes.around_one(2)
        return x - count * size * mean, jnp.sqrt(count * (size * square + 2 * pairs * mean**2))

    def longest(self, x: Array, needed: Array) -> tuple[Array, Array]:
        return jnp.minimum(x, needed), jnp.minimum(x, needed)

    def _warmup(self, warmup: Transform | None) -> tuple[Array | float, Array]:
        """Return the transforms of the warm-up and of the warm-up weighted by its length."""
        if warmup is None or self.work.random_warmup is None:
            return 1.0, self.work.delay
        return warmup.extra, warmup.biased

    def measure(self, log_factor: Array, start: Array, more_atoms: Atoms) -> Measure:
        """Tabulate the density times e^log_factor from `start` on.

        Together with `more_atoms`, the result should have a total mass of 1.
        """
        work, grid, factor = self.work, self.grid(), jnp.exp(log_factor)
        self = dataclasses.replace(self, harmonics=lax.stop_gradient(self)._find_harmonics())
        with_atoms = any(law.atoms().size for law in work.inputs)
        atoms, first, sources = Atoms.none(), None, []
        if with_atoms or any(law.breaks() for law in work.inputs):
            count = TERMS_WITH_ATOMS if work.service.atoms().size else TERMS_WITH_JUMPS
            table = None if work.sizes.single else work.sizes.powers(count)
            self = dataclasses.replace(self, left_out=count, batch_table=table)
            slots = 64 if with_atoms else 1
            first = FirstTerms.of(work, Measures(self.grid(0.1), slots), count)
            sources = [first.sums.error.max()]
            if with_atoms:
                atoms = first.atoms(self.weights(first.sums.atoms.place)).merged(128).scaled(factor)
        elif self._gamma_shape is not None and not work.sizes.single:
            self = dataclasses.replace(self, batch_table=work.sizes.powers(GAMMA_TERMS))

        def equation(x: Array, *_: Array) -> Equation:
            value, error = self.density(x, first)
            return Equation(factor * value, blur=lax.stop_gradient(factor) * error)

        singular = any(law.power() is not None for law in work.inputs)
        size = jnp.maximum(1 - more_atoms.mass.sum(), epsilon())
        course = Course(start, jnp.inf, start + 20 * grid.patience, size, singular=singular)
        return checked(atoms.joined(more_atoms), march(equation, grid, course), *sources)

    def grid(self, tightening: float = 1.0) -> Grid:
        # The costs for `knot_sums`. Adding an atom smooths nothing, but scales a jump down by the
        # atom's mass, so a lighter atom costs more.
        costs = 0.05 - 0.4 * safe_log(self.work.service.atoms().mass)
        knots, orders = service_knots(self.work.service, self.work.random_warmup, costs)
        lengths = [] if self.time is None else [self._spread(self.time)]
        return grid_for(
            self.work.inputs, knots, orders, tightening * self.tolerance, False, lengths
        )

    def _find_harmonics(self) -> tuple[Array, Array]:
        """Return the frequencies at which a batch's transform peaks, and each ripple's decay."""
        sizes, mean = self.work.sizes, self.work.load / self.work.rate
        line = Line(jnp.zeros(()), 2 * np.pi / (24 * mean), jnp.zeros(()))
        service = self.spectra.service.along(line)
        batch = service * sizes.divided(0.0, service)
        peaks = (batch.real[1:-1] > batch.real[:-2]) & (batch.real[1:-1] > batch.real[2:])
        # Lower peaks cannot outlast the first frequencies, which are summed anyway.
        peaks &= jnp.abs(batch[1:-1]) > MIN_PEAK
        return jnp.where(peaks, line.points.imag[1:-1], 0), (1 - jnp.abs(batch[1:-1])) / mean

    def _spread(self, time: Array) -> Array:
        """Return a rough scale of the work that has arrived by this time."""
        marks = jnp.array([*self.work.service.landmarks(), *self.work.service.breaks()])
        return jnp.where(marks < jnp.inf, marks, 0).max() * (1 + self.work.rate * time)

    def density(
        self, x: Array, first: FirstTerms | None, wanted: Array | bool = True
    ) -> tuple[Array, Array]:
        """Return the density at x and its absolute error. Only `wanted` points are inverted."""
        work, service = self.work, self.work.service
        count, zeros = work.rate * self.clock(x), jnp.zeros_like(x)
        settled, normal = self._normal_limit(x)
        shape = self._gamma_shape
        if shape is not None and work.warmup is None and work.sizes.single:
            value = gamma_series(count, shape, x * shape / service.moments(1)[1]) / x
            return jnp.where(settled, normal, value), 16 * epsilon() * jnp.sqrt(count) * value
        known, error, wanted = zeros, zeros, wanted & ~settled
        if first is not None:
            known, error = first.density(x, self.weights(x))
            lowest = work.random_warmup.bounds()[0] if work.random_warmup else 0
            wanted &= x > lowest + (self.left_out + 1) * service.bounds()[0]
        elif shape is not None:
            weight = weights(work, self.clock(x), self.batch_table, GAMMA_TERMS)
            direct, rest = gamma_terms(work, weight, shape, x)
            whole = rest < SERIES_REST_SHARE * self.tolerance * direct
            known, wanted = jnp.where(whole, direct, 0), wanted & ~whole
            error = 64 * epsilon() * lax.stop_gradient(known)
        elif work.random_warmup is None and service.has_density:
            # Very early, the chance of a second customer is negligible.
            alone = work.sizes.divided(0.0, jnp.zeros(())) * jnp.exp(service.log_density(x) - count)
            second = 100 * (1 + count) * x * jnp.exp(service.log_density(x)) * work.sizes.mean
            second *= count if work.sizes.single else jnp.exp(service.log_density(x)) / alone
            early = (second < SECOND_CUSTOMER_SHARE * self.tolerance) & (
                2 * x < jnp.array(service.landmarks()).min()
            )
            known, wanted = jnp.where(early, alone, 0), wanted & ~early
        value, miss = self.invert(x, wanted, known)
        return jnp.where(settled, normal, known + value), error + miss

    def _normal_limit(self, x: Array) -> tuple[Array, Array]:
        """Return where the central limit replaces the inversion, and the density that it gives.

        Near a load of 1, the tail reaches lengths at which rounding errors swamp the inversion. The
        normal approximation is accurate there.
        """
        if self.time is not None:
            return jnp.zeros(x.shape, bool), x
        work, t = self.work, self.clock(x)
        _, mean, square = work.service.moments(2)
        sd = self.shortfall(x, mean, square)[1]
        short = t * (1 - work.load)
        settled = (
            (work.rate * t > epsilon() ** -0.85)
            & (jnp.abs(short) < NORMAL_SDS * sd)
            & (sd < jnp.inf)
        )
        first = work.sizes.mean * mean + work.warmup_mean
        return settled, first * jnp.exp(-((short / sd) ** 2) / 2) / (t * sd * np.sqrt(2 * np.pi))
