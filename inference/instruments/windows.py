"""Model observation windows from which the periods cut by the window's end were dropped.

Cut periods that were kept need no effect, since they are just censored.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..models.model import Values
from ..periods import KINDS
from ..runtime.trees import static
from .instrument import Cycles, Effect, Instrument
from .lengths import LengthLaw, RecordedLaw, log_mean_sf
from .sampling import RunLengthLaw

CELLS = 256  # cells in the grid on which a gap and a busy period are convolved


class Remainder(Effect):
    """An effect that adds the law of the "remainder": a gap plus the busy period after it.

    After a record's last whole period, these two together must outlast the window.
    """

    longest: float

    def law(self, before: Instrument, kind: str, values: Values) -> RecordedLaw:
        if kind != "remainder":
            return before.law(kind, values)
        busy, idle = (before.length_law(name, values) for name in KINDS)
        step = self.longest / CELLS
        edges = step * np.arange(CELLS + 1)
        # The grid starts at the shortest gap that the instrument can see.
        least = before.least_idle(values)
        waiting = idle.log_sf(least + edges)
        waiting = jnp.exp(waiting - waiting[0])
        running = jnp.exp(log_mean_sf(busy, edges[:-1], edges[1:], nodes=1))
        both = jnp.convolve(-jnp.diff(waiting), running, precision="highest")[:CELLS]
        longer = jnp.log(jnp.maximum(waiting + jnp.append(0, both), 1e-150))
        return _Later(RunLengthLaw(longer, CELLS, step, busy), least - step / 2)

    def record(self, cycles: Cycles, values: Values, rng: np.random.Generator) -> Cycles:
        return cycles


@dataclass(frozen=True)
class _Later(LengthLaw):
    """The law of a length plus a fixed `delay`."""

    law: LengthLaw
    delay: Any

    def log_sf(self, t: Array) -> Array:
        return self.law.log_sf(t - self.delay)

    def log_mass(self, t: Array) -> Array:
        return self.law.log_mass(t - self.delay)

    def log_density(self, t: Array) -> Array:
        return self.law.log_density(t - self.delay)

    def knots_near(self, low: Array, high: Array) -> Array:
        return self.law.knots_near(low - self.delay, high - self.delay) + self.delay


class FirstWhole(Effect):
    """An effect that conditions on a record's first period having ended within the window.

    It adds the kind "room": the distance from that period's start to the window's end. Each room
    contributes the factor 1 / P(period ≤ room) to the likelihood.
    """

    kind: str = static()

    def law(self, before: Instrument, kind: str, values: Values) -> RecordedLaw:
        return _Given(before.law(self.kind, values)) if kind == "room" else before.law(kind, values)

    def record(self, cycles: Cycles, values: Values, rng: np.random.Generator) -> Cycles:
        return cycles


@dataclass(frozen=True)
class _Given(RecordedLaw):
    """Gives 1 / P(cell) for each cell, which makes a likelihood conditional on those cells."""

    law: RecordedLaw

    def log_cells(self, points: Array, low: Array, high: Array) -> Array:
        terms = self.law.log_cells(points, low, high)
        return jnp.where(terms > -jnp.inf, -terms, terms)
