"""NumPyro's NUTS on an emulator, from the mode, with its curvature as the mass matrix."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.util import ParamInfo
from scipy.special import ndtri

from ..compiling import on_all_cores, on_device, quick_jit
from ..trees import stacked
from .emulator import Emulator
from .mode import Mode

CHAINS = 4
TOGETHER = 8  # surfaces in one compiled call
BLOCK = 50  # draws in one compiled call
WARMUP = 100
MOST_ADDITIONS = 12  # each of half as many draws as at first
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

    @property
    def enough(self) -> bool:
        return self.mixed and bool(self.ess.min() >= WANTED_ESS)


def sample(surface: Emulator, mode: Mode, draws: int, seed: int, progress: Progress) -> Chains:
    """At least so many draws of each chain, and more until enough of them are effective.

    After trouble it starts once more, with smaller steps.
    """
    keys = _keys(seed)
    chains = _run(surface, (mode.centre, mode.scale), draws, keys[0], 0.8, progress)
    if chains.diverged or not chains.mixed:
        flat = chains.draws.reshape(-1, mode.centre.size)
        covariance = np.cov(flat.T) + 0.01 * mode.scale @ mode.scale.T
        frame = np.median(flat, 0), np.linalg.cholesky(covariance)
        chains = _run(surface, frame, draws, keys[1], 0.97, progress)
    return chains


def sample_together(
    surfaces: list[Emulator], modes: list[Mode], draws: int, seed: int
) -> list[Chains]:
    """The first round of `sample` for surfaces of one shape, all chains side by side."""
    frames, keys = [(mode.centre, mode.scale) for mode in modes], _keys(seed)[0]
    points = [
        [_first_point(*one, key) for key in keys] for one in zip(surfaces, frames, strict=True)
    ]
    given = list(zip(surfaces, frames, map(stacked, points), strict=True))

    def run(index: int) -> tuple[np.ndarray, np.ndarray]:
        part = given[index * TOGETHER : (index + 1) * TOGETHER]
        arguments = on_device(index, stacked(part + part[:1] * (TOGETHER - len(part))))
        return jax.device_get(_run_together(*arguments, keys, (WARMUP + draws) // BLOCK))

    runs = on_all_cores(run, range(math.ceil(len(given) / TOGETHER)))
    z, divergent = (np.concatenate(part)[:, :, WARMUP:] for part in zip(*runs, strict=True))
    return [
        diagnose(centre + z[index] @ scale.T, int(divergent[index].sum()))
        for index, (centre, scale) in enumerate(frames)
    ]


@functools.partial(quick_jit, static_argnums=4)
def _run_together(surfaces: Any, frames: Any, points: ParamInfo, keys: Array, blocks: int) -> Any:
    def chain(surface: Emulator, frame: Any, point: ParamInfo, key: Array) -> Any:
        def block(state: HMCState, _: None) -> Any:
            return _advance.plain(surface, frame, 0.8, state)

        found = lax.scan(block, _start.plain(point, key), length=blocks)[1]
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), found)

    chains = jax.vmap(chain, (None, None, 0, 0))
    return jax.vmap(chains, (0, 0, 0, None))(surfaces, frames, points, keys)


def _keys(seed: int) -> np.ndarray:
    return np.random.default_rng(seed).integers(2**32, size=(2, CHAINS, 2), dtype=np.uint32)


def _first_point(
    surface: Emulator, frame: tuple[np.ndarray, np.ndarray], key: np.ndarray
) -> ParamInfo:
    centre, scale = frame
    z = np.random.default_rng(key).standard_normal(centre.size) * np.array([[1.0], [0.0]])
    values = surface.potentials(centre + z @ scale.T)
    index = int(math.isinf(values[0]))
    # The normal law's gradient serves for the first step of the warm-up.
    return ParamInfo(z[index], values[index], z[index])


def _run(
    surface: Emulator,
    frame: tuple[np.ndarray, np.ndarray],
    draws: int,
    keys: np.ndarray,
    acceptance: float,
    progress: Progress,
) -> Chains:
    centre, scale = frame

    def extend(chain: int) -> None:
        for _ in range(count // BLOCK):
            states[chain], block = _advance(surface, frame, acceptance, states[chain])
            blocks[chain].append(jax.device_get(block))
            progress(BLOCK, 0)

    states = [_start(_first_point(surface, frame, key), key) for key in keys]
    blocks: list[list[tuple[np.ndarray, np.ndarray]]] = [[] for _ in states]
    count = WARMUP + draws
    for _ in range(1 + MOST_ADDITIONS):
        progress(0, CHAINS * count)
        on_all_cores(extend, range(CHAINS))
        z, divergent = (
            np.array([np.concatenate([block[part] for block in one])[WARMUP:] for one in blocks])
            for part in range(2)
        )
        chains = diagnose(centre + z @ scale.T, int(divergent.sum()))
        if chains.diverged or chains.enough:
            break
        count = draws // 2
    return chains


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
    state, _ = _kernel(jnp.sum, point, jax.random.wrap_key_data(key, impl="threefry2x32"), 0.8)
    return jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), jax.tree.map(jnp.asarray, state))


@quick_jit
def _advance(
    surface: Emulator, frame: tuple[Array, Array], acceptance: float, state: HMCState
) -> tuple[HMCState, tuple[Array, Array]]:
    centre, scale = frame
    point = ParamInfo(state.z, state.potential_energy, state.z_grad)
    _, transition = _kernel(
        lambda z: surface.potential(centre + scale @ z), point, state.rng_key, acceptance
    )

    def draw(state: HMCState, _: None) -> tuple[HMCState, tuple[Array, Array]]:
        state = transition(state)
        return state, (state.z, state.diverging)

    return lax.scan(draw, state, length=BLOCK)


def diagnose(draws: np.ndarray, divergences: int) -> Chains:
    """Rank-normalised split R-hat, of the draws and of their spread, and bulk effective size."""
    bulk, folded = _normal_scores(draws), _normal_scores(np.abs(draws - np.median(draws, (0, 1))))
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
