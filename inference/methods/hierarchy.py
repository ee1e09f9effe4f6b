"""From the fit of all records pooled to one in which a parameter varies between them."""

import math
from dataclasses import replace

import numpy as np
import numpyro.distributions as dist
from scipy.special import ndtri

from ..likelihood.groups import NODES, GroupLikelihood, Mixed, grouped_cells
from ..result import Estimate
from .mode import Mode, climb, rise
from .posterior import Posterior
from .settled import Settled, polished, space_of

FEWEST_RECORDS = 3
WIDEST_SPAN = 4.0  # half of it, in the logarithm


def let_vary(pooled: Settled) -> Settled:
    request, hypothesis = pooled.request, pooled.hypothesis
    name, spread = str(request.vary), f"{request.vary}_spread"
    cells = {kind: grouped_cells(request.periods, one) for kind, one in hypothesis.columns.items()}
    records = len(next(iter(cells.values())).weight)
    if records < FEWEST_RECORDS:
        raise request.error(f"--vary needs at least {FEWEST_RECORDS} records, got {records}")
    if name not in pooled.space.names:
        raise request.error(f"these periods say nothing of the {name}, so it cannot vary")
    priors = {spread: dist.HalfNormal(0.7)} | request.priors
    start = hypothesis.start | {spread: request.fixed.get(spread, 0.25)}
    space = space_of(replace(request, priors=priors), replace(hypothesis, start=start))
    log_sd = np.linalg.norm(rise(np.log(pooled.space.parameters(pooled.mode.around(0.5))[name])))
    space = space.with_median(name, start[name], float(log_sd) * records**0.5)

    span, u, mode, failures = (math.log(start[name]), 1.5), space.coordinates(start), None, []
    for _ in range(6):
        likelihood = GroupLikelihood(hypothesis.observation, cells, span, name)
        if not np.isfinite(likelihood.polynomials(space.at(u))).all():
            span, failures = (span[0], span[1] / 2), [_TOO_FAR]
            continue
        posterior = Posterior(space, likelihood)
        mode = polished(posterior, mode or _rough_mode(pooled, posterior, u, records))
        u, wanted = mode.centre, _span(likelihood, space.at(mode.centre))
        failures = [_TOO_FAR] * (abs(wanted[0] - span[0]) + wanted[1] > span[1])
        if not failures and span[1] < max(2.5 * wanted[1], 1.6):
            break
        span = wanted[0], min(1.3 * wanted[1], WIDEST_SPAN)
    if mode is None:
        raise request.error(f"{request.model.name} has no law at nearby values of the {name}")
    assert isinstance(posterior.likelihood, GroupLikelihood)
    likelihood = posterior.likelihood
    at = space.at(mode.centre)
    # The last Chebyshev coefficient is about the error of a record's log-likelihood.
    if np.abs(likelihood.polynomials(at)[0]).max() / 2 ** (NODES - 2) > 0.05:
        failures = [_TOO_FAR]
    mixed = Mixed.of(likelihood, hypothesis.columns, at)
    hypothesis = replace(hypothesis, observation=mixed, start=at)
    return Settled(request, hypothesis, posterior, mode, pooled.strays, [], failures, pooled)


_TOO_FAR = "The records differ too widely to be fitted together. Fit each by itself (--each)."


def record_estimates(settled: Settled, draws: np.ndarray) -> dict[str, dict[str, Estimate]]:
    """Each record's own value, with the uncertainty of the shared parameters; log-normal."""
    likelihood = settled.posterior.likelihood
    assert isinstance(likelihood, GroupLikelihood)
    logs, chances = map(
        np.vstack, zip(*(likelihood.records(settled.space.at(u)) for u in draws), strict=True)
    )
    mean = np.average(logs, 0, chances)
    sd = np.sqrt(np.average((logs - mean) ** 2, 0, chances))
    median, reach = np.exp(mean), np.exp(ndtri(0.975) * sd)
    rows = np.transpose(
        [median, median * np.sqrt(np.exp(sd**2) * np.expm1(sd**2)), median / reach, median * reach]
    )
    labels = settled.request.periods._numbered_groups()[0]
    return {
        label: {likelihood.name: Estimate(*row)}
        for label, row in zip(labels, rows.tolist(), strict=True)
    }


def _rough_mode(pooled: Settled, posterior: Posterior, u: np.ndarray, records: int) -> Mode:
    if records > 10 * u.size:
        return climb(posterior.heights, u[None]).pick(0)
    # The scores of a few records say little of the curvature.
    sds = dict(zip(pooled.space.names, pooled.mode.sd, strict=True))
    name = str(pooled.request.vary)
    sds[name] = records**-0.5 * (1 if (name, "median") in posterior.space.scales else 0.3)
    scale = np.diag([sds.get(one, records**-0.5) for one in posterior.space.names])
    return Mode(u, scale, np.array(np.inf), np.array(np.inf))


def _span(likelihood: GroupLikelihood, parameters: dict[str, float]) -> tuple[float, float]:
    """What holds every record's posterior."""
    logs, chances = likelihood.records(parameters)
    low, high = logs[chances > 1e-3].min(), logs[chances > 1e-3].max()
    return float(high + low) / 2, float(high - low) / 2 + 0.1
