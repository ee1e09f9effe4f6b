"""The methods: each turns a settled posterior into estimates with intervals."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from ..result import Estimate
from . import nuts
from .mode import is_near_normal
from .reweight import reweight
from .settle import Settled

LEVELS = np.array([0.025, 0.5, 0.975])
REMEDY = "Fix a parameter or narrow a prior."


@dataclass(frozen=True)
class Outcome:
    estimates: dict[str, Estimate]
    converged: bool
    warnings: list[str] = field(default_factory=list)
    diagnostics: dict[str, Any] = field(default_factory=dict)
    draws: dict[str, np.ndarray] = field(default_factory=dict)


def by_nuts(settled: Settled, seed: int, progress: nuts.Progress) -> Outcome:
    chains, names = (
        nuts.sample(settled.posterior, settled.mode, seed, progress),
        settled.posterior.names,
    )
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
    return Outcome(
        _from_points(settled, points, np.ones(len(points))),
        chains.mixed and not chains.diverged,
        warnings,
        {
            "r_hat": dict(zip(names, chains.r_hat.tolist(), strict=True)),
            "ess": dict(zip(names, chains.ess.tolist(), strict=True)),
            "divergences": chains.divergences,
        },
        dict(zip(names, np.moveaxis(settled.posterior.values(chains.draws), -1, 0), strict=True)),
    )


def by_map(settled: Settled, seed: int, progress: nuts.Progress) -> Outcome:
    objective, mode = settled.posterior.value_and_gradient, settled.mode
    # Against a bound the likelihood has kinks and is cut off, so it is never quite normal.
    if mode.found and not settled.hypothesis.bounds and is_near_normal(objective, mode):
        return Outcome(_from_hessian(settled), True, diagnostics={"intervals": "hessian"})
    if weighted := reweight(objective, mode):
        return Outcome(
            _from_points(settled, *weighted), True, diagnostics={"intervals": "reweighted"}
        )
    warning = "The posterior has no clear, near-normal peak. Use the method nuts."
    return Outcome(_from_hessian(settled), False, [warning], {"intervals": "hessian"})


METHODS = {"nuts": by_nuts, "map": by_map}


def with_edge(settled: Settled, fitted: dict[str, Estimate]) -> dict[str, Estimate]:
    """Add what follows from where the busy periods begin."""
    hypothesis, estimates = settled.hypothesis, dict(fitted)
    for name, (low, high) in hypothesis.pinned.items():
        ends = low + (high - low) * LEVELS[::2]
        estimates[name] = Estimate(
            hypothesis.start[name], (high - low) / math.sqrt(12), *ends.tolist()
        )
    if hypothesis.lone_edge is not None:
        # The shortest period may itself be a lone arrival, and then it is the edge exactly.
        name = hypothesis.observation.model.edge
        estimates[name] = replace(fitted[name], high=hypothesis.lone_edge)
    return estimates


def _from_points(settled: Settled, points: np.ndarray, weights: np.ndarray) -> dict[str, Estimate]:
    values = settled.posterior.values(points[weights > 1e-12])
    weights = weights[weights > 1e-12]
    quantiles = np.quantile(values, LEVELS, axis=0, weights=weights, method="inverted_cdf")
    return _estimates(settled, quantiles, values, weights)


def _from_hessian(settled: Settled) -> dict[str, Estimate]:
    """The normal approximation in the coordinates, carried back to the parameters."""
    posterior, mode = settled.posterior, settled.mode
    scores, weights = np.polynomial.hermite_e.hermegauss(20)
    quantiles, values = (
        posterior.values(mode.centre + z[:, None] * mode.sd) for z in (ndtri(LEVELS), scores)
    )
    return _estimates(settled, quantiles, values, weights)


def _estimates(
    settled: Settled, quantiles: np.ndarray, values: np.ndarray, weights: np.ndarray
) -> dict[str, Estimate]:
    low, median, high = quantiles
    sd = np.sqrt(np.average((values - np.average(values, 0, weights)) ** 2, 0, weights))
    rows = np.nan_to_num([median, sd, low, high], nan=np.finfo(float).max).T.tolist()
    return {name: Estimate(*row) for name, row in zip(settled.posterior.names, rows, strict=True)}
