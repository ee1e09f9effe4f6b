"""Find starting values for the parameters of a user's own trend function."""

import jax
import numpy as np

from ...common.errors import InputError
from ...data.design import Design
from ...data.request import Request
from ...likelihood.varying import VaryingRate
from ...models.priors import prior_draws, prior_range

TRIALS, BINS = 3000, 24  # the numbers of random trials, and of stretches with their own rough rate


def rough_arguments(
    request: Request, design: Design, rate: VaryingRate, constant_fit: dict[str, float]
) -> dict[str, float]:
    """Return the function's arguments that best match rough rates in a few stretches.

    `constant_fit` holds the parameters fitted with a constant rate. An argument without a prior may
    be a rate, a position, a length, its inverse or a pure number, so trials are drawn in all units.
    """
    from scipy.optimize import least_squares

    names = [name for name in rate.arguments if name not in request.fixed]
    names = [name for name in names if name == "rate" or name not in constant_fit]
    times, log_rates, weights = rough_rates(design, constant_fit["rate"])
    # Add the record's two ends with the weight 0, to reject trials that are not finite there.
    times, log_rates = np.append(times, design.times[[0, -1]]), np.append(log_rates, [0, 0])
    coarse_rate = VaryingRate(times, 0 * times, {}, times, {}, rate.function, rate.arguments)
    rng, span = np.random.default_rng(0), np.ptp(design.times)
    units = [
        1.0,
        1.0,
        constant_fit["rate"],
        span,
        1 / span,
        np.abs(design.times).max(),
        constant_fit["rate"] * span,
    ]
    trials, ranges = np.zeros((TRIALS, len(names))), np.zeros((len(names), 2))
    for index, name in enumerate(names):
        prior = request.priors.get(name)
        guessed = rng.choice(units, TRIALS) * rng.lognormal(0, 0.8, TRIALS)
        trials[:, index] = guessed if prior is None else rng.choice(prior_draws(prior), TRIALS)
        ranges[index] = (0, np.inf) if prior is None else prior_range(prior)

    def residuals(points: np.ndarray) -> np.ndarray:
        arguments = dict(zip(names, np.moveaxis(points, -1, 0), strict=True))
        differences = (
            coarse_rate.log_trend(constant_fit | request.fixed | arguments, np) - log_rates
        )
        return np.nan_to_num(
            differences * np.append(weights, [0, 0]), nan=1e6, posinf=1e6, neginf=1e6
        )

    try:
        trial_residuals = np.atleast_2d(residuals(trials))
    except jax.errors.JAXTypeError as error:
        cause = str(error).splitlines()[0]
        raise InputError(f"write the trend's function with jax.numpy: {cause}") from None
    if not names:
        return {}
    # Also rank the trials with any constant offset in the log-rate removed, since least squares
    # easily mends a wrong level.
    level = np.append(weights, [0, 0]) / np.linalg.norm(weights)
    shapes = trial_residuals - np.outer(trial_residuals @ level, level)
    best = [np.argsort(np.sum(errors**2, 1))[:3] for errors in (trial_residuals, shapes)]
    fits = [
        least_squares(
            residuals, trial, bounds=ranges.T, x_scale=np.abs(trial) + 1e-300, max_nfev=40
        )
        for trial in trials[np.concatenate(best)]
    ]
    return dict(zip(names, min(fits, key=lambda fit: fit.cost).x.tolist(), strict=True))


def rough_rates(design: Design, usual: float) -> tuple[np.ndarray, ...]:
    """Return times, log-rates and their inverse errors, from the gaps that end in each stretch."""
    bins = np.arange(design.times.size) * BINS // design.times.size
    times = np.bincount(bins, design.times, BINS) / np.bincount(bins, minlength=BINS)
    of_row, live = bins[design.time_of_row], design.live
    counts = np.bincount(of_row[design.row_of_period[live.period]], live.events, BINS) + 1
    exposure = np.bincount(of_row, live.by_row, BINS)
    ratios = counts / (exposure * counts.sum() / max(exposure.sum(), 1e-300) + 1)
    known = np.isfinite(times)
    return times[known], np.log(usual * ratios)[known], np.sqrt(counts)[known]
