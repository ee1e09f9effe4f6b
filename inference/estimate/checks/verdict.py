"""Run all tests of a fit, and join them into one p-value by a weighted Šidák correction."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..modes.hierarchy import record_factors
from ..modes.search import slopes
from ..prepared import PreparedFit
from .goodness import check_lengths, check_residuals, has_gap_slope, hausman_p_value, smallest_of
from .order import order_p_values, with_ties
from .residuals import residuals_of

# The relative share of the significance level that each test gets.
WEIGHTS = {"shape": 0.7, "drift": 0.15, "dependence": 0.15, "slope": 0.15}
# If the shape could not be tested, the joint p-value is NaN unless it is below this.
PLAIN = 0.01
STEP = 0.1  # of a finite difference, in sd


def joint_p_value(p_values: Mapping[str, Any]) -> Any:
    """Join the tests' p-values, which may be arrays of records. NaN stands for no test."""
    by_test = {name: np.asarray(p_values.get(name, np.nan)) for name in WEIGHTS}
    total = sum(WEIGHTS[name] * ~np.isnan(p_value) for name, p_value in by_test.items())
    parts = [smallest_of(p_value, total / WEIGHTS[name]) for name, p_value in by_test.items()]
    least = functools.reduce(np.fmin, parts)
    return np.where(np.isnan(by_test["shape"]) & ~(least < PLAIN), np.nan, least)


async def check(fit: PreparedFit, rates: np.ndarray | None = None) -> dict[str, float]:
    """Return the p-value of each test that can be made.

    If the rate varies, `rates` holds each period's rate, concatenated over the kinds of period.
    """
    request, columns = fit.request, fit.measurement.columns
    if request.vary and (request.truncation or request.rate_varies) and rates is None:
        return {}
    p_values: dict[str, float] = {}
    if rates is not None or request.truncation or request.vary:
        factors = await record_factors(fit) if request.vary == "rate" and rates is None else None
        period_rates = rates if factors is None else factors * fit.measurement.start["rate"]
        lengths = await residuals_of(fit, period_rates)
        p_values |= _slope_of_residuals(fit, lengths)
    if rates is not None or request.truncation:
        shape = await check_residuals(request, lengths)
        p_values |= {} if shape is None else {"shape": shape}
    else:
        p_values |= await check_lengths(fit)
        lengths = {
            kind: with_ties(getattr(request.periods, kind), columns[kind].mean)
            for kind in request.periods._kinds
            if kind in columns
        }
    p_values |= order_p_values(request, lengths, fit.measurement.noisy)
    return {name: p_values[name] for name in WEIGHTS if name in p_values}


def _slope_of_residuals(fit: PreparedFit, residuals: Mapping[str, np.ndarray]) -> dict[str, float]:
    """Test the fitted rate against the gaps alone, when each gap has its own law.

    If the rate is right, the gaps' Cox–Snell residuals have the mean 1.
    """
    request, pooled = fit.request, fit.pooled or fit
    if not has_gap_slope(request) or "idle" not in residuals:
        return {}
    used = ~np.isnan(residuals["idle"])
    if not (count := np.sum(used & ~request.periods.idle_censored)):
        return {}
    gaps_share = 0.0
    if "rate" in pooled.space.names and not request.truncation and request.vary in (None, "rate"):
        logs = np.log(pooled.space.parameters(pooled.mode.around(STEP))["rate"])
        gaps_share = count * np.sum(slopes(logs, STEP) ** 2)
    square = (count - residuals["idle"][used].sum()) ** 2 / count
    return {"slope": float(hausman_p_value(square, gaps_share))}
