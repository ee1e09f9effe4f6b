"""Run NumPyro's MCMC samplers on the exact posterior, whitened by the curvature at its mode."""

import math
from collections.abc import Awaitable, Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ...likelihood.posterior import Posterior
from ...models.space import Space
from ...runtime.batching import Kernel, gather
from ..modes.evaluate import potentials
from ..modes.search import Mode
from .guide import guide_for, guided_block
from .mixing import bulk_ess, rank_r_hat
from .samplers import BLOCK, Block, ChainState, Whitening, key_words, nuts, sample_adaptive

CHAINS = 4
SHORT_WARMUP = 10  # draws that are discarded if the step size is not adapted
NORMAL_STEP = 1.5  # the step size for a standard normal law in one dimension
WANTED_ESS = 1000  # chains are extended until they have so many effective draws
# Chains beyond any of the next four limits are not trusted.
MIN_ESS = 400
MAX_R_HAT = 1.01
MAX_DIVERGENT_SHARE = 0.002
MAX_SHARE_AT_WALLS = 0.3
MAX_DRAWS = 5000  # the most draws in one chain
# A chain starts at the centre if its random start has a potential so much higher.
MAX_START_RISE = 50
# A callback that takes the number of draws just made, and of draws newly planned.
Progress = Callable[[int, int], None]
# A function that advances a chain by one block, from its state and a random generator.
Advance = Callable[[ChainState, np.random.Generator, bool], Awaitable[Block]]
Watch = Callable[[np.ndarray], np.ndarray]  # maps draws to the quantities that must mix


class HighDimensional(NamedTuple):
    """Options for a posterior with many coordinates, which only NUTS can sample."""

    watch: Watch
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


SAMPLERS = {"nuts": nuts, "sample-adaptive": sample_adaptive}
# Samplers in the order tried, each with its target acceptance rate.
ATTEMPTS = [("nuts", 0.8), ("nuts", 0.97), ("sample-adaptive", 0.0)]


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

    A near-normal posterior is first sampled by way of a `Guide`. Whenever chains cannot be trusted,
    sampling starts again: with exact gradients, then with smaller steps, then without gradients.
    """
    rng, frame, tried = np.random.default_rng(seed), mode[:2], []
    watch = high_dim.watch if high_dim else partial(_parameters, posterior.space)
    run = partial(_run, draws=draws, rng=rng, progress=progress, watch=watch, high_dim=high_dim)
    if mode.is_normal and not has_jumps and (guide := await guide_for(posterior, frame, rng)):
        # The best step size for a normal law needs half as many steps as one from a short warm-up.
        step = NORMAL_STEP / mode.centre.size**0.25
        states = [guide.state_at(z, step) for z in rng.standard_normal((CHAINS, mode.centre.size))]
        advance = partial(guided_block, posterior, frame, guide)
        chains = await run("nuts", advance, states, frame, SHORT_WARMUP)
        if chains.trusted:
            return chains
    attempts = ATTEMPTS[:2] if high_dim else ATTEMPTS[-1:] * 2 if has_jumps else ATTEMPTS
    for sampler, acceptance in attempts:
        states = await _starts(posterior, frame, rng)
        advance = partial(_exact_block, SAMPLERS[sampler], posterior, frame, acceptance)
        warmup = BLOCK if acceptance else SHORT_WARMUP
        tried.append(await run(sampler, advance, states, frame, warmup))
        if tried[-1].trusted:
            return tried[-1]
        flat = tried[-1].draws.reshape(-1, mode.centre.size)
        covariance = np.cov(flat.T) + 0.01 * mode.scale @ mode.scale.T
        frame = np.median(flat, 0), np.linalg.cholesky(covariance)
    return min(tried, key=lambda chains: chains.r_hat.max())


async def _starts(
    posterior: Posterior, frame: Whitening, rng: np.random.Generator
) -> list[ChainState]:
    """Draw each chain's first state from the normal approximation."""
    centre, scale = frame
    z = np.vstack([rng.standard_normal((CHAINS, centre.size)), 0 * centre])
    values = await potentials(posterior, centre + z @ scale.T)
    starts = [
        index if values[index] < values[-1] + MAX_START_RISE else -1 for index in range(CHAINS)
    ]
    # For the first step, the potential's gradient is taken as z, as for a standard normal law.
    return [ChainState(z[index], values[index], z[index]) for index in starts]


async def _exact_block(
    sampler: Kernel,
    posterior: Posterior,
    frame: Whitening,
    acceptance: float,
    state: ChainState,
    rng: np.random.Generator,
    warm: bool,
) -> Block:
    return await sampler(posterior, frame, state, key_words(rng), acceptance=acceptance, warm=warm)


async def _run(
    sampler: str,
    advance: Advance,
    states: list[ChainState],
    frame: Whitening,
    warmup: int,
    *,
    draws: int,
    rng: np.random.Generator,
    progress: Progress,
    watch: Watch,
    high_dim: HighDimensional | None,
) -> Chains:
    """Run one sampler's chains in blocks, until they mix, diverge or need too many draws."""
    centre, scale = frame
    blocks: list[tuple] = []
    more = (warmup + draws) // BLOCK
    while True:
        progress(0, CHAINS * BLOCK * more)
        for _ in range(more):
            results = await gather(advance(state, rng, bool(blocks)) for state in states)
            states = [block.state(-1) for block in results]
            if high_dim and not blocks:  # one chain's short warm-up can end with a tiny step
                step = np.median([state.step_size for state in states])
                states = [state._replace(step_size=step) for state in states]
            blocks.append(
                ([block.states.z for block in results], [block.diverging for block in results])
            )
            progress(CHAINS * BLOCK, 0)
        z, diverging = (np.concatenate(part, 1)[:, warmup:] for part in zip(*blocks, strict=True))
        chains = _diagnose(sampler, centre + z @ scale.T, int(diverging.sum()), watch, high_dim)
        wanted = MIN_ESS if high_dim else WANTED_ESS
        lacking, made = wanted / max(chains.ess.min(), 1), z.shape[1]
        hopeless = made * lacking * MIN_ESS / wanted > MAX_DRAWS
        if chains.diverged or hopeless or made >= MAX_DRAWS or (chains.mixed and lacking <= 1):
            return chains
        more = math.ceil(made * np.clip(1.1 * lacking - 1, 0.15, 1) / BLOCK)


def _parameters(space: Space, draws: np.ndarray) -> np.ndarray:
    """Return the free parameters. One that piles up at a limit is given as its coordinate."""
    values = space.parameters(draws)
    values |= {name: draws[..., k] for k, name in enumerate(space.names) if name in space.overhang}
    return np.stack([values[name] for name in space.names], -1)


def _diagnose(
    sampler: str,
    draws: np.ndarray,
    divergences: int,
    watch: Watch,
    high_dim: HighDimensional | None,
) -> Chains:
    """Return the chains with their rank-normalised split R-hat and bulk effective sample size."""
    watched = np.moveaxis(watch(draws), -1, 0)
    r_hat, ess = np.transpose([(rank_r_hat(series), bulk_ess(series)) for series in watched])
    r_hat, ess = np.nan_to_num(r_hat, nan=99, posinf=99), np.nan_to_num(ess)
    return Chains(sampler, draws, r_hat, ess, divergences, bool(high_dim and high_dim.has_walls))
