"""Tabulate an input law on an interval (a "window"), and integrate its tail beyond the table.

The adaptive solver starts from these tables. They also give the moments of a user's own law and the
Laplace transform of Ferreira's service, which do not depend on the choice of solver.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ..numerics.atoms import Atoms
from ..numerics.grid import ROUGH, Grid
from ..numerics.marching import Course, tabulate
from ..numerics.measure import Measure
from ..numerics.panel import NODES
from ..numerics.precision import epsilon, is_double, same_place
from ..numerics.quadrature import panel_rule
from ..numerics.series import powers
from ..numerics.special import log_add, safe_log
from ..numerics.table import Table
from .guides import Survival
from .input import Input

# The most panels in a table. An input law gets PLAIN_PANELS, plus PANELS_PER_MARK for each peak,
# break or atom. A sum of lengths gets BROKEN_PANELS if an input has breaks or atoms, and otherwise
# SMOOTH_PANELS.
PLAIN_PANELS, PANELS_PER_MARK = 96, 32
SMOOTH_PANELS, BROKEN_PANELS = 256, 1024
# A far tail is integrated over this extent of log x, and extrapolated as a power beyond it.
REACH_FLOAT64, REACH_FLOAT32 = 100, 36
# A tail's integral is taken to diverge if its log-integrand falls by less than this many machine
# epsilons per unit of log x.
MIN_FALL = 4096
LOG_VANISHED = -1e4  # a log-integrand below this leaves nothing to extrapolate


def grid_for(
    laws: Sequence[Input],
    knots: Array,
    orders: Array,
    tolerance: ArrayLike,
    plain: bool = False,
    lengths: Sequence[Array] = (),
) -> Grid:
    """Build a `Grid` with the scales of these laws and of any other lengths that matter.

    Set `plain` to tabulate an input law itself. It has fewer kinks than a sum of lengths, so it
    gets fewer panels.
    """
    marks = [mark for law in laws for mark in (*law.landmarks(), *law.breaks(), *law.atoms().place)]
    sizes = lax.stop_gradient(jnp.stack([*marks, *lengths]))
    real = (sizes > 0) & (sizes < jnp.inf)
    scale = jnp.where(real.any(), jnp.where(real, sizes, jnp.inf).min(), 1)
    known = [power for law in laws if (power := law.power()) is not None]
    power = lax.stop_gradient(jnp.min(jnp.array([*known, jnp.inf])))
    broken = any(law.breaks() or law.atoms().size for law in laws)
    if plain:
        capacity = min(PLAIN_PANELS + PANELS_PER_MARK * len(marks), SMOOTH_PANELS)
    else:
        capacity = BROKEN_PANELS if broken else SMOOTH_PANELS
    patience = jnp.where(real, sizes, scale).max()
    return Grid(knots, orders, power, scale, patience, tolerance, capacity)


def window(
    law: Input,
    tolerance: ArrayLike,
    low: ArrayLike = -1.0,
    high: ArrayLike = np.inf,
    graded: bool = False,
) -> tuple[Array, Measure]:
    """Return log P(low < X ≤ high), and the conditional law of X there as a `Measure`.

    `graded` makes the panels shrink towards 0, so that sums of many such lengths keep their
    relative accuracy there.
    """
    atoms = law.atoms()
    atoms = Atoms(atoms.place, atoms.mass * ((atoms.place > low) & (atoms.place <= high)))
    reference, table = jnp.zeros(()), Table.empty()
    if law.has_density:
        lowest, highest = law.bounds()
        start, end = jnp.where(lowest >= low, lowest, low), jnp.where(highest < high, highest, high)
        marks = [*law.breaks(), *map(lax.stop_gradient, law.landmarks())]
        grid = grid_for([law], jnp.stack(marks), jnp.full(len(marks), ROUGH), tolerance, plain=True)
        # The density is divided by about its peak in the window, so that a far tail does not
        # underflow.
        probes = jnp.outer(grid.knots, 1 + 4 * same_place() * np.array([-1, 1])).ravel()
        probes = jnp.clip(probes, start * (1 + 4 * same_place()), end * (1 - 4 * same_place()))
        heights = jnp.where(probes > 0, law.log_density(probes) + jnp.log(probes), -jnp.inf)
        reference = lax.stop_gradient(jnp.nan_to_num(heights.max(), nan=0, neginf=0))
        course = Course(start, end, grid.patience, singular=graded or law.power() is not None)
        table = tabulate(lambda t: jnp.exp(law.log_density(t) - reference), grid, course)
    log_mass = log_add(safe_log(atoms.mass.sum()), reference + safe_log(table.mass))
    log_factor = jnp.where(jnp.isneginf(log_mass), 0, -log_mass)
    table = table.scaled(jnp.where(table.length > 0, reference + log_factor, 0))
    atoms = Atoms(atoms.place, jnp.where(atoms.mass > 0, atoms.mass * jnp.exp(log_factor), 0))
    return log_mass, Measure(atoms, table, jnp.where(table.complete > 0, table.error, 1))


def whole(law: Input, tolerance: ArrayLike) -> Measure:
    """Tabulate the whole law. Mass that is missing, as from undeclared atoms, counts as error."""
    log_mass, measure = window(law, tolerance)
    error = jnp.maximum(measure.error, lax.stop_gradient(jnp.abs(jnp.expm1(log_mass))))
    return Measure(measure.atoms, measure.table, error)


def window_moments(
    part: Measure,
    highest: int,
    law: Input | None = None,
    log_mass: ArrayLike = 0.0,
    shift: ArrayLike = 0.0,
) -> Array:
    """Return the raw moments of a `window`, for r = 0 … highest.

    Pass `law` if the window reaches to ∞, to add the tail beyond the table. `log_mass` is then the
    window's log-probability, and `shift` the distance by which it was moved down.
    """
    moments = sum(mass * powers(place, highest) for place, mass in zip(*part.atoms, strict=True))
    if law is None or not law.has_density:
        return moments + part.table.moments(highest, part.table.end)
    top = part.table.trusted()[1]
    far = far_moments(law, top + shift, highest, log_mass, shift)
    return moments + part.table.moments(highest, top) + jnp.where(top > 0, far, 0)


def far_moments(
    law: Input | Survival,
    start: Array,
    highest: int,
    log_mass: ArrayLike = 0.0,
    shift: ArrayLike = 0.0,
) -> Array:
    """Return ∫ (x − shift)^r g(x) dx / mass from `start` on, g being the law's density.

    The order r runs from 0 to `highest`. The result is inf where the tail is too heavy for r.
    """
    reach = REACH_FLOAT64 if is_double() else REACH_FLOAT32
    edges = jnp.array([0, *np.geomspace(2.0**-10, 2, 12), *range(4, reach + 1, 4)], float)
    folds, weights = panel_rule(edges, NODES)
    # A bounded law's table reaches its end, and leaves nothing to add.
    x = start * (1 + 4 * same_place()) * jnp.exp(jnp.append(folds, np.array([reach - 1, reach])))
    logs = law.log_density(x) + jnp.log(x) - log_mass
    logs = jnp.where(jnp.isnan(logs), -jnp.inf, logs) + np.arange(highest + 1)[:, None] * jnp.log(
        x - shift
    )
    terms = jnp.where(jnp.isneginf(logs), 0, jnp.exp(logs))
    fall = logs[:, -2] - logs[:, -1]
    rest = jnp.where(fall > MIN_FALL * epsilon(), terms[:, -1] / fall, jnp.inf)
    return terms[:, :-2] @ weights + jnp.where(logs[:, -2] > LOG_VANISHED, rest, 0)
