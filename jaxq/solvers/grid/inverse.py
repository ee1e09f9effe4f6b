"""Turn a function's values on the cells of nested grids into a table, with error estimates."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...numerics.precision import epsilon, is_double
from .asymptotes import Head
from .cells import Cells
from .deposit import RATIO, READ
from .grids import Grids, damping
from .kernels import first_and_last, stored
from .kinks import Kinks, Transform
from .table import NOTHING, Panels, Table

TRUSTED_FLOAT64 = 1e3  # the signal-to-noise ratio above which a node is trusted
TRUSTED_FLOAT32 = 30  # the same in single precision
BULK_HEIGHT = 1e-5  # nodes where x f(x) is higher belong to the bulk of the law
LOST_IN_NOISE = 2  # the signal-to-noise ratio below which a node is only noise
KINK_RINGING_FLOAT64 = 1e-5  # kinks are corrected only if the correction rings less than this
KINK_RINGING_FLOAT32 = 1e-3  # the same in single precision


class Nodes(NamedTuple):
    """A function's logarithm and its accuracy at the nodes of some panels."""

    logs: Array
    errors: Array  # relative
    clarity: Array  # the signal-to-noise ratio; 0 where nothing is known

    def table(self, panels: Panels, head: Head, tail: Any, lowest: Array | float = 0.0) -> Table:
        """Build a table that follows the asymptotes outside the trusted nodes, 0 below `lowest`."""
        x, order = panels.nodes(), jnp.arange(self.logs.size, dtype=jnp.int32)
        trusted = self.clarity > (TRUSTED_FLOAT64 if is_double() else TRUSTED_FLOAT32)
        bulk = trusted & (lax.stop_gradient(self.logs + jnp.log(x)) > np.log(BULK_HEIGHT))
        # Once the function has sunk into the noise, whatever rises from it again is noise too.
        start, end = first_and_last(bulk, bulk)
        lost = (self.clarity < LOST_IN_NOISE) & (end >= 0)
        after, before = first_and_last(lost & (order > end), lost & (order < start))
        first, last = first_and_last(trusted & (order > before), trusted & (order < after))
        first = jnp.minimum(first, order.size - 3)
        logs, errors = head.extend(x, self.logs, self.errors, jnp.where(lowest > 0, 0, first))
        logs, errors = tail.extend(x, logs, errors, jnp.maximum(last, first + 2))
        absent = (x < lowest) | (last < 0)
        return Table.of(panels, jnp.where(absent, NOTHING, logs), jnp.where(absent, 0, errors))


class Inverse(eqx.Module):
    """An inverted Laplace transform on nested grids, with what its error estimate needs."""

    cells: Cells
    # For each grid, the function's approximate mass on it, which scales its ringing and rounding.
    masses: Array
    # For each grid, by how much its formula magnifies rounding.
    gains: Array
    kinks: Kinks | None = None
    # Whether the cells hold x f(x).
    weighted: bool = eqx.field(static=True, default=False)
    # How the density's own oscillation behaves as x grows, for the error estimate: it "fades", it
    # "lasts" (with fixed service times), or there is none (None).
    ripple: str | None = eqx.field(static=True, default="fades")

    @classmethod
    def of(
        cls,
        grids: Grids,
        transform: Transform,
        parts: Any,
        lengths: Array,
        atomic: bool,
        gains: Array,
    ) -> "Inverse":
        """Invert a law's `transform` to its density, given the inputs' transforms as `parts`.

        `lengths` holds each fixed length d that enters the transform as z = e^(−sd). If the law is
        `atomic`, its atoms are taken out first.
        """
        none = jax.tree.map(lambda _: jnp.zeros((), complex), parts)

        def smooth(parts: Any, z: list[Array]) -> Array:
            return transform(parts, z) - (transform(none, z) if atomic else 0)

        total = smooth(
            parts, [stored(jnp.exp(-grids.frequencies() * length)) for length in lengths]
        )
        masses = jnp.abs(lax.stop_gradient(total[:, 0]))
        kinks = Kinks.of(grids, smooth, parts, lengths) if lengths.size else None
        return cls(Cells.of(grids, total), masses, lax.stop_gradient(gains), kinks)

    def read(self, x: Array, level: Array, rough: bool = False) -> Array:
        """Return the function at x from the grids `level`; if `rough`, with fewer frequencies."""
        values = self.cells.at(x, level, rough)
        if self.kinks is not None:
            # For a law conditioned on a rare event, the kinks' functions are far larger than their
            # sum, so their ringing would swamp it.
            usable = self.kinks.mass * _ringing() < (
                KINK_RINGING_FLOAT64 if is_double() else KINK_RINGING_FLOAT32
            )
            values += jnp.where(usable, self.kinks.sharpening(x, level, rough), 0)
        return values / x if self.weighted else values

    def at(self, x: Array) -> Nodes:
        """Return the logarithm, relative error and signal-to-noise ratio at the points x."""
        ends, level = self.cells.ends, self.cells.level(x)
        (frozen, place), values = lax.stop_gradient((self, x)), self.read(x, level)
        floor = jnp.maximum(frozen._noise(place, level), jnp.finfo(x.dtype).tiny ** 0.4)
        inside = (x > ends[0] / RATIO) & (x <= ends[-1])
        clarity = jnp.where(inside, lax.stop_gradient(values) / floor, 0)
        values = jnp.where(values > floor, values, floor)
        errors = frozen._errors(place, level, lax.stop_gradient(values))
        return Nodes(jnp.log(values), errors, clarity)

    # A separate `jit` lets autodiff skip these methods as one operation; they have no gradient.
    @jax.jit
    def _noise(self, x: Array, level: Array) -> Array:
        """Return the absolute noise at x: ringing, rounding, and aliasing from one period later."""
        later = x + self.cells.ends[level] / READ
        wrapped = np.exp(-damping()) * jnp.abs(self.cells.nearest(later))
        growth = jnp.exp(damping() * READ * jnp.minimum(x / self.cells.ends[level], 1))
        noise = self.masses[level] * (_ringing() + 3 * epsilon() * self.gains[level] * growth)
        noise += self.kinks.noise(x) if self.kinks else 0
        return noise / x + 2 * wrapped / (x if self.weighted else 1)

    @jax.jit
    def _errors(self, x: Array, level: Array, values: Array) -> Array:
        """Return the relative error of the `values` at x."""
        ends = self.cells.ends
        blur = jnp.abs(values - self.read(x, level, True)) * (2 if self.kinks else 1)
        blur += self._noise(x, level)
        if self.ripple is None:
            return blur / values
        # A ripple too fine for a grid is measured by comparing it with the next finer grid, near
        # that one's end.
        probes = ends[:-1, None] * np.linspace(0.9, 1, 24)
        levels = (np.indices((2, *probes.shape))[:2].sum(0)).astype(np.int32)
        fine, coarse = self.read(jnp.stack([probes, probes]), jnp.asarray(levels))
        noise = self._noise(probes, jnp.asarray(levels)).sum(0) + _ringing() / probes
        ripple = jnp.maximum(jnp.abs(fine - coarse) - 30 * noise, 0).max(1)
        ripple = jnp.minimum(1.5 * ripple / (jnp.abs(coarse) + 1e3 * noise).mean(1), 1)
        ages = x[:, None] / ends[:-1]
        hidden = jnp.where(ages > 1, ripple ** (1 if self.ripple == "lasts" else ages), 0).max(-1)
        return blur / values + hidden


def _ringing() -> float:
    """Return the size of the ringing in x f(x) across a grid, for a unit mass at its start."""
    return 3e-9 if is_double() else 1e-5
