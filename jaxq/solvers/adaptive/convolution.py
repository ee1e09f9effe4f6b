"""The convolution of two tables at a few points, by Gauss quadrature between panel edges."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...numerics.panel import NODES, Panel
from ...numerics.quadrature import unit_rule
from ...numerics.table import panel_index
from .power_sums import power_sums

# Across one Gauss rule, the log of each factor may change by at most FACTOR_FOLDS, and the log of
# the distance to each panel's anchor by about DISTANCE_FOLDS.
FACTOR_FOLDS = 20.0
DISTANCE_FOLDS = 3.0
RULE_ERROR = 2e-11  # the relative error that is assumed for these rules
SPENT = 1e-12  # the integration towards 0 ends once a step adds relatively less than this


class Sums(NamedTuple):
    """The convolution of a kernel k with a function u, at each point t."""

    value: Array  # ∫ k(x) u(t − x) dx
    kernel_mass: Array  # ∫ k(x) dx up to t/2, by the same rules
    blur: Array  # the error of the value that the two tables' own errors explain
    last_panel: Array  # what each coefficient of u's last panel would add to the value


class _Walk(NamedTuple):
    x: Array
    k_index: Array
    u_index: Array
    sums: Sums


def convolve_at(
    t: Array, kernel: tuple[Array, Array], function: tuple[Array, Array], deep: Array
) -> Sums:
    """Return the convolution at the points t. Each factor is (packed panels, their count).

    The integral is split at t/2. Each half is a "walk", one Gauss rule a step, in which one
    factor's argument falls from t/2 to 0. So each factor is evaluated near 0 without the rounding
    of t − x. A walk ends early if its argument is below `deep`, the factor there is like a power of
    x, and the steps add almost nothing.
    """
    (k_rows, k_count), (u_rows, u_count) = kernel, function
    k_count, u_count = k_count.astype(jnp.int32), u_count.astype(jnp.int32)
    # The first axis of each array runs over the two walks; in the first, the kernel's x falls.
    k_falls = np.array([True, False])[:, None, None]
    k_first, k_last = k_rows[0, 0], k_rows[k_count - 1, 1]
    u_first, u_last = u_rows[0, 0], u_rows[u_count - 1, 1]
    t = t[:, None]
    highest = jnp.where(k_falls, jnp.minimum(k_last, t - u_first), jnp.minimum(u_last, t - k_first))
    x = jnp.minimum(t / 2, highest)
    overlap = (jnp.minimum(k_count, u_count) > 0) & (t - x < jnp.where(k_falls, u_last, k_last))
    overlap &= x > jnp.where(k_falls, k_first, u_first)
    k_index = jnp.where(overlap, panel_index(k_rows, k_count, jnp.where(k_falls, x, t - x)), -1)
    u_index = panel_index(u_rows, u_count, jnp.where(k_falls, t - x, x))

    def active(walk: _Walk) -> Array:
        in_kernel = (walk.k_index >= 0) & (walk.k_index < k_count)
        return in_kernel & (walk.u_index >= 0) & (walk.u_index < u_count)

    def step(walk: _Walk) -> _Walk:
        on = active(walk)
        k = Panel.unpack(k_rows.at[walk.k_index].get(mode="clip", wrap_negative_indices=False))
        u = Panel.unpack(u_rows.at[walk.u_index].get(mode="clip", wrap_negative_indices=False))
        near, far = (
            falling._replace(
                **{
                    name: jnp.where(k_falls, getattr(falling, name), getattr(rising, name))
                    for name in ("start", "end", "reach", "span", "tilt")
                }
            )
            for falling, rising in ((k, u), (u, k))
        )
        low, leaves_near, leaves_far = _next_cut(t, walk.x, near, far)
        z_near, z_far, weights = _rule(t, low, walk.x, near, far)
        z_k = jnp.where(k_falls, z_near, z_far)
        z_u = jnp.where(on, jnp.where(k_falls, z_far, z_near), 0)
        k_size, u_size = weights * k.envelope(z_k), u.envelope(z_u)
        weighted = jnp.where(on, k_size * k.polynomial(z_k), 0)
        shaped = weighted * u_size
        # In a panel of zeros the error is 0 too, and so is that of the product.
        misses = jnp.where(on & (k.miss > 0) & (u.miss > 0), k.miss + u.miss, 0)
        moments = power_sums(shaped, z_u, NODES)[..., None, :]
        added = jnp.sum(moments * u.series, -1)
        in_last = walk.u_index == u_count - 1
        sums = Sums(
            walk.sums.value + added,
            walk.sums.kernel_mass + k_falls * weighted,
            walk.sums.blur + lax.stop_gradient(jnp.where(misses > 0, misses * k_size * u_size, 0)),
            walk.sums.last_panel + jnp.where(in_last[..., None], moments, 0),
        )
        gain = jnp.where(in_last, moments[..., 0] / sums.last_panel[..., 0], added / sums.value)
        like_power = (walk.x < deep) & (near.anchor == 0) & (gain != 0)
        spent = like_power & (jnp.abs(gain) < SPENT * (walk.x - low) / walk.x)
        k_index = walk.k_index + jnp.where(k_falls, -1 * leaves_near, leaves_far)
        u_index = walk.u_index + jnp.where(k_falls, leaves_far, -1 * leaves_near)
        return _Walk(low, jnp.where(on & ~spent, k_index, -1), u_index, sums)

    lanes = x.shape[:-1]
    by_node = jnp.zeros((*lanes, NODES))
    empty = Sums(jnp.zeros_like(x), by_node, by_node, jnp.zeros((*lanes, 1, NODES)))
    walk = lax.while_loop(lambda walk: active(walk).any(), step, _Walk(x, k_index, u_index, empty))
    return Sums(*(part.sum((0, 2)) for part in walk.sums))


def _next_cut(t: Array, x: Array, near: Panel, far: Panel) -> tuple[Array, Array, Array]:
    """Return the lower end of the next Gauss rule, and whether it leaves `near` and `far`.

    `near` is the current panel of the factor that is evaluated at x, and `far` that of the factor
    at t − x.
    """

    def folds(panel: Panel) -> Array:
        return FACTOR_FOLDS * panel.span / jnp.abs(2 * panel.growth)

    to_near, to_far = x - near.anchor, t - far.anchor - x
    depth = DISTANCE_FOLDS + 1.5 * jnp.maximum(jnp.log(to_far / to_near), 0)
    limit = jnp.maximum(
        near.anchor + to_near * jnp.exp(-jnp.minimum(folds(near), depth)),
        x - to_far * jnp.expm1(jnp.minimum(folds(far), DISTANCE_FOLDS)),
    )
    # A limit that rounding or a NaN keeps from advancing is ignored, so the walk always ends.
    limit = lax.stop_gradient(jnp.where(limit < x, limit, 0))
    leaves_far = t - far.end > jnp.maximum(near.start, limit)
    leaves_near = ~leaves_far & ~(limit > near.start)
    low = jnp.where(leaves_near, near.start, jnp.where(leaves_far, t - far.end, limit))
    return low, leaves_near, leaves_far


def _rule(t: Array, low: Array, high: Array, near: Panel, far: Panel) -> tuple[Array, Array, Array]:
    """Return the nodes in each panel's z, and the weights, of a Gauss rule on [low, high].

    The rule is in the logarithm of the ratio of the distances to the two anchors.
    """
    points, weights = unit_rule(NODES)
    to_near, to_far = low - near.anchor, t - far.anchor - low
    total = to_near + to_far
    length = jnp.log1p((high - low) / to_near) + jnp.log1p((high - low) / (t - far.anchor - high))
    ratio = jnp.exp(length * points)
    shrink = total / (to_far + to_near * ratio)
    log_shrink = jnp.log(shrink)
    z_near = 2 * (jnp.log(to_near / near.reach) + length * points + log_shrink) / near.span - 1
    z_far = 2 * (jnp.log(to_far / far.reach) + log_shrink) / far.span - 1
    return z_near, z_far, weights * length * (to_near * to_far / total) * ratio * shrink**2
