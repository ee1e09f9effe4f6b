"""The fitted law of each bin's count, from which tests, scores and figures are made."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaincc, ndtr

from ..data.bins import BinGroups, bin_groups, counts_of
from ..instruments.counts import Scatter
from ..likelihood.bins import BinProblem, CountProblem, LiveProblem
from ..likelihood.groups import GroupProblem
from ..runtime.batching import Kernel
from .flexible.varying import padded_rows
from .modes.binned import live_time_step
from .modes.hierarchy import record_factors
from .prepared import PreparedFit

LEAST_SKEW = 1e-6  # the Wilson–Hilferty formula divides by the skew
LEAST_CHANCE = 1e-9  # the floor on a count's probability, which keeps its logarithm finite

_scatters, _dead_periods = Kernel(CountProblem.laws), Kernel(LiveProblem.laws)
_log_chances = Kernel(CountProblem.log_chances)


class BinLaws(NamedTuple):
    """The fitted law of the counts. Each field but `cumulative` has an entry for each bin."""

    rate: np.ndarray  # the true rate, before losses to dead time
    mean: np.ndarray
    variance: np.ndarray
    # The bin's contribution to the variance of the total over many adjacent bins. It differs from
    # `variance` because neighbouring counts are correlated.
    in_run: np.ndarray
    skew: np.ndarray
    # For a bin with small counts, the row of `cumulative` that holds P(count < k) for k = 0, 1, ….
    # It is -1 for a bin whose law is approximated as nearly normal.
    row: np.ndarray
    cumulative: np.ndarray

    def below(self, counts: np.ndarray, bins: Any = slice(None)) -> np.ndarray:
        """Return P(count < k) in these `bins`, for each k in `counts` of the shape (..., bins)."""
        mean, variance, skew, row = (
            field[bins] for field in (self.mean, self.variance, self.skew, self.row)
        )
        if (
            not self.cumulative.size
        ):  # with live times the law is taken as Poisson, an approximation
            return np.where(counts > 0, gammaincc(np.maximum(counts, 1), mean), 0)
        # Sheppard's correction, and the Wilson–Hilferty cube root for the skew.
        z = (counts - 0.5 - mean) / np.sqrt(np.maximum(variance - 1 / 12, variance / 4))
        skew = np.where(np.abs(skew) < LEAST_SKEW, LEAST_SKEW, skew)
        normal = ndtr(6 / skew * (np.cbrt(1 + skew * z / 2) - 1) + skew / 6)
        exact = self.cumulative[row, np.clip(counts, 0, self.cumulative.shape[1] - 1).astype(int)]
        return np.where(row < 0, normal, exact)


def problem_of(fit: PreparedFit) -> BinProblem:
    """Return a fit's likelihood of bins, unwrapped from any random effects."""
    problem = fit.posterior.problem
    inner = problem.records if isinstance(problem, GroupProblem) else problem
    assert isinstance(inner, BinProblem)
    return inner


async def bin_laws(fit: PreparedFit) -> BinLaws:
    """Return the bins' laws at the mode, conditional on the live times if those are known."""
    request, problem, at = fit.request, problem_of(fit), fit.measurement.start
    groups, log_rates = await _group_rates(fit)
    widths, live, group_of_bin = (
        request.periods.cycle,
        request.periods.recording.live,
        groups.of_bin,
    )
    rates = np.exp(log_rates)[group_of_bin]
    if live is not None:
        means = rates * live
        return BinLaws(rates, means, means, means, 0 * means, 0 * group_of_bin, np.zeros((0, 0)))
    assert isinstance(problem, CountProblem)
    scatter = Scatter._make(
        field[group_of_bin] for field in await _scatters(problem, at, padded_rows(log_rates))
    )
    variances = widths * scatter.variance + scatter.excess
    rows, cumulative = np.full(log_rates.size, -1), np.zeros((1, 1))
    if small := problem.small:
        chosen, counts = np.flatnonzero(groups.width_class >= 0), np.arange(small.size)
        cells = groups.width_class[chosen, None] * small.size + counts
        chances = np.exp(
            await _log_chances(problem, at, *map(padded_rows, (log_rates[chosen], cells)))
        )
        chances /= chances.sum(1, keepdims=True)
        rows[chosen], cumulative = (
            np.arange(chosen.size),
            np.pad(chances.cumsum(1), [(0, 0), (1, 0)]),
        )
        exact = chances @ counts**2 - (chances @ counts) ** 2
        variances = np.where(rows[group_of_bin] < 0, variances, exact[rows[group_of_bin]])
    skews = widths * scatter.third / variances**1.5
    return BinLaws(
        rates,
        widths * scatter.rate,
        variances,
        widths * scatter.variance,
        skews,
        rows[group_of_bin],
        cumulative,
    )


async def dead_time_misses(fit: PreparedFit) -> tuple[np.ndarray, np.ndarray]:
    """Return each bin's dead time less what its count implies, and that residual's variance."""
    periods, counts = fit.request.periods, counts_of(fit.request)
    groups, log_rates = await _group_rates(fit)
    moments = await _dead_periods(problem_of(fit), fit.measurement.start, padded_rows(log_rates))
    mean, variance, cut = moments[:, groups.of_bin]
    variances = counts * variance + 2 * cut + live_time_step(fit.request) ** 2 / 12
    return periods.cycle - periods.recording.live - counts * mean, variances


async def bin_scores(fit: PreparedFit) -> np.ndarray:
    """Return each bin's log-probability, less Akaike's penalty of parameters / bins."""
    laws, counts = await bin_laws(fit), counts_of(fit.request)
    if fit.request.periods.recording.live is None:
        scores = np.log(
            np.diff(laws.below(counts + np.array([[0], [1]])), axis=0)[0].clip(LEAST_CHANCE)
        )
    else:
        residuals, variances = await dead_time_misses(fit)
        scores = counts * np.log(laws.rate) - laws.mean
        scores -= (residuals**2 / variances + np.log(variances)) / 2 * fit.request.has_main
    return scores - len(fit.space.names) / counts.size


async def _group_rates(fit: PreparedFit) -> tuple[BinGroups, np.ndarray]:
    """Return the groups of bins, and each group's log-rate at the mode."""
    at, flexible = fit.measurement.start, fit.flexible
    groups = bin_groups(fit.request, flexible.design if flexible else None)
    log_rates = np.full(groups.row.size, np.log(at["rate"]))
    if flexible and flexible.rate:
        log_rates = flexible.rate.log_rates(at, np)[groups.row]
    if fit.request.vary == "rate":
        log_rates += groups.summed(np.log(await record_factors(fit))) / groups.size
    return groups, log_rates
