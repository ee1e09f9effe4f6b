"""NumPyro's NUTS, started at the mode with the curvature there as its mass matrix."""

import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.util import ParamInfo
from scipy.special import ndtri

from ..compiling import quick_jit
from .mode import Mode
from .posterior import Posterior

CHAINS = 4
BLOCK = 25  # draws in one compiled call
WARMUP = 50
DRAWS = 250  # of a chain; half as many are added each time that more are needed
MOST_DRAWS = 7 * DRAWS
WANTED_ESS = 1000
LEAST_ESS = 400
MOST_R_HAT = 1.01
MOST_DIVERGENT_SHARE = 0.002
# Told the number of draws just made, and of draws newly planned.
Progress = Callable[[int, int], None]


class Chains(NamedTuple):
    draws: np.ndarray  # chain, draw, coordinate
    r_hat: np.ndarray
    ess: np.ndarray
    divergences: int

    @property
    def diverged(self) -> bool:
        return self.divergences > MOST_DIVERGENT_SHARE * self.draws[..., 0].size

    @property
    def mixed(self) -> bool:
        return bool(self.r_hat.max() <= MOST_R_HAT and self.ess.min() >= LEAST_ESS)


def sample(posterior: Posterior, mode: Mode, seed: int, progress: Progress) -> Chains:
    """Draw until there are enough effective draws; after trouble, once more with smaller steps."""
    first_key, second_key = jax.random.split(jax.random.key(seed))
    chains = _run(posterior, mode, first_key, 0.8, progress)
    if chains.diverged or not chains.mixed:
        flat = chains.draws.reshape(-1, mode.centre.size)
        covariance = np.cov(flat.T) + 0.01 * mode.scale @ mode.scale.T
        mode = Mode(np.median(flat, 0), np.linalg.cholesky(covariance), mode.distance)
        chains = _run(posterior, mode, second_key, 0.97, progress)
    return chains


def _run(
    posterior: Posterior, mode: Mode, key: Array, acceptance: float, progress: Progress
) -> Chains:
    def start(key: Array) -> HMCState:
        place_key, key = jax.random.split(key)
        z = np.asarray(jax.random.normal(place_key, mode.centre.shape))
        value, gradient = posterior.value_and_gradient(mode.centre + mode.scale @ z)
        if math.isinf(value):
            z, (value, gradient) = 0 * z, posterior.value_and_gradient(mode.centre)
        return _start(ParamInfo(z, np.float64(value), gradient @ mode.scale), key)

    def extend(chain: int, count: int) -> None:
        with jax.enable_x64(True):  # the setting belongs to a thread
            for _ in range(count // BLOCK):
                states[chain], block = _advance(posterior, mode[:2], acceptance, states[chain])
                blocks[chain].append(jax.device_get(block))
                progress(BLOCK, 0)

    states = [start(chain_key) for chain_key in jax.random.split(key, CHAINS)]
    blocks: list[list[tuple[np.ndarray, np.ndarray]]] = [[] for _ in states]
    count = WARMUP + DRAWS
    with ThreadPoolExecutor(min(CHAINS, os.cpu_count() or 1)) as pool:
        while True:
            progress(0, CHAINS * count)
            list(pool.map(extend, range(CHAINS), [count] * CHAINS))
            z, divergent = (
                np.array(
                    [np.concatenate([block[part] for block in chain])[WARMUP:] for chain in blocks]
                )
                for part in range(2)
            )
            chains = _diagnose(mode.centre + z @ mode.scale.T, int(divergent.sum()))
            enough = chains.mixed and chains.ess.min() >= WANTED_ESS
            if enough or chains.diverged or z.shape[1] >= MOST_DRAWS:
                return chains
            count = DRAWS // 2


def _kernel(
    potential: Callable[[Array], Array], point: ParamInfo, key: Array, acceptance: Any
) -> tuple[HMCState, Callable[[HMCState], HMCState]]:
    initialise, transition = hmc(potential, algo="NUTS")
    state = initialise(
        point,
        WARMUP,
        step_size=0.5,
        adapt_mass_matrix=False,
        target_accept_prob=acceptance,
        max_tree_depth=7,
        trajectory_length=None,
        rng_key=key,
    )
    return state, transition


@quick_jit
def _start(point: ParamInfo, key: Array) -> HMCState:
    # The point brings its own value and gradient, so the potential is never called here.
    state, _ = _kernel(jnp.sum, point, key, 0.8)
    return jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), jax.tree.map(jnp.asarray, state))


@quick_jit
def _advance(
    posterior: Posterior, frame: tuple[Array, Array], acceptance: float, state: HMCState
) -> tuple[HMCState, tuple[Array, Array]]:
    centre, scale = frame
    point = ParamInfo(state.z, state.potential_energy, state.z_grad)
    _, transition = _kernel(
        lambda z: posterior.potential(centre + scale @ z), point, state.rng_key, acceptance
    )

    def draw(state: HMCState, _: None) -> tuple[HMCState, tuple[Array, Array]]:
        state = transition(state)
        return state, (state.z, state.diverging)

    return lax.scan(draw, state, length=BLOCK)


def _diagnose(draws: np.ndarray, divergences: int) -> Chains:
    """Rank-normalised split R-hat, of the draws and of their spread, and bulk effective size."""
    bulk, folded = _normal_scores(draws), _normal_scores(np.abs(draws - np.median(draws, (0, 1))))
    with np.errstate(all="ignore"):
        r_hat = np.maximum(split_gelman_rubin(bulk), split_gelman_rubin(folded))
        ess = effective_sample_size(bulk)
    return Chains(draws, np.nan_to_num(r_hat, nan=99, posinf=99), np.nan_to_num(ess), divergences)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    flat = draws.reshape(-1, draws.shape[-1])
    ranks = [
        (np.searchsorted(ordered, column) + np.searchsorted(ordered, column, "right")) / 2
        for column, ordered in zip(flat.T, np.sort(flat.T), strict=True)
    ]
    return ndtri(np.transpose(ranks) / len(flat)).reshape(draws.shape)
