"""All tests of a fit, as one p-value whose false alarms stay at its level."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..prepared import PreparedFit
from .goodness import check_fit, check_residuals, smallest_of
from .order import order_p_values, with_ties
from .residuals import residuals_of

# Each test's part of any significance level.
WEIGHTS = {"shape": 0.7, "drift": 0.15, "dependence": 0.15}
PLAIN = 0.01  # so low a p-value counts even if the shape could not be tested


def joint_p_value(p_values: Mapping[str, Any]) -> Any:
    """Join the tests' p-values, which may be arrays of records. NaN stands for no test."""
    found = {name: np.asarray(p_values.get(name, np.nan)) for name in WEIGHTS}
    total = sum(WEIGHTS[name] * ~np.isnan(own) for name, own in found.items())
    parts = [smallest_of(own, total / WEIGHTS[name]) for name, own in found.items()]
    least = functools.reduce(np.fmin, parts)
    return np.where(np.isnan(found["shape"]) & ~(least < PLAIN), np.nan, least)


async def check(fit: PreparedFit, rates: np.ndarray | None = None) -> dict[str, float]:
    """Return the p-value of each test that can be made.

    If the rate varies, `rates` are those of all periods in turn.
    """
    request, columns = fit.request, fit.measurement.columns
    if request.vary and (request.truncation or request.rate_varies) and rates is None:
        return {}
    if rates is not None or request.truncation:
        lengths = await residuals_of(fit, rates)
        shape = await check_residuals(request, lengths)
    else:
        shape = await check_fit(fit)
        lengths = {
            kind: with_ties(getattr(request.periods, kind), columns[kind].mean)
            for kind in request.periods._kinds
            if kind in columns
        }
    noisy = fit.measurement.noisy
    found = {} if shape is None else {"shape": shape}
    return found | order_p_values(request, lengths, noisy)
