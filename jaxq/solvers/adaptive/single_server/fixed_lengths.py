"""The M/G/1 busy period when service takes a few fixed lengths, by Takács' series.

A "place" is a possible sum of service times, at which the law has an atom or a jump. Places are
kept exactly up to a length called the horizon. Beyond it, a smooth density replaces them.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ....laws.windows import grid_for
from ....numerics.atoms import Atoms
from ....numerics.grid import Grid
from ....numerics.marching import Course, Equation, march
from ....numerics.measure import Measure
from ....numerics.precision import negligible, same_place
from ..arithmetic import checked
from .kendall import WorkDensity
from .takacs import weights

MOST_TERMS = 8192
ROUGH_POWER = 2.5  # a warm-up's density like x^a at 0, with a below this, gets twice the panels
PANEL_BUDGET = 850  # the panels that the places before the horizon may use up


def fixed_lengths_measure(
    inversion: WorkDensity, log_factor: Array, places: int
) -> tuple[Measure, Grid, Array]:
    """Return the period's law times e^log_factor, its grid, and the horizon.

    At most `places` distinct sums of services lie before the horizon.
    """
    work, warmup, factor = inversion.work, inversion.work.random_warmup, jnp.exp(log_factor)
    service = work.service.atoms()
    count, slots = (512, 1) if service.size == 1 else (160, 192)
    table = None if work.sizes.single else work.sizes.powers(count)

    def weight(n: Array, x: Array, warm: Array) -> Array:
        """Return the weight of the term with n + 1 services, for each entry."""
        log_unit, *both = weights(work, x + work.delay, None, count)
        row = np.eye(count) if table is None else table.T
        plain, biased = (jnp.sum(series * jnp.asarray(row)[n], -1) for series in both)
        return jnp.exp(log_unit[..., 0]) * (plain + (warm + work.delay) * biased)

    def again(sum_: Atoms, _: None) -> tuple[Atoms, Atoms]:
        return (sum_.plus(service).merged(slots),) * 2

    sums = lax.scan(again, Atoms(jnp.zeros(1), jnp.ones(1)).merged(slots), length=count)[1]
    n, place, mass = jnp.arange(count).repeat(slots), sums.place.ravel(), sums.mass.ravel()
    typical = work.warmup_mean - work.delay
    matters = lax.stop_gradient(mass * weight(n, place + typical, typical)) > negligible()
    ranks = jnp.where(matters, lax.stop_gradient(place), jnp.inf)
    order = jnp.argsort(ranks)[:MOST_TERMS]
    horizon, earlier = _horizon(ranks[order], ranks[-slots:].min(), _room(inversion, places))
    n, place, mass = (
        n[order],
        place[order],
        jnp.where(ranks[order] < horizon, mass[order], 0),
    )

    starts = Atoms(jnp.zeros(1), jnp.ones(1)) if warmup is None else warmup.atoms()
    atoms = Atoms.none()
    for warm, share in zip(*starts, strict=True):
        kept = mass * share * factor * (place + warm < horizon)
        atoms = atoms.joined(Atoms(place + warm, kept * weight(n, place + warm, warm)))
    atoms = atoms.merged(min(atoms.size, 2048)) if atoms.size else atoms

    spread = warmup is not None and warmup.has_density
    breaks = jnp.array([0.0, *([*warmup.breaks(), *warmup.atoms().place] if warmup else [])])
    distinct = Atoms(place, 1.0 * (mass > 0)).merged(min(place.size, 1024))
    knots = (jnp.where(distinct.mass > 0, distinct.place, jnp.inf) + breaks[:, None]).ravel()
    knots = jnp.append(jnp.where(knots < horizon, knots, jnp.inf), horizon)
    grid = grid_for(work.inputs, knots, jnp.zeros(knots.size), inversion.tolerance)

    def equation(x: Array, *_: Array) -> Equation:
        value, error = inversion.density(x, None, x >= horizon)
        if spread and warmup is not None:
            log_unit, plain, biased = weights(work, x, table, count)
            warm = x[:, None] - place
            heights = jnp.where(warm > 0, mass * jnp.exp(warmup.log_density(warm)), 0)
            direct = jnp.sum(heights * (plain[:, n] + warm * biased[:, n]), 1)
            value = jnp.where(x < horizon, direct * jnp.exp(log_unit[:, 0]), value)
        return Equation(factor * value, blur=lax.stop_gradient(factor) * error)

    start = place[0] + warmup.bounds()[0] if spread and warmup is not None else horizon
    nothing = jnp.isinf(start)
    start = jnp.where(nothing, earlier, start)
    course = Course(start, jnp.where(nothing, 0, jnp.inf), start + 20 * grid.patience)
    return checked(atoms, march(equation, grid, course)), grid, horizon


def _room(inversion: WorkDensity, places: int) -> Array:
    """Return how many places a table can hold, if each is the start of a warm-up's density."""
    warmup = inversion.work.random_warmup
    if warmup is None or not warmup.has_density:
        return jnp.asarray(places)
    power = warmup.power()
    panels = 2 if power is None else jnp.where(lax.stop_gradient(power) < ROUGH_POWER, 10, 5)
    return jnp.minimum(places, PANEL_BUDGET // (panels * (1 + len(warmup.breaks()))))


def _horizon(places: Array, incomplete: Array, room: Array) -> tuple[Array, Array]:
    """Return the horizon, and the last place before it.

    `places` is sorted. The horizon lies midway between two of them: it keeps at most `room`
    distinct places, and none from `incomplete` on, where terms of the series are missing.
    """
    index = jnp.cumsum(jnp.diff(places, prepend=0) > same_place() * places)
    first = jnp.minimum(jnp.where(index > room, places, places[-1]).min(), incomplete)
    earlier = jnp.where(places < first * (1 - same_place()), places, 0).max()
    return (first + earlier) / 2, earlier
