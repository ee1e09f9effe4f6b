"""A positive function on all of (0, ∞), as one polynomial for each of a fixed number of panels.

A panel is an interval of x, with a coordinate z from −1 to 1. Its polynomial is of the function's
logarithm, or on a "plain" panel, of the function itself.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from ...numerics.precision import epsilon, is_double
from ...numerics.quadrature import unit_rule
from ...numerics.special import log_add, log_sum, safe_log
from .deposit import NODES
from .grids import Size, matmul
from .kernels import row_of, stored
from .row import Primitive, Row

# Stands for log 0 wherever differences are taken.
NOTHING = -1e30
PANEL_EDGE = 1.001  # a |z| below this counts as inside a panel


class Panels(NamedTuple):
    """Intervals between `edges`, on each of which x = base + exp(centre + half · z), |z| ≤ 1."""

    edges: Array
    base: Array
    centre: Array
    half: Array

    @classmethod
    def around(cls, scale: Array, top: Array | float, kinks: Array, size: Size) -> "Panels":
        """Lay out panels that are narrow after each kink, and where sums of `scale` make bumps."""
        # The factor keeps a fixed edge from falling on a kink that moves with the parameters.
        scale, top = lax.stop_gradient((1.0123 * scale, top))
        near = [0.12] * 36 + [0.5] if size.bumpy else [0.2] * 4 + [0.5] * 4 + [1, 1]
        low = np.cumsum([0, *near, 1.5, 2, 2, 3, 4, 6, 8, 12, 20, 30, 50])
        low = -low[low < (200 if is_double() else 35)] - np.log(4)
        far = np.cumsum([*[0.25] * 4, 0.5, 0.5, 1, 1, 1, *[2] * (8 if is_double() else 4)])
        dense = 4 * np.log(np.linspace(0.25**0.25, 64**0.25, 6 * size.panels + 1)[1:])
        fixed = np.concatenate([low[::-1], dense, np.log(64) + np.append(np.zeros(32), far)])
        ramp = np.clip(np.arange(1 - low.size - dense.size, 33 + far.size) / 32, 0, 1) ** 1.3
        span = jnp.maximum(jnp.log(top / 64) - jnp.log(scale), np.log(16))
        logs = jnp.log(scale) + fixed + span * ramp
        edges, left, right = jnp.exp(logs), logs[:-1], logs[1:]
        base = jnp.zeros(edges.size - 1)
        if kinks.size:
            # Later kinks are faint, and need only an edge.
            edges = jnp.append(
                edges, jnp.maximum(kinks[0] * np.arange(5, 13), edges[0]) * (1 + 1e-6)
            )
            nearest = epsilon() ** 0.45
            steps = np.append(0, np.geomspace(0.1, 20 * nearest, 6))
            kinks = jnp.where(kinks > 0, kinks, edges[-1] / 3)
            edges = jnp.sort(jnp.append(edges, kinks[:, None] * (1 + steps)))
            base = jnp.where(kinks <= edges[:-1, None], kinks, 0).max(1) * (1 - nearest)
            left, right = jnp.log(edges[:-1] - base), jnp.log(edges[1:] - base)
        return cls(edges, base, (left + right) / 2, (right - left) / 2)

    def nodes(self) -> Array:
        """Return the Gauss nodes of all panels, in rising order."""
        z = np.tile(2 * unit_rule(NODES)[0] - 1, self.base.size)
        base, centre, half = (jnp.repeat(part, NODES) for part in self[1:])
        return base + jnp.exp(centre + half * z)


class Sums(NamedTuple):
    """The logarithms of the integral below and above each edge, and of its error."""

    below: Array
    above: Array
    below_error: Array
    above_error: Array
    within: Primitive  # the integral within each panel


class Table(eqx.Module):
    """A positive function on panels. Beyond them, it goes on as a power of x."""

    edges: Array
    rows: Row
    # Each panel's error, relative to the function; on a plain panel, relative to its largest value.
    errors: Array

    @classmethod
    def of(cls, panels: Panels, logs: Array, errors: Array) -> "Table":
        """Fit the panels to the function's logarithm at the nodes, given its relative error."""
        z = 2 * unit_rule(NODES)[0] - 1
        logs = stored(jnp.maximum(logs, NOTHING)).reshape(-1, NODES).T
        log_unit = lax.stop_gradient(logs.max(0))
        logs -= log_unit
        values, errors = jnp.exp(logs), errors.reshape(-1, NODES).T
        frozen_logs, heights = lax.stop_gradient((logs, values))
        # Far out, one panel spans many powers of ten, and its logarithm is all that counts.
        steep = 1.0 * (frozen_logs <= 2 * np.log(epsilon()))
        last = np.linalg.inv(legendre.legvander(z, NODES - 1))[-2:] * [[0.1], [0.4]]
        sums = matmul(
            np.vstack([last, np.full(NODES, 1 / NODES)]), jnp.hstack([frozen_logs, heights, steep])
        )
        sums = sums.reshape(3, 3, -1)
        rough = jnp.abs(sums[0]) + jnp.abs(sums[1])
        plain = (
            (rough[1] < rough[0] * sums[2, 1]) & (rough[0] > 1e3 * epsilon()) & (sums[2, 2] == 0)
        )
        series = matmul(
            np.linalg.inv(np.vander(z, increasing=True)), jnp.where(plain, values, logs)
        ).T
        errors = jnp.where(plain, errors * heights, errors).max(0)
        rows = Row(*panels[1:], plain.astype(float), log_unit, series)
        return cls(panels.edges, rows, errors + jnp.where(plain, rough[1], rough[0]))

    def index(self, x: Array) -> Array:
        """Return the panel that holds x. Two rounds of counting compile faster than a bisection."""
        starts = lax.stop_gradient(self.edges[:-1])
        blocks = jnp.pad(starts, (0, -starts.size % 16), constant_values=np.nan).reshape(-1, 16)
        block = jnp.sum(x >= blocks[1:, 0], dtype=jnp.int32)
        return 16 * block + jnp.sum(x >= row_of(blocks, block)[1:], dtype=jnp.int32)

    def row(self, index: Array | int) -> Row:
        layout = row_of(jnp.stack(self.rows[:-1], 1), index)
        return Row(*layout, row_of(self.rows.series, index))  # type: ignore[call-arg]

    def log_value(self, x: Array) -> Array:
        row = self.row(self.index(x))
        z, slope = row.locate(x), row.series[1]
        # Not a clip, whose derivative is halved on an edge.
        inside = jnp.where(jnp.abs(z) < PANEL_EDGE, z, jnp.sign(z))
        flat = jnp.abs(slope) < epsilon() ** 0.3 * row.half
        value = row.log_value(inside) + jnp.where(flat, 0, slope) * (z - inside)
        value = jnp.where((x > 0) | flat, value, jnp.where(slope > 0, -jnp.inf, jnp.inf))
        return jnp.where(row.log_unit > NOTHING, value, -jnp.inf)

    def error(self, x: Array) -> Array:
        """Return the function's relative error at x."""
        index = self.index(x)
        row = self.row(index)
        return self.errors[index] * jnp.where(
            row.plain > 0, jnp.exp(row.log_unit - self.log_value(x)), 1
        )

    # Compiled apart, so that it is traced once for all its callers.
    @jax.jit
    def sums(self) -> Sums:
        """Accumulate the panels' masses and errors from both ends."""
        within, inside = jax.vmap(Row.primitive)(self.rows)
        outer = jax.tree.map(lambda leaf: leaf[:: inside.size - 1], self.rows)
        ends = jax.vmap(Row.log_outside)(outer, jnp.array([-1.0, 1]))
        masses = jnp.hstack([ends[0], inside, ends[1]])
        masses = jnp.where(masses > NOTHING / 2, masses, -jnp.inf)
        spans = self.rows.log_unit + safe_log(jnp.diff(self.edges))
        weights = jnp.where(self.rows.plain > 0, spans, masses[1:-1])
        errors = lax.stop_gradient(
            jnp.pad(weights + safe_log(jnp.minimum(self.errors, 1)), 1, "edge")
        )
        return Sums(*_log_sides(masses), *_log_sides(errors), within)

    def integrals(self, x: Array, sums: Sums) -> tuple[Array, Array]:
        """Return the integral below x, and the logarithm of the integral above x."""
        index, rising = self.index(x), sums.within.sign > 0
        # The cumulative integrals at the end of each panel where the function is lower.
        below = jnp.exp(jnp.where(rising, sums.below[:-1], sums.below[1:]))
        above = jnp.maximum(jnp.where(rising, sums.above[:-1], sums.above[1:]), NOTHING)
        below, above, sign, steepness = row_of(
            jnp.stack([below, above, *sums.within[:2]], 1), index
        )
        row = self.row(index)
        z = row.locate(x)
        inside = jnp.where(jnp.abs(z) < PANEL_EDGE, z, jnp.sign(z))
        factor, log_size = Primitive(sign, steepness, row_of(sums.within.series, index)).at(
            row, inside
        )
        top = lax.stop_gradient(jnp.maximum(above, log_size))
        above = top + safe_log(jnp.exp(above - top) - sign * factor * jnp.exp(log_size - top))
        # Below the first edge, `size` is instead the integral of the extrapolated power of x.
        early, late = x < self.edges[0], x > self.edges[-1]
        fall = row.fall_outside(z)
        size = jnp.exp(jnp.where(early, sums.below[0] - fall, log_size))
        below = jnp.where(early, size * (x > 0), jnp.maximum(below + sign * factor * size, 0))
        above = jnp.where(late, sums.above[-1] - fall, above)
        return below, jnp.where(above < NOTHING / 2, -jnp.inf, above)

    def transform(self, s: Array) -> Array:
        """Return ∫ e^(−sx) f(x) dx for a complex s."""
        inside = jax.vmap(lambda row: row.transform(s))(self.rows).sum()
        return inside + jnp.exp(self.row(0).log_outside(-jnp.ones(())))


def _log_sides(masses: Array) -> tuple[Array, Array]:
    """Return the log-sums before and after each boundary between these log-masses.

    Summing within blocks and then across them takes a tenth of the exponentials.
    """
    both = jnp.stack([masses[:-1], masses[:0:-1]])
    count = both.shape[1]
    blocks = jnp.pad(both, ((0, 0), (0, -count % 16)), constant_values=-np.inf).reshape(
        2, -1, 1, 16
    )
    within = log_sum(jnp.where(np.tri(16, dtype=bool), blocks, -jnp.inf))
    earlier = np.tri(within.shape[1], k=-1, dtype=bool)
    across = log_sum(jnp.where(earlier, within[:, None, :, -1], -jnp.inf))
    below, above = log_add(within, across[..., None]).reshape(2, -1)[:, :count]
    return below, above[::-1]
