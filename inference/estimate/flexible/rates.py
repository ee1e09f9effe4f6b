"""Summaries of a fitted varying rate: each period's rate, and the test of a trend."""

from dataclasses import replace

import numpy as np

from ..prepared import PreparedFit
from .varying import WIDEST_EFFECT

# Trends are tabulated on equal cells of time. A period's rate is averaged over its live time only
# if that is longer than this share of a cell.
LEAST_STRETCH = 1e-3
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
    # Average the trend over each period's live time, in which an arrival would have ended it. Skip
    # very short live times, whose integral would be mostly rounding error.
    period, start, length = (field[live.length > LEAST_STRETCH * clock.width] for field in live[:3])
    means = (
        clock.integrals(design.slots, trend[design.time_of_slot], start, start + length) / length
    )
    rates[period] *= means / trend[design.time_of_row[design.row_of_period[period]]]
    return rates


def trend_p_value(fit: PreparedFit) -> float | None:
    """Return the p-value of the hypothesis that all of the trend's fitted coefficients are 0.

    It is None if there are no such coefficients, or if the user gave `rate_slope` a prior.
    """
    if not (fit.flexible and fit.flexible.design) or "rate_slope" in fit.request.priors:
        return None
    terms = [name for name in fit.flexible.design.bases if name in fit.space.sites]
    if not terms:
        return None
    tested = np.any([fit.space.coordinates_of(name) for name in terms], 0)
    scales = np.where(fit.space.coordinates_of("rate_slope"), 1 / WIDEST_EFFECT, 1.0)
    return fit.flexible.smoothing.evidence(tested, scales[tested])


def change_within_periods(fit: PreparedFit) -> float:
    """Measure how much the fitted trend moves within periods that are given a single rate.

    The likelihood holds the rate constant within each busy period. Take the log-rate's maximum less
    its minimum in each, and return the root mean square of these, weighted by the periods' lengths.
    """
    if not (fit.flexible and (design := fit.flexible.design) and (rate := fit.flexible.rate)):
        return 0.0
    starts, ends = (bounds[:: 1 + bounds.size // MAX_PERIODS] for bounds in design.steady)
    if design.clock is None or not starts.size:
        return 0.0
    times = np.linspace(starts, ends, 4).ravel()
    at = replace(rate, times=times, bases=design.clock.bases(times))
    changes = np.ptp(rate.log_trend(fit.measurement.start, np, at).reshape(4, -1), axis=0)
    return float(np.sqrt(np.average(np.nan_to_num(changes) ** 2, weights=ends - starts)))
