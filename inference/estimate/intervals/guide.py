"""Sample a near-normal posterior exactly, without compiling its gradient.

NUTS runs on a guide, which is a cubic polynomial fitted to the potential. Each of its draws is then
accepted or rejected by Metropolis's rule, with the exact posterior's ratio to the guide. Since
NUTS is reversible, the chain's law is the exact posterior, however rough the guide is. This is the
surrogate transition method of Liu (2001), "Monte Carlo Strategies in Scientific Computing", 9.4.3.
"""

import itertools
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...likelihood.posterior import Posterior
from ...runtime.batching import Call
from ...runtime.trees import Tree
from ..modes.evaluate import potentials
from .samplers import BLOCK, Block, ChainState, Whitening, key_words, nuts

REACH = 4.5  # in sd; the cubic terms stay constant beyond it, so that the tails are normal
# The guide is fitted at so many random points, which are normal with the sd `SPREAD`.
POINTS_PER_TERM, SPARE_POINTS, SPREAD = 3, 16, 1.3
MAX_MISFIT = 0.25  # a guide whose potential has a larger rms error would get too many rejections


class Guide(Tree):
    """The potential z²/2 plus a cubic polynomial, in a posterior's whitened coordinates z."""

    # The polynomial is a symmetric form in (1, z), with three axes.
    form: np.ndarray

    def potential(self, u: Any, xp: ModuleType = jnp) -> Any:
        """Return the potential at a point, or at each row of points."""
        x = _with_one(u, xp)
        return xp.sum(u**2, -1) / 2 + xp.sum(self._twice(x, xp) * x, -1)

    def state_at(self, z: np.ndarray, step_size: float) -> ChainState:
        """Return the state of a chain that stands at `z`."""
        slope = 3 * self._twice(_with_one(z, np), np)[1:] * (np.abs(z) < REACH)
        return ChainState(z, self.potential(z, np), z + slope, np.float64(step_size))

    def draws_from(self, state: ChainState, words: np.ndarray) -> Call:
        """Return the call that makes a block of NUTS draws from the guide itself."""
        unit = np.zeros(state.z.size), np.eye(state.z.size)
        return nuts(self, unit, state, words, acceptance=0.0, warm=True)

    def _twice(self, x: Any, xp: ModuleType) -> Any:
        return xp.sum(self.form * x[..., None, :, None] * x[..., None, None, :], (-2, -1))


async def guide_for(
    posterior: Posterior, frame: Whitening, rng: np.random.Generator
) -> Guide | None:
    """Fit a guide by least squares, or return None if the posterior is too far from one."""
    centre, scale = frame
    terms = list(itertools.combinations_with_replacement(range(centre.size + 1), 3))
    z = SPREAD * rng.standard_normal((POINTS_PER_TERM * len(terms) + SPARE_POINTS, centre.size))
    excess = await potentials(posterior, centre + z @ scale.T) - np.sum(z**2, 1) / 2
    if not np.isfinite(excess).all():
        return None
    features = _with_one(z, np)[:, terms].prod(-1)
    coefficients = np.linalg.lstsq(features, excess - excess.mean())[0]
    if np.std(features @ coefficients - excess) > MAX_MISFIT:
        return None
    form = np.zeros((centre.size + 1,) * 3)
    for term, coefficient in zip(terms, coefficients, strict=True):
        for order in (orders := list(itertools.permutations(term))):
            form[order] += coefficient / len(orders)
    return Guide(form)


async def guided_block(
    posterior: Posterior,
    frame: Whitening,
    guide: Guide,
    state: ChainState,
    rng: np.random.Generator,
    _: bool,
) -> Block:
    """Advance a chain of the exact posterior by `BLOCK` draws."""
    kept: list[Block] = []
    while (missing := BLOCK - sum(len(part.diverging) for part in kept)) > 0:
        # Few draws are rejected, so a run of them is proposed at once, and cut at a rejection.
        proposed = await guide.draws_from(state, key_words(rng))
        z = np.vstack([state.z, proposed.states.z[:missing]])
        count = await _count_accepted(posterior, frame, guide, z, rng)
        kept.append(jax.tree.map(lambda leaf, count=count: leaf[:count], proposed))
        state = proposed.state(count - 1) if count else state
        if count < missing:
            kept.append(jax.tree.map(lambda leaf: leaf[None], Block(state, np.False_)))
    return jax.tree.map(lambda *parts: np.concatenate(parts), *kept)


async def _count_accepted(
    posterior: Posterior, frame: Whitening, guide: Guide, z: np.ndarray, rng: np.random.Generator
) -> int:
    """Return how many moves between successive rows of `z` pass before the first rejection."""
    errors, rows = np.zeros(0), posterior.problem.rows_at_once
    for part in np.split(z, range(rows, len(z), rows)):
        exact = await potentials(posterior, frame[0] + part @ frame[1].T)
        checked, errors = (
            max(errors.size - 1, 0),
            np.append(errors, exact - guide.potential(part, np)),
        )
        rises = np.diff(errors[checked:])
        if (rejected := ~(rises < rng.exponential(size=rises.size))).any():
            return checked + int(rejected.argmax())
    return len(z) - 1


def _with_one(z: Any, xp: ModuleType) -> Any:
    return xp.concatenate([xp.ones_like(z[..., :1]), xp.clip(z, -REACH, REACH)], -1)
