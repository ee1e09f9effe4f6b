"""Stationary waits for one server.

A wait is an initial delay due to the warm-up, plus a geometric number of ladder heights, plus the
services ahead in the same batch. A ladder height is the amount by which the random walk of work
minus gaps exceeds its previous maximum.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ...numerics.series import Moments, factorials
from ...numerics.special import log1mexp
from ..input import Input
from ..numerical import Shifted
from .workload import Workload


class Ladder(NamedTuple):
    """The laws of a wait's initial delay (`start`) and of one ladder height (`step`).

    Before each height, the sum stops with the chance e^log_stop. Both laws are held as moment
    series, or in a solver's own form.
    """

    start: Any
    step: Any
    log_stop: Array
    start_share: Array  # P(the start is not a whole warm-up), over the warm-up's mean


class Wait(Shifted):
    """The stationary wait of a "batch", a "customer" or a "member", as `of` says."""

    work: Workload  # its rate is 1 over the mean gap
    of: str = eqx.field(static=True)

    @property
    def has_atoms(self) -> bool:
        return self.work.warmup is None or bool(self.work.warmup.atoms_count)

    def laws(self) -> list[Input]:
        return [self.work.service, *([self.work.warmup] if self.work.warmup else [])]

    def knots(self) -> Array:
        marks = [mark for law in self.laws() for mark in (*law.breaks(), *law.atoms().place)]
        return jnp.array([0.0, *marks])

    def compose(self, arithmetic: Any, ladder: Ladder, service: Any) -> Any:
        """Build the wait's law from the ladder, and the services ahead in the same batch."""
        wait = arithmetic.renew(ladder.start, ladder.step, ladder.log_stop)
        if self.of == "batch" or self.work.sizes.single:
            return wait
        return arithmetic.add(wait, self.work.sizes.ahead(self.of).all_but_one(arithmetic, service))

    def series_from(self, ladder: Ladder, highest: int) -> Array:
        """Return E X^r / r! of the wait, from the same series of the ladder's laws."""
        service = self.work.service.moments(highest) / factorials(highest + 1)
        return self.compose(Moments(highest), ladder, service)


class MG1Wait(Wait):
    """The M/G/1 wait (Pollaczek–Khinchine): each ladder step is the residual of a batch's work."""

    def ladder_from(self, residual: Callable, arithmetic: Any, work: Any, warmup: Any) -> Ladder:
        """Build the `Ladder` from the laws of a batch's work and the warm-up, in a solver's form.

        `residual(arithmetic, total, law, count)` must return the residual-life law of `total`,
        which is a sum of on average `count` lengths from `law`.
        """
        size, start = self.work.sizes.mean, arithmetic.zero()
        step = residual(arithmetic, work, self.work.service, size)
        if warmup is not None and self.work.warmup is not None:
            rest = residual(arithmetic, warmup, self.work.warmup, jnp.ones(()))
            start = arithmetic.mix(warmup, rest, self._fresh)
        return Ladder(start, step, self._log_stop, self.work.rate * self._fresh)

    def series(self, highest: int) -> Array:
        work, start = self.work.work_series(highest + 1), Moments(highest).zero()
        if self.work.warmup is not None:
            warmup = self.work.warmup.moments(highest + 1) / factorials(highest + 2)
            start = self._fresh * (warmup[:-1] + self.work.rate * warmup[1:])
        ladder = Ladder(start, work[1:] / work[1], self._log_stop, self.work.rate * self._fresh)
        return self.series_from(ladder, highest)

    @property
    def _fresh(self) -> Array:
        """The probability that the wait starts with a whole warm-up, and not with a residual."""
        return 1 / (1 + self.work.rate * self.work.warmup_mean)

    @property
    def _log_stop(self) -> Array:
        return log1mexp(jnp.log(self.work.load))


class GIG1Wait(Wait):
    """The wait for any law of gaps. Its ladder steps have no formula, so a solver finds them."""

    gaps: Input

    def laws(self) -> list[Input]:
        return [*super().laws(), self.gaps]
