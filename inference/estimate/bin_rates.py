"""Each bin's own true rate: its count, corrected for the dead time that the fit has found."""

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
RATES = 512  # at which the recorded rate is tabulated
MOST_CORRECTION = 30  # the true rate is sought up to so many times the recorded one
_scatters = Kernel(CountProblem.laws)


async def bin_rates(fit: PreparedFit) -> dict[str, np.ndarray]:
    """Return what a result keeps: a row of `BIN_COLUMNS` for each bin, and any labels."""
    periods, counts = fit.request.periods, counts_of(fit.request)
    if (live := periods.recording.live) is not None:
        low, high = _count_limits(counts, 1.0) / live
        rates = counts / live
    else:
        rates, low, high = await _corrected(fit, counts, periods.cycle)
    sds = (high - low) / (2 * ndtri(LEVELS[-1]))
    columns = bin_starts(fit.request), periods.cycle, counts, rates, sds, low, high
    found = {"bins": np.column_stack(columns)}
    if periods._is_grouped:
        found |= {
            "bin_records": group_numbers(periods),
            "labels": np.array(periods._group_runs()[0]),
        }
    return found


async def _corrected(fit: PreparedFit, counts: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Invert the recorded rate as a function of the true one. Return estimate, low and high."""
    pairs, index = np.unique(counts + 1j * widths, return_inverse=True)
    counts, widths = pairs.real, pairs.imag
    top = MOST_CORRECTION * np.max((counts + 3) / widths)
    logs = np.linspace(np.log(1e-3 / widths.max()), np.log(top), RATES)
    # Only the counter's own parameters matter, so their covariance is all that is needed.
    own = [k for k, name in enumerate(fit.space.names) if name in fit.request.model.parameters]
    covariance = fit.mode.scale @ fit.mode.scale.T
    axes = covariance[:, own] @ np.linalg.inv(np.linalg.cholesky(covariance[np.ix_(own, own)])).T
    points = fit.mode._replace(scale=axes).around(1.0)
    tables = await gather(_scatters(problem_of(fit), fit.space.at(u), logs) for u in points)
    usual = np.log(fit.measurement.start["rate"])
    at_mode = _true_logs(tables[0], logs, usual, np.log(counts.clip(0.5) / widths))
    moved = np.array(
        [_true_logs(one, logs, usual, np.log(counts.clip(0.5) / widths)) for one in tables]
    )
    reach = ndtri(LEVELS[-1]) * np.hypot.reduce(
        np.abs(slopes(moved.clip(max=logs[-1]), 1.0)), initial=0
    )
    scatter = Scatter._make(np.interp(at_mode, logs, one) for one in tables[0])
    fano = (widths * scatter.variance + np.minimum(scatter.excess, counts / 6)) / (
        widths * scatter.rate
    )
    ends = _true_logs(
        tables[0], logs, usual, np.log(_count_limits(counts, fano.clip(0.01)) / widths)
    )
    low, high = np.sort(ends, 0) - at_mode
    found = np.exp(at_mode + np.array([0 * low, -np.hypot(low, reach), np.hypot(high, reach)]))
    found[:2, counts == 0] = 0
    return np.where(np.isinf(at_mode), np.c_[[np.inf, 0, np.inf]], found)[:, index]


def _true_logs(table: Scatter, logs: np.ndarray, usual: float, recorded: np.ndarray) -> np.ndarray:
    """Invert the table on the side of its peak where the fitted log-rate, `usual`, lies.

    A count that the counter could not record on average gives the peak, or else infinity.
    """
    seen = np.log(table.rate)
    peak = int(np.nanargmax(seen))
    if usual > logs[peak]:
        falling = np.isfinite(seen) & (np.arange(logs.size) >= peak)
        return np.interp(-recorded, -seen[falling], logs[falling])
    beyond = np.inf if peak == logs.size - 1 else logs[peak]
    return np.interp(recorded, seen[: peak + 1], logs[: peak + 1], right=beyond)


def _count_limits(counts: np.ndarray, fano: np.ndarray | float) -> np.ndarray:
    """Return Jeffreys' interval of the mean count, for a variance of `fano` times the mean."""
    shapes, index = np.unique(counts / fano + 0.5, return_inverse=True)
    low, high = fano * gammaincinv(shapes, LEVELS[::2, None])[:, index]
    return np.array([np.where(counts > 0, low, 1e-300), high])
