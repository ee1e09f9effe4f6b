"""The M/G/∞ busy period and cycle, from renewal equations.

λ is the arrival rate, Ḡ the service's survival function, and p₀₀(t) the chance that a queue that
starts empty is empty at t. The method is described in docs/background/infinite-servers.md.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...laws.elementary import Exponential
from ...laws.emptiness import Emptiness
from ...laws.formula import Curve
from ...laws.guides import Guide
from ...laws.mg_inf import MGInfBusy, MGInfCycle
from ...laws.numerical import failure_guard
from ...laws.windows import far_moments, grid_for, whole
from ...numerics.atoms import Atoms
from ...numerics.forward import forward_mode
from ...numerics.grid import Grid
from ...numerics.marching import Course, tabulate
from ...numerics.measure import Measure
from ...numerics.panel import nodes
from ...numerics.precision import negligible
from ...numerics.series import powers
from ...numerics.table import Table
from .arithmetic import Measures, checked, solve_renewal, spread
from .curve import Tabulation, tabulated_curve
from .knots import SMOOTH_ENOUGH, knot_sums

# The busy period's survival function is steep where its log falls by this much per unit of a
# panel's coordinate z. There its derivative is as accurate as its table.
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
    """Return the function p₀₀(t) = exp(−λ E min(S, t)), for the service time S."""
    partial_mean = service.table.partial_mean()

    def chance(t: Array) -> Array:
        atoms = jnp.where(service.atoms.place <= t[..., None], service.atoms.place, t[..., None])
        served = partial_mean(t) + t * service.table.above(t) + atoms @ service.atoms.mass
        return jnp.exp(-rate * served)

    return chance


def solve(law: MGInfBusy) -> Curve:
    """Tabulate the busy period, and for a cycle add the idle period."""
    return tabulated_curve(_cycle if isinstance(law, MGInfCycle) else _busy, law)


def series(law: MGInfBusy, highest: int) -> tuple[Array, Array]:
    """Return E X^r / r! for r = 0 … highest from the tabulated kernel, and the relative error."""
    empty, load = _emptiness(law), law.rate * law.service.moments(1)[1]
    top, orders = empty.kernel.trusted(density=False)[1], np.arange(1, highest + 1)
    moments = empty.kernel.moments(highest - 1, top) * jnp.exp(load)
    if law.service.has_density:
        far = far_moments(law.service, top, highest)
        moments += law.rate * (far[1:] - far[0] * powers(top, highest)[1:]) / orders
    return law.series_from(moments), empty.service.error


def emptiness(law: MGInfBusy) -> TabulatedEmptiness:
    """Tabulate the chance that the queue is empty, as a function of time."""
    return forward_mode(_emptiness, law)


def _busy(law: MGInfBusy) -> Tabulation:
    """Tabulate the busy period from the renewal equations of its survival and density."""
    empty, grid = _emptiness(law), _grid(law, SMOOTH_ENOUGH)
    service, from_empty = empty.service, _from_empty(law.rate, empty.service)
    kernel, load = (
        Measure(Atoms.none(), empty.kernel, service.error),
        law.rate * service.mean(),
    )
    atoms = (
        service.atoms.scaled(from_empty(service.atoms.place))
        if service.atoms.size
        else service.atoms
    )

    def solve_next(survival: Table, is_first: Array) -> tuple[Table, Table]:
        def source(t: Array) -> Array:
            here = kernel.table.value(t)
            direct = service.table.value(t) * from_empty(t) - service.below(t) * here
            return jnp.where(is_first, here / law.rate, direct + spread(atoms, kernel.table, t))

        first = _first_steep_panel(survival)
        switch = jnp.where(first < survival.length, survival.panels.start[first], survival.end)
        start, end = jnp.where(is_first, 0, service.start), jnp.where(is_first, jnp.inf, switch)
        course = Course(start, end, switch, density=~is_first)
        table = solve_renewal(source, kernel, jnp.exp(-load), grid, course)
        return table, table

    # The density's own equation has a negative term that cancels in a heavy tail; the
    # survival's has none, but its derivative is poor while it is flat. So the survival is
    # solved first, and then the density up to where that falls steeply.
    early, both = lax.scan(solve_next, Table.empty(grid.capacity), jnp.array([True, False]))
    survival = jax.tree.map(lambda leaf: leaf[0], both)
    fall = survival._replace(rows=survival.panels.fall().pack())
    table = early.continued(fall, _first_steep_panel(survival))
    heavy = law.service.may_be_heavy
    guides = (Guide(law.service, law.rate * law.service.moments(1)[1], jnp.zeros(())),)
    return checked(atoms, table, service.error), guides if heavy else ()


def _cycle(law: MGInfBusy) -> Tabulation:
    busy, guides = _busy(law)
    arithmetic = Measures(_grid(law, SMOOTH_ENOUGH), 1)
    return arithmetic.add(busy, whole(Exponential(law.rate), law.tolerance / 100)), guides


def _emptiness(law: MGInfBusy) -> TabulatedEmptiness:
    grid = _grid(law, 1)
    service = whole(law.service, grid.tolerance)
    from_empty = _from_empty(law.rate, service)
    course = Course(end=service.end, size=law.rate * from_empty(service.end), density=False)
    kernel = tabulate(lambda t: law.rate * service.above(t) * from_empty(t), grid, course)
    missing = jnp.abs(kernel.mass / -jnp.expm1(-law.rate * service.mean()) - 1)
    error = jnp.maximum(service.error, lax.stop_gradient(missing))
    service = Measure(service.atoms, service.table, error)
    return TabulatedEmptiness(law.rate, service, kernel, failure_guard(error, law.tolerance))


def _grid(law: MGInfBusy, most_terms: int) -> Grid:
    breaks, atoms = law.service.breaks(), law.service.atoms()
    each = [2.0] * len(breaks) + [1.0] * atoms.size
    knots, costs = knot_sums([*breaks, *atoms.place], each, most_terms)
    # The survival is differentiated, which costs a digit.
    return grid_for([law.service], knots, costs - 1, law.tolerance / 5, most_terms == 1)


def _first_steep_panel(survival: Table) -> Array:
    """Return the first panel from which the survival falls steeply wherever it matters."""
    panels, z = lax.stop_gradient(survival.panels), nodes()[:, None]
    values = panels.value(z)
    fall = panels.fall().per_z(jnp.asarray(z))
    flat = ((fall < STEEP * values) & (values > negligible() ** 0.75)).any(0) & survival.used
    return jnp.max(jnp.where(flat, np.arange(1, flat.size + 1), 0))
