"""Fit parameters that vary between records as random effects, starting from the pooled fit.

Each record's log-likelihood is a polynomial in a box of log-parameters (`likelihood/groups.py`).
This module moves and splits the boxes until they hold every record's posterior.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import numpyro.distributions as dist
from scipy.special import ndtri

from ...data.cells import Capacity, PaddedCells
from ...data.entries import entries_of
from ...data.timeline import group_numbers
from ...instruments.instrument import Observation
from ...likelihood.chebyshev import Box, cover
from ...likelihood.groups import GroupProblem, Posteriors
from ...likelihood.posterior import Posterior
from ...likelihood.problem import CellProblem, Problem
from ...models.model import Values
from ...runtime.batching import Kernel, gather
from ..outputs import Estimate
from ..pooled import Pooled
from ..prepared import PreparedFit
from .binned import rough_rate_ranges
from .search import Mode, fisher_scoring, newton_refine, slopes
from .starts import space_of

MIN_RECORDS = 3
SPREAD_SCALE = 0.7  # of the spread's default prior, unless the records show a larger spread
# All in the logarithm of a parameter: a first box's half-width, the largest width of a box, how far
# a range is extended towards a mode outside its box, and the margin around a posterior.
FIRST_REACH, WIDEST, MOVE, ROOM = 1.5, 4.5, 2.0, 0.4
MAX_ERROR = 0.05  # the largest interpolation error allowed in a record's log-likelihood
# The most boxes, the most rearrangements of them at one set of parameters, and the most searches
# for the mode.
MAX_BOXES, LAYINGS, SEARCHES = 64, 12, 5
TOO_FAR = "The records differ too widely to be fitted together. Fit each by itself (--each)."
USELESS_ERROR = 1  # a record with such an interpolation error has its box halved
LEAST_CHANCE = 1e-3  # a box need not hold posterior points with less weight
RECORDS_PER_COORDINATE = 10  # Fisher scoring needs more records than this for each coordinate

record_posteriors = Kernel(GroupProblem.posteriors)


def cells_by_record(fit: PreparedFit, observation: Observation, fineness: int = 1) -> CellProblem:
    """Share out each record's periods among common cells, `fineness` times as many as usual."""
    request = fit.request
    count, groups = len(request.periods._group_runs()[0]), group_numbers(request.periods)
    columns = {
        kind: column for kind, column in fit.measurement.columns.items() if kind != "customers"
    }
    # Each cell has a weight for every record, so there is little padding.
    capacity = Capacity(min(observation.capacity.points, 32), 32)
    cells = {
        kind: PaddedCells.of(entries.summed(groups, count), capacity)
        for kind, entries in entries_of(request, columns, fineness).items()
    }
    return CellProblem(observation, cells)


def by_record(pooled: PreparedFit, fineness: int = 1) -> Problem:
    """Return the likelihood with the records kept apart."""
    if pooled.request.is_binned:
        return pooled.posterior.problem
    return cells_by_record(pooled, pooled.instrument, fineness)


async def let_vary(pooled: PreparedFit) -> PreparedFit:
    """Let the parameter that the request names vary between the records."""
    request, name = pooled.request, str(pooled.request.vary)
    records = by_record(pooled)
    if (count := len(request.periods._group_runs()[0])) < MIN_RECORDS:
        raise request.error(f"--vary needs at least {MIN_RECORDS} records, got {count}")
    if count < MIN_RECORDS * request.populations:
        raise request.error(
            f"--populations needs at least {MIN_RECORDS} records for each, got {count}"
        )
    if name not in pooled.space.names:
        raise request.error(f"these periods say nothing of the {name}, so it cannot vary")
    fit = await fit_hierarchy(pooled, records, (name,), around(pooled, (name,), count))
    if not isinstance(records, CellProblem):
        return fit
    at, floors = (
        fit.measurement.start,
        {kind: column.floor for kind, column in fit.measurement.columns.items()},
    )
    posteriors = await record_posteriors(fit.posterior.problem, at)
    scores = (posteriors.logs[..., 0] - math.log(at[name])) / at[f"{name}_spread"]
    return replace(fit, observation=Pooled.of(records, name, floors, scores, posteriors.chances))


def around(pooled: PreparedFit, names: tuple[str, ...], count: int) -> np.ndarray:
    """Return first ranges of the logarithms, of the shape (records, low and high, parameters)."""
    logs = np.log([pooled.measurement.start[name] for name in names])
    ranges = np.tile(logs + FIRST_REACH * np.array([[-1], [1]]), (count, 1, 1))
    if pooled.request.is_binned and "rate" in names:
        ranges[..., names.index("rate")] = rough_rate_ranges(pooled)
    return ranges


async def fit_hierarchy(
    pooled: PreparedFit, records: Problem, names: tuple[str, ...], ranges: np.ndarray
) -> PreparedFit:
    """Find the mode where these parameters are log-normal among the records.

    Each record's values are first sought within its `ranges`.
    """
    request, count, spreads = pooled.request, len(ranges), [f"{name}_spread" for name in names]
    boxes = _Boxes(records, names, ranges)
    start = pooled.measurement.start | dict.fromkeys(spreads, 1.0) | request.fixed
    start = await boxes.settle(start, learns=True) | request.fixed
    priors = {spread: dist.HalfNormal(max(SPREAD_SCALE, start[spread])) for spread in spreads}
    space = space_of(
        replace(request, priors=priors | request.priors),
        replace(pooled.measurement, start=start),
        more={name: start[name] for name in names},
    )
    for name in names:
        near = np.log(pooled.space.parameters(pooled.mode.around(0.5))[name])
        space = space.with_median(name, start[name], math.hypot(*slopes(near, 0.5)) * count**0.5)
    u, mode = space.coordinates(start), None
    for _ in range(SEARCHES):
        posterior = Posterior(space, problem := boxes.problem)
        mode = await newton_refine(
            posterior, mode or await _rough_mode(pooled, posterior, u, count)
        )
        await boxes.settle(space.at(mode.centre))
        if boxes.problem is problem or not boxes.hold:
            break
    assert mode
    if not np.isfinite(mode.potential):
        raise request.error(f"{request.model.name} has no law at nearby values of the {names[0]}")
    failures = pooled.failures + ([] if boxes.hold and boxes.problem is problem else [TOO_FAR])
    return replace(pooled, posterior=posterior, pooled=pooled, failures=failures).moved(mode)


class _Boxes:
    """Boxes that are adapted to hold the records' posteriors, and to be accurate."""

    def __init__(self, records: Problem, names: tuple[str, ...], ranges: np.ndarray) -> None:
        self._records, self._names = records, names
        self._widest = np.minimum(2 * np.ptp(ranges, axis=1), WIDEST)
        self.hold = False
        self._lay(ranges)

    async def settle(self, values: Values, learns: bool = False) -> dict[str, Any]:
        """Lay new boxes until they hold the posteriors at `values`. Return the last values.

        With `learns`, steps of EM also update the medians and spreads.
        """
        values = dict(values)
        for laying in range(LAYINGS):
            posteriors = await record_posteriors(self.problem, values)
            is_sound = posteriors.errors.max(1) < USELESS_ERROR  # else the posterior says nothing
            if learns and is_sound.any():
                values |= self._population(posteriors, is_sound)
            ranges = self._ranges(posteriors, is_sound)
            if (self.hold and (laying or not learns)) or not (self.hold or self._lay(ranges)):
                break
        return values

    def _population(self, posteriors: Posteriors, is_sound: np.ndarray) -> dict[str, float]:
        """Return the medians and spreads after one step of EM."""
        logs, chances = posteriors.logs[is_sound], posteriors.chances[is_sound, :, None]
        means = np.sum(logs * chances, 1).mean(0)
        spreads = np.sqrt(np.sum((logs - means) ** 2 * chances, 1).mean(0))
        medians = dict(zip(self._names, np.exp(means).tolist(), strict=True))
        return medians | {
            f"{name}_spread": float(sd) for name, sd in zip(self._names, spreads, strict=True)
        }

    def _ranges(self, posteriors: Posteriors, is_sound: np.ndarray) -> np.ndarray:
        """Return the range of log-parameters that each record's next box should cover.

        Also set `hold`: whether the present boxes cover all posteriors, and are accurate enough.
        """
        box = Box._make(field[self.problem.box_of_record] for field in self.problem.boxes)
        has_weight = (posteriors.chances > LEAST_CHANCE)[..., None]
        low = np.min(posteriors.logs, 1, initial=np.inf, where=has_weight)
        high = np.max(posteriors.logs, 1, initial=-np.inf, where=has_weight)
        is_rough = ~(posteriors.errors <= MAX_ERROR)
        self.hold = bool(
            (np.abs(box.place(np.array([low, high]))) <= 1).all() and not is_rough.any()
        )
        self._widest = np.where(is_rough, np.minimum(self._widest, 1.4 * box.half), self._widest)
        room, move = np.minimum(ROOM, self._widest / 8), np.minimum(MOVE, self._widest / 2)
        low = low - np.where(posteriors.places <= -1, move, room)
        high = high + np.where(posteriors.places >= 1, move, room)
        halved = np.stack([box.middle - box.half / 2, box.middle + box.half / 2], 1)
        return np.where(is_sound[:, None, None], np.stack([low, high], 1), halved)

    def _lay(self, ranges: np.ndarray) -> bool:
        """Lay new boxes, unless that would take too many. Tell whether they were laid."""
        covering = cover(ranges[:, 0], ranges[:, 1], self._widest)
        if len(covering) > MAX_BOXES and hasattr(self, "problem"):
            return False
        numbers = np.zeros(len(ranges), int)
        for number, (_, group) in enumerate(covering):
            numbers[group] = number
        # Padding to a few sizes spares compilations.
        padded = np.minimum(np.arange(1 << (len(covering) - 1).bit_length()), len(covering) - 1)
        boxes = Box._make(
            np.array(field)[padded] for field in zip(*(box for box, _ in covering), strict=True)
        )
        self.problem = GroupProblem(self._records, boxes, numbers, self._names)
        return True


async def record_factors(fit: PreparedFit) -> np.ndarray:
    """Return, for each period, its record's varying parameter divided by the median.

    The values are posterior means at the fit's mode, concatenated over the kinds of period.
    """
    at = fit.measurement.start
    posteriors = await record_posteriors(fit.posterior.problem, at)
    factors = (
        np.vecdot(np.exp(posteriors.logs[..., 0]), posteriors.chances) / at[str(fit.request.vary)]
    )
    return factors[group_numbers(fit.request.periods)]


async def record_estimates(fit: PreparedFit, draws: np.ndarray) -> dict[str, dict[str, Estimate]]:
    """Return each record's estimate of the varying parameter, with a log-normal interval.

    The `draws` of the fit's coordinates add the uncertainty of the shared parameters.
    """
    posteriors = await gather(
        record_posteriors(fit.posterior.problem, fit.space.at(u)) for u in draws
    )
    logs = np.hstack([posterior.logs[..., 0] for posterior in posteriors])
    chances = np.hstack([posterior.chances for posterior in posteriors])
    mean = np.average(logs, 1, chances)
    sd = np.sqrt(np.average((logs - mean[:, None]) ** 2, 1, chances))
    median, factor = np.exp(mean), np.exp(ndtri(0.975) * sd)
    rows = np.transpose(
        [
            median,
            median * np.sqrt(np.exp(sd**2) * np.expm1(sd**2)),
            median / factor,
            median * factor,
        ]
    )
    labels = fit.request.periods._group_runs()[0]
    return {
        label: {str(fit.request.vary): Estimate(*row)}
        for label, row in zip(labels, rows.tolist(), strict=True)
    }


async def _rough_mode(
    pooled: PreparedFit, posterior: Posterior, u: np.ndarray, records: int
) -> Mode:
    """Return a first mode and scale, from which Newton's method can start."""
    if records > RECORDS_PER_COORDINATE * u.size:
        return await fisher_scoring(posterior, u)
    # A few records' gradients estimate the Fisher information badly, so guess the sd instead.
    sds = dict(zip(pooled.space.names, pooled.mode.sd, strict=True))
    for name in posterior.problem.names:  # type: ignore[attr-defined]
        sds[name] = records**-0.5 * (1 if (name, "median") in posterior.space.scales else 0.3)
    scale = np.diag([sds.get(coordinate, records**-0.5) for coordinate in posterior.space.names])
    return Mode(u, scale)
