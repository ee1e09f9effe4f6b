"""Model strays: outliers among the busy periods, which are too short for a fixed duration."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..models.model import Values
from .instrument import Cycles, Effect, Instrument
from .lengths import RecordedLaw


class Strays(Effect):
    """An effect that replaces a `share` of the busy periods by uniform lengths from 0 to `top`."""

    share: float
    top: float

    def law(self, before: Instrument, kind: str, values: Values) -> RecordedLaw:
        law = before.law(kind, values)
        return WithStrays(law, self) if kind == "busy" else law

    def record(self, cycles: Cycles, values: Values, rng: np.random.Generator) -> Cycles:
        stray = rng.uniform(size=cycles.busy.size) < self.share
        lengths = rng.uniform(0, self.top, stray.size)
        return cycles._replace(busy=np.where(stray, lengths, cycles.busy))


@dataclass(frozen=True)
class WithStrays(RecordedLaw):
    """The mixture of a law with the strays' uniform law."""

    law: RecordedLaw
    strays: Strays

    def log_cells(self, points: Array, low: Array, high: Array) -> Array:
        share, top = self.strays.share, self.strays.top
        log_rest = self.law.log_cells(points, low, high) + jnp.log1p(-share)
        low, high = jnp.append(points, low), jnp.append(points, high)
        overlap = jnp.clip(high, 0, top) - jnp.clip(low, 0, top)
        stray = jnp.where(low == high, (low >= 0) & (low < top), overlap) * (share / top)
        both = jnp.log(jnp.exp(log_rest) + jnp.where(stray > 0, stray, 1))
        return jnp.where(stray > 0, both, log_rest)

    def error(self, t: Array) -> Array:
        return self.law.error(t)
