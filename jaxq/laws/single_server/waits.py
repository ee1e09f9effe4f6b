"""Stationary waits: a start, a geometric number of ladder steps, and the services ahead."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...numerics.grid import ROUGH, Grid
from ...numerics.measure import Measure, Measures
from ...numerics.precision import epsilon
from ...numerics.series import Moments, factorials
from ...numerics.special import log1mexp, safe_log
from ..extension import Guide, Survival
from ..input import Input
from ..tabulated import Tabulated
from ..windows import grid_for, whole
from .knots import service_knots
from .workload import Workload


class Ladder(NamedTuple):
    """The laws are measures or moment series."""

    start: Any
    step: Any
    log_stop: Array
    start_share: Array  # of the start that is not a fresh warm-up, over the warm-up's mean


class Wait(Tabulated):
    work: Workload  # its rate is 1 over the mean gap
    of: str = eqx.field(static=True)

    @abc.abstractmethod
    def ladder(self, arithmetic: Measures, work: Measure, warmup: Measure | None) -> Ladder:
        """`work` is that of one batch."""

    @abc.abstractmethod
    def ladder_series(self, highest: int) -> tuple[Ladder, Array]:
        """And the relative error."""

    @property
    def has_atoms(self) -> bool:
        return self.work.warmup is None or bool(self.work.warmup.atoms_count)

    def grid(self) -> Grid:
        return grid_for(self.laws(), *self.all_knots(), self.tolerance / 4)

    def laws(self) -> list[Input]:
        return [self.work.service, *([self.work.warmup] if self.work.warmup else [])]

    def all_knots(self) -> tuple[Array, Array]:
        # Within a batch, fixed services add up and nothing is smoothed.
        service = self.work.service
        costs = (1.0 if self.work.sizes.single else 0.05) - 0.4 * safe_log(service.atoms().mass)
        knots, orders = service_knots(service, self.work.warmup, costs)
        if self.work.sizes.single or not service.landmarks():
            return knots, orders
        # A rare size does not shape the panels, yet they must resolve the derivative by it.
        steps = lax.stop_gradient(service.landmarks()[0]) * 1.5 ** np.arange(-8, 10)
        return jnp.append(knots, steps), jnp.append(orders, jnp.full(steps.size, ROUGH))

    def knots(self) -> Array:
        marks = [mark for law in self.laws() for mark in (*law.breaks(), *law.atoms().place)]
        return jnp.array([0.0, *marks])

    def atom_slots(self) -> int:
        sizes = [law.atoms().size for law in self.laws()]
        return 128 if max(sizes) > 1 or (sizes[0] and not self.work.sizes.single) else 1

    def inputs(self) -> tuple[Measures, Measure, Measure | None]:
        arithmetic, warmup = Measures(self.grid(), self.atom_slots()), self.work.warmup
        tolerance = self.tolerance / 20
        service = arithmetic.fitted(whole(self.work.service, tolerance))
        return arithmetic, service, arithmetic.fitted(whole(warmup, tolerance)) if warmup else None

    def measure(self) -> tuple[Measure, tuple[Guide, ...]]:
        arithmetic, service, warmup = self.inputs()
        ladder = self.ladder(arithmetic, self.work.sizes.total(arithmetic, service), warmup)
        return self.compose(arithmetic, ladder, service), self.work.wait_guides(ladder.start_share)

    def series(self, highest: int) -> tuple[Array, Array]:
        ladder, error = self.ladder_series(highest)
        service = self.work.service.moments(highest) / factorials(highest + 1)
        return self.compose(Moments(highest), ladder, service), error

    def compose(self, arithmetic: Any, ladder: Ladder, service: Any) -> Any:
        wait = arithmetic.renew(ladder.start, ladder.step, ladder.log_stop)
        if self.of == "batch" or self.work.sizes.single:
            return wait
        return arithmetic.add(wait, self.work.sizes.ahead(self.of).all_but_one(arithmetic, service))


class MG1Wait(Wait):
    """Pollaczek and Khinchine: the steps are residuals of a batch's work."""

    def ladder(self, arithmetic: Measures, work: Measure, warmup: Measure | None) -> Ladder:
        return self.ladder_from(_residual, arithmetic, work, warmup)

    def ladder_from(self, residual: Callable, arithmetic: Any, work: Any, warmup: Any) -> Ladder:
        """In any arithmetic, given its way to the `residual` of a sum of lengths."""
        size, start = self.work.sizes.mean, arithmetic.zero()
        step = residual(arithmetic, work, self.work.service, size)
        if warmup is not None and self.work.warmup is not None:
            rest = residual(arithmetic, warmup, self.work.warmup, jnp.ones(()))
            start = arithmetic.mix(warmup, rest, self._fresh)
        return Ladder(start, step, self._log_stop, self.work.rate * self._fresh)

    def ladder_series(self, highest: int) -> tuple[Ladder, Array]:
        work, start = self.work.work_series(highest + 1), Moments(highest).zero()
        if self.work.warmup is not None:
            warmup = self.work.warmup.moments(highest + 1) / factorials(highest + 2)
            start = self._fresh * (warmup[:-1] + self.work.rate * warmup[1:])
        ladder = Ladder(start, work[1:] / work[1], self._log_stop, self.work.rate * self._fresh)
        return ladder, jnp.zeros(())

    @property
    def _fresh(self) -> Array:
        return 1 / (1 + self.work.rate * self.work.warmup_mean)

    @property
    def _log_stop(self) -> Array:
        return log1mexp(jnp.log(self.work.load))


def _residual(arithmetic: Measures, total: Measure, law: Input, count: Array) -> Measure:
    """Of a sum of lengths from `law`, `count` on average."""
    mean = count * law.moments(1)[1]

    def density(t: Array) -> Array:
        return (total.above(t) + missing_above(total, law, count, t)) / mean

    return arithmetic.tabulated(density, jnp.inf if law.may_be_heavy else total.end, total.error)


def missing_above(total: Measure, law: Input, count: Array | float, t: Array) -> Array:
    """What `total.above(t)` lacks, for a sum of `count` lengths from `law` on average.

    A heavy tail outlasts the sum's table, and its small chance adds up over so long a range.
    """
    if not law.may_be_heavy:
        return jnp.zeros_like(t)
    # From here on the sum is as good as its longest term, while its table's end is rough.
    remote = lax.stop_gradient(count * law.moments(1)[1]) * epsilon() ** -0.5
    far = jnp.maximum(t, jnp.minimum(total.end, remote))
    return count * jnp.exp(Survival(law).log_density(far)) - total.table.above(far)
