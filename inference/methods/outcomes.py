"""The methods: each turns a settled posterior into estimates and draws."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import softmax

from ..trees import stacked
from . import metropolis, nuts
from .emulator import MOST_ERROR, emulate, error_at_draws
from .estimates import Estimates, from_cloud, from_normal
from .identify import along_ridge
from .mode import Mode, is_near_normal
from .reweight import Cloud, reweight
from .settled import Settled

REMEDY = "Fix a parameter or narrow a prior."
DRAWS = 1000  # of a chain
FEWEST_EFFECTIVE = 100


@dataclass(frozen=True)
class Outcome:
    estimates: Estimates
    points: np.ndarray  # chain, draw, coordinate
    converged: bool
    diagnostics: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def conclude(settled: Settled, seed: int, progress: nuts.Progress) -> Outcome:
    if settled.doubts.spare:
        cloud = along_ridge(settled.posterior, settled.mode, settled.doubts.spare)
        return _of_cloud(settled, cloud, seed, {"intervals": "ridge"})
    if settled.request.method == "map":
        return _by_map(settled, seed)
    if settled.request.method == "svi":
        return _by_svi(settled, seed)
    return _by_nuts(settled, seed, progress)


def _of_normal(
    settled: Settled, normal: Mode, seed: int, diagnostics: dict, failure: str | None = None
) -> Outcome:
    z = np.random.default_rng(seed).standard_normal((1, DRAWS, normal.centre.size))
    (estimates,) = from_normal([settled.request], stacked([settled.space]), normal.pick(None))
    points = normal.centre + z @ normal.scale.T
    return Outcome(estimates, points, not failure, diagnostics, [failure] if failure else [])


def _by_nuts(settled: Settled, seed: int, progress: nuts.Progress) -> Outcome:
    posterior, mode = settled.posterior, settled.mode
    emulator, error = emulate(posterior, mode)
    if error < MOST_ERROR:
        chains = nuts.sample(emulator, mode, DRAWS, seed, progress)
        if (error := error_at_draws(posterior, emulator, chains.draws)) < MOST_ERROR:
            return of_chains(settled, chains, error)
    return of_chains(settled, metropolis.sample(posterior, mode, seed, progress), None)


def of_chains(settled: Settled, chains: nuts.Chains, emulator_error: float | None) -> Outcome:
    names = settled.space.names
    points = chains.draws.reshape(-1, len(names))
    warnings = []
    if not chains.mixed:
        warnings.append(
            f"The chains did not mix (R-hat {chains.r_hat.max():.3f}, {chains.ess.min():.0f} "
            f"effective draws). {REMEDY}"
        )
    if chains.divergences:
        effect = f"may be too narrow. {REMEDY}" if chains.diverged else "are hardly affected."
        warnings.append(f"{chains.divergences} draw(s) diverged; the intervals {effect}")
    diagnostics = {
        "r_hat": dict(zip(names, chains.r_hat.tolist(), strict=True)),
        "ess": dict(zip(names, chains.ess.tolist(), strict=True)),
        "sampler": "metropolis" if emulator_error is None else "nuts",
        "divergences": chains.divergences,
        "emulator_error": emulator_error,
    }
    cloud = Cloud(points, np.full(len(points), 1 / len(points)))
    estimates = from_cloud(settled.request, settled.space, cloud)
    trusted = chains.mixed and not chains.diverged
    return Outcome(estimates, chains.draws, trusted, diagnostics, warnings)


def _by_map(settled: Settled, seed: int) -> Outcome:
    posterior, mode = settled.posterior, settled.mode
    # Against a bound the likelihood has kinks and is cut off, so it is never quite normal.
    free = mode.found and not settled.hypothesis.bounds
    if free and is_near_normal(posterior.heights, mode.pick(None))[0]:
        return _of_normal(settled, mode, seed, {"intervals": "hessian"})
    emulator, error = emulate(posterior, mode)
    if error < MOST_ERROR:
        cloud = reweight(emulator.potentials, mode.centre, mode.scale, 1500 * mode.centre.size)
    else:
        cloud = reweight(
            posterior.potentials, mode.centre, mode.scale, 1024 * min(mode.centre.size, 2)
        )
    if cloud and cloud.effective >= FEWEST_EFFECTIVE:
        return _of_cloud(settled, cloud, seed, {"intervals": "reweighted"})
    failure = "The posterior has no clear, near-normal peak. Use the method nuts."
    return _of_normal(settled, mode, seed, {"intervals": "hessian"}, failure)


def _by_svi(settled: Settled, seed: int) -> Outcome:
    from .svi import approximate  # optax is slow to import

    emulator, error = emulate(settled.posterior, settled.mode)
    normal = approximate(emulator, settled.mode, seed)
    z = np.random.default_rng(seed).standard_normal((2000, normal.centre.size))
    log_ratios = np.sum(z**2, 1) / 2 - emulator.potentials(normal.centre + z @ normal.scale.T)
    overlap = Cloud(z, softmax(log_ratios)).effective / len(z)
    good = error < MOST_ERROR and overlap > 0.3
    failure = None if good else "No normal law is close to the posterior. Use the method nuts."
    diagnostics = {"intervals": "variational", "overlap": overlap, "emulator_error": error}
    return _of_normal(settled, normal, seed, diagnostics, failure)


def _of_cloud(settled: Settled, cloud: Cloud, seed: int, diagnostics: dict) -> Outcome:
    points = cloud.resampled(DRAWS, np.random.default_rng(seed))[None]
    return Outcome(from_cloud(settled.request, settled.space, cloud), points, True, diagnostics)
