"""GI/D/∞ periods as sums of short and long gaps (see docs/background/infinite-servers.md)."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ..numerics.forward import forward_mode
from ..numerics.grid import SMOOTH_ENOUGH, knot_sums
from ..numerics.measure import Measure, Measures
from ..numerics.series import Moments, factorials
from ..numerics.special import log1mexp, log_add, safe_log
from .elementary import Exponential
from .extension import Guide
from .input import Input
from .tabulated import Tabulated, failure_guard
from .windows import grid_for, whole, window, window_moments

Arithmetic = Any  # Measures or Moments


class Gaps(NamedTuple):
    """A gap is short if it is at most the duration. The laws are measures or moment series."""

    log_short: Array
    log_long: Array
    short: Any
    long: Any
    excess: Any  # of a long gap over the duration


def split_gaps(gaps: Input, duration: Array, tolerance: Array, graded: bool = False) -> Gaps:
    limits = jnp.stack([-1, duration]), jnp.stack([duration, jnp.inf])
    log_masses, parts = lax.map(
        lambda ends: window(gaps, tolerance, ends[0], ends[1], graded), limits
    )
    missing = lax.stop_gradient(jnp.abs(jnp.exp(log_masses).sum() - 1))
    parts = Measure(parts.atoms, parts.table, jnp.maximum(parts.error, missing))
    short, long = (jax.tree.map(lambda leaf, index=index: leaf[index], parts) for index in range(2))
    # The smaller chance is known to a relative error, and fixes the larger.
    log_short, log_long = jnp.where(
        log_masses > log_masses[::-1], log1mexp(log_masses[::-1]), log_masses
    )
    return Gaps(log_short, log_long, short, long, long.shifted(-duration))


def gap_chances(gaps: Input, duration: Array, tolerance: Array) -> tuple[Array, Array]:
    """The log-probabilities of a short and of a long gap."""
    if isinstance(gaps, Exponential):
        return log1mexp(-gaps.rate * duration), -gaps.rate * duration

    def chances(given: tuple[Input, Array, Array]) -> tuple[Array, Array]:
        gaps, duration, tolerance = given
        split = split_gaps(gaps, duration, tolerance / 100)
        guard = failure_guard(split.short.error, tolerance)
        return split.log_short * guard, split.log_long * guard

    return forward_mode(chances, (gaps, duration, tolerance))


class GIDPeriod(Tabulated):
    gaps: Input
    duration: Array
    order: int = eqx.field(static=True)

    @abc.abstractmethod
    def compose(self, arithmetic: Arithmetic, gaps: Gaps, first: Any) -> Any:
        """Build the law from its parts; `first` is that of `first_arrival`."""

    @property
    def first_law(self) -> Input | None:
        return None

    @property
    def has_atoms(self) -> bool:
        return bool((self.first_law or self.gaps).atoms_count)

    @property
    def has_density(self) -> bool:
        return self.gaps.has_density or (self.first_law or self.gaps).has_density

    def origins(self) -> list[Array]:
        """Where the law would break if no gap were added to its first part."""
        return []

    def knot_reach(self) -> Array:
        """Breaks of the gap law beyond this play no part."""
        return jnp.full((), jnp.inf)

    def guides(self, gaps: Gaps) -> tuple[Guide, ...]:
        return ()

    def measure(self) -> tuple[Measure, tuple[Guide, ...]]:
        gaps = split_gaps(self.gaps, self.duration, self.tolerance, graded=self.order > 2)
        first = self.first_law and whole(self.first_law, self.tolerance)
        return self.compose(self._measures(), gaps, first), self.guides(gaps)

    def series(self, highest: int) -> tuple[Array, Array]:
        gaps, scale = split_gaps(self.gaps, self.duration, self.tolerance), factorials(highest + 1)
        short = window_moments(gaps.short, highest) / scale
        excess = (
            window_moments(gaps.excess, highest, self.gaps, gaps.log_long, self.duration) / scale
        )
        arithmetic = Moments(highest)
        long = arithmetic.add(excess, arithmetic.fixed(self.duration))
        first = self.first_law and self.first_law.moments(highest) / scale
        series = self.compose(
            arithmetic, gaps._replace(short=short, long=long, excess=excess), first
        )
        return series, jnp.maximum(gaps.short.error, gaps.long.error)

    def _busy(self, arithmetic: Arithmetic, gaps: Gaps) -> Any:
        """The order's first n − 1 gaps are short, and more follow until a long one."""
        forced = (
            arithmetic.zero() if self.order == 1 else arithmetic.or_zero(gaps.short, jnp.zeros(()))
        )
        if self.order > 2:
            forced = lax.fori_loop(
                2, self.order, lambda _, sum_: arithmetic.add(sum_, gaps.short), forced
            )
        return arithmetic.renew(forced, gaps.short, gaps.log_long)

    def _wait(self, arithmetic: Arithmetic, gaps: Gaps, first: Any) -> Any:
        """`first`, then failed tries: up to n − 2 short gaps and a long one."""
        if self.order == 1:
            return first

        def lengthen(step: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
            (shorts, log_weight), last = carry, step == self.order - 2
            gap = jax.tree.map(
                lambda long, short: jnp.where(last, long, short), gaps.long, gaps.short
            )
            log_weight = gaps.log_short + log_weight
            log_total = log_add(0.0, log_weight)
            log_chance = jnp.where(last, 0, log_weight - log_total)
            return arithmetic.or_zero(arithmetic.add(gap, shorts), log_chance), log_total

        failure = gaps.long
        if self.order > 2:
            failure, _ = lax.fori_loop(
                0, self.order - 1, lengthen, (arithmetic.zero(), jnp.zeros(()))
            )
        return arithmetic.renew(first, failure, (self.order - 1) * gaps.log_short)

    def _gap_guide(self, log_count: Array, gaps: Gaps, offset: Array) -> tuple[Guide, ...]:
        return self._guide(self.gaps, log_count - gaps.log_long, offset)

    def _guide(self, law: Input, log_factor: Array, offset: Array) -> tuple[Guide, ...]:
        wanted = law.has_density and (law.may_be_heavy or self.order == 1)
        return (Guide(law, log_factor, offset),) if wanted else ()

    def _measures(self) -> Measures:
        laws = [self.gaps, *([self.first_law] if self.first_law else [])]
        (lowest, highest), atoms, reach = self.gaps.bounds(), self.gaps.atoms(), self.knot_reach()
        cut = jnp.where(
            (lowest < self.duration) & (self.duration < highest), self.duration, jnp.inf
        )
        lengths = [
            cut,
            *(jnp.where(one <= reach, one, jnp.inf) for one in (*self.gaps.breaks(), *atoms.place)),
        ]
        # An atom smooths nothing, but each use of it makes a break weaker.
        each = [1.0] * (len(lengths) - atoms.size) + list(0.05 - 0.4 * safe_log(atoms.mass))
        terms = 60 if atoms.size else self.order + SMOOTH_ENOUGH
        # If short gaps are nearly equal, the density is a row of bumps between their multiples.
        sums, costs = knot_sums(lengths, each, terms, most_repeats=128)
        origins = jnp.array([0.0, *self.origins()])
        knots = (jnp.where(origins >= 0, origins, jnp.inf)[:, None] + sums).ravel()
        orders = (costs - (origins == 0)[:, None]).ravel()
        grid = grid_for(laws, knots, orders, self.tolerance, lengths=[self.duration])
        return Measures(grid, self._atom_slots(sum(law.atoms().size for law in laws)))

    def _atom_slots(self, input_atoms: int) -> int:
        own = self.gaps.atoms().size
        if self.gaps.has_density:
            return 64 if own else input_atoms + 1
        # A single fixed gap is never added to itself: it is long, or the period never ends.
        return 512 if own > 1 else input_atoms + 1


class GIDBusy(GIDPeriod):
    @property
    def has_atoms(self) -> bool:
        return self.order == 1 or super().has_atoms

    @property
    def shift(self) -> Array:
        return self.duration

    def knots(self) -> Array:
        lowest = self.duration + (self.order - 1) * self.gaps.bounds()[0]
        breaks = (self.duration + jnp.minimum(one, self.duration) for one in self.gaps.breaks())
        return jnp.stack([lowest, 2 * self.duration, 3 * self.duration, *breaks])

    def knot_reach(self) -> Array:
        return self.duration

    def head_guide(self) -> tuple[Input, int]:
        return self.gaps, max(self.order - 1, 1)

    def compose(self, arithmetic: Arithmetic, gaps: Gaps, first: Any) -> Any:
        return self._busy(arithmetic, gaps)


class GIDIdle(GIDPeriod):
    def knots(self) -> Array:
        lowest = jnp.maximum(self.gaps.bounds()[0] - self.duration, 0)
        return jnp.stack([lowest, self.duration, *(jnp.maximum(one, 0) for one in self.origins())])

    def highest(self) -> Array:
        return self.gaps.bounds()[1] - self.duration if self.order == 1 else super().highest()

    def origins(self) -> list[Array]:
        return [one - self.duration for one in (*self.gaps.breaks(), *self.gaps.atoms().place)]

    def guides(self, gaps: Gaps) -> tuple[Guide, ...]:
        log_tries = (1 - self.order) * gaps.log_short if self.order > 1 else jnp.zeros(())
        return self._gap_guide(log_tries, gaps, self.duration)

    def compose(self, arithmetic: Arithmetic, gaps: Gaps, first: Any) -> Any:
        return self._wait(arithmetic, gaps, gaps.excess)


class GIDCycle(GIDIdle):
    @property
    def shift(self) -> Array:
        return self.duration

    def knots(self) -> Array:
        return self.duration + super().knots().at[0].add((self.order - 1) * self.gaps.bounds()[0])

    def highest(self) -> Array:
        return jnp.full((), jnp.inf)

    def compose(self, arithmetic: Arithmetic, gaps: Gaps, first: Any) -> Any:
        return arithmetic.add(
            self._busy(arithmetic, gaps), super().compose(arithmetic, gaps, first)
        )


class GIDTimeToFirst(GIDPeriod):
    first_arrival: Input

    @property
    def first_law(self) -> Input:
        return self.first_arrival

    def head_guide(self) -> tuple[Input, int]:
        return self.first_arrival, 1

    def knots(self) -> Array:
        lowest = self.first_arrival.bounds()[0]
        return jnp.stack([lowest, lowest + self.duration, *self.origins()])

    def highest(self) -> Array:
        return self.first_arrival.bounds()[1] if self.order == 1 else super().highest()

    def origins(self) -> list[Array]:
        return [*self.first_arrival.breaks(), *self.first_arrival.atoms().place]

    def guides(self, gaps: Gaps) -> tuple[Guide, ...]:
        zero = jnp.zeros(())
        own = self._guide(self.first_arrival, zero, zero)
        if self.order == 1:
            return own
        log_success = (self.order - 1) * gaps.log_short
        return own + self._gap_guide(log1mexp(log_success) - log_success, gaps, zero)

    def compose(self, arithmetic: Arithmetic, gaps: Gaps, first: Any) -> Any:
        return self._wait(arithmetic, gaps, first)
