"""Add to a result how its rate depends on the threshold, and warn if there is no plateau."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from ..estimate.thresholds import Scan
from .result import FitResult

# The contrast is the difference between a trace's two usual levels. Take the thresholds within
# NEARBY × contrast of the one that was used. The rate has a plateau if their log-rates differ by
# less than MAX_CHANGE plus PLATEAU_SDS sd.
NEARBY, MAX_CHANGE, PLATEAU_SDS = 0.21, 0.1, 2


def with_threshold_scan(result: FitResult, scan: Scan | None) -> FitResult:
    """Return the result with its `threshold_curve`, and a remark on the plateau."""
    if scan is None or scan.thresholds.size < 2:
        return result
    cut, reach = scan.cut, np.exp(ndtri(0.975) * scan.log_sds)
    near = np.argsort(np.abs(scan.thresholds - cut.threshold))
    near = near[: max(2, np.sum(np.abs(scan.thresholds - cut.threshold) < NEARBY * cut.contrast))]
    rates, thresholds = scan.rates[near], scan.thresholds[near]
    has_plateau = bool(np.ptp(np.log(rates)) < MAX_CHANGE + PLATEAU_SDS * scan.log_sds[near[0]])
    moves = (
        f"For thresholds from {thresholds.min():.4g} to {thresholds.max():.4g}, one constant rate "
        f"comes out between {rates.min():.3g} and {rates.max():.3g}"
    )
    warning = (
        f"{moves}, so there is no plateau. Only ratios between tracks that were cut alike can be "
        "trusted. Look at plateau.png."
    )
    curve = {"threshold": scan.thresholds, "estimate": scan.rates}
    curve |= {"low": scan.rates / reach, "high": scan.rates * reach}
    return replace(
        result,
        threshold_curve={key: values.tolist() for key, values in curve.items()},
        measurement=result.measurement | {"threshold": cut.threshold, "has_plateau": has_plateau},
        warnings=result.warnings if has_plateau else [*result.warnings, warning],
        assumptions=[*result.assumptions, f"{moves}."] if has_plateau else result.assumptions,
    )
