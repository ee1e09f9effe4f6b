"""Estimate each bin's true rate, by correcting its count for the fitted dead time."""

import numpy as np
from scipy.special import gammaincinv, ndtri

from ..data.bins import bin_starts, counts_of
from ..data.timeline import group_numbers
from ..instruments.counts import Scatter
from ..likelihood.bins import CountProblem
from ..runtime.batching import Kernel, gather
from .bin_laws import problem_of
from .intervals.estimates import LEVELS
from .modes.search import slopes
from .prepared import PreparedFit

BIN_COLUMNS = ("start", "width", "count", "rate", "rate_sd", "rate_low", "rate_high")
RATES = 512  # true rates at which the recorded rate is tabulated
MOST_CORRECTION = 30  # the true rate is sought up to so many times the recorded one
_scatters = Kernel(CountProblem.laws)


async def bin_rates(fit: PreparedFit) -> dict[str, np.ndarray]:
    """Return the arrays that a result stores: `BIN_COLUMNS` for each bin, and any labels."""
    periods, counts = fit.request.periods, counts_of(fit.request)
    if (live := periods.recording.live) is not None:
        low, high = _count_limits(counts, 1.0) / live
        rates = counts / live
    else:
        rates, low, high = await _corrected(fit, counts, periods.cycle)
    sds = (high - low) / (2 * ndtri(LEVELS[-1]))
    columns = bin_starts(fit.request), periods.cycle, counts, rates, sds, low, high
    arrays = {"bins": np.column_stack(columns)}
    if periods._is_grouped:
        arrays |= {
            "bin_records": group_numbers(periods),
            "labels": np.array(periods._group_runs()[0]),
        }
    return arrays


async def _corrected(fit: PreparedFit, counts: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Invert the recorded rate as a function of the true one. Return rows: estimate, low, high."""
    pairs, index = np.unique(counts + 1j * widths, return_inverse=True)
    counts, widths = pairs.real, pairs.imag
    top = MOST_CORRECTION * np.max((counts + 3) / widths)
    logs = np.linspace(np.log(1e-3 / widths.max()), np.log(top), RATES)
    # The correction depends only on the queue's parameters, so step along axes that reproduce just
    # their covariance.
    counter_indices = [
        k for k, name in enumerate(fit.space.names) if name in fit.request.model.parameters
    ]
    covariance = fit.mode.scale @ fit.mode.scale.T
    axes = (
        covariance[:, counter_indices]
        @ np.linalg.inv(np.linalg.cholesky(covariance[np.ix_(counter_indices, counter_indices)])).T
    )
    points = fit.mode._replace(scale=axes).around(1.0)
    tables = await gather(_scatters(problem_of(fit), fit.space.at(u), logs) for u in points)
    fitted_log_rate = np.log(fit.measurement.start["rate"])
    at_mode = _true_logs(tables[0], logs, fitted_log_rate, np.log(counts.clip(0.5) / widths))
    moved = np.array(
        [
            _true_logs(table, logs, fitted_log_rate, np.log(counts.clip(0.5) / widths))
            for table in tables
        ]
    )
    half_width = ndtri(LEVELS[-1]) * np.hypot.reduce(
        np.abs(slopes(moved.clip(max=logs[-1]), 1.0)), initial=0
    )
    scatter = Scatter._make(np.interp(at_mode, logs, field) for field in tables[0])
    fano = (widths * scatter.variance + np.minimum(scatter.excess, counts / 6)) / (
        widths * scatter.rate
    )
    ends = _true_logs(
        tables[0], logs, fitted_log_rate, np.log(_count_limits(counts, fano.clip(0.01)) / widths)
    )
    low, high = np.sort(ends, 0) - at_mode
    rows = np.exp(
        at_mode + np.array([0 * low, -np.hypot(low, half_width), np.hypot(high, half_width)])
    )
    rows[:2, counts == 0] = 0
    return np.where(np.isinf(at_mode), np.c_[[np.inf, 0, np.inf]], rows)[:, index]


def _true_logs(
    table: Scatter, logs: np.ndarray, fitted_log_rate: float, recorded: np.ndarray
) -> np.ndarray:
    """Return the true log-rates that give the `recorded` log-rates.

    `table.rate` is the recorded rate at each true log-rate in `logs`. A paralysable counter's rises
    and then falls, and the branch that holds `fitted_log_rate` is used. A rate above the table's
    maximum gives the peak's log-rate, or infinity if the table never falls.
    """
    log_recorded = np.log(table.rate)
    peak = int(np.nanargmax(log_recorded))
    if fitted_log_rate > logs[peak]:
        falling = np.isfinite(log_recorded) & (np.arange(logs.size) >= peak)
        return np.interp(-recorded, -log_recorded[falling], logs[falling])
    beyond = np.inf if peak == logs.size - 1 else logs[peak]
    return np.interp(recorded, log_recorded[: peak + 1], logs[: peak + 1], right=beyond)


def _count_limits(counts: np.ndarray, fano: np.ndarray | float) -> np.ndarray:
    """Return Jeffreys' interval of the mean count, for a variance of `fano` times the mean."""
    shapes, index = np.unique(counts / fano + 0.5, return_inverse=True)
    low, high = fano * gammaincinv(shapes, LEVELS[::2, None])[:, index]
    return np.array([np.where(counts > 0, low, 1e-300), high])
