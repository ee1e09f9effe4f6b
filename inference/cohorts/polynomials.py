"""Maximise and evaluate each record's log-posterior, from a table's Chebyshev polynomials.

The kernels are written for one record and run under `vmap`. No law is traced here, so they compile
quickly, and are the same for every instrument.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..estimate.checks.goodness import PROBE
from ..estimate.modes.expansion import WEAKEST_PRIOR, Expansion
from ..estimate.modes.search import (
    NEWTON_STEPS,
    REACH,
    Mode,
    Search,
    advance,
)
from ..likelihood.chebyshev import Box, derivatives_at, grid_basis, last_terms, series_at
from ..models.space import Space
from .scaling import Scaling

# Each pair holds the most steps of Fisher scoring and of Newton's method. Under `vmap` all records
# wait for the slowest, so they first get the few steps that most of them need.
FEW_STEPS, ALL_STEPS = (5, 2), (24, NEWTON_STEPS)


class Member(NamedTuple):
    """What the compiled work needs of a record."""

    weights: Any  # how much each row of the table counts in the record's log-likelihood
    scale: Any
    centres: dict[str, Any]  # the logarithms of its default priors' centres
    points: Any  # the start of a search, or rows of importance points, in its own coordinates


class Common(NamedTuple):
    """What all records of a call share."""

    scaling: Scaling
    box: Box
    series: Any  # Chebyshev coefficients, of shape (common lengths, terms)
    survivals: Any  # the rows of `series` that hold log-survivals, transposed
    steps: tuple[int, int] = ALL_STEPS


class Peak(NamedTuple):
    """The mode of a record's polynomial, with what the checks need of it."""

    mode: Mode
    is_final: Any  # whether the search ended within its steps
    shifts: Any  # along each axis: about how many sd the polynomial's error may move an estimate
    survivals: Any  # the log-survivals at the mode, then `PROBE` sd away along each axis


def find_peak(common: Common, member: Member, *, size: int) -> Peak:
    """Find a record's posterior mode by Fisher scoring and then Newton's method.

    `size` is the number of Chebyshev points along each axis.
    """
    space, place = _frame(common, member)
    coefficients, dimensions = member.weights @ common.series, member.points.size

    def searched(start: Mode, offsets: np.ndarray, steps: int, newton: bool) -> Search:
        def step(state: Search) -> Search:
            points = state.trial + offsets @ state.mode.scale.T
            expansion = _expand(space, place, coefficients, points, size)
            return advance(state, expansion, newton, space.model.has_closed_form, jnp)

        state = jax.tree.map(jnp.asarray, Search.at(start, np.ones(dimensions), jnp))
        return lax.while_loop(lambda state: ~state.done & (state.steps < steps), step, state)

    eye = np.eye(dimensions)
    around = np.vstack([np.zeros(dimensions), eye, -eye])
    rough = searched(Mode(member.points, jnp.asarray(eye)), around[:1], common.steps[0], False)
    last = searched(rough.last_mode(jnp), REACH * around, common.steps[1], True)
    mode = last.last_mode(jnp)

    z = jax.vmap(place)(mode.centre + PROBE * around[: dimensions + 1] @ mode.scale.T)
    sds = jnp.linalg.norm(z[1:] - z[0], axis=0) / PROBE
    z = jnp.clip(z, -1, 1)
    shifts = last_terms(coefficients, z[0], size) * jnp.minimum(size * sds, 1)
    return Peak(mode, rough.done & last.done, shifts, grid_basis(z, size) @ common.survivals)


def weigh_points(common: Common, member: Member, *, size: int) -> Array:
    """Return minus the log-posterior at a record's points, which is inf outside the box."""
    space, place = _frame(common, member)
    z, log_priors = jax.vmap(lambda u: (place(u), space.log_prior(u)))(member.points)
    total = series_at(member.weights @ common.series, jnp.clip(z, -1, 1), size) + log_priors
    inside = (jnp.abs(z) <= 1 + 1e-9).all(-1) & jnp.isfinite(total)
    return jnp.where(inside, -total, jnp.inf)


def _frame(common: Common, member: Member) -> tuple[Space, Callable[[Array], Array]]:
    """Return a record's parameter space, and the map from it to the box, which spans ±1."""
    space = common.scaling.space(member.scale, member.centres)

    def place(u: Array) -> Array:
        values = space.parameters(u, jnp)
        return common.box.place(common.scaling.coordinates(values, member.scale, jnp))

    return space, place


def _expand(
    space: Space, place: Callable[[Array], Array], coefficients: Array, points: Array, size: int
) -> Expansion:
    """Return minus the log-posterior at each point, with its gradient and information."""

    def with_slopes(u: Array) -> Any:
        def parts(u: Array) -> Any:
            log_prior, slope = jax.value_and_grad(space.log_prior)(u)
            return (z := place(u), slope), (z, log_prior, slope)

        return jax.jacfwd(parts, has_aux=True)(u)

    (jacobian, prior_bends), (z, log_prior, prior_slope) = jax.vmap(with_slopes)(points)
    inside = jnp.clip(z, -1, 1)
    value, slope, bends = derivatives_at(coefficients, inside[:1], size, order=2)
    if len(points) > 1:  # the first point's curvature serves for all
        value, slope = derivatives_at(coefficients, inside, size, order=1)
    # Beyond the box the polynomial goes on as a concave parabola. The search then ends about
    # where the record's next box should lie.
    eye, beyond = np.eye(z.shape[1]), z - inside
    is_out, steepest = beyond != 0, jnp.maximum(jnp.abs(bends), jnp.abs(slope)[:, None] + 1)
    bends = jnp.where(is_out[:, None] | is_out[..., None], -steepest * eye, bends)
    turned = _times(bends, beyond)
    potential = -value - jnp.sum((slope + turned / 2) * beyond, -1) - log_prior
    gradient = -_times(jacobian.mT, slope + turned) - prior_slope
    information = -jnp.sum(
        jacobian[:, :, None, :, None] * bends[..., None, None] * jacobian[:, None, :, None, :],
        (1, 2),
    )
    usable = jnp.isfinite(potential + gradient.sum(-1) + information.sum((1, 2)))
    return Expansion(
        jnp.where(usable, potential, jnp.inf),
        jnp.where(usable[:, None], gradient, 0),
        jnp.where(usable[:, None, None], information, 0),
        jnp.fmax(-jnp.sum(prior_bends * eye, -1), WEAKEST_PRIOR),
    )


def _times(matrices: Array, vectors: Array) -> Array:
    """Multiply tiny matrices elementwise, which XLA fuses, and not by a call for each."""
    return jnp.sum(matrices * vectors[..., None, :], -1)
