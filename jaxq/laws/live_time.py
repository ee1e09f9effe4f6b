"""The live time of a counter that recovers slowly or gives afterpulses, and its cycle.

At a time x after the dead time, the hazard is λ(1 − e^(−x/r)) + Σ (a/τ) e^(−x/τ), where λ is the
event rate and r the recovery time. The sum has a term for each kind of charge trap, with the time
scale τ and the afterpulse chance 1 − e^(−a) (see docs/background/counters.md).
"""

import functools
import math
from types import ModuleType
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..numerics.series import factorials, product
from ..numerics.special import exprel, is_positive, safe_log
from ..numerics.stream import Draws
from .elementary import Fixed
from .formula import ClosedForm, diverges_where
from .input import Input, Proposal

MAX_AFTERPULSE_CHANCE = 0.99  # a trap then gives a mean of 4.6 afterpulses
# The lengths of the two series in `survival_transform`. The first is enough for the largest
# afterpulse chance, and the second for λr up to about 50.
TRAP_TERMS, RECOVERY_TERMS = 24, 64
EARLY_RECOVERY = 0.1  # below this x / r, the efficiency's integral is summed as a Taylor series


class Trap(NamedTuple):
    """The chance that a pulse is followed by an afterpulse, and the time scale of its delay."""

    chance: Any
    time: Any


class LiveTime(ClosedForm, Input):
    """The time from the end of a dead time to the next pulse. `recovery` is r, or None."""

    needs: ClassVar[str] = "a positive rate, positive times, and chances from 0 to 0.99"

    rate: Array
    recovery: Array | None
    traps: tuple[Trap, ...]

    def valid(self) -> Array:
        checks = [is_positive(value) for value in (self.rate, self.recovery) if value is not None]
        checks += [
            (trap.chance >= 0) & (trap.chance <= MAX_AFTERPULSE_CHANCE) & is_positive(trap.time)
            for trap in self.traps
        ]
        return functools.reduce(jnp.logical_and, checks)

    def log_sf(self, t: Array) -> Array:
        afterpulses = (jnp.log1p(-trap.chance) * jnp.expm1(-t / trap.time) for trap in self.traps)
        return -self.rate * self._recovered(t) - sum(afterpulses)

    def log_density(self, t: Array) -> Array:
        hazard = self.rate * (1 if self.recovery is None else -jnp.expm1(-t / self.recovery))
        hazard -= sum(
            jnp.log1p(-trap.chance) * jnp.exp(-t / trap.time) / trap.time for trap in self.traps
        )
        return safe_log(hazard) + self.log_sf(t)

    def laplace(self, s: Array) -> Array:
        diverges = s.real <= -self.rate
        safe = jnp.where(diverges, 0, s)
        transform = 1 - safe * survival_transform(self.rate, self.recovery, self.traps, safe, jnp)
        return diverges_where(diverges, transform)

    def moments(self, highest: int) -> Array:
        """Return E X^r for r = 0 … highest, by expanding `survival_transform` in powers of −s."""
        weights, decays = _exponentials(self.rate, self.traps, jnp)
        orders = np.arange(highest)
        series = first = (1 / decays[:, None]) ** (orders + 1)
        if (recovery := self.recovery) is not None:
            lags = orders - orders[:, None]

            def longer(term: Array, index: Array) -> tuple[Array, Array]:
                inverse = (1 / (decays + index / recovery))[:, None, None]
                factor = jnp.where(lags >= 0, inverse ** (np.maximum(lags, 0) + 1), 0)
                return (self.rate * jnp.sum(term[:, :, None] * factor, 1),) * 2

            series += lax.scan(longer, first, jnp.arange(1.0, RECOVERY_TERMS))[1].sum(0)
        return jnp.append(1, jnp.sum(weights[:, None] * series, 0) * factorials(highest + 1)[1:])

    def propose(self, draws: Draws) -> Proposal:
        time = draws.exponential() / self.rate
        if self.recovery is not None:
            wanted, time = (
                time,
                time + jnp.minimum(self.recovery, jnp.sqrt(2 * time * self.recovery)),
            )
            for _ in range(6):  # Newton's method
                time += (self._recovered(time) - wanted) / jnp.expm1(-time / self.recovery)
        return jnp.minimum(time, self.afterpulse_delay(draws)), True

    def afterpulse_delay(self, draws: Draws) -> Array:
        """Draw the time to the first afterpulse, which is inf if there is none."""
        delay = jnp.full((), jnp.inf)
        for trap in self.traps:
            share = draws.exponential() / -jnp.log1p(-trap.chance)
            delay = jnp.minimum(
                delay, jnp.where(share < 1, -trap.time * jnp.log1p(-share), jnp.inf)
            )
        return delay

    def chances(self) -> list[Array]:
        return [trap.chance for trap in self.traps]

    def _recovered(self, t: Array) -> Array:
        """Return the integral of the counter's efficiency up to t."""
        if self.recovery is None:
            return t
        x = t / self.recovery
        small = jnp.where(x < EARLY_RECOVERY, x, 0)
        series = sum((-small) ** k / math.factorial(k) for k in range(2, 12))
        return self.recovery * jnp.where(x < EARLY_RECOVERY, series, x * (1 - exprel(-x)))


class Delayed(ClosedForm):
    """The law of a fixed dead time plus a live time."""

    live: LiveTime
    delay: Array

    def log_sf(self, t: Array) -> Array:
        return self.live.log_sf(jnp.where(t < self.delay, 0, t - self.delay))

    def log_density(self, t: Array) -> Array:
        late = jnp.where(t < self.delay, self.delay, t - self.delay)
        return jnp.where(t < self.delay, -jnp.inf, self.live.log_density(late))

    def knots(self) -> Array:
        return self.delay[None]

    def moments(self, highest: int) -> Array:
        scale = factorials(highest + 1)
        return (
            product(self.live.moments(highest) / scale, Fixed(self.delay).moments(highest) / scale)
            * scale
        )

    def variance(self) -> Array:
        return self.live.variance()

    def laplace(self, s: Array) -> Array:
        return jnp.exp(-s * self.delay) * self.live.laplace(s)


def survival_transform(
    rate: Any, recovery: Any, traps: tuple[Trap, ...], s: Any, xp: ModuleType
) -> Any:
    """Return ∫ e^(−sx) P(live time > x) dx, which at s = 0 is the mean. The arrays broadcast.

    Both of its series have positive terms: a Poisson mixture of exponentials for the traps, and
    that of the incomplete gamma function for the recovery.
    """
    weights, decays = _exponentials(rate + s, traps, xp)
    if recovery is not None:
        rate, recovery = (xp.asarray(value)[..., None, None] for value in (rate, recovery))
        ratios = rate / (decays[..., None] + np.arange(1, RECOVERY_TERMS) / recovery)
        weights = weights * (1 + xp.cumprod(ratios, -1).sum(-1))
    return xp.sum(weights / decays, -1)


def _exponentials(rate: Any, traps: tuple[Trap, ...], xp: ModuleType) -> tuple[Any, Any]:
    """Write the live time's survival function without recovery as Σ weight · e^(−decay · x).

    Return the weights and the decays, with the terms along a last axis.
    """
    decays, counts = xp.asarray(rate)[..., None], np.arange(TRAP_TERMS)
    weights = xp.ones(1)
    for trap in traps:
        chance, time = (xp.asarray(array)[..., None] for array in trap)
        factors = xp.concatenate([1 - chance, -xp.log1p(-chance) / counts[1:]], -1)
        weights = weights[..., None] * xp.cumprod(factors, -1)[..., None, :]
        decays = decays[..., None] + (counts / time)[..., None, :]
        weights, decays = (array.reshape(*array.shape[:-2], -1) for array in (weights, decays))
    return weights, decays
