"""GI/D/∞ periods as sums of short and long gaps (see docs/background/infinite-servers.md)."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ..numerics.special import log1mexp, log_add
from .guides import Guide
from .input import Input
from .numerical import Shifted

Arithmetic = Any  # `Moments`, or a solver's class with the same operations on laws


class Gaps(NamedTuple):
    """The gap law, split into short gaps (at most the duration) and long ones.

    The fields are the log-probabilities of the two kinds, and the conditional laws in the form that
    the `Arithmetic` in use needs.
    """

    log_short: Array
    log_long: Array
    short: Any
    long: Any
    excess: Any  # the law of a long gap minus the duration


class GIDPeriod(Shifted):
    """A GI/D/∞ length, for busy periods that serve at least n = `order` customers."""

    gaps: Input
    duration: Array
    order: int = eqx.field(static=True)

    @abc.abstractmethod
    def compose(self, arithmetic: Arithmetic, gaps: Gaps, first: Any) -> Any:
        """Build the law of the length minus `shift`. `first` is the law of the first arrival."""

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
        """Return the places of the breaks and atoms of the first length in the period's sum.

        That length is a long gap minus the duration, or the time to the first arrival.
        """
        return []

    def guides(self, gaps: Gaps) -> tuple[Guide, ...]:
        """Return the asymptotes that the law's far tail follows."""
        return ()

    def _busy(self, arithmetic: Arithmetic, gaps: Gaps) -> Any:
        """Return the law of n − 1 short gaps, plus all further short gaps before a long one."""
        forced = (
            arithmetic.zero() if self.order == 1 else arithmetic.or_zero(gaps.short, jnp.zeros(()))
        )
        if self.order > 2:
            forced = lax.fori_loop(
                2, self.order, lambda _, sum_: arithmetic.add(sum_, gaps.short), forced
            )
        return arithmetic.renew(forced, gaps.short, gaps.log_long)

    def _wait(self, arithmetic: Arithmetic, gaps: Gaps, first: Any) -> Any:
        """Return the law of `first` plus a geometric number of failed tries.

        A failed try is a period with fewer than n customers: up to n − 2 short gaps and a long one.
        """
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


class GIDBusy(GIDPeriod):
    @property
    def has_atoms(self) -> bool:
        return self.order == 1 or super().has_atoms

    @property
    def shift(self) -> Array:
        return self.duration

    def knots(self) -> Array:
        lowest = self.duration + (self.order - 1) * self.gaps.bounds()[0]
        breaks = (self.duration + jnp.minimum(place, self.duration) for place in self.gaps.breaks())
        return jnp.stack([lowest, 2 * self.duration, 3 * self.duration, *breaks])

    def head_guide(self) -> tuple[Input, int]:
        return self.gaps, max(self.order - 1, 1)

    def compose(self, arithmetic: Arithmetic, gaps: Gaps, first: Any) -> Any:
        return self._busy(arithmetic, gaps)


class GIDIdle(GIDPeriod):
    def knots(self) -> Array:
        lowest = jnp.maximum(self.gaps.bounds()[0] - self.duration, 0)
        return jnp.stack(
            [lowest, self.duration, *(jnp.maximum(origin, 0) for origin in self.origins())]
        )

    def highest(self) -> Array:
        return self.gaps.bounds()[1] - self.duration if self.order == 1 else super().highest()

    def origins(self) -> list[Array]:
        return [place - self.duration for place in (*self.gaps.breaks(), *self.gaps.atoms().place)]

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
        first_guides = self._guide(self.first_arrival, zero, zero)
        if self.order == 1:
            return first_guides
        log_success = (self.order - 1) * gaps.log_short
        return first_guides + self._gap_guide(log1mexp(log_success) - log_success, gaps, zero)

    def compose(self, arithmetic: Arithmetic, gaps: Gaps, first: Any) -> Any:
        return self._wait(arithmetic, gaps, first)
