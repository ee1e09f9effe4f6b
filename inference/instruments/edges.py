"""Model noise on each start and end, which closes short gaps and so joins blobs.

The noise on a gap's two ends changes its length by D, and independently shifts its midpoint. Among
the gaps that stay open D has a positive mean, so the blob on each side is shortened by half of
that.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from jaxq.numerics.special import exprel

from ..models.model import Model, Values
from ..runtime.trees import static
from .instrument import Cycles, Effect, Instrument
from .lengths import LengthLaw, QueueLaw, RecordedLaw, Stretched
from .noise import Noisy
from .sampling import on_ticks
from .unseen import Merged

CELLS = 64  # cells in the grid of lengths around the threshold below which a period is lost
REACH = 6  # that grid's extent on either side of the threshold, in sd of the noise


class Closure(NamedTuple):
    """Which periods are lost when noise takes them below a threshold, and which are kept."""

    law: LengthLaw
    places: Array
    lost_above: Array  # the chance of being longer than each place, and lost
    kept: Array  # the chance of not being lost
    # The mean and the variance of the noise, among the periods that are kept.
    bias: Array
    variance: Array

    @classmethod
    def of(cls, law: LengthLaw, least: Any, sd: Any) -> "Closure":
        """Tabulate the losses for the threshold `least` and Gaussian noise of this `sd`."""
        first = jnp.maximum(least - REACH * sd, 0)
        places = first + (least + REACH * sd - first) * np.linspace(0, 1, CELLS + 1)
        above = jnp.exp(law.log_sf(places))
        above = above.at[0].set(jnp.where(first > 0, above[0], 1))
        masses, z = -jnp.diff(above), (least - (places[1:] + places[:-1]) / 2) / sd
        lost = jnp.append(jnp.cumsum((masses * ndtr(z))[::-1])[::-1], 0)
        kept, bell = above[0] - lost[0], masses * jnp.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
        mean = bell.sum() / kept
        return cls(law, places, lost, kept, sd * mean, sd**2 * (1 + bell @ z / kept - mean**2))

    def lost_sf(self, t: Array) -> Array:
        """Return the chance that a period is longer than `t`, and is lost."""
        surely = jnp.exp(self.law.log_sf(t)) - self.kept - self.lost_above[0]
        x = jnp.clip((t - self.places[0]) / (self.places[1] - self.places[0]), 0, CELLS)
        index = jnp.minimum(x.astype(jnp.int32), CELLS - 1)
        low, high = self.lost_above[index], self.lost_above[index + 1]
        return low + (x - index) * (high - low) + jnp.where(t < self.places[0], surely, 0)

    @property
    def lost_time(self) -> Array:
        """Return the mean time lost per period, where a period that is kept counts as 0."""
        z, weights = np.polynomial.legendre.leggauss(3)
        before = self.places[0] / 2 * weights @ self.lost_sf(self.places[0] * (1 + z) / 2)
        return before + jnp.trapezoid(self.lost_above, self.places)

    @property
    def hazard(self) -> Array:
        """Return the law's mean hazard over the upper half of the grid."""
        return (
            -jnp.diff(self.law.log_sf(self.places[:: CELLS // 2]))[1]
            / jnp.diff(self.places[:: CELLS // 2])[1]
        )


def matched_blobs(before: Instrument, values: Values, atom: Any, load: Any, mean: Any) -> QueueLaw:
    """Return a shifted M/D/∞ busy law with this `mean`, and the mass e^−load at length `atom`."""
    reach = (mean - atom) / (exprel(load) - 1)
    law = before.law("busy", {**values, "rate": load / reach, "duration": reach})
    assert isinstance(law, QueueLaw)
    return replace(law, shift=reach - atom)


class EdgeEffect(Effect):
    """The settings that the two steps of edge noise, `ClosedGaps` and `EdgeNoise`, share."""

    least: float  # gaps that are measured as shorter are closed
    step: float  # the clock's tick, or 0; ticks are modelled as more noise followed by rounding
    use_closed_form: bool = static()

    def sd(self, values: Values) -> Array:
        """Return the sd of a length's error, from the noise and from any ticks."""
        return jnp.sqrt(values["noise"] ** 2 + self.step**2 / 6)

    def closure(self, before: Instrument, kind: str, values: Values) -> Closure:
        """Return the losses among the queue's own periods of this kind, before any effect."""
        least = jnp.maximum(self.least * (kind == "idle"), self.step / 2)
        return Closure.of(
            replace(before, effects=()).length_law(kind, values), least, self.sd(values)
        )


class ClosedGaps(EdgeEffect):
    """The first step of edge noise: join the periods on both sides of each one that is lost.

    Its laws are those of the joined periods' true lengths, to which `EdgeNoise` adds the noise.
    """

    longest: float = 1.0

    def law(self, before: Instrument, kind: str, values: Values) -> LengthLaw:
        gaps, model = self.closure(before, "idle", values), before.model
        if kind == "idle" and model.edge:
            return gaps.law
        if kind == "idle":  # a blob can vanish as well
            blobs = self.closure(before, "busy", values)
            return Stretched(gaps.law, (1 + blobs.lost_time * gaps.hazard) / blobs.kept)
        if not (self.use_closed_form and model.has_fixed_duration):
            busy = before.length_law("busy", values)
            return Merged.of(busy, 0.0, gaps.lost_sf, jnp.log(gaps.kept), self.longest)
        rate, duration = values["rate"], values["duration"]
        mean = (duration * exprel(rate * duration) + gaps.lost_time) / gaps.kept
        return matched_blobs(before, values, duration, rate * duration - jnp.log(gaps.kept), mean)

    def least_idle(self, before: Instrument, values: Values) -> Array:
        """Return the sharp threshold that would close as many gaps as the noise does."""
        gaps, middle = self.closure(before, "idle", values), CELLS // 2
        excess = gaps.law.log_sf(gaps.places[middle]) - jnp.log(gaps.kept)
        return gaps.places[middle] + excess / gaps.hazard

    def solves(self, model: Model) -> bool:
        return not (self.use_closed_form and model.has_fixed_duration)

    def record(self, cycles: Cycles, values: Values, rng: np.random.Generator) -> Cycles:
        def measured(edges: np.ndarray) -> np.ndarray:
            edges = rng.normal(edges, values["noise"] / np.sqrt(2))
            return on_ticks(edges, self.step, rng) if self.step else edges

        return cycles.with_edges(measured, max(self.least, self.step / 2))


class EdgeNoise(EdgeEffect):
    """The second step, which adds noise to the periods left. `ClosedGaps` simulates both."""

    def law(self, before: Instrument, kind: str, values: Values) -> RecordedLaw:
        law, variance, bias = before.length_law(kind, values), self.sd(values) ** 2, jnp.zeros(())
        if kind == "remainder":
            return law
        if kind == "busy":
            gaps = self.closure(before, "idle", values)
            variance, bias = (variance + gaps.variance) / 2, -gaps.bias
        return Noisy(law, jnp.sqrt(variance - self.step**2 / 12), self.use_closed_form, bias)

    def record(self, cycles: Cycles, values: Values, rng: np.random.Generator) -> Cycles:
        return cycles

    @property
    def needs_quadrature(self) -> bool:
        return not self.use_closed_form
