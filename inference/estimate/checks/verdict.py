"""All tests of a fit, as one p-value whose false alarms stay at its level."""

from typing import NamedTuple

import numpy as np

from ..prepared import PreparedFit
from .goodness import check_fit, check_residuals, smallest_of
from .order import order_p_values
from .residuals import residuals_of

# Each test's part of any significance level.
WEIGHTS = {"shape": 0.7, "drift": 0.15, "dependence": 0.15}
PLAIN = 0.01  # so low a p-value counts even if the shape could not be tested


class Checks(NamedTuple):
    p_values: dict[str, float]  # of the tests that could be made

    @property
    def p_value(self) -> float | None:
        total = sum(WEIGHTS[name] for name in self.p_values)
        parts = (smallest_of(p, total / WEIGHTS[name]) for name, p in self.p_values.items())
        least = float(min(parts, default=1))
        return least if "shape" in self.p_values or least < PLAIN else None


async def check(fit: PreparedFit, rates: np.ndarray | None = None) -> Checks:
    """If the rate varies, `rates` are those of all periods in turn."""
    request, columns = fit.request, fit.measurement.columns
    if request.vary and (request.truncation or request.rate_varies) and rates is None:
        return Checks({})
    if rates is not None or request.truncation:
        lengths = await residuals_of(fit, rates)
        shape = await check_residuals(request, lengths)
    else:
        shape = await check_fit(fit)
        # Lengths that differ by rounding error alone must tie.
        lengths = {
            kind: _tidy(getattr(request.periods, kind), columns[kind].mean)
            for kind in request.periods._kinds
            if kind in columns
        }
    noisy = fit.measurement.noisy
    found = {} if shape is None else {"shape": shape}
    return Checks(found | order_p_values(request, lengths, noisy))


def _tidy(lengths: np.ndarray, mean: float) -> np.ndarray:
    return np.round(lengths * (1e7 / mean))
