"""Laplace inversion of functions that are built from the service's and warm-up's transforms.

F(s) is the transform of the function of x, and a line is a vertical contour from `contour`. The
shortfall is how far the work that arrives falls short, on average, of what a period of size x
needs. See docs/background/single-server.md.
"""

import abc
import functools
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr

from ....laws.single_server.workload import Spectra, Workload
from ....laws.transforms import Pieces, Transform, closed_form
from ....numerics.precision import attainable, negligible
from ..contour import BLOCK, Line, line_sum, plan_line
from ..spectrum import Spectrum, coarsened, points_of, ruled_transform

# The part of a heavy-tailed input law that an inversion uses: all lengths, only the small ones, or
# at least one large one. With LARGE, the small lengths are the `Transform`'s `base` and the large
# ones its `extra`.
ALL, SMALL, LARGE = range(3)
# A line is chosen for one lead point x. Other points share it if their `Reach.longest` is at most
# SHARED times the lead's.
# Input lengths beyond CUT_OFF times the lead's are left out.
SHARED, CUT_OFF = 1.7, 2.6
TAPER = 0.12  # the width, in log x, of the change from small to large
REACH_SDS = 12  # input lengths matter up to the shortfall plus so many standard deviations
LARGE_SDS = 4  # large lengths are inverted apart if the shortfall exceeds so many sds


class Reach(NamedTuple):
    """The input lengths that matter at each point x."""

    longest: Array  # the longest input length that matters to each point
    large: Array  # the length from which an input counts as large; inf if none does


class Inversion(eqx.Module):
    """The numerical inversion of a function of x whose transform is linear in the warm-up's.

    In a heavy tail there is no saddle point. Lengths too long to matter are then left out, and
    the periods with and without a large length are inverted apart, each on a line of its own.
    """

    work: Workload
    spectra: Spectra[Spectrum]
    tolerance: Array
    grain: Array  # oscillations in x with this period or less are smoothed away; 0 for none

    @abc.abstractmethod
    def argument(self, s: Array | Line) -> Array | Line:
        """Return the points at which the input laws' transforms are needed, for these s."""

    @abc.abstractmethod
    def terms(
        self, x: Array, s: Array, service: Transform, warmup: Transform | None
    ) -> tuple[Array, Array]:
        """Return (exponent, factor), where factor · e^exponent is F(s) e^(sx).

        The value that F would have with only the service's `base` part is subtracted.
        """

    @abc.abstractmethod
    def shortfall(self, x: Array, mean: Array, square: Array) -> tuple[Array, Array]:
        """Return the mean and sd of the work's shortfall from x, given a service's two moments."""

    @abc.abstractmethod
    def longest(self, x: Array, needed: Array) -> tuple[Array, Array]:
        """Return the longest input length that matters at x, as a time and in the units of x."""

    def known_terms(
        self, x: Array, s: Array, service: Transform, warmup: Transform | None
    ) -> Array | float:
        """Return the part of F(s) e^(sx) that the caller adds by itself."""
        return 0.0

    def ripple_frequency(self, x: Array) -> Array:
        """Return the highest frequency at which the transform peaks enough to matter at x."""
        return jnp.zeros(())

    def invert(
        self, x: Array, wanted: Array, known: Array, log_unit: Array | float = 0.0
    ) -> tuple[Array, Array]:
        """Return the values at the wanted points, in units of e^log_unit, and absolute errors.

        `known` is the part of each value that the caller adds. It only sets the accuracy needed.
        """
        reach, jobs = lax.stop_gradient(self)._reach(lax.stop_gradient(x)), self._jobs()

        def run(sums: tuple[Array, Array], job: Array) -> tuple[tuple[Array, Array], None]:
            pending = wanted & ((reach.large < jnp.inf) | (job != LARGE).all())
            step = functools.partial(self._serve, x, known, log_unit, reach, job)
            return lax.while_loop(lambda carry: carry[0].any(), step, (pending, *sums))[1:], None

        return lax.scan(run, (jnp.zeros_like(x), jnp.zeros_like(x)), jnp.array(jobs))[0]

    def _jobs(self) -> list[tuple[int, int]]:
        """List the (service, warm-up) parts to invert. Those often negligible come last."""
        service, warmup = (
            spectrum is not None and spectrum.law.may_be_heavy for spectrum in self.spectra
        )
        rest = SMALL if service else ALL
        jobs = [(LARGE, ALL)] if service else []
        if warmup:
            jobs.append((rest, LARGE))
        return [*jobs, (rest, SMALL if warmup else ALL)]

    def _reach(self, x: Array) -> Reach:
        service = self.spectra.service
        if service.law.has_transform:
            _, mean, square = service.law.moments(2)[:, None]
        else:
            # Lengths up to any bound hold a part of the work, and its left tail is sub-Gaussian.
            place, mass = service.rule(jnp.zeros(0))
            bounds = jnp.append(service.edges, service.law.atoms().end)
            mean, square = ((place <= bounds[:, None]) @ (mass * place**power) for power in (1, 2))
        short, sd = self.shortfall(x[:, None], mean, square)
        needed = jnp.maximum(short, 0) + REACH_SDS * sd
        best = np.arange(x.size), jnp.argmin(needed, 1)
        short, sd, needed = short[best], sd[best], needed[best]
        large = 2 ** jnp.floor(jnp.log2(jnp.maximum(short, 1e-30) / 2.5))
        apart = jnp.zeros(x.shape, bool)
        for spectrum in self.spectra:
            if spectrum is not None and spectrum.law.may_be_heavy:
                typical = jnp.stack([*spectrum.law.landmarks(), *spectrum.law.breaks()])
                typical = jnp.where(typical < jnp.inf, typical, 0).max()
                apart |= (large > 2 * typical) & spectrum.is_present(large)
        return Reach(needed, jnp.where(apart & (short > LARGE_SDS * sd), large, jnp.inf))

    def _serve(
        self,
        x: Array,
        known: Array,
        log_unit: Array | float,
        reach: Reach,
        job: Array,
        carry: tuple[Array, Array, Array],
    ) -> tuple[Array, Array, Array]:
        """Invert on one line, for the first pending point and all others that can share the line.

        `carry` and the result are (which points are pending, the values, their errors).
        """
        pending, total, error = carry
        lead, frozen_x = jnp.argmax(pending), lax.stop_gradient(x)
        frozen = lax.stop_gradient(self)
        longest, widths = frozen.longest(frozen_x, reach.longest)
        top, large = CUT_OFF * longest[lead], reach.large[lead]
        pieces = [_pieces(part, top, large, job[index]) for index, part in enumerate(self.spectra)]
        coarse = [part and coarsened(lax.stop_gradient(part)) for part in pieces]

        def log_size(tilts: Array) -> Array:
            exponent, factor = frozen.terms(
                frozen_x[:, None], -tilts, *frozen._inputs(coarse, -tilts)
            )
            # Where the factor underflows, this is still a bound.
            return exponent + jnp.log(jnp.maximum(factor, jnp.finfo(factor.dtype).tiny))

        # A shorter aliasing period would need higher frequencies than the quadrature resolves.
        ends = jnp.stack([part.extent(top) for part in frozen.spectra if part is not None])
        ruled = ends.max() * widths[lead] / longest[lead]
        plan = plan_line(
            log_size, lead, widths[lead], jnp.maximum(2 * BLOCK * frozen.grain, 2 * ruled)
        )
        shared = pending & (longest <= SHARED * longest[lead]) & (reach.large == large)
        so_far = lax.stop_gradient(jnp.abs(known + total))
        allowed = attainable(frozen.tolerance) / 100
        floor = jnp.log(1e-3 * jnp.maximum(allowed * so_far, negligible() / frozen_x))
        faint = shared & (plan.log_bound - lax.stop_gradient(log_unit) < floor)
        served = (shared & plan.served) | (np.arange(x.size) == lead)

        def terms(line: Line) -> Array:
            given = x[:, None], line.points, *self._inputs(pieces, line)
            exponent, factor = self.terms(*given)
            values = jnp.exp(exponent - log_unit) * factor - self.known_terms(*given)
            return jnp.where(served[:, None], values, 0)

        def add_line() -> tuple[Array, Array, Array]:
            def enough(value: Array) -> Array:
                return allowed * (so_far + jnp.abs(value))

            value, miss = line_sum(terms, plan, x, enough, frozen.ripple_frequency(frozen_x[lead]))
            return pending & ~served, total + value, error + miss

        return lax.cond(faint[lead], lambda: (pending & ~faint, total, error), add_line)

    def _inputs(
        self, pieces: list[Pieces | None], s: Array | Line
    ) -> tuple[Transform, Transform | None]:
        s = self.argument(s)
        service, warmup = self.spectra
        parts = ("base", "extra") if service.law.may_be_heavy else ("extra",)
        if pieces[0] is None:
            first = closed_form(service.law, points_of(s))
        else:
            first = ruled_transform(pieces[0], s, *parts)
        if warmup is None:
            return first, None
        if pieces[1] is None:
            return first, closed_form(warmup.law, points_of(s))
        second = pieces[1]._replace(base=jnp.zeros_like(pieces[1].base))
        return first, ruled_transform(second, s, "extra", "biased")


def _pieces(spectrum: Spectrum | None, top: Array, large: Array, part: Array) -> Pieces | None:
    """Return an input law as weighted points up to `top`, or None if it has a closed form."""
    if spectrum is None or spectrum.law.has_transform:
        return None
    if not spectrum.law.may_be_heavy:
        place, mass = spectrum.rule_up_to(top)
        return Pieces(place, mass, jnp.zeros(place.shape), 1.0 * (place <= top))
    around = jnp.minimum(large * np.exp(TAPER * np.linspace(-9, 9, 7)), top)
    place, mass = spectrum.rule_up_to(top, around)
    frozen_place = lax.stop_gradient(place)
    kept = 1.0 * (frozen_place <= top)
    # The weights of the small and the large part change smoothly, and are exactly 0 far from
    # `large`. Otherwise the factor e^(θx) on the line would magnify what is left there.
    score = jnp.clip(jnp.log(frozen_place / large) / TAPER, -9, 9)
    small, big = (kept * jnp.where(side > -9, ndtr(side), 0) for side in (-score, score))
    extra = jnp.where(part == ALL, kept, jnp.where(part == SMALL, small, big))
    return Pieces(place, mass, jnp.where(part == LARGE, small, 0), extra)


def exponential_rise(upper: Array, rise: Array) -> tuple[Array, Array, Array]:
    """Return e^upper − e^(upper − rise) as (exponent, factor), and e^upper / e^exponent."""
    rises = rise.real > 0
    change = jnp.expm1(jnp.where(rises, -rise, rise))
    exponent = jnp.where(rises, upper, upper - rise)
    return exponent, jnp.where(rises, -change, change), jnp.where(rises, 1, 1 + change)
