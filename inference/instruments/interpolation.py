"""Evaluate an expensive log-density at many values, by interpolating it between a few.

The sorted values are cut into panels. A panel is halved until the Chebyshev series through its
nodes has converged, or until it holds no more values than nodes. Values that end up in no converged
panel are evaluated directly, so a function that cannot be interpolated costs time but no accuracy.

The panels are chosen anew in each call and carry no gradient. Derivatives are those of the
interpolant, which are the interpolated derivatives of the function.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev

from jaxq.numerics.precision import epsilon, is_double
from jaxq.numerics.skipping import map_first

NODES = 16  # Chebyshev nodes in each panel, which include its two ends
LAST_TERMS = 3  # the terms at the end of a series whose sizes add up to its error estimate
TOLERANCE_FLOAT64 = 1e-7  # the largest error estimate of a converged series
TOLERANCE_FLOAT32 = 3e-5  # the same in single precision
STEP_TOLERANCE = 1e-7  # the same for the log-survival, relative to its fall across the panel
ROUNDING = 4  # the rounding error that is allowed in a function's value, in machine epsilons
CHUNK = 64  # the points that are evaluated, or skipped, together
# The next two are half-widths of a panel, in units of the function's resolution.
NARROWEST = 0.25  # a panel is at least this wide, even if all its values are equal
WIDE = 15  # beyond this the nodes are 3 units apart, and a peak could hide between them


class Smoothed(NamedTuple):
    """The logarithm of a density that has been smoothed, so that it has no very narrow features.

    Both functions take the `parameters` and a vector of points, and close over nothing traced.
    """

    log_density: Callable[[Any, Array], Array]
    # The log-survival before smoothing. A peak between two nodes shows in it as a step.
    log_sf: Callable[[Any, Array], Array]
    parameters: Any
    resolution: Array  # the sd of the narrowest possible peak
    cuts: Array  # points that no panel spans, on either side of each known peak or jump


class Panels(NamedTuple):
    """The least and the greatest value in each panel."""

    low: Array
    high: Array

    def span(self, resolution: Array) -> tuple[Array, Array]:
        """Return the centre and the half-width of the interval on which each series holds."""
        half = (self.high - self.low) / 2
        return self.low + half, jnp.maximum(half, NARROWEST * resolution)

    def nodes(self, resolution: Array) -> Array:
        """Return the nodes, along a new last axis."""
        centre, half = self.span(resolution)
        return centre[..., None] + half[..., None] * chebyshev.chebpts2(NODES)


class _Queue(NamedTuple):
    """The panels that have been proposed, as ranges of indices into the sorted values."""

    ranges: Array  # of shape (capacity, 2), each with its end excluded
    converged: Array
    tested: Array  # the number of panels that have been tested, which are the first ones
    size: Array

    def extended(self, edges: Array) -> "_Queue":
        """Append those ranges between the edges that hold more values than nodes, if they fit."""
        starts, stops = edges[:-1], edges[1:]
        capacity, wanted = len(self.ranges), stops - starts > NODES
        places = jnp.where(wanted, self.size + jnp.cumsum(wanted) - 1, capacity)
        ranges = self.ranges.at[places].set(jnp.stack([starts, stops], 1), mode="drop")
        size = jnp.minimum(self.size + wanted.sum(dtype=jnp.int32), capacity)
        return self._replace(ranges=ranges, size=size)


def interpolate(function: Smoothed, values: Array) -> Array:
    """Return the function's log-density at a vector of values."""
    resolution = lax.stop_gradient(function.resolution)
    panels, count = converged_panels(function, values)
    index = jnp.maximum(jnp.searchsorted(panels.low, lax.stop_gradient(values), "right") - 1, 0)
    covered = (values >= panels.low[index]) & (values <= panels.high[index]) & (index < count)

    # The points are the nodes and then the values that no panel covers. They are never more than
    # the values, since each panel covers more values than it has nodes.
    nodes, size = panels.nodes(resolution), values.size
    places = jnp.where(covered, size, NODES * count + jnp.cumsum(~covered) - 1)
    points = jnp.pad(nodes.ravel(), (0, size - nodes.size)).at[places].set(values, mode="drop")
    needed = NODES * count + jnp.sum(~covered)
    logs = map_first(function.log_density, function.parameters, points, needed, CHUNK)

    in_use = np.arange(len(nodes))[:, None] < count
    series = _series(jnp.where(in_use, logs[: nodes.size].reshape(nodes.shape), 0))
    centre, half = (part[index] for part in panels.span(resolution))
    z = jnp.where(covered, values - centre, 0) / jnp.where(covered, half, 1)
    terms = [jnp.ones_like(z), z]
    while len(terms) < NODES:
        terms.append(2 * z * terms[-1] - terms[-2])
    interpolated = jnp.sum(series[index] * jnp.stack(terms, 1), 1)
    return jnp.where(covered, interpolated, logs.at[places].get(mode="fill", fill_value=0))


def converged_panels(function: Smoothed, values: Array) -> tuple[Panels, Array]:
    """Return the panels on which the series converge, in rising order, and their number.

    The arrays are padded with inf. The search stops once it has used as many nodes as there are
    values, which bounds its cost.
    """
    parameters, resolution, cuts, values = lax.stop_gradient((*function[2:], values))
    ordered = jnp.sort(jnp.where(jnp.isfinite(values), values, jnp.inf))
    capacity, zero = values.size // NODES, jnp.zeros((), jnp.int32)

    def panels_of(ranges: Array) -> Panels:
        return Panels(ordered[ranges[..., 0]], ordered[ranges[..., 1] - 1])

    def test_next(queue: _Queue) -> _Queue:
        panel, (start, stop) = panels_of(queue.ranges[queue.tested]), queue.ranges[queue.tested]
        converged = _has_converged(function, parameters, panel, resolution)
        centre, half = panel.span(resolution)
        is_halved = ~converged & (half > NARROWEST * resolution)
        edges = jnp.stack([start, jnp.searchsorted(ordered, centre, "right"), stop])
        return queue._replace(
            converged=queue.converged.at[queue.tested].set(converged), tested=queue.tested + 1
        ).extended(jnp.where(is_halved, edges, start))

    edges = jnp.sort(jnp.searchsorted(ordered, jnp.append(jnp.nan_to_num(cuts), jnp.inf)))
    empty = _Queue(jnp.zeros((capacity, 2), jnp.int32), jnp.zeros(capacity, bool), zero, zero)
    first = empty.extended(jnp.append(zero, edges))
    queue = lax.while_loop(lambda queue: queue.tested < queue.size, test_next, first)
    # Converged panels do not overlap, so their two ends can be sorted separately.
    ends = jnp.where(queue.converged, jnp.stack(panels_of(queue.ranges)), jnp.inf)
    return Panels(*jnp.sort(ends)), queue.converged.sum()


def _has_converged(function: Smoothed, parameters: Any, panel: Panels, resolution: Array) -> Array:
    """Tell whether one panel's series has converged, with no peak between its nodes."""
    nodes, (_, half) = panel.nodes(resolution), panel.span(resolution)
    log_density, log_sf = (
        function.log_density(parameters, nodes),
        function.log_sf(parameters, nodes),
    )
    is_smooth = _is_within(log_density, TOLERANCE_FLOAT64 if is_double() else TOLERANCE_FLOAT32)
    has_no_step = _is_within(log_sf, STEP_TOLERANCE * jnp.ptp(log_sf))
    return is_smooth & (has_no_step | (half <= WIDE * resolution))


def _is_within(logs: Array, tolerance: Array | float) -> Array:
    """Tell whether the series through the values at one panel's nodes is within the tolerance."""
    error = jnp.abs(_series(logs)[-LAST_TERMS:]).sum()
    rounding = ROUNDING * epsilon() * (1 + jnp.abs(logs).min())
    return jnp.isfinite(logs).all() & (error <= tolerance + rounding)


def _series(logs: Array) -> Array:
    """Return the Chebyshev coefficients for values at the nodes, along the last axis."""
    inverse = np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts2(NODES), NODES - 1))
    # The first value is taken out, so that its size does not add to the rounding error.
    level = lax.stop_gradient(logs[..., :1])
    series = jnp.matmul(logs - level, inverse.T, precision=lax.Precision.HIGHEST)
    return series + level * (np.arange(NODES) == 0)
