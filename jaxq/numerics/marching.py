"""Tabulate a function from left to right, fitting each panel's width to the tolerance.

As in an adaptive ODE solver, each step fits the function u on a trial `Panel`, and then accepts it
or refuses it and tries a narrower one. Values below a small "floor" count as negligible. See
`panel` for the terms anchor and tilt, and `grid` for knots.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .grid import Grid
from .panel import NODES, Panel, nodes, to_chebyshev, to_powers
from .precision import epsilon, is_double, negligible, same_place
from .table import Table, blank_rows

WIDEST_SPAN = 5.0  # the usual limit on a panel's extent in log(t − anchor)
ATTEMPTS_PER_PANEL = 6  # the march gives up after this many trials per row of the table
# Until the table has begun, a trial is skipped if this many of its first nodes are negligible.
MIN_HIDDEN_NODES = 5
# Step-size control: the bounds on the next width over the last, after each outcome of a trial.
MIN_GROWTH, MIN_GROWTH_AFTER_REFUSAL, MAX_GROWTH = 1.3, 0.9, 3
SHRINK_RANGE = (0.1, 0.7)
# The function is treated as a power of t − anchor if `_State.bend` × (t − anchor) is below this.
POWER_LAW_BEND = 0.05
# A trial is stretched to the next knot if that is within STRETCH_TO_KNOT widths of its start.
# Otherwise it is shortened if the knot is within SHORTEN_BEFORE_KNOT widths.
STRETCH_TO_KNOT, SHORTEN_BEFORE_KNOT = 1.05, 1.5
MAX_TILT_FLOAT64, MAX_TILT_FLOAT32 = 200, 20  # e^tilt must stay well within the float's range
# The earliest start of a table that is singular at 0, relative to the grid's scale.
MIN_START_FLOAT64, MIN_START_FLOAT32 = 1e-100, 1e-16

REMOTE = 16.0  # the anchor's distance, in panel widths, that makes z nearly linear in t
# A panel wider than about this many times its distance from the anchor is "graded": its nodes are
# spaced in log(t − anchor).
LINEAR_RATIO = 2.5
# The function may vanish at a knot. So beside one, the error is measured relative to at least this
# share of the panel's largest value.
NEAR_ZERO = 1e-3


class Equation(NamedTuple):
    """The linear equation for a function's values u at the nodes of a trial panel.

    At each node, u = known + Σ_k own[node, k] series[k], where `series` holds the panel's own
    coefficients at the trial's tilt. Without `own`, the values are simply `known`.
    """

    known: Array
    own: Array | None = None
    noise: ArrayLike = 0.0  # the relative error of u from rounding, as amplified by the solve
    blur: ArrayLike = 0.0  # the absolute error in `known`, which narrower panels cannot reduce


class Course(NamedTuple):
    """The interval to tabulate, and what is known of the function beforehand."""

    start: ArrayLike = 0.0
    end: ArrayLike = math.inf
    # A function that is still negligible here is taken to be 0 everywhere.
    latest_start: ArrayLike = 0.0
    # The function's integral, roughly; or its largest value if it is not a `density`.
    size: ArrayLike = 1.0
    density: ArrayLike = True
    # Whether the function may behave as any power of t at 0. Otherwise it is finite there.
    singular: ArrayLike = False


class _State(NamedTuple):
    """The loop state of `march`: the accepted panels, and the plan for the next trial."""

    rows: Array
    length: Array
    alive_length: Array  # `length`, not counting negligible panels at the end
    alive_until: Array
    knot: Array  # the last knot passed. Later panels' edges take its derivatives.
    start: Array
    anchor: Array
    width: Array
    slope: Array  # the derivative of log u at the start
    bend: Array  # |b| if u is like (t − anchor)^a e^(bt)
    refusals: Array
    refused_width: Array
    in_gap: Array
    attempts: Array


def tabulate(function: Callable[[Array], Array], grid: Grid, course: Course) -> Table:
    """Tabulate a function that can be evaluated directly on a vector of points."""
    return march(lambda t, *_: Equation(function(t)), grid, course)


def march(equation: Callable[[Array, Array, Array], Equation], grid: Grid, course: Course) -> Table:
    """Solve a Volterra-type equation panel by panel, with adaptive widths, and return the table.

    `equation(t, rows, index)` poses the equation at the trial panel's nodes t. `rows` holds the
    accepted panels, and the trial panel at `index`.
    """
    scale, patience, size = lax.stop_gradient((grid.scale, grid.patience, course.size))

    def floor(t: Array) -> Array:
        return negligible() * jnp.asarray(size) / jnp.where(course.density, t, 1)

    def finished(state: _State) -> Array:
        quiet = state.start * (1 - 4 * same_place()) > state.alive_until + patience
        hopeless = (state.length > 0) | (state.start >= course.latest_start)
        return (state.start >= course.end * (1 - same_place())) | (quiet & hopeless)

    def unfinished(state: _State) -> Array:
        room = (state.length < grid.capacity - 1) & (
            state.attempts < ATTEMPTS_PER_PANEL * grid.capacity
        )
        return room & ~finished(state) & jnp.isfinite(state.start + state.width + scale)

    def attempt(state: _State) -> _State:
        knot, order = grid.next_knot(state.start, state.refused_width, state.in_gap)
        knot = jnp.where(knot < course.end * (1 - same_place()), knot, course.end)
        if_blamed = jnp.where(knot - state.start < state.refused_width, state.refused_width, 0)
        wide_enough = state._replace(width=jnp.maximum(state.width, if_blamed))
        trial, on_knot, graded = _propose(wide_enough, knot, scale)
        t = trial.node_places()
        rows = lax.dynamic_update_index_in_dim(state.rows, trial.pack(), state.length, 0)
        posed = equation(t, rows, state.length)
        floors = floor(lax.stop_gradient(t))

        # The table begins where the function first rises above the floor.
        hidden = jnp.sum(jnp.cumprod(jnp.abs(lax.stop_gradient(posed.known)) <= floors))
        skip = (state.length == 0) & (hidden >= MIN_HIDDEN_NODES)
        if posed.own is not None:
            posed = posed._replace(own=jnp.where(skip, 0, posed.own))
        by_knot = jnp.where(nodes() < 0, state.start == state.knot, on_knot)
        panel, excess, values = _resolve(trial, posed, floors, by_knot, grid.panel_tolerance)
        partly = skip & (hidden < NODES)
        width = lax.stop_gradient(trial.end - trial.start)
        kept = ~skip & ((excess <= 1) | (width <= 1.5 * _least_width(state.start, scale)))
        # Where no node sees anything, a narrow bump may lie between them: go from knot to knot.
        empty = jnp.all(jnp.abs(values) <= floors)
        kept &= ~empty | state.in_gap
        passed = kept | (skip & ~partly)
        arrived = passed & on_knot
        inside = _follow(state.knot, t[jnp.clip(hidden - 1, 0, NODES - 1)])
        start = jnp.where(passed, trial.end, jnp.where(partly, inside, state.start))

        factor = jnp.nan_to_num(0.85 * excess ** (-1 / 12), nan=0.25)
        # Accepted panels grow by a least factor, or rounding noise could keep them narrow for good.
        least = jnp.where(state.refusals > 0, MIN_GROWTH_AFTER_REFUSAL, MIN_GROWTH)
        factor = jnp.where(
            kept, jnp.clip(factor, least, MAX_GROWTH), jnp.clip(factor, *SHRINK_RANGE)
        )
        factor = jnp.where(skip, MAX_GROWTH, jnp.where(kept & ~(excess <= 1), MAX_GROWTH, factor))
        offset = lax.stop_gradient(start - state.anchor)
        span = lax.stop_gradient(trial.span)
        proposal = jnp.where(
            graded, offset * jnp.expm1(jnp.minimum(factor * span, 80)), factor * width
        )
        proposal = jnp.where(arrived & (factor > 1), jnp.maximum(proposal, state.width), proposal)
        # After a singular point the widths grow geometrically, from an anchor on it.
        first = grid.first_width(order)
        singular = arrived & (first < proposal / 2)
        on_singular = state.start == state.anchor
        proposal = jnp.where(kept & on_singular & (width < scale / 50), 100 * width, proposal)
        proposal = jnp.where(empty & ~passed, width, proposal)
        stuck = ~passed & ~skip & (state.refusals >= 1) & (state.start == state.knot)
        slope, bend = _trend(panel, kept, state.anchor, start)
        # If the function looks like a power of t − anchor, try a wide, graded panel: that needs far
        # fewer of them.
        like_power = (
            kept & (state.refusals == 0) & (bend * offset < POWER_LAW_BEND) & (width > offset / 4)
        )
        proposal = jnp.where(like_power, jnp.maximum(proposal, 8 * offset), proposal)
        alive = kept & ~empty
        return _State(
            rows=lax.dynamic_update_index_in_dim(rows, panel.pack(), state.length, 0),
            length=state.length + kept,
            alive_length=jnp.where(alive, state.length + 1, state.alive_length),
            alive_until=jnp.where(alive, _last_alive(t, values, floors), state.alive_until),
            knot=jnp.where(arrived, knot, state.knot),
            start=start,
            anchor=jnp.where(singular | stuck, lax.stop_gradient(start), state.anchor),
            width=jnp.where(singular, first, proposal),
            slope=jnp.where(arrived, 0, slope),
            bend=jnp.where(arrived | skip, 0, jnp.where(kept, bend, state.bend)),
            refusals=jnp.where(passed, 0, state.refusals + 1),
            refused_width=jnp.where(passed | skip | empty, 0, 0.9 * width),
            in_gap=empty & ~skip,
            attempts=state.attempts + 1,
        )

    state = lax.while_loop(unfinished, attempt, _first_state(grid, course))
    return Table.of(state.rows, state.alive_length, finished(state))


def _first_state(grid: Grid, course: Course) -> _State:
    scale, power = lax.stop_gradient((grid.scale, grid.power))
    start = jnp.asarray(course.start, float)
    knot, order = grid.next_knot(start * (1 - 4 * same_place()))
    on_knot = (start == 0) | (knot <= start * (1 + same_place()))
    first = jnp.where(on_knot, grid.first_width(jnp.where(start == 0, 0, order)), jnp.inf)
    deep = (start == 0) & course.singular
    depth = jnp.maximum(
        negligible() ** (1 / jnp.minimum(power, 1)),
        MIN_START_FLOAT64 if is_double() else MIN_START_FLOAT32,
    )
    zero, zero_count = jnp.zeros(()), jnp.zeros((), int)
    return _State(
        rows=blank_rows(grid.capacity),
        length=zero_count,
        alive_length=zero_count,
        alive_until=lax.stop_gradient(start),
        knot=start,
        start=jnp.where(deep, scale * depth, start),
        anchor=jnp.where(first < scale, lax.stop_gradient(start), 0),
        width=jnp.where(deep, scale, jnp.minimum(first, scale)),
        slope=zero,
        bend=zero,
        refusals=zero_count,
        refused_width=zero,
        in_gap=jnp.zeros((), bool),
        attempts=zero_count,
    )


def _follow(knot: Array, place: Array) -> Array:
    """Return the value of `place` with the derivatives of `knot`."""
    return lax.stop_gradient(place) + (knot - lax.stop_gradient(knot))


def _least_width(start: Array, scale: Array) -> Array:
    return math.sqrt(epsilon()) * jnp.where(start > 0, lax.stop_gradient(start), epsilon() * scale)


def _last_alive(t: Array, values: Array, floors: Array) -> Array:
    """Return the last node at which the function is not negligible, or 0."""
    return jnp.max(jnp.where(jnp.abs(values) > floors, lax.stop_gradient(t), 0))


def _propose(state: _State, knot: Array, scale: Array) -> tuple[Panel, Array, Array]:
    """Return a blank trial panel, whether it ends on the knot, and whether it is graded."""
    start, room = lax.stop_gradient((state.start, knot - state.start))
    offset = start - state.anchor
    widest = offset * jnp.expm1(jnp.maximum(WIDEST_SPAN, 0.7 * jnp.log(scale / offset)))
    widest = jnp.minimum(widest, jnp.maximum(6 / state.bend, LINEAR_RATIO * offset))
    width = jnp.where(offset > 0, jnp.minimum(state.width, widest), state.width)
    width = jnp.maximum(width, _least_width(start, scale))
    width = jnp.where(state.in_gap & (state.refusals <= 1) & (room < jnp.inf), room, width)
    on_knot = room <= STRETCH_TO_KNOT * width
    # Stretch or shorten the trial, so that no very narrow panel is left before the knot.
    width = jnp.where(
        on_knot, room, jnp.where(room < SHORTEN_BEFORE_KNOT * width, 0.6 * room, width)
    )
    graded = (offset > 0) & (width > 1.1 * LINEAR_RATIO * offset)
    reach = jnp.where(graded, offset, REMOTE * width)
    end = jnp.where(on_knot, knot, _follow(state.knot, start + width))
    trial = Panel.blank(state.start, end, reach)
    tilt = _bounded(state.slope * reach * lax.stop_gradient(trial.span) / 2)
    return trial._replace(tilt=tilt), on_knot, graded


def _bounded(tilt: Array) -> Array:
    most = MAX_TILT_FLOAT64 if is_double() else MAX_TILT_FLOAT32
    return jnp.clip(jnp.nan_to_num(tilt), -most, most)


def _resolve(
    trial: Panel, posed: Equation, floors: Array, by_knot: Array, tolerance: Array
) -> tuple[Panel, Array, Array]:
    """Return the fitted panel, its error over the allowed error, and its values at the nodes."""
    z, values = nodes(), posed.known
    if posed.own is not None:
        shape = jnp.exp(trial.tilt * z)
        feedback = _product(_product(posed.own, to_powers()), to_chebyshev()) / shape[:, None]
        values = shape * jnp.linalg.solve(np.eye(NODES) - feedback, posed.known / shape)

    frozen = lax.stop_gradient(values)
    chord = jnp.log(frozen[-2] / frozen[1]) / (z[-2] - z[1])
    tilts = jnp.stack([trial.tilt, 0, _bounded(jnp.where(jnp.isfinite(chord), chord, 0))])
    shapes = jnp.exp(tilts[:, None] * z)
    flattened = frozen / shapes
    heights = jnp.abs(flattened).max(1)
    misses = jnp.abs(jnp.sum(flattened[:, None] * to_chebyshev()[-2:], -1)).sum(1)
    near_zero = ((tolerance + posed.noise) * NEAR_ZERO + 64 * epsilon() + posed.noise) * by_knot
    relative = (tolerance + posed.noise) * jnp.abs(flattened)
    # On a narrow panel, the rounding of t itself shows in the values.
    jitter = lax.stop_gradient(16 * epsilon() * trial.end / (trial.end - trial.start))
    near_zero = jnp.maximum(near_zero, jnp.where(is_double(), jitter, 0))
    allowed = jnp.maximum(relative, near_zero * heights[:, None]) + floors / shapes
    inherited = lax.stop_gradient(posed.blur) / (8 * shapes)
    excesses = jnp.nan_to_num(misses / (allowed + inherited).min(1), nan=jnp.inf, posinf=jnp.inf)
    best = jnp.argmin(excesses)
    excess = excesses[best]
    if posed.own is not None:
        # The linear solve used the trial's tilt, so the error at that tilt counts too, in
        # proportion to how much the panel's values depend on each other.
        weight = jnp.minimum(jnp.abs(lax.stop_gradient(feedback).sum(1)).max(), 1)
        excess = jnp.maximum(excess, weight * excesses[0])

    height = jnp.where(heights[best] > 0, heights[best], 1)
    series = jnp.sum(values / (shapes[best] * height) * to_chebyshev(), -1)
    series = jnp.sum(series * to_powers(), -1)
    miss = jnp.maximum(misses[best], inherited[best].min()) / height
    miss = jnp.where(heights[best] > 0, jnp.maximum(miss, 64 * epsilon()), 0)
    panel = trial._replace(level=jnp.log(height), tilt=tilts[best], miss=miss, series=series)
    return panel, lax.stop_gradient(excess), frozen


def _product(left: Array, right: np.ndarray) -> Array:
    # For matrices this small a fused loop beats a call to the matrix library.
    return jnp.sum(left[:, :, None] * right, 1)


def _trend(panel: Panel, kept: Array, anchor: Array, start: Array) -> tuple[Array, Array]:
    """Estimate `_State.slope` and `_State.bend` for the next trial.

    They come from the log-derivatives at the panel's ends if it was kept, and else from its tilt.
    """
    panel, start = jax.tree.map(lax.stop_gradient, (panel, start))
    ends = np.array([[-1.0], [1.0]]) ** np.arange(NODES)
    log_slopes = jnp.sum(panel.series * np.arange(NODES) * ends, 1) / jnp.sum(
        panel.series * ends, 1
    )
    per_z = panel.tilt + jnp.where(kept, jnp.clip(jnp.nan_to_num(log_slopes), -8, 8), 0) * np.array(
        [-1, 1]
    )
    places = jnp.stack([panel.start, start])
    slopes = per_z * 2 / (panel.span * (places - panel.anchor))
    exponents = slopes * (places - anchor)
    return slopes[1], jnp.abs(exponents[1] - exponents[0]) / (panel.end - panel.start)
