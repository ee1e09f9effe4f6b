"""Summaries of a fitted varying rate: each period's rate, and the test of a trend."""

from dataclasses import replace

import numpy as np

from ..prepared import PreparedFit
from .varying import WIDEST_EFFECT

LEAST_STRETCH = 1e-3  # in the clock's cells: the rate is not averaged over a shorter stretch
MAX_PERIODS = 4000  # `change_within_periods` thins the periods evenly to at most this many


def period_rates(fit: PreparedFit) -> np.ndarray:
    """Return the mean rate in each period at the mode, concatenated over the kinds of period."""
    assert fit.flexible
    design, rate = fit.flexible.design, fit.flexible.rate
    assert design
    assert rate
    rates = np.exp(rate.log_rates(fit.measurement.start, np))[design.row_of_period]
    if (clock := design.clock) is None:
        return rates
    trend, live = np.exp(rate.log_trend(fit.measurement.start, np)), design.live
    # In a stretch far shorter than a cell, the integral would be mostly rounding.
    period, start, length = (field[live.length > LEAST_STRETCH * clock.width] for field in live[:3])
    means = (
        clock.integrals(design.slots, trend[design.time_of_slot], start, start + length) / length
    )
    rates[period] *= means / trend[design.time_of_row[design.row_of_period[period]]]
    return rates


def trend_p_value(fit: PreparedFit) -> float | None:
    """Return the p-value of a constant rate against all terms of the trend, or None."""
    if not (fit.flexible and fit.flexible.design) or "rate_slope" in fit.request.priors:
        return None
    terms = [name for name in fit.flexible.design.bases if name in fit.space.sites]
    if not terms:
        return None
    tested = np.any([fit.space.coordinates_of(name) for name in terms], 0)
    scales = np.where(fit.space.coordinates_of("rate_slope"), 1 / WIDEST_EFFECT, 1.0)
    return fit.flexible.smoothing.evidence(tested, scales[tested])


def change_within_periods(fit: PreparedFit) -> float:
    """Return the root mean square, over the busy time, of the log-rate's range in a period."""
    if not (fit.flexible and (design := fit.flexible.design) and (rate := fit.flexible.rate)):
        return 0.0
    starts, ends = (bounds[:: 1 + bounds.size // MAX_PERIODS] for bounds in design.steady)
    if design.clock is None or not starts.size:
        return 0.0
    times = np.linspace(starts, ends, 4).ravel()
    at = replace(rate, times=times, bases=design.clock.bases(times))
    changes = np.ptp(rate.log_trend(fit.measurement.start, np, at).reshape(4, -1), axis=0)
    return float(np.sqrt(np.average(np.nan_to_num(changes) ** 2, weights=ends - starts)))
