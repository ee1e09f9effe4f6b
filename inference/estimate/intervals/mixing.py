"""R-hat and the effective sample size of Vehtari et al. (2021), Bayesian Analysis 16, 667.

ArviZ gives the same numbers, but importing it would take a quarter of a repeated fit's time. All
draws have the shape (chains, draws).
"""

import numpy as np
from numpyro.diagnostics import autocovariance, gelman_rubin
from scipy.special import ndtri


def rank_r_hat(draws: np.ndarray) -> float:
    """Return the larger of the split R-hats of the draws' ranks and of their deviations' ranks."""
    halves = _halves(draws)
    deviations = np.abs(halves - np.median(halves))
    return float(np.max([gelman_rubin(_normal_scores(part)) for part in (halves, deviations)]))


def bulk_ess(draws: np.ndarray) -> float:
    """Return the effective sample size of the draws' ranks."""
    scores = _normal_scores(_halves(draws))
    length = scores.shape[1]
    covariances = autocovariance(scores, axis=1, bias=True).mean(0)
    variance = covariances[0] + np.var(scores.mean(1), ddof=1)
    correlations = 1 - (covariances[0] * length / (length - 1) - covariances) / variance
    correlations[0] = 1
    # Geyer's rule: add pairs of lags while their sums are positive, and never let a sum rise.
    even, odd = correlations[: (length - 1) // 2 * 2].reshape(-1, 2).T
    count = np.append((even + odd)[:-1] > 0, False).argmin()
    time = 2 * np.minimum.accumulate((even + odd)[:count]).sum() - 1 + np.maximum(even[count], 0)
    return float(scores.size / np.maximum(time, 1 / np.log10(scores.size)))


def _halves(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.vstack([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Replace draws by the normal quantiles at their ranks. Equal draws share their mean rank."""
    ordered = np.sort(draws, None)
    ranks = (ordered.searchsorted(draws, "left") + ordered.searchsorted(draws, "right") + 1) / 2
    return ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))
