"""Model periods that are too short to be seen, and so join their neighbours."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.numerics.special import log_add, safe_log

from ..models.model import Model, Values
from ..runtime.trees import static
from .instrument import Cycles, Effect, Instrument
from .lengths import LengthLaw, QueueLaw

# The law of joined periods is tabulated on LEVELS grids of CELLS cells, which all start at 0. Each
# grid's cells are RATIO times as wide as those of the one before.
LEVELS, RATIO, CELLS = 7, 4, 1024
JUST_BELOW = 1 - 1e-12  # a factor on a threshold, so that an atom exactly there counts as seen
DAMPING = 7.0  # masses are damped by e^−DAMPING over a grid, against the FFT's aliasing
MIN_CHANCE = 1e-14  # the floor of the merged periods' table, which keeps its logarithm finite


class UnseenIdle(Effect):
    """An effect that closes each gap shorter than `least`, which joins the blobs beside it."""

    least: float
    longest: float  # the end of the tabulated law, which must exceed all measured lengths

    def law(self, before: Instrument, kind: str, values: Values) -> LengthLaw:
        if kind != "idle" and before.model.has_fixed_duration and not before.effects:
            law = before.law(kind, {**values, "duration": values["duration"] + self.least})
            assert isinstance(law, QueueLaw)
            return replace(law, shift=self.least) if kind == "busy" else law
        law = before.length_law(kind, values)
        if kind != "busy":
            return law
        return Merged.across(law, 0.0, before.length_law("idle", values), self.least, self.longest)

    def least_idle(self, before: Instrument, values: Values) -> Any:
        return self.least

    def solves(self, model: Model) -> bool:
        return not model.has_fixed_duration

    def record(self, cycles: Cycles, values: Values, rng: np.random.Generator) -> Cycles:
        busy, idle, customers = cycles[:3]
        ends = np.flatnonzero(idle >= self.least)
        starts, stop = np.append(0, ends + 1)[:-1], ends.max(initial=-1) + 1
        bridged = busy + np.where(idle < self.least, idle, 0)
        busy, customers = (np.add.reduceat(part[:stop], starts) for part in (bridged, customers))
        return Cycles(busy, idle[ends], customers)


class UnseenBusy(Effect):
    """An effect that leaves each busy period shorter than `least` unrecorded."""

    least: float
    shortest_idle: float
    longest: float
    # Whether the idle periods beside an unrecorded busy one become one.
    merges: bool = static()

    def law(self, before: Instrument, kind: str, values: Values) -> LengthLaw:
        law = before.length_law(kind, values)
        if kind != "idle" or not self.merges:
            return law
        busy = before.length_law("busy", values)
        return Merged.across(law, self.shortest_idle, busy, self.least, self.longest)

    def solves(self, model: Model) -> bool:
        return self.merges

    def record(self, cycles: Cycles, values: Values, rng: np.random.Generator) -> Cycles:
        busy, idle, customers = cycles[:3]
        kept = np.flatnonzero(busy >= self.least)
        if self.merges and kept.size:
            idle = np.add.reduceat(idle + np.where(busy < self.least, busy, 0), kept)[:-1]
            kept = kept[:-1]
        return Cycles(busy[kept], idle, customers[kept])


@dataclass(frozen=True)
class Merged(LengthLaw):
    """The law of periods that join across each too short period of the other kind.

    Each joined part follows `law`, given that it is at least `least` long. A period that joins no
    other keeps that exact law. The density of two or more joined periods is piecewise linear.
    """

    law: LengthLaw
    least: Array
    log_lone: Array  # the logarithm of the factor on `law`, for periods that join no other
    places: Array
    density: Array  # of merged periods, at each place
    above: Array  # the chance of a merged period longer than each place

    @classmethod
    def across(
        cls, law: LengthLaw, least: Any, between: LengthLaw, threshold: Any, top: Any
    ) -> "Merged":
        """Join periods of `law` across those of `between` that are shorter than `threshold`."""
        log_long = between.log_sf(threshold * JUST_BELOW)

        def short_sf(t: Array) -> Array:
            return jnp.maximum(jnp.exp(between.log_sf(t)) - jnp.exp(log_long), 0)

        return cls.of(law, least, short_sf, log_long, top)

    @classmethod
    def of(
        cls, law: LengthLaw, least: Any, short_sf: Callable, log_long: Array, top: Any
    ) -> "Merged":
        """Tabulate the compound geometric law of joined periods by FFT, up to the length `top`.

        For a period of the other kind, `short_sf(t)` is the chance that it is longer than t and yet
        lost, and `log_long` is the log-chance that it is not lost.
        """
        log_kept = law.log_sf(least * JUST_BELOW - 1e-300)
        widths = top / CELLS * float(RATIO) ** np.arange(1 - LEVELS, 1)
        t = widths[:, None, None] * (
            np.arange(CELLS + 1)[:, None] + 0.5 + np.array([-1, 1]) / 12**0.5
        )
        seen = _hat_masses(jnp.exp(jnp.minimum(law.log_sf(t) - log_kept, 0)), 1.0)
        long = jnp.exp(log_long)
        short = _hat_masses(short_sf(t), 1 - long)

        damping = np.exp(-DAMPING * np.arange(CELLS + 1) / CELLS)
        period, gap = (jnp.fft.rfft(masses * damping, 4 * CELLS) for masses in (seen, short))
        several = (
            jnp.fft.irfft(long * period * period * gap / (1 - period * gap))[:, : CELLS + 1]
            / damping
        )
        heights = several.at[:, 0].multiply(2) / widths[:, None]
        beyond = 1 - long - several[-1].sum() + several[-1, -1] / 2

        def join(rows: Array) -> Array:
            return jnp.append(rows[0], rows[1:, CELLS // RATIO + 1 :])

        places = join(widths[:, None] * np.arange(CELLS + 1))
        density = jnp.maximum(join(heights), MIN_CHANCE / top)
        areas = jnp.diff(places) * (density[1:] + density[:-1]) / 2
        above = jax.lax.cumsum(jnp.append(areas, jnp.maximum(beyond, MIN_CHANCE)), reverse=True)
        scale = jnp.maximum(1 - long, 1e-300) / above[0]
        return cls(law, least, log_long - log_kept, places, density * scale, above * scale)

    def log_sf(self, t: Array) -> Array:
        index, rest, height = self._piece(t)
        several = self.above[index + 1] + rest * (height + self.density[index + 1]) / 2
        lone = self.law.log_sf(jnp.maximum(t, self.least * JUST_BELOW - 1e-300))
        return jnp.where(t < jnp.inf, log_add(self.log_lone + lone, safe_log(several)), -jnp.inf)

    def log_mass(self, t: Array) -> Array:
        return self.log_lone + self.law.log_mass(t)

    def log_density(self, t: Array) -> Array:
        lone = jnp.where(t < self.least * JUST_BELOW, -jnp.inf, self.law.log_density(t))
        return log_add(self.log_lone + lone, safe_log(jnp.where(t < 0, 0, self._piece(t)[2])))

    def knots_near(self, low: Array, high: Array) -> Array:
        return jnp.maximum(self.law.knots_near(low, high), self.least)

    def error(self, t: Array) -> Array:
        return self.law.error(t)

    def _piece(self, t: Array) -> tuple[Array, Array, Array]:
        """Return the index of the piece that holds t, its length beyond t, and the density at t."""
        t = jnp.clip(t, 0, self.places[-1])
        index = jnp.searchsorted(self.places[1:-1], t, "right", method="scan_unrolled")
        rest = self.places[index + 1] - t
        share = rest / (self.places[index + 1] - self.places[index])
        return index, rest, share * self.density[index] + (1 - share) * self.density[index + 1]


def _hat_masses(survival: Array, mass: Array | float) -> Array:
    """Discretise a law on each grid, splitting each cell's mass between its ends to keep the mean.

    `mass` is the law's total, and `survival` its survival at two Gauss points in each cell.
    `survival` has the shape (levels, nodes, 2), and the result (levels, nodes).
    """
    means = [survival[0].mean(-1)]
    for coarse in survival[1:]:
        # Take the first cells' means from the finer grid, which is more accurate.
        known = means[-1][:CELLS].reshape(-1, RATIO).mean(-1)
        means.append(jnp.append(known, coarse[CELLS // RATIO :].mean(-1)))
    return -jnp.diff(jnp.stack(means), axis=1, prepend=mass)
