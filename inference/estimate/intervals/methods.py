"""The methods `map`, `nuts` and `svi`, each of which turns a prepared fit into estimates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.special import ndtri, softmax

from ...likelihood.posterior import Posterior
from ..flexible.margins import with_true_margin
from ..modes.evaluate import potentials
from ..modes.search import Mode
from ..prepared import PreparedFit
from . import chains
from .bands import Bands, bands_of
from .estimates import Estimates, from_normal, from_quantities, from_samples
from .importance import (
    MIN_EFFECTIVE,
    WeightedSamples,
    along_ridge,
    around_mode,
    even_levels,
    scrambles_of,
)

REMEDY = "Fix a parameter or narrow a prior."
DRAWS = 1000  # drawn from an approximate posterior
# A variational fit fails unless importance sampling from it has an effective sample size above this
# share of the points.
MIN_OVERLAP = 0.3


@dataclass(frozen=True)
class Outcome:
    """A method's estimates and draws, with its diagnostics and warnings."""

    estimates: Estimates
    # Returns (chains, draws, coordinates). It is lazy, as most of many records never need draws.
    draw: Callable[[], np.ndarray]
    converged: bool
    diagnostics: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    bands: Bands | None = None


async def run_method(
    fit: PreparedFit, ridge_coordinates: list[int], seed: int, progress: chains.Progress
) -> Outcome:
    """Run the request's method. If the posterior is a ridge, sample along that instead.

    `ridge_coordinates` are those that run along the ridge; the list is empty if there is none.
    """
    if fit.flexible:
        return await _flexibly(fit, seed, progress)
    if ridge_coordinates:
        samples = await along_ridge(fit.posterior, fit.mode, ridge_coordinates)
        failure = (
            None if samples.effective >= MIN_EFFECTIVE / 2 else f"The ridge was lost. {REMEDY}"
        )
        return _of_samples(fit, samples, seed, "ridge", failure)
    if fit.request.method == "map":
        return await _by_map(fit, seed)
    if fit.request.method == "svi":
        return await _by_svi(fit, seed)
    return await _by_chains(fit, seed, progress)


async def _flexibly(fit: PreparedFit, seed: int, progress: chains.Progress) -> Outcome:
    """Run a method on a flexible fit, drawing all coefficients and their roughnesses."""
    assert fit.flexible
    smoothing, method, rng = fit.flexible.smoothing, fit.request.method, np.random.default_rng(seed)
    frame, start = smoothing.frame, smoothing.unit_mode
    posterior = replace(fit.posterior, frame=frame)
    diagnostics: dict[str, Any] = {"intervals": "laplace"}
    names, trusted = list(fit.space.names), True
    warnings: list[str] = []
    if fit.request.model.has_free_service:
        names += ["service_mean", "service_cv"]

    def watch(draws: np.ndarray) -> np.ndarray:
        values = fit.space.parameters(frame.unfold(draws)[0])
        return np.stack([values[name] for name in names], -1)

    if method == "map":
        points = smoothing.draws(2 * DRAWS, rng)
        for index in fit.space.indices(fit.measurement.bounds):
            points = await with_true_margin(fit.posterior, fit.mode, index, points)
        points = points[None]
    elif method == "svi":
        normal, diagnostics = await _nearest_normal(posterior, start, seed)
        z = rng.standard_normal((DRAWS, start.centre.size))
        points = frame.unfold(normal.centre + np.vstack([z, -z])[None] @ normal.scale.T)[0]
    else:
        high_dim = chains.HighDimensional(watch, has_walls=fit.request.model.has_free_service)
        sampled = await chains.sample(posterior, start, 200, False, seed, progress, high_dim)
        points, trusted = frame.unfold(sampled.draws)[0], sampled.trusted
        diagnostics, warnings = _of_chains(sampled, names)
    bands = bands_of(fit, points.reshape(-1, points.shape[-1]), linearised=method == "map")
    estimates = from_quantities(fit.request, bands.quantities, np.ones(points[..., 0].size))
    return Outcome(estimates, lambda: points, trusted, diagnostics, warnings, bands)


async def _by_chains(fit: PreparedFit, seed: int, progress: chains.Progress) -> Outcome:
    draws = 1100 if fit.is_cheap else 250
    sampled = await chains.sample(
        fit.posterior, fit.mode, draws, fit.measurement.has_jumps, seed, progress
    )
    points = sampled.draws.reshape(-1, len(fit.space.names))
    samples = WeightedSamples(points, np.full(len(points), 1 / len(points)))
    estimates = from_samples(fit.request, fit.space, samples)
    return Outcome(
        estimates, lambda: sampled.draws, sampled.trusted, *_of_chains(sampled, fit.space.names)
    )


def _of_chains(sampled: chains.Chains, names: Sequence[str]) -> tuple[dict[str, Any], list[str]]:
    """Return the chains' diagnostics and warnings."""
    warnings = []
    if not sampled.mixed:
        warnings.append(
            f"The chains did not mix (R-hat {sampled.r_hat.max():.3f}, {sampled.ess.min():.0f} "
            f"effective draws). {REMEDY}"
        )
    if sampled.divergences and (sampled.diverged or not sampled.has_walls):
        effect = f"may be too narrow. {REMEDY}" if sampled.diverged else "are hardly affected."
        warnings.append(f"{sampled.divergences} of the draws diverged; the intervals {effect}")
    diagnostics = {
        "r_hat": dict(zip(names, sampled.r_hat.tolist(), strict=True)),
        "ess": dict(zip(names, sampled.ess.tolist(), strict=True)),
        "sampler": sampled.sampler,
        "divergences": sampled.divergences,
        "emulator_error": None,  # programs may still look for this key
    }
    return diagnostics, warnings


def is_near_normal(fit: PreparedFit, modes: Mode) -> Any:
    """Tell whether the curvature at a mode gives the intervals, for one record or for many."""
    # Where the data bounds a parameter, the likelihood has kinks and is cut off, so it is never
    # quite normal. Lengths counted in samples are an exception: their likelihood is negligible at
    # the bound.
    is_cut_off = bool(fit.measurement.bounds) and not fit.request.ticks.cells
    # Records that share parameters are often so short that the curvature is a few percent too high.
    return modes.found & modes.is_normal & (not (is_cut_off or fit.request.shared))


async def _by_map(fit: PreparedFit, seed: int) -> Outcome:
    """Take intervals from the curvature at the mode, or else by importance sampling."""
    samples: WeightedSamples | None
    if fit.rounding_hides_noise and not (fit.pooled or fit.measurement.bounds):
        # The posterior has a narrowing tail towards no noise, along which the duration nears the
        # end of its rounding interval. Neither the curvature nor points around the mode find it.
        samples = await along_ridge(fit.posterior, fit.mode, [fit.space.names.index("noise")])
    elif is_near_normal(fit, fit.mode):
        return await _of_normal(fit, fit.mode, seed, {"intervals": "hessian"})
    else:
        samples = await around_mode(fit.posterior, fit.mode, fit.is_cheap, _scramble(fit))
    if samples and samples.effective >= MIN_EFFECTIVE:
        return _of_samples(fit, samples, seed, "reweighted")
    failure = "The posterior has no clear, near-normal peak. Use the method nuts."
    return await _of_normal(fit, fit.mode, seed, {"intervals": "hessian"}, failure)


def _scramble(fit: PreparedFit) -> int:
    """Choose the set of Sobol points from the data, as `scrambles_of` does."""
    periods, kind = fit.request.periods, fit.request.main if fit.request.has_main else "idle"
    if bins := periods.histograms.get(kind):
        return int(scrambles_of(bins.counts.max() / bins.counts.mean()))
    lengths, censored, _, _ = periods._series(kind)
    return (
        int(scrambles_of(lengths.max() * np.sum(~censored) / lengths.sum())) if lengths.size else 0
    )


async def _by_svi(fit: PreparedFit, seed: int) -> Outcome:
    normal, diagnostics = await _nearest_normal(fit.posterior, fit.mode, seed)
    failure = "No normal law is close to the posterior. Use the method nuts."
    close = diagnostics["overlap"] > MIN_OVERLAP
    return await _of_normal(fit, normal, seed, diagnostics, None if close else failure)


async def _nearest_normal(posterior: Posterior, start: Mode, seed: int) -> tuple[Mode, dict]:
    """Return the variational normal law, and diagnostics with its share of effective points."""
    from .svi import nearest_normal  # optax is slow to import

    normal = Mode(*await nearest_normal(posterior, *start[:2], seed % 2**32))
    z = ndtri(even_levels(256, normal.centre.size))
    values = await potentials(posterior, normal.centre + z @ normal.scale.T)
    overlap = WeightedSamples(z, softmax(np.sum(z**2, 1) / 2 - values)).effective / len(z)
    overlap = np.nan_to_num(overlap).item()
    return normal, {"intervals": "variational", "overlap": overlap, "emulator_error": None}


async def _of_normal(
    fit: PreparedFit, normal: Mode, seed: int, diagnostics: dict, failure: str | None = None
) -> Outcome:
    def draw() -> np.ndarray:
        z = np.random.default_rng(seed).standard_normal((1, DRAWS, normal.centre.size))
        return normal.centre + z @ normal.scale.T

    estimates = await from_normal(fit.request, fit.space, normal)
    return Outcome(estimates, draw, not failure, diagnostics, [failure] if failure else [])


def _of_samples(
    fit: PreparedFit, samples: WeightedSamples, seed: int, name: str, failure: str | None = None
) -> Outcome:
    return Outcome(
        from_samples(fit.request, fit.space, samples),
        lambda: samples.resampled(DRAWS, np.random.default_rng(seed))[None],
        not failure,
        {"intervals": name, "effective_points": round(float(samples.effective))},
        [failure] if failure else [],
    )
