"""A counter's dead time and cycle, by quadrature on panels that suit the dead time.

No transform is taken, so a narrow density is as easy as a broad one.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...laws.counter import CounterCycle, DeadTime
from ...laws.input import Input
from ...numerics.atoms import Atoms
from ...numerics.precision import epsilon, is_double
from ...numerics.quadrature import unit_rule
from ...numerics.special import log_add, log_sum, safe_log
from .curve import GridCurve
from .deposit import NODES
from .grids import Size
from .table import NOTHING, Panels, Table

MAX_BUMPS = 6  # the most peaks of a density that get their own panels; more share finer even panels


def solve(law: DeadTime, size: Size) -> GridCurve:
    """Tabulate the dead time, and for a cycle add the wait for an arrival."""
    service, lowest = law.service, law.knots()[0]
    panels, table = _panels(service, size), None
    if service.has_density:
        logs = service.log_density(panels.nodes())
        table = _table(panels, logs, jnp.zeros(logs.size))
    if isinstance(law, CounterCycle):
        return GridCurve(_with_idle(panels, table, service.atoms(), law.rate), Atoms.none(), lowest)
    return GridCurve(table, service.atoms(), lowest)


def _panels(service: Input, size: Size) -> Panels:
    """Return panels even in log x across the density's bumps, wider outside, and cut at atoms."""
    frozen, places = lax.stop_gradient(service), service.atoms().place
    if service.has_density:
        marks = jnp.stack(frozen.landmarks())
        near = frozen.log_density(marks * np.exp(0.02 * np.arange(-1, 2))[:, None])
        bend = jnp.nan_to_num(jnp.abs(near[0] - 2 * near[1] + near[2]))
        widths = jnp.clip(0.02 * lax.rsqrt(bend), epsilon() ** 0.4, 0.5)
    else:
        marks, widths = frozen.bounds()[1][None], jnp.full(1, 0.5)
    # The shift keeps a fixed edge from falling on an atom that moves with the parameters.
    centres = jnp.log(marks) + 0.0123 * widths
    low, high = jnp.min(centres - 4 * widths), jnp.max(centres + 4 * widths)
    count = size.panels * (2 if marks.size <= MAX_BUMPS else 7)
    step, widest = (high - low) / count, 35 if is_double() else 4
    down = step * (widest / step) ** np.linspace(0, 1, 32)
    # The idle time's tail needs panels of moderate width for many powers of ten.
    most = np.repeat([0.25, 1, 2], [40, 6, 8 if is_double() else 2])
    up = jnp.minimum(step * 1.25 ** np.arange(most.size), most)
    logs = [low - jnp.cumsum(down)[::-1], low + step * np.arange(count + 1), high + jnp.cumsum(up)]
    if 1 < marks.size <= MAX_BUMPS:
        around = 3 * np.sinh(np.linspace(-2.5, 2.4, 20))
        logs.append(jnp.ravel(centres[:, None] + widths[:, None] * around))
    edges = jnp.exp(jnp.concatenate(logs))
    if places.size or len(logs) > 3:
        edges = jnp.sort(jnp.append(edges, jnp.where(places > 0, places, 1.5 * edges[0])))
    left, right = jnp.log(edges[:-1]), jnp.log(edges[1:])
    return Panels(edges, jnp.zeros(left.size), (left + right) / 2, (right - left) / 2)


def _table(panels: Panels, logs: Array, errors: Array) -> Table:
    """Build a table, with a flat panel wherever the logarithm plunges and a fit would overshoot."""
    logs = jnp.where(logs > NOTHING, logs, NOTHING).reshape(-1, NODES)
    frozen_logs, unit = lax.stop_gradient((logs, panels.centre[:, None]))
    highest, least = frozen_logs.max(1, keepdims=True), frozen_logs.min(1, keepdims=True)
    plunges = least + unit < 30 * jnp.minimum(highest + unit, 0) - 100
    errors = jnp.where(plunges, 1, errors.reshape(logs.shape))
    return Table.of(panels, jnp.where(plunges, highest, logs).ravel(), errors.ravel())


def _with_idle(panels: Panels, dead: Table | None, atoms: Atoms, rate: Array) -> Table:
    """Tabulate the cycle's density f(t) = λ ∫₀^t e^(−λ(t − x)) dG(x), for the dead time's law G.

    The integral adds up each earlier panel and atom, and the part of t's panel below t.
    """
    starts, x = panels.edges[:-1, None], panels.nodes().reshape(-1, NODES)
    places, masses = atoms.place, safe_log(atoms.mass)
    mass_errors, log_within, panel_error = (
        jnp.zeros(atoms.size),
        jnp.full(x.shape, -jnp.inf),
        jnp.zeros(1),
    )
    if dead is not None:
        ends = np.append(2 * unit_rule(NODES)[0] - 1, 1)
        parts = jax.vmap(lambda row: jax.vmap(lambda z: row.log_integral(-1.0, z, rate))(ends))(
            dead.rows
        )
        log_within, panel_error = parts[:, :-1], jnp.minimum(dead.errors, 1)
        places = jnp.append(places, panels.edges)
        masses = jnp.hstack([masses, dead.row(0).log_outside(-jnp.ones(())), parts[:, -1]])
        mass_errors = jnp.hstack([mass_errors, panel_error[0], panel_error])
    terms = jnp.where(places <= starts, masses - rate * (starts - places), -jnp.inf)
    before = log_sum(terms)[:, None]
    logs = log_add(before - rate * (x - starts), log_within)
    inherited = jnp.sum(jnp.exp(terms - before) * mass_errors, 1, keepdims=True)
    share = jnp.exp(log_within - logs)
    errors = jnp.nan_to_num(inherited * (1 - share)) + jnp.nan_to_num(panel_error[:, None] * share)
    return _table(panels, jnp.log(rate) + logs, lax.stop_gradient(errors))
