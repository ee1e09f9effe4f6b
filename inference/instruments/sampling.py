"""Model a state that is seen only at ticks: a trace, pixels, or edges on a coarse clock."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.numerics.special import safe_log

from ..models.model import Model, Values
from ..runtime.trees import static
from .instrument import Cycles, Effect, Instrument
from .lengths import LengthLaw, SmoothLaw, Stretched, log_between, log_mean_sf, mean_sf_from_0
from .unseen import UnseenIdle

DAMPING = 12.0  # a series is damped by e^−DAMPING over its length, against the FFT's aliasing
# The floor on the probability of each run length. It keeps the log-likelihood finite, so that the
# search for the mode can move away from impossible parameters.
MIN_CHANCE = 1e-13


class OnTicks(Effect):
    """The base of effects that move every start and end to a tick. It simulates that move."""

    step: float
    least: float  # gaps that are measured as shorter are closed

    def record(self, cycles: Cycles, values: Values, rng: np.random.Generator) -> Cycles:
        if cycles.cycle is None:
            return cycles.with_edges(
                lambda edges: on_ticks(edges, self.step, rng), max(self.least, self.step / 2)
            )
        tags = on_ticks(np.append(0, np.cumsum(cycles.finite(cycles.cycle))), self.step, rng)
        return cycles._replace(cycle=self.step * np.round(np.diff(tags) / self.step))

    @property
    def has_ticks(self) -> bool:
        return True


class Sampled(OnTicks):
    """The exact law of runs of busy or idle samples, for Poisson arrivals.

    Starting empty, the chance of being empty falls at the rate λk, where k = S − λ k ∗ S and S is
    the busy period's survival. Let d(z) be the generating function of that chance's fall in ticks
    1, 2, …. Then P(the next idle sample is over n ticks away) is the coefficient of z^n in
    1/(1 − d(z)).
    """

    samples: int  # more than the number of samples in the longest run
    cells: int = static()  # the number of cells in the grid on which k is computed

    def law(self, before: Instrument, kind: str, values: Values) -> LengthLaw:
        busy = before.length_law("busy", values)
        by_tick = before.once("falls by tick", values, lambda: self._falls(before, values))
        if kind == "idle":
            return RunLengthLaw(jnp.array([0.0, 1.0]) * jnp.log1p(-by_tick[0]), 1, self.step, busy)
        tail = _of_series(by_tick, lambda series, z: series / (1 - z * series))
        counted = np.arange(self.cells - 1) < self.samples - 1
        masses = jnp.maximum(-jnp.diff(tail), MIN_CHANCE * tail[0]) * counted
        beyond = jnp.maximum(tail[self.samples - 1], MIN_CHANCE * tail[0])
        left = lax.cumsum(jnp.append(masses, beyond), reverse=True)
        return RunLengthLaw(jnp.log(left / left[0]), self.samples - 1, self.step, busy)

    def _falls(self, before: Instrument, values: Values) -> Array:
        """Return the fall of the chance of being empty in each tick."""
        busy, parts = before.length_law("busy", values), self.cells // self.samples
        rate = jnp.exp(before.length_law("idle", values).log_density(jnp.zeros(())))
        edges = self.step / parts * np.arange(self.cells + 1)
        means = jnp.exp(log_mean_sf(busy, edges[:-1], edges[1:], nodes=1))
        if not before.model.edge:
            means = means.at[0].set(mean_sf_from_0(busy, edges[1]))
        # The sum of two lengths from cells i and j lies in cell i + j or the next.
        falls = _of_series(
            rate * edges[1] * means, lambda series, z: series / (1 + series * (1 + z) / 2)
        )
        fallen = jnp.append(0, jnp.cumsum(falls))
        return jnp.diff(fallen[jnp.minimum(parts * np.arange(self.cells + 1), self.cells)])

    def solves(self, model: Model) -> bool:
        return True


class LostGaps(UnseenIdle):
    """The law after gaps are lost between ticks. `Ticked` simulates that loss itself."""

    def record(self, cycles: Cycles, values: Values, rng: np.random.Generator) -> Cycles:
        return cycles


class Ticked(OnTicks):
    """Model a length whose ends move to ticks as the true length plus uniform noise, rounded.

    For cycles that is exact. For busy and idle periods it is right to first order in the step, if
    gaps below half a step have been closed before.
    """

    def law(self, before: Instrument, kind: str, values: Values) -> LengthLaw:
        law = before.length_law(kind, values)
        if kind == "idle" and not before.model.edge:
            seen = mean_sf_from_0(before.length_law("busy", values), self.step)
            law = Stretched(law, 1 / seen)
        return Jittered(law, self.step)

    def least_idle(self, before: Instrument, values: Values) -> Any:
        return self.step / 2


def on_ticks(times: np.ndarray, step: float, rng: np.random.Generator) -> np.ndarray:
    """Move times to the ticks of a clock with this `step` and a random phase."""
    return step * np.floor(times / step + rng.uniform())


@dataclass(frozen=True)
class RunLengthLaw(SmoothLaw):
    """A law of whole numbers of steps, each spread over the lengths that round to it."""

    log_longer: Array  # log P(run > n samples), for n = 0, 1, 2, …
    known: Any  # the last n that is tabulated, beyond which the tail is geometric
    step: Any
    law: LengthLaw

    def log_sf(self, t: Array) -> Array:
        x = jnp.clip(t / self.step - 0.5, 0, 1e12)
        index = jnp.minimum(jnp.floor(x), self.known - 1).astype(jnp.int32)
        low, high = self.log_longer[index], self.log_longer[index + 1]
        return jnp.where(t < jnp.inf, low + (x - index) * (high - low), -jnp.inf)

    def log_density(self, t: Array) -> Array:
        return log_between(self, t - self.step / 2, t + self.step / 2) - jnp.log(self.step)

    def knots_near(self, low: Array, high: Array) -> Array:
        return jnp.full(1, self.step / 2)


@dataclass(frozen=True)
class Jittered(SmoothLaw):
    """The law of a length plus uniform noise of the width `step`."""

    law: LengthLaw
    step: Any

    def log_sf(self, t: Array) -> Array:
        at = jnp.where(t < jnp.inf, t, 0)
        log_mean = log_mean_sf(self.law, at - self.step / 2, at + self.step / 2, nodes=2)
        return jnp.where(t < jnp.inf, log_mean, -jnp.inf)

    def log_density(self, t: Array) -> Array:
        return log_between(self.law, t - self.step / 2, t + self.step / 2) - safe_log(self.step)


def _of_series(terms: Array, function: Any) -> Array:
    """Return the first coefficients of `function(A(z), z)`, for the series A with these `terms`."""
    size = terms.size
    damping = np.exp(-DAMPING * np.arange(size) / size)
    z = np.exp(-(DAMPING + 1j * np.pi * np.arange(size + 1)) / size)
    transform = function(jnp.fft.rfft(terms * damping, 2 * size), z)
    return jnp.fft.irfft(transform)[:size] / damping
