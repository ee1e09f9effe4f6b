"""A function u on [0, ∞), held as a sequence of adjoining panels (see `panel`)."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .panel import NODES, Panel, nodes
from .precision import negligible, same_place
from .quadrature import panel_rule
from .special import safe_log

# A value is trusted if its share of the whole exceeds `negligible()` to this power.
TRUSTED_POWER = 0.75


def blank_rows(capacity: int) -> Array:
    row = Panel.blank(jnp.ones(()), jnp.full((), 2.0), jnp.ones(())).pack()
    return jnp.tile(row, (capacity, 1))


def panel_index(rows: Array, length: Array, t: Array) -> Array:
    """Return the index of the last panel in use that starts at or below t, or else 0."""
    starts = jnp.where(np.arange(len(rows)) < length, lax.stop_gradient(rows[:, 0]), jnp.inf)
    # Two rounds of comparisons compile to far less than a binary search.
    blocks = starts.at[0].set(-jnp.inf).reshape(-1, 16)
    block = jnp.sum(blocks[1:, 0] <= t[..., None], -1, jnp.int32)
    return 16 * block + jnp.sum(blocks[block, 1:] <= t[..., None], -1, jnp.int32)


class Table(NamedTuple):
    """A function held as adjoining panels, one in each row. Outside them the function is 0.

    The number of rows is a multiple of 16, and the last row is never used.
    """

    rows: Array
    length: Array  # the number of panels in use: a float, like every result of `forward_mode`
    complete: Array  # 0 if the panels ran out before the function had died away
    before: Array  # the integral up to each panel
    after: Array  # the integral beyond each panel

    @classmethod
    def of(cls, rows: Array, count: ArrayLike, complete: ArrayLike) -> "Table":
        """Build a table from the first `count` rows, and sum up their integrals."""
        rows = jnp.where((np.arange(len(rows)) < count)[:, None], rows, blank_rows(1))
        sums = _running_sums(Panel.unpack(rows).integral())
        return cls(rows, jnp.asarray(count, float), jnp.asarray(complete, float), *sums)

    @classmethod
    def empty(cls, capacity: int = 16) -> "Table":
        zeros = jnp.zeros(capacity)
        return cls(blank_rows(capacity), jnp.zeros(()), jnp.ones(()), zeros, zeros)

    @property
    def panels(self) -> Panel:
        return Panel.unpack(self.rows)

    @property
    def used(self) -> Array:
        return self.length > np.arange(len(self.rows))

    @property
    def start(self) -> Array:
        return self.rows[0, 0]

    @property
    def end(self) -> Array:
        return jnp.where(self.length > 0, self.panels.end[self.length.astype(int) - 1], 0)

    @property
    def mass(self) -> Array:
        return self.before[-1]

    @property
    def error(self) -> Array:
        """The estimated integral of the absolute error."""
        panels = lax.stop_gradient(self.panels)
        misses = panels._replace(series=panels.miss[:, None] * np.eye(NODES)[0])
        return misses.integral().sum()

    def trusted(self, density: bool = True) -> tuple[Array, Array]:
        """Return the first and last node at which u is well above the negligible level.

        For a `density`, t u(t) is compared with the total mass; otherwise u(t) with its maximum.
        """
        panels = lax.stop_gradient(self.panels)
        t = panels.node_places()
        sizes = panels.value(nodes()[:, None]) * (t if density else 1)
        whole = lax.stop_gradient(self.mass) if density else sizes.max()
        large = sizes > negligible() ** TRUSTED_POWER * whole
        last = jnp.where(large, t, 0).max()
        # The end of a support must keep its derivative.
        closed = last >= self.end * (1 - 4 * same_place())
        return jnp.where(large, t, t.max()).min(), jnp.where(closed, self.end, last)

    def find(self, t: Array) -> tuple[Array, Panel]:
        """Return the index of the panel at or nearest to t, and that panel."""
        index = panel_index(self.rows, self.length, t)
        # Field by field: the gradient of one gather of whole rows is several times slower.
        return index, Panel._make(field[index] for field in self.panels)

    def _locate(self, t: Array) -> tuple[Panel, Array]:
        panel = self.find(t)[1]
        return panel, panel.locate(t)

    def covers(self, t: Array) -> Array:
        return (t >= self.start) & (t < self.end)

    def value(self, t: Array) -> Array:
        panel, z = self._locate(t)
        return jnp.where(self.covers(t), panel.value(z), 0)

    def log_value(self, t: Array) -> Array:
        """Return log u(t). Where the fit's error makes u ≤ 0, a small positive value stands in."""
        panel, z = self._locate(t)
        polynomial, miss = panel.polynomial(z), lax.stop_gradient(panel.miss)
        starts_at_zero = (t == self.start) & (polynomial < miss)
        polynomial = jnp.where(starts_at_zero, 0, jnp.maximum(polynomial, 1e-3 * miss))
        log_value = panel.level + panel.tilt * z + safe_log(polynomial)
        return jnp.where(self.covers(t), log_value, -jnp.inf)

    def absolute_error(self, t: Array) -> Array:
        panel, z = self._locate(t)
        return jnp.where(self.covers(t), panel.miss * panel.envelope(z), 0)

    def relative_error(self, t: Array) -> Array:
        panel, z = self._locate(t)
        share = jnp.minimum(panel.miss / jnp.abs(panel.polynomial(z)), 1)
        return jnp.where(self.covers(t) & (panel.miss > 0), share, 0)

    def below(self, t: Array) -> Array:
        """Return the integral up to t."""
        index, panel = self.find(t)
        return self.before[index] + panel.integral(False, panel.extent_before(t))

    def above(self, t: Array) -> Array:
        """Return the integral beyond t."""
        index, panel = self.find(t)
        return self.after[index] + panel.integral(True, panel.extent_after(t))

    def partial_mean(self) -> Callable[[Array], Array]:
        """Return the function t ↦ ∫₀^t x u(x) dx."""
        before, _ = _running_sums(self.panels.integral(times_t=True))

        def up_to(t: Array) -> Array:
            index, panel = self.find(t)
            return before[index] + panel.integral(False, panel.extent_before(t), times_t=True)

        return up_to

    def moments(self, highest: int, top: Array) -> Array:
        """Return ∫ t^r u(t) dt up to `top`, for r = 0 … highest."""
        t, weights = self.rule(self.panels.locate(top))
        return lax.scan(lambda term, _: (term * t, term.sum()), weights, length=highest + 1)[1]

    def rule(self, tops: Array) -> tuple[Array, Array]:
        """Return nodes t and weights w with Σ w f(t) ≈ ∫ f(t) u(t) dt, for any smooth f.

        Each panel is integrated from its start to its entry in `tops`, a value of its coordinate z.
        """
        # Finer towards the end of a panel, where most of its length lies.
        shares, weights = panel_rule(jnp.array([0, 0.25, 0.5, 0.7, 0.84, 0.92, 0.97, 1]), NODES)
        z = (tops + 1) * shares[:, None] - 1
        weights = (tops + 1) * weights[:, None] * self.panels.per_z(z)
        return self.panels.place(z).ravel(), weights.ravel()

    def scaled(self, log_factor: Array) -> "Table":
        empty = jnp.isneginf(log_factor)
        log_factor = jnp.where(empty, 0, log_factor)
        rows = self.panels._replace(level=self.panels.level + log_factor * self.used).pack()
        factor = jnp.where(empty, 0, jnp.exp(log_factor))
        return Table(
            jnp.where(empty, blank_rows(1), rows),
            jnp.where(empty, 0, self.length),
            self.complete,
            factor * self.before,
            factor * self.after,
        )

    def shifted(self, length: Array) -> "Table":
        panels = self.panels
        moved = panels._replace(start=panels.start + length, end=panels.end + length)
        return self._replace(rows=moved.pack())

    def widened(self, capacity: int) -> "Table":
        """Pad the table with blank rows, to `capacity` rows in all."""
        padding = capacity - len(self.rows)
        return self._replace(
            rows=jnp.concatenate([self.rows, blank_rows(padding)]),
            before=jnp.append(self.before, jnp.full(padding, self.mass)),
            after=jnp.pad(self.after, (0, padding)),
        )

    def continued(self, other: "Table", first: Array) -> "Table":
        """Append the panels of `other`, from its index `first` on, to this table's."""
        most, length = len(self.rows) - 1, self.length.astype(int)
        borrowed = other.rows[jnp.clip(np.arange(most + 1) - length + first, 0, most)]
        count = length + other.length - first
        complete = (self.complete * other.complete > 0) & (count <= most)
        rows = jnp.where(self.used[:, None], self.rows, borrowed)
        return Table.of(rows, jnp.minimum(count, most), complete)


def _running_sums(masses: Array) -> tuple[Array, Array]:
    before = jnp.cumsum(jnp.append(0, masses[:-1]))
    return before, lax.cumsum(jnp.append(masses[1:], 0), reverse=True)
