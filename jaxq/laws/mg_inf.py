"""The M/G/∞ busy period and cycle (see docs/background/infinite-servers.md)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..numerics.atoms import Atoms
from ..numerics.forward import forward_mode
from ..numerics.grid import SMOOTH_ENOUGH, Grid, knot_sums
from ..numerics.marching import Course, tabulate
from ..numerics.measure import Measure, Measures, checked, solve_renewal, spread
from ..numerics.panel import nodes
from ..numerics.precision import negligible
from ..numerics.series import factorials, powers, product, renewal_sequence
from ..numerics.table import Table
from .elementary import Exponential
from .emptiness import Emptiness
from .extension import Guide
from .input import Input
from .tabulated import Tabulated, failure_guard
from .windows import far_moments, grid_for, whole

# Where log S falls by this much per unit of z, its derivative keeps the table's accuracy.
STEEP = 0.3


class TabulatedEmptiness(Emptiness):
    """p₀₀, the chance of being empty at t if empty at 0, and the kernel λ Ḡ p₀₀ = −p₀₀′."""

    rate: Array
    service: Measure
    kernel: Table
    guard: Array

    def from_empty(self, t: Array) -> Array:
        return _from_empty(self.rate, self.service)(t) * self.guard

    def from_busy(self, t: Array) -> Array:
        return self.service.below(t) * self.from_empty(t)

    def periods_begun(self, t: Array) -> Array:
        return (1 + self.rate * t) * self.from_empty(t) + self.rate * self.kernel.partial_mean()(t)

    def error(self, t: Array) -> Array:
        return jnp.full_like(t, jnp.nan_to_num(self.service.error, nan=jnp.inf))


def _from_empty(rate: Array, service: Measure) -> Callable[[Array], Array]:
    partial_mean = service.table.partial_mean()

    def chance(t: Array) -> Array:
        atoms = jnp.where(service.atoms.place <= t[..., None], service.atoms.place, t[..., None])
        served = partial_mean(t) + t * service.table.above(t) + atoms @ service.atoms.mass
        return jnp.exp(-rate * served)

    return chance


class MGInfBusy(Tabulated):
    rate: Array
    service: Input

    @property
    def has_atoms(self) -> bool:
        return bool(self.service.atoms_count)

    def knots(self) -> Array:
        marks = [*self.service.breaks(), *self.service.atoms().place]
        return jnp.stack([self.service.bounds()[0], *marks, *(2 * mark for mark in marks)])

    def head_guide(self) -> tuple[Input, int]:
        return self.service, 1

    def emptiness(self) -> TabulatedEmptiness:
        return forward_mode(MGInfBusy._emptiness, self)

    def measure(self) -> tuple[Measure, tuple[Guide, ...]]:
        empty, grid = self._emptiness(), self._grid(SMOOTH_ENOUGH)
        service, from_empty = empty.service, _from_empty(self.rate, empty.service)
        kernel, load = (
            Measure(Atoms.none(), empty.kernel, service.error),
            self.rate * service.mean(),
        )
        atoms = (
            service.atoms.scaled(from_empty(service.atoms.place))
            if service.atoms.size
            else service.atoms
        )

        def solve(survival: Table, is_first: Array) -> tuple[Table, Table]:
            def source(t: Array) -> Array:
                here = kernel.table.value(t)
                direct = service.table.value(t) * from_empty(t) - service.below(t) * here
                return jnp.where(
                    is_first, here / self.rate, direct + spread(atoms, kernel.table, t)
                )

            first = _first_steep_panel(survival)
            switch = jnp.where(first < survival.length, survival.panels.start[first], survival.end)
            start, end = jnp.where(is_first, 0, service.start), jnp.where(is_first, jnp.inf, switch)
            course = Course(start, end, switch, density=~is_first)
            table = solve_renewal(source, kernel, jnp.exp(-load), grid, course)
            return table, table

        # The density's own equation has a negative term that cancels in a heavy tail; the
        # survival's has none, but its derivative is poor while it is flat. So the survival is
        # solved first, and then the density up to where that falls steeply.
        early, both = lax.scan(solve, Table.empty(grid.capacity), jnp.array([True, False]))
        survival = jax.tree.map(lambda leaf: leaf[0], both)
        fall = survival._replace(rows=survival.panels.fall().pack())
        table = early.continued(fall, _first_steep_panel(survival))
        heavy = self.service.may_be_heavy
        guides = (Guide(self.service, self.rate * self.service.moments(1)[1], jnp.zeros(())),)
        return checked(atoms, table, service.error), guides if heavy else ()

    def series(self, highest: int) -> tuple[Array, Array]:
        empty, load = self._emptiness(), self.rate * self.service.moments(1)[1]
        top, orders = empty.kernel.trusted(density=False)[1], np.arange(1, highest + 1)
        moments = empty.kernel.moments(highest - 1, top) * jnp.exp(load)
        if self.service.has_density:
            far = far_moments(self.service, top, highest)
            moments += self.rate * (far[1:] - far[0] * powers(top, highest)[1:]) / orders
        return self.series_from(moments), empty.service.error

    def series_from(self, moments: Array) -> Array:
        """E X^r / r!, from e^ρ times the kernel's moments, which go up to one order less."""
        load = self.rate * self.service.moments(1)[1]
        terms = moments.at[0].set(jnp.expm1(load)) / factorials(moments.size)
        return jnp.append(1, renewal_sequence(terms / self.rate, terms))

    def _emptiness(self) -> TabulatedEmptiness:
        grid = self._grid(1)
        service = whole(self.service, grid.tolerance)
        from_empty = _from_empty(self.rate, service)
        course = Course(end=service.end, size=self.rate * from_empty(service.end), density=False)
        kernel = tabulate(lambda t: self.rate * service.above(t) * from_empty(t), grid, course)
        missing = jnp.abs(kernel.mass / -jnp.expm1(-self.rate * service.mean()) - 1)
        error = jnp.maximum(service.error, lax.stop_gradient(missing))
        service = Measure(service.atoms, service.table, error)
        return TabulatedEmptiness(self.rate, service, kernel, failure_guard(error, self.tolerance))

    def _grid(self, most_terms: int) -> Grid:
        breaks, atoms = self.service.breaks(), self.service.atoms()
        each = [2.0] * len(breaks) + [1.0] * atoms.size
        knots, costs = knot_sums([*breaks, *atoms.place], each, most_terms)
        # The survival is differentiated, which costs a digit.
        return grid_for([self.service], knots, costs - 1, self.tolerance / 5, most_terms == 1)


class MGInfCycle(MGInfBusy):
    @property
    def has_atoms(self) -> bool:
        return False

    def measure(self) -> tuple[Measure, tuple[Guide, ...]]:
        busy, guides = super().measure()
        arithmetic = Measures(self._grid(SMOOTH_ENOUGH), 1)
        return arithmetic.add(busy, whole(Exponential(self.rate), self.tolerance / 100)), guides

    def series_from(self, moments: Array) -> Array:
        return product(super().series_from(moments), powers(1 / self.rate, moments.size))


def _first_steep_panel(survival: Table) -> Array:
    """The panel from which on the survival falls steeply wherever it is not negligible."""
    panels, z = lax.stop_gradient(survival.panels), nodes()[:, None]
    values = panels.value(z)
    fall = panels.fall().per_z(jnp.asarray(z))
    flat = ((fall < STEEP * values) & (values > negligible() ** 0.75)).any(0) & survival.used
    return jnp.max(jnp.where(flat, np.arange(1, flat.size + 1), 0))
