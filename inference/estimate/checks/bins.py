"""The tests of a fit to counts per bin, and the numbers for its figure."""

import math

import numpy as np
from scipy.special import chdtr

from ...data.bins import counts_of
from ..bin_laws import BinLaws, bin_laws, dead_time_misses
from ..outputs import Curves
from ..prepared import PreparedFit
from .goodness import check_residuals, smallest_of
from .order import order_p_values

MIN_BINS = 10  # a test needs so many more bins than fitted parameters
# The shape is tested on so many bins at most. More would show that the normal law is approximate.
MAX_TESTED = 50_000
# The dead times' variance may differ from the model's by this factor without counting as a misfit,
# since the model of dead periods cut by a bin's ends is only approximate.
DEAD_TIME_SLACK = 1.3
MAX_DRAWN, MAX_BARS = 2000, 60  # in the figure: bins whose laws are averaged, and bars


async def check_bins(fit: PreparedFit) -> dict[str, float]:
    """Return the p-values of a fit to bins, by the names that `verdict.check` uses.

    The "dispersion" and "dead_time" tests are a part of "shape". They are also given by themselves,
    each with its ratio of variances.
    """
    request, counts = fit.request, counts_of(fit.request)
    fitted = len(fit.space.names) + (fit.flexible.smoothing.freedom if fit.flexible else 0)
    fitted += len(request.periods._group_runs()[0]) if request.vary else 0
    if counts.size < fitted + MIN_BINS or request.vary not in (None, "rate"):
        return {}
    laws, has_live = await bin_laws(fit), request.periods.recording.live is not None
    weights = 1 / (laws.rate * request.periods.cycle if has_live else laws.variance)
    tests = {"dispersion": _scatter_test(counts - laws.mean, laws.variance, weights, fitted)}
    if has_live and request.has_main:
        dead_residuals, variances = await dead_time_misses(fit)
        tests["dead_time"] = _scatter_test(
            dead_residuals, variances, 1 / variances, fitted, DEAD_TIME_SLACK
        )
    residuals, parts = _residuals(laws, counts), [p_value for p_value, _ in tests.values()]
    if not has_live and counts.size > MIN_BINS * fitted:
        thinned = np.where(
            np.arange(counts.size) % (1 + counts.size // MAX_TESTED), np.nan, residuals
        )
        shape = await check_residuals(request, {"cycle": thinned})
        parts += [] if shape is None else [shape]
    results = {"shape": float(smallest_of(min(parts), len(parts)))}
    results |= order_p_values(request, {"cycle": residuals}, noisy=False)
    for name, (p_value, ratio) in tests.items():
        results |= {name: p_value, f"{name}_ratio": ratio}
    return results


def _scatter_test(
    residuals: np.ndarray,
    variances: np.ndarray,
    weights: np.ndarray,
    fitted: float,
    slack: float = 1.0,
) -> tuple[float, float]:
    """Return the two-sided p-value of Pearson's statistic, and its ratio to its mean.

    Its degrees of freedom follow from the residuals' own fourth moment (Satterthwaite).
    """
    squares, expected = residuals**2 * weights, variances * weights * (1 - fitted / residuals.size)
    ratio = squares.sum() / expected.sum()
    spread = max(np.sum((squares / max(ratio, 1) - expected) ** 2), 2 * expected @ expected)
    freedom = 2 * expected.sum() ** 2 / spread * (1 - fitted / residuals.size)
    below = chdtr(freedom, freedom * ratio / np.clip(ratio, 1 / slack, slack))
    return float(2 * min(below, 1 - below)), float(ratio)


def _residuals(laws: BinLaws, counts: np.ndarray) -> np.ndarray:
    """Return randomised Cox–Snell residuals, which are standard exponential if the law is right."""
    low, high = laws.below(counts + np.array([[0], [1]]))
    levels = low + (high - low) * np.random.default_rng(0).uniform(size=counts.size)
    return -np.log1p(-levels.clip(1e-12, 1 - 1e-12))


async def count_curves(fit: PreparedFit) -> dict[str, Curves]:
    """Return the histogram of the counts beside their fitted law, averaged over the bins."""
    laws, counts = await bin_laws(fit), counts_of(fit.request)
    if fit.request.periods.recording.live is not None:
        return {}
    low, high = np.quantile(counts, [0.0005, 0.9995], method="nearest")
    step = math.ceil((high - low + 1) / min(MAX_BARS, 3 + 1.5 * math.sqrt(counts.size)))
    edges = np.arange(max(low - step, 0), high + 2 * step + 1, step)
    chosen_bins = np.argsort(laws.mean)[np.linspace(0, counts.size - 1, MAX_DRAWN).astype(int)]
    fitted = laws.below(edges[:, None], chosen_bins).mean(1)
    observed = np.sort(counts).searchsorted(edges) / counts.size
    totals, no_atom = np.full(edges.size - 1, counts.size), np.array([np.nan, 0])
    chances = np.diff(observed), np.diff(fitted)
    return {
        "count": Curves(
            edges - 0.5, *chances, totals, edges - 0.5, 1 - observed, 1 - fitted, no_atom
        )
    }
