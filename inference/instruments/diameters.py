"""Model diameters that differ a little between bubbles. Their sd is the parameter `noise`.

To first order in their variance σ², the blobs of M/G/∞ are those of M/D/∞ with Gaussian noise, with
one correction. Large bubbles are less often alone, so at the rate λ the peak of lone bubbles (the
atom) lies λσ²/2 below the mean diameter. The gaps stay exactly exponential. See
docs/background/photographs.md.
"""

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.numerics.special import exprel

from ..models.kendall import Kendall
from ..models.model import Model, Values
from ..runtime.trees import static
from .edges import matched_blobs
from .instrument import Cycles, Effect, Instrument
from .lengths import LengthLaw, RecordedLaw
from .noise import Noisy
from .sampling import on_ticks


class SpreadDiameters(Effect):
    """The effect of unequal diameters and closed gaps on the blobs, before `BlobScatter`."""

    least: float  # gaps that are measured as shorter are closed
    step: float  # the clock's tick or the pixel size, or 0

    def law(self, before: Instrument, kind: str, values: Values) -> LengthLaw:
        if kind != "busy":
            return before.length_law(kind, values)
        rate, duration = values["rate"], values["duration"]
        closed = self.least_idle(before, values) - rate * self.step**2 / 24
        load = rate * (duration + closed)
        # `spread_share` is the share of the noise's variance that comes from the diameters. The
        # rest is measurement error, which does not shift the atom.
        shift = values.get("spread_share", 1.0) * rate * values["noise"] ** 2 / 2
        mean = (duration + closed) * exprel(load) - closed
        return matched_blobs(before, values, duration - shift, load, mean)

    def least_idle(self, before: Instrument, values: Values) -> Any:
        return jnp.maximum(self.least, self.step / 2)

    def simulated(self, model: Model, values: Values) -> tuple[Model, Values]:
        assert isinstance(model, Kendall)
        mean = values["duration"]
        spread = {"service_mean": mean, "service_cv": values["noise"] / mean}
        return replace(model, service="Gamma"), {**values, **spread}

    def record(self, cycles: Cycles, values: Values, rng: np.random.Generator) -> Cycles:
        return cycles.with_edges(
            lambda edges: on_ticks(edges, self.step, rng) if self.step else edges,
            max(self.least, self.step / 2),
        )


class BlobScatter(Effect):
    """The Gaussian scatter of blobs, from diameters and ticks. `SpreadDiameters` simulates it."""

    step: float
    use_closed_form: bool = static()

    def law(self, before: Instrument, kind: str, values: Values) -> RecordedLaw:
        law, sd = before.length_law(kind, values), jnp.hypot(values["noise"], self.step / 12**0.5)
        if kind == "busy":
            return Noisy(law, sd, self.use_closed_form)
        return law if self.use_closed_form else _AmongNoisy(law)

    def record(self, cycles: Cycles, values: Values, rng: np.random.Generator) -> Cycles:
        return cycles

    @property
    def needs_quadrature(self) -> bool:
        return not self.use_closed_form


@dataclass(frozen=True)
class _AmongNoisy(RecordedLaw):
    """A noiseless law that gives the density for a cell of no width.

    If the blobs' noise needs a quadrature, all exact lengths, even gaps, are passed as intervals
    with `low == high`. An ordinary law would give those the probability 0.
    """

    law: LengthLaw

    def log_cells(self, points: Array, low: Array, high: Array) -> Array:
        terms = self.law.log_cells(
            jnp.append(points, low), low, jnp.where(low < high, high, jnp.inf)
        )
        densities, chances = jnp.split(terms[points.size :], 2)
        return jnp.append(terms[: points.size], jnp.where(low < high, chances, densities))
