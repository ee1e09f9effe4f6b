"""NumPyro's samplers on the exact posterior, in the frame of its mode and curvature."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.infer import SA
from numpyro.infer.hmc import hmc
from numpyro.infer.util import ParamInfo

from ...likelihood.posterior import Posterior
from ...runtime.batching import Kernel, gather
from ..modes.evaluate import potentials
from ..modes.search import Mode

CHAINS = 4
BLOCK = 50  # draws in one compiled call. The first block adapts the step size.
SHORT_WARMUP = 10  # if it does not
WANTED_ESS = 1000
MIN_ESS = 400
MAX_R_HAT = 1.01
MAX_DIVERGENT_SHARE = 0.002
MAX_SHARE_AT_WALLS = 0.3
IMPOSSIBLE = 200.0  # a rise of the potential that no draw survives
MAX_DRAWS = 5000  # of a chain
# Told the number of draws just made, and of draws newly planned.
Progress = Callable[[int, int], None]
Frame = tuple[Any, Any]  # a centre and axes


class Many(NamedTuple):
    """Of a posterior with many coordinates, for which gradients are needed."""

    watch: Callable[[np.ndarray], np.ndarray]  # from draws to what must mix
    # Whether it falls off so steeply, where a weight grows too large, that paths end there. They
    # count as divergent, but unlike a funnel, a wall has nothing behind it.
    has_walls: bool


class Chains(NamedTuple):
    sampler: str
    draws: np.ndarray  # chain, draw, coordinate
    r_hat: np.ndarray
    ess: np.ndarray
    divergences: int
    has_walls: bool = False

    @property
    def diverged(self) -> bool:
        share = MAX_SHARE_AT_WALLS if self.has_walls else MAX_DIVERGENT_SHARE
        return self.divergences > share * self.draws[..., 0].size

    @property
    def mixed(self) -> bool:
        return bool(self.r_hat.max() <= MAX_R_HAT and self.ess.min() >= MIN_ESS)

    @property
    def trusted(self) -> bool:
        return self.mixed and not self.diverged


class ChainState(NamedTuple):
    z: Any
    potential: Any
    gradient: Any
    step_size: Any = 0.5


@Kernel.uneven_loops
def _nuts(
    posterior: Posterior,
    frame: Frame,
    at: ChainState,
    words: Array,
    *,
    acceptance: Array,
    warm: Array,
) -> tuple[ChainState, Array, Array]:
    initialise, transition = hmc(
        lambda z: posterior.potential(frame[0] + frame[1] @ z), algo="NUTS"
    )
    # The state brings its value and gradient, so that the likelihood is compiled only once.
    state = initialise(
        ParamInfo(*at[:3]),
        BLOCK,
        step_size=at.step_size,
        adapt_mass_matrix=False,
        target_accept_prob=acceptance,
        max_tree_depth=7,
        trajectory_length=None,
        rng_key=jax.random.wrap_key_data(words, impl="threefry2x32"),
    )

    def draw(state: Any, _: None) -> Any:
        state = transition(state)
        return state, (state.z, state.diverging)

    state, (z, diverging) = lax.scan(
        draw, state._replace(i=jnp.where(warm, BLOCK, 0)), length=BLOCK
    )
    return (
        ChainState(state.z, state.potential_energy, state.z_grad, state.adapt_state.step_size),
        z,
        diverging,
    )


@Kernel.uneven_loops
def _sample_adaptive(
    posterior: Posterior, frame: Frame, at: ChainState, words: Array, **_: Array
) -> tuple[ChainState, Array, Array]:
    """Zhu's sampler, which needs no gradient. Each block has its own warm-up."""
    size = 4 * at.z.size + 4
    # It never drops a point whose potential is infinite, so impossible points get a finite one.
    highest = at.potential + IMPOSSIBLE
    kernel = SA(
        potential_fn=lambda z: jnp.minimum(
            posterior.potential(frame[0] + frame[1] @ z), highest + z @ z
        ),
        adapt_state_size=size,
    )
    state = kernel.init(jax.random.wrap_key_data(words, impl="threefry2x32"), 0, at.z / 2)

    def draw(state: Any, _: None) -> Any:
        state = lax.fori_loop(0, size, lambda _, state: kernel.sample(state, (), {}), state)
        return state, state.z

    state, z = lax.scan(draw, state, length=BLOCK + 20)
    return at._replace(z=state.z), z[-BLOCK:], jnp.zeros(BLOCK, bool)


SAMPLERS = {"nuts": _nuts, "sample-adaptive": _sample_adaptive}
# Each with the share of its proposals that it aims to accept. With none, it takes the step that is
# best for a normal law, which needs half as many gradients as one found in a short warm-up.
ATTEMPTS = [("nuts", 0.0), ("nuts", 0.8), ("nuts", 0.97), ("sample-adaptive", 0.0)]
WITH_GRADIENTS = [("nuts", 0.8), ("nuts", 0.97)]


async def sample(
    posterior: Posterior,
    mode: Mode,
    draws: int,
    has_jumps: bool,
    seed: int,
    progress: Progress,
    many: Many | None = None,
) -> Chains:
    """About so many draws of each chain, and more until enough of them are effective.

    After trouble it starts again with smaller steps, and then without gradients.
    """
    rng, frame, tried = np.random.default_rng(seed), mode[:2], []
    attempts = ATTEMPTS if mode.is_normal else ATTEMPTS[1:]
    attempts = WITH_GRADIENTS if many else ATTEMPTS[-1:] * 2 if has_jumps else attempts
    for sampler, acceptance in attempts:
        tried.append(await _run(sampler, posterior, frame, draws, acceptance, rng, progress, many))
        if tried[-1].trusted:
            return tried[-1]
        flat = tried[-1].draws.reshape(-1, mode.centre.size)
        covariance = np.cov(flat.T) + 0.01 * mode.scale @ mode.scale.T
        frame = np.median(flat, 0), np.linalg.cholesky(covariance)
    return min(tried, key=lambda chains: chains.r_hat.max())


async def _run(
    sampler: str,
    posterior: Posterior,
    frame: Frame,
    draws: int,
    acceptance: float,
    rng: np.random.Generator,
    progress: Progress,
    many: Many | None,
) -> Chains:
    centre, scale = frame
    z = np.vstack([rng.standard_normal((CHAINS, centre.size)), 0 * centre])
    values = await potentials(posterior, centre + z @ scale.T)
    # The normal law's gradient serves for the first step of the warm-up.
    starts = [index if values[index] < values[-1] + 50 else -1 for index in range(CHAINS)]
    step, warmup = (0.5, BLOCK) if acceptance else (1.5 / centre.size**0.25, SHORT_WARMUP)
    states = [ChainState(z[index], values[index], z[index], step) for index in starts]
    blocks: list[tuple] = []
    more = (warmup + draws) // BLOCK
    while True:
        progress(0, CHAINS * BLOCK * more)
        for _ in range(more):
            keys = rng.integers(2**32, size=(CHAINS, 2), dtype=np.uint32)
            found = await gather(
                SAMPLERS[sampler](
                    posterior,
                    frame,
                    *own,
                    acceptance=acceptance,
                    warm=bool(blocks) or not acceptance,
                )
                for own in zip(states, keys, strict=True)
            )
            states, *block = zip(*found, strict=True)  # type: ignore[assignment]
            if many and not blocks:  # one chain's short warm-up can end with a tiny step
                step = np.median([state.step_size for state in states])
                states = [state._replace(step_size=step) for state in states]
            blocks.append(tuple(block))
            progress(CHAINS * BLOCK, 0)
        z, diverging = (np.concatenate(part, 1)[:, warmup:] for part in zip(*blocks, strict=True))
        chains = _diagnose(sampler, centre + z @ scale.T, int(diverging.sum()), many)
        wanted = MIN_ESS if many else WANTED_ESS
        lacking, made = wanted / max(chains.ess.min(), 1), z.shape[1]
        hopeless = made * lacking * MIN_ESS / wanted > MAX_DRAWS
        if chains.diverged or hopeless or made >= MAX_DRAWS or (chains.mixed and lacking <= 1):
            return chains
        more = math.ceil(made * np.clip(1.1 * lacking - 1, 0.15, 1) / BLOCK)


def _diagnose(sampler: str, draws: np.ndarray, divergences: int, many: Many | None) -> Chains:
    """Rank-normalised split R-hat, and the bulk's effective size."""
    from arviz_stats.base import array_stats

    watched = many.watch(draws) if many else draws
    r_hat, ess = (
        find(watched, chain_axis=0, draw_axis=1) for find in (array_stats.rhat, array_stats.ess)
    )
    r_hat, ess = np.nan_to_num(r_hat, nan=99, posinf=99), np.nan_to_num(ess)
    return Chains(sampler, draws, r_hat, ess, divergences, bool(many and many.has_walls))
