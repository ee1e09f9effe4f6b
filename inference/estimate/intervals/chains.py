"""Run NumPyro's MCMC samplers on the exact posterior, whitened by the curvature at its mode."""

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
SHORT_WARMUP = 10  # draws that are discarded if the step size is not adapted
WANTED_ESS = 1000  # chains are extended until they have so many effective draws
# Chains beyond any of the next four limits are not trusted.
MIN_ESS = 400
MAX_R_HAT = 1.01
MAX_DIVERGENT_SHARE = 0.002
MAX_SHARE_AT_WALLS = 0.3
# The sample-adaptive sampler caps the potential (negative log-posterior) at about this much above
# its start, where the probability is negligible.
IMPOSSIBLE = 200.0
MAX_DRAWS = 5000  # the most draws in one chain
# A chain starts at the centre if its random start has a potential so much higher.
MAX_START_RISE = 50
# A callback that takes the number of draws just made, and of draws newly planned.
Progress = Callable[[int, int], None]
Whitening = tuple[Any, Any]  # a centre and axes


class HighDimensional(NamedTuple):
    """Options for a posterior with many coordinates, which only NUTS can sample."""

    watch: Callable[[np.ndarray], np.ndarray]  # maps draws to the quantities that must mix
    # Whether the posterior has walls: steep drops where a free-form law would give weight to
    # lengths that the data rules out. NUTS reports divergences there, but unlike at a funnel it
    # misses no probability.
    has_walls: bool


class Chains(NamedTuple):
    """The draws of all chains, with their convergence diagnostics."""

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
    frame: Whitening,
    at: ChainState,
    words: Array,
    *,
    acceptance: Array,
    warm: Array,
) -> tuple[ChainState, Array, Array]:
    """Advance a chain by `BLOCK` NUTS draws. Return its state, the draws and their divergences.

    `words` is the data of the random key. The step size adapts unless the chain is `warm`.
    """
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
    posterior: Posterior, frame: Whitening, at: ChainState, words: Array, **_: Array
) -> tuple[ChainState, Array, Array]:
    """Draw a block by Zhu's gradient-free sample-adaptive MCMC, with its own warm-up."""
    size = 4 * at.z.size + 4
    # SA never drops a point whose potential is infinite, so impossible points get a finite one.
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
# Samplers in the order tried, each with its target acceptance rate. A target of 0 means no
# adaptation: NUTS then uses the best step size for a normal law, which needs half as many gradients
# as a step size from a short warm-up.
ATTEMPTS = [("nuts", 0.0), ("nuts", 0.8), ("nuts", 0.97), ("sample-adaptive", 0.0)]
WITH_GRADIENTS = [("nuts", 0.8), ("nuts", 0.97)]


async def sample(
    posterior: Posterior,
    mode: Mode,
    draws: int,
    has_jumps: bool,
    seed: int,
    progress: Progress,
    high_dim: HighDimensional | None = None,
) -> Chains:
    """Run chains of about `draws` draws each, and extend them until enough are effective.

    If they cannot be trusted, sampling starts again with smaller steps, and then without gradients.
    """
    rng, frame, tried = np.random.default_rng(seed), mode[:2], []
    attempts = ATTEMPTS if mode.is_normal else ATTEMPTS[1:]
    attempts = WITH_GRADIENTS if high_dim else ATTEMPTS[-1:] * 2 if has_jumps else attempts
    for sampler, acceptance in attempts:
        tried.append(
            await _run(sampler, posterior, frame, draws, acceptance, rng, progress, high_dim)
        )
        if tried[-1].trusted:
            return tried[-1]
        flat = tried[-1].draws.reshape(-1, mode.centre.size)
        covariance = np.cov(flat.T) + 0.01 * mode.scale @ mode.scale.T
        frame = np.median(flat, 0), np.linalg.cholesky(covariance)
    return min(tried, key=lambda chains: chains.r_hat.max())


async def _run(
    sampler: str,
    posterior: Posterior,
    frame: Whitening,
    draws: int,
    acceptance: float,
    rng: np.random.Generator,
    progress: Progress,
    high_dim: HighDimensional | None,
) -> Chains:
    """Run one sampler's chains in blocks, until they mix, diverge or need too many draws."""
    centre, scale = frame
    z = np.vstack([rng.standard_normal((CHAINS, centre.size)), 0 * centre])
    values = await potentials(posterior, centre + z @ scale.T)
    # For the first step, the potential's gradient is taken as z, which is that of a standard
    # normal.
    starts = [
        index if values[index] < values[-1] + MAX_START_RISE else -1 for index in range(CHAINS)
    ]
    step, warmup = (0.5, BLOCK) if acceptance else (1.5 / centre.size**0.25, SHORT_WARMUP)
    states = [ChainState(z[index], values[index], z[index], step) for index in starts]
    blocks: list[tuple] = []
    more = (warmup + draws) // BLOCK
    while True:
        progress(0, CHAINS * BLOCK * more)
        for _ in range(more):
            keys = rng.integers(2**32, size=(CHAINS, 2), dtype=np.uint32)
            results = await gather(
                SAMPLERS[sampler](
                    posterior,
                    frame,
                    *state_and_key,
                    acceptance=acceptance,
                    warm=bool(blocks) or not acceptance,
                )
                for state_and_key in zip(states, keys, strict=True)
            )
            states, *block = zip(*results, strict=True)  # type: ignore[assignment]
            if high_dim and not blocks:  # one chain's short warm-up can end with a tiny step
                step = np.median([state.step_size for state in states])
                states = [state._replace(step_size=step) for state in states]
            blocks.append(tuple(block))
            progress(CHAINS * BLOCK, 0)
        z, diverging = (np.concatenate(part, 1)[:, warmup:] for part in zip(*blocks, strict=True))
        chains = _diagnose(sampler, centre + z @ scale.T, int(diverging.sum()), high_dim)
        wanted = MIN_ESS if high_dim else WANTED_ESS
        lacking, made = wanted / max(chains.ess.min(), 1), z.shape[1]
        hopeless = made * lacking * MIN_ESS / wanted > MAX_DRAWS
        if chains.diverged or hopeless or made >= MAX_DRAWS or (chains.mixed and lacking <= 1):
            return chains
        more = math.ceil(made * np.clip(1.1 * lacking - 1, 0.15, 1) / BLOCK)


def _diagnose(
    sampler: str, draws: np.ndarray, divergences: int, high_dim: HighDimensional | None
) -> Chains:
    """Return the chains with their rank-normalised split R-hat and bulk effective sample size."""
    from arviz_stats.base import array_stats

    watched = high_dim.watch(draws) if high_dim else draws
    r_hat, ess = (
        find(watched, chain_axis=0, draw_axis=1) for find in (array_stats.rhat, array_stats.ess)
    )
    r_hat, ess = np.nan_to_num(r_hat, nan=99, posinf=99), np.nan_to_num(ess)
    return Chains(sampler, draws, r_hat, ess, divergences, bool(high_dim and high_dim.has_walls))
