"""From the fit of all records pooled to one in which a parameter varies between them."""

import math
from dataclasses import replace

import numpy as np
import numpyro.distributions as dist
from scipy.special import ndtri

from ...data.cells import Capacity, PaddedCells
from ...data.entries import entries_of
from ...data.timeline import group_numbers
from ...likelihood.groups import GroupProblem, Pooled
from ...likelihood.posterior import Posterior
from ...likelihood.problem import CellProblem
from ...runtime.batching import Kernel, gather
from ..outputs import Estimate
from ..prepared import PreparedFit
from .search import Mode, fisher_scoring, newton_refine, slopes
from .starts import space_of

MIN_RECORDS = 3
SPREAD_SCALE = 0.7  # of the spread's default prior
WIDEST_SPAN = 4.0  # half of it, in the logarithm


async def let_vary(pooled: PreparedFit) -> PreparedFit:
    request, measurement = pooled.request, pooled.measurement
    name, spread = str(request.vary), f"{request.vary}_spread"
    # Each cell has a weight for every record, so there is little padding.
    capacity = Capacity(min(pooled.observation.capacity.points, 32), 32)
    groups = group_numbers(request.periods)
    records = int(groups.max()) + 1
    cells = {
        kind: PaddedCells.of(entries.summed(groups, records), capacity)
        for kind, entries in entries_of(request, measurement.columns).items()
    }
    if records < MIN_RECORDS:
        raise request.error(f"--vary needs at least {MIN_RECORDS} records, got {records}")
    if name not in pooled.space.names:
        raise request.error(f"these periods say nothing of the {name}, so it cannot vary")
    priors = {spread: dist.HalfNormal(SPREAD_SCALE)} | request.priors
    start = measurement.start | {spread: request.fixed.get(spread, 0.25)}
    space = space_of(replace(request, priors=priors), replace(measurement, start=start))
    near = np.log(pooled.space.parameters(pooled.mode.around(0.5))[name])
    space = space.with_median(name, start[name], math.hypot(*slopes(near, 0.5)) * records**0.5)

    span, u, mode, failures = (math.log(start[name]), 1.5), space.coordinates(start), None, []
    for _ in range(6):
        trial = GroupProblem(CellProblem(pooled.observation, cells), span, name)
        if not np.isfinite((await _records(trial, space.at(u)))[2]):
            span, failures = (span[0], span[1] / 2), [_TOO_FAR]
            continue
        problem, posterior = trial, Posterior(space, trial)
        rough = mode or await _rough_mode(pooled, posterior, u, records)
        mode = await newton_refine(posterior, rough)
        u, at = mode.centre, space.at(mode.centre)
        logs, chances, error = await _records(problem, at)
        # What holds every record's posterior.
        low, high = logs[chances > 1e-3].min(), logs[chances > 1e-3].max()
        middle, half = float(high + low) / 2, float(high - low) / 2 + 0.1
        holds = abs(middle - span[0]) + half <= span[1]
        failures = [] if holds and error <= 0.05 else [_TOO_FAR]
        if holds and span[1] < max(2.5 * half, 1.6):
            break
        span = middle, min(1.3 * half, WIDEST_SPAN)
    if mode is None:
        raise request.error(f"{request.model.name} has no law at nearby values of the {name}")
    floors = {kind: column.floor for kind, column in measurement.columns.items()}
    observation = Pooled.of(problem, floors, (logs - math.log(at[name])) / at[spread], chances)
    fit = replace(pooled, observation=observation, posterior=posterior, rivals=[], pooled=pooled)
    return replace(fit, failures=pooled.failures + failures).moved(mode)


_records = Kernel(GroupProblem.posteriors)
_TOO_FAR = "The records differ too widely to be fitted together. Fit each by itself (--each)."


async def record_factors(fit: PreparedFit) -> np.ndarray:
    """At the mode: the ratio of each period's own value to the median, for all kinds in turn."""
    at = fit.measurement.start
    logs, chances, _ = await _records(fit.posterior.problem, at)
    factors = np.exp(np.sum(logs * chances, 0)) / at[str(fit.request.vary)]
    return factors[group_numbers(fit.request.periods)]


async def record_estimates(fit: PreparedFit, draws: np.ndarray) -> dict[str, dict[str, Estimate]]:
    """Each record's own value, with the uncertainty of the shared parameters; log-normal."""
    found = await gather(_records(fit.posterior.problem, fit.space.at(u)) for u in draws)
    logs, chances, _ = map(np.vstack, zip(*found, strict=True))
    mean = np.average(logs, 0, chances)
    sd = np.sqrt(np.average((logs - mean) ** 2, 0, chances))
    median, reach = np.exp(mean), np.exp(ndtri(0.975) * sd)
    rows = np.transpose(
        [median, median * np.sqrt(np.exp(sd**2) * np.expm1(sd**2)), median / reach, median * reach]
    )
    labels = fit.request.periods._numbered_groups()[0]
    return {
        label: {str(fit.request.vary): Estimate(*row)}
        for label, row in zip(labels, rows.tolist(), strict=True)
    }


async def _rough_mode(
    pooled: PreparedFit, posterior: Posterior, u: np.ndarray, records: int
) -> Mode:
    if records > 10 * u.size:
        return await fisher_scoring(posterior, u)
    # The scores of a few records say little of the curvature.
    sds = dict(zip(pooled.space.names, pooled.mode.sd, strict=True))
    name = str(pooled.request.vary)
    sds[name] = records**-0.5 * (1 if (name, "median") in posterior.space.scales else 0.3)
    scale = np.diag([sds.get(one, records**-0.5) for one in posterior.space.names])
    return Mode(u, scale)
