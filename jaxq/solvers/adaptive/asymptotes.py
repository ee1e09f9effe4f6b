"""The asymptotes that continue a tabulated law near 0 and far out, where its table is poor."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...laws.guides import Guide
from ...laws.input import Input
from ...numerics.precision import epsilon
from ...numerics.quadrature import log_integral_outwards
from ...numerics.special import log_sum, safe_log
from ...numerics.table import Table

FLAT_AT_ZERO = 1e-5  # a log-density that changes less over a decade has a finite limit at 0
MAX_GUIDE_EXCESS = 0.5  # the largest relative difference at which a table has joined its guides


class Head(eqx.Module):
    """The density near 0, below `end`: proportional to x^exponent · g(x / count)^count.

    g is the density of `law`, or 1 if that is None. The shortest periods are sums of `count`
    lengths from it.
    """

    law: Input | None
    count: int = eqx.field(static=True)
    end: Array  # 0 if the table needs no asymptote near 0
    log_height: Array
    exponent: Array
    bend: Array  # the curvature in log x that the power leaves out, for the error estimate

    @classmethod
    def of(cls, table: Table, lowest: Array, law: Input | None, count: int) -> "Head":
        """Fit the power to three points at the lower end of the table's trusted range."""
        end = table.trusted()[0]
        places = end * np.array([1, 1.01, 1.0201])
        first, second, third = table.log_value(places) - _shape(law, count, places)
        faint = table.value(table.start) * table.start < epsilon() ** 0.5 * table.mass
        used = (lowest == 0) & (table.start > 0) & faint & jnp.isfinite(first + second + third)
        exponent = (second - first) / np.log(1.01)
        bend = lax.stop_gradient(jnp.abs(third - 2 * second + first)) / np.log(1.01) ** 2
        return cls(
            law, count, *(jnp.where(used, value, 0) for value in (end, first, exponent, bend))
        )

    def log_density(self, x: Array) -> Array:
        # At 0 itself, the trend far below the end tells 0 from a finite value from inf.
        low, lower = self._log_density(self.end * np.array([1e-3, 1e-4]))
        at_zero = jnp.where(
            jnp.abs(low - lower) < FLAT_AT_ZERO, low, jnp.where(low < lower, jnp.inf, -jnp.inf)
        )
        return jnp.where(x > 0, self._log_density(x), at_zero)

    def below(self, x: Array) -> Array:
        """Return the mass below x, for x within the head, and 0 elsewhere."""
        inside = (x > 0) & (x < self.end)
        log_below = log_integral_outwards(self._log_density, jnp.where(inside, x, 1), -1)
        return jnp.where(inside, jnp.exp(jnp.where(inside, log_below, 0)), 0)

    def error(self, x: Array) -> Array:
        folds = jnp.log(self.end / x)
        return jnp.where((x > 0) & (folds > 0), self.bend * folds * (1 + folds / 2), 0)

    def _log_density(self, x: Array) -> Array:
        end = jnp.where(self.end > 0, self.end, 1)
        x = jnp.where((x > 0) & (x < end), x, end)
        return self.log_height + self.exponent * jnp.log(x / end) + _shape(self.law, self.count, x)


def _shape(law: Input | None, count: int, x: Array) -> Array:
    return jnp.zeros_like(x) if law is None else count * law.log_density(x / count)


class Tail(eqx.Module):
    """The law beyond `start`: exponential, or the guides' tail if that is higher or fits better.

    A guide is the asymptote of a heavy tail, in which one long input length makes the period.
    """

    start: Array
    log_above: Array  # −inf if the support ends there
    decay: Array
    drift: Array  # the change in `decay` between the table's last two stretches, for the error
    guides: tuple[Guide, ...]
    guided: Array  # 1 if the table already agrees with the guides at `start`
    excess: Array  # the relative excess of the density and survival over the guides', at the start

    @classmethod
    def of(cls, table: Table, guides: tuple[Guide, ...]) -> "Tail":
        """Fit the tail to the survival function at the upper end of the table's trusted range."""
        start = table.trusted()[1]
        ended = (start >= table.end * (1 - epsilon() ** 0.5)) & (table.complete > 0)
        open_ = ~ended & (table.length > 0)
        places = start * np.array([0.6, 0.8, 1])
        logs = safe_log(table.above(places))
        earlier, decay = -jnp.diff(logs) / (0.2 * start)
        drift = lax.stop_gradient(jnp.abs(decay - earlier))
        tail = cls(
            jnp.where(open_, start, table.end),
            jnp.where(open_, logs[-1], -jnp.inf),
            jnp.where(open_, decay, 1),
            jnp.where(open_, drift, 0),
            guides,
            jnp.zeros(()),
            jnp.zeros(2),
        )
        if not guides:
            return tail
        ratios = logs[1:] - jax.vmap(tail._guide_log_sf)(places[1:])
        excess = jnp.expm1(
            jnp.stack([table.log_value(start) - tail._guide_log_density(start), ratios[1]])
        )
        steadier = jnp.abs(ratios[1] - ratios[0]) < 0.2 * start * drift + epsilon() ** 0.5
        guided = open_ & (jnp.abs(excess).max() < MAX_GUIDE_EXCESS) & steadier
        return eqx.tree_at(
            lambda old: (old.guided, old.excess), tail, (1.0 * guided, jnp.where(guided, excess, 0))
        )

    def log_density(self, x: Array) -> Array:
        x = self._beyond(x)
        line = self._line(x) + jnp.log(self.decay)
        return self._choose(x, line, self._guide_log_density(x), 0) if self.guides else line

    def log_sf(self, x: Array) -> Array:
        x = self._beyond(x)
        return (
            self._choose(x, self._line(x), self._guide_log_sf(x), 1)
            if self.guides
            else self._line(x)
        )

    def error(self, x: Array) -> Array:
        error = self.drift * (x - self.start)
        if self.guides:
            near = self.start / self._beyond(x)
            guide_ratio = jnp.exp(
                jnp.minimum(self._guide_log_sf(self._beyond(x)) - self._line(x), 0)
            )
            fading = jnp.abs(self.excess).max() * (1 - near) * jnp.sqrt(near)
            error = jnp.where(self.guided > 0, fading, error + jnp.nan_to_num(guide_ratio))
        return jnp.where((x > self.start) & (self.log_above > -jnp.inf), error, 0)

    def transform(self, s: Array) -> tuple[Array, Array]:
        """Return the tail's part of the Laplace transform, and whether the transform diverges."""
        exists = self.log_above > -jnp.inf
        diverges = exists & (s.real <= -self.decay) & (s.real < 0)
        if self.guides:
            far = 1e15 * jnp.maximum(self.start, 1e-15)
            diverges |= (s.real < 0) & (self._guide_log_density(far) > s.real * far)
        fine = exists & ~diverges
        s = jnp.where(fine, s, 0)
        part = jnp.exp(jnp.where(fine, self.log_above, 0) - s * self.start) / (1 + s / self.decay)
        return jnp.where(fine, part, 0), diverges

    def _beyond(self, x: Array) -> Array:
        """Return x where it lies in the tail, and a safe positive stand-in elsewhere."""
        return jnp.where(
            x >= self.start, jnp.where(x > 0, x, 1), jnp.where(self.start > 0, self.start, 1)
        )

    def _line(self, x: Array) -> Array:
        """Return the log-survival of the exponential tail."""
        return self.log_above - self.decay * (x - self.start)

    def _choose(self, x: Array, line: Array, guide: Array, which: int) -> Array:
        """Choose the exponential or the guides' value. `which` is 0 for density, 1 for survival."""
        guide = guide + jnp.log1p(self.excess[which] * self.start / x)
        return jnp.where(((self.guided > 0) | (guide > line)) & (line > -jnp.inf), guide, line)

    def _guide_log_density(self, x: Array) -> Array:
        return log_sum(jnp.stack([guide.log_density(x) for guide in self.guides]))

    def _guide_log_sf(self, x: Array) -> Array:
        return log_sum(jnp.stack([guide.log_sf(x) for guide in self.guides]))
