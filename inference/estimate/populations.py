"""Fit populations of records: the varying parameter follows a mixture of log-normal laws.

An earlier fit with one log-normal law gives the shared parameters, and each record's log-likelihood
as a polynomial in the varying parameter's logarithm. The polynomials are evaluated on one grid, so
that a mixture's likelihood takes only a matrix product. EM finds the mixture's mode, and
differential-evolution MCMC (ter Braak) draws from its posterior.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ..likelihood.groups import GroupProblem
from ..runtime.batching import Kernel, gather
from .intervals.estimates import LEVELS, weighted_rows
from .modes.hierarchy import record_posteriors
from .outputs import Estimate
from .prepared import PreparedFit

# The grid's points per posterior sd of the most precise records, and its largest size.
POINTS_PER_SD, MAX_POINTS = 3, 800
EM_STEPS = 150
WALKERS, STEPS, THINNING = 48, 800, 8  # the first half of the steps is warm-up
FEW_RECORDS, LONGER = 100, 5  # with fewer records, the chains run so many times as long
AVERAGED = 200  # draws over which the records' own values are averaged
# The scale of the half-normal prior on a population's spread, as a share of the spread of all
# records.
SPREAD_SCALE = 0.5
GRID_SDS = 7  # the grid reaches so far beyond each record's posterior mean
# The floor on the spread of the single log-normal law that gives the records' first posteriors.
LEAST_SPREAD = 0.1


class Populations(NamedTuple):
    """A fitted mixture, with each record's probability of belonging to each population."""

    estimates: list[dict[str, Estimate]]  # by rising median
    membership: np.ndarray  # (records, populations)
    own: np.ndarray  # each record's estimate, sd, low and high
    # The BIC (Schwarz's criterion) for 1, 2, … populations, up to one more than were asked for.
    criteria: list[float]
    # The estimate and sd of each record's log-parameter, from its own periods alone.
    free: np.ndarray


class _Mixtures(NamedTuple):
    """Normal mixtures of a log-parameter. The arrays' last axis runs over the populations."""

    shares: np.ndarray
    means: np.ndarray
    spreads: np.ndarray

    def on(self, grid: np.ndarray) -> np.ndarray:
        """Return each population's weight at each point, along a new last axis."""
        sds = np.hypot(self.spreads, 0.6 * (grid[1] - grid[0]))[..., None]
        return self.shares[..., None] * softmax(
            -(((grid - self.means[..., None]) / sds) ** 2) / 2, -1
        )

    @classmethod
    def at(cls, u: np.ndarray) -> "_Mixtures":
        """Convert the sampler's coordinates: means, signed spreads, and the shares' log-ratios."""
        count = (u.shape[-1] + 1) // 3
        logits = np.concatenate([0 * u[..., :1], u[..., 2 * count :]], -1)
        return cls(softmax(logits, -1), u[..., :count], np.abs(u[..., count : 2 * count]))


_curves = Kernel(GroupProblem.log_likelihoods)


async def find_populations(fit: PreparedFit, draws: np.ndarray, seed: int) -> Populations:
    """Fit the mixture. `draws` of the fit's coordinates carry the shared parameters' errors."""
    request, at, problem = fit.request, fit.measurement.start, fit.posterior.problem
    name, count, rng = str(request.vary), request.populations, np.random.default_rng(seed)
    held = {name: at[name], f"{name}_spread": max(at[f"{name}_spread"], LEAST_SPREAD)}
    by_draw = await gather(
        record_posteriors(problem, fit.space.at(u) | held) for u in (fit.mode.centre, *draws)
    )
    means = np.array(
        [np.vecdot(posterior.logs[..., 0], posterior.chances) for posterior in by_draw]
    )
    sds = np.sqrt(np.vecdot((by_draw[0].logs[..., 0] - means[0, :, None]) ** 2, by_draw[0].chances))
    # The shared parameters' uncertainty moves all records' log-values together, with this sd.
    common_sd = float(means[1:].mean(1).std())
    low, high = (means[0] - GRID_SDS * sds).min(), (means[0] + GRID_SDS * sds).max()
    size = math.ceil(POINTS_PER_SD * (high - low) / np.quantile(sds, 0.05) / 50) * 50
    grid = np.linspace(low, high, min(size, MAX_POINTS))
    likelihoods = softmax(await _curves(problem, at, grid), -1)

    modes = [
        _best_mixture(likelihoods, grid, means[0], components) for components in range(1, count + 2)
    ]
    criteria = [
        (3 * components - 1) * math.log(len(likelihoods)) - 2 * log_likelihood
        for components, (_, log_likelihood) in enumerate(modes, 1)
    ]
    drawn = _sample(likelihoods, grid, modes[count - 1][0], held[f"{name}_spread"], rng)
    weights = _Mixtures._make(field[:: len(field) // AVERAGED] for field in drawn).on(grid)
    inverses = 1 / (likelihoods @ weights.sum(1).T + 1e-300)
    membership = np.stack(
        [np.mean(likelihoods @ component.T * inverses, 1) for component in weights.swapaxes(0, 1)],
        1,
    )
    posteriors = likelihoods * (inverses @ weights.sum(1))
    medians = np.exp(drawn.means + common_sd * rng.standard_normal((len(drawn.means), 1)))
    named = {"share": drawn.shares, name: medians, f"{name}_spread": drawn.spreads}
    estimates = [
        {
            key: Estimate(*weighted_rows(values[:, k], np.ones(len(values))).tolist())
            for key, values in named.items()
        }
        for k in range(count)
    ]
    record_rows = _log_normal_rows(posteriors, grid, common_sd)
    return Populations(estimates, membership, record_rows, criteria, _moments(likelihoods, grid))


def _best_mixture(
    likelihoods: np.ndarray, grid: np.ndarray, rough: np.ndarray, count: int
) -> tuple[_Mixtures, float]:
    """Run EM from a few starts at once. Return the best mixture and its log-likelihood."""
    even = (np.arange(count) + 0.5) / count
    places = np.array([even, even**3, 1 - even[::-1] ** 3])
    means = np.vstack([np.quantile(rough, places), rough.min() + np.ptp(rough) * places])
    mixtures = _Mixtures(0 * means + 1 / count, means, 0 * means + rough.std() / count)
    for _ in range(EM_STEPS):
        weights = mixtures.on(grid)
        totals = likelihoods @ weights.sum(1).T + 1e-300
        expected = weights * ((1 / totals).T @ likelihoods)[:, None] + 1e-300
        means, sds = np.moveaxis(_moments(expected, grid), -1, 0)
        spreads = np.sqrt(np.maximum(sds**2 - (0.6 * (grid[1] - grid[0])) ** 2, 0))
        mixtures = _Mixtures(expected.sum(-1) / len(likelihoods), means, spreads)
    log_likelihoods = np.log(totals).sum(0)
    return _Mixtures._make(field[log_likelihoods.argmax()] for field in mixtures), float(
        log_likelihoods.max()
    )


def _sample(
    likelihoods: np.ndarray,
    grid: np.ndarray,
    mode: _Mixtures,
    overall_spread: float,
    rng: np.random.Generator,
) -> _Mixtures:
    """Draw mixtures from the posterior, each with its populations sorted by their medians."""
    middle = mode.shares @ mode.means

    def log_posterior(u: np.ndarray) -> np.ndarray:
        mixtures = _Mixtures.at(u)
        log_priors = (
            np.log(mixtures.shares) - ((mixtures.means - middle) / (3 * overall_spread)) ** 2 / 2
        )
        log_priors -= (mixtures.spreads / (SPREAD_SCALE * overall_spread)) ** 2 / 2
        return np.log(mixtures.on(grid).sum(1) @ likelihoods.T + 1e-300).sum(1) + log_priors.sum(1)

    start = np.concatenate(
        [mode.means, mode.spreads, np.log(mode.shares[1:] / mode.shares[0]).clip(-5, 5)]
    )
    size = 0.3 * overall_spread / math.sqrt(len(likelihoods))
    u = start + size * rng.standard_normal((2, WALKERS // 2, start.size))
    log_posteriors, kept = np.array([log_posterior(half) for half in u]), []
    # A few records leave long tails, which take more steps, and each step then costs little.
    longer = LONGER if len(likelihoods) < FEW_RECORDS else 1
    for step in range(longer * STEPS):
        for half in (0, 1):
            first, second = u[1 - half, rng.integers(WALKERS // 2, size=(2, WALKERS // 2))]
            step_scale = 2.38 / math.sqrt(2 * start.size) * rng.uniform(0.2, 1.3, (WALKERS // 2, 1))
            trial = log_posterior(moved := u[half] + step_scale * (first - second))
            accepted = trial - log_posteriors[half] > -rng.exponential(size=WALKERS // 2)
            u[half, accepted], log_posteriors[half, accepted] = moved[accepted], trial[accepted]
        if step >= longer * STEPS // 2 and not step % (longer * THINNING):
            kept.append(np.vstack(u))
    drawn = _Mixtures.at(np.vstack(kept))
    return _Mixtures._make(np.take_along_axis(field, drawn.means.argsort(1), 1) for field in drawn)


def _moments(weights: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Return the mean and sd of weights on the grid, along a last axis."""
    weights, centred = weights / weights.sum(-1, keepdims=True), grid - grid.mean()
    mean = weights @ centred
    return np.stack([grid.mean() + mean, np.sqrt((weights @ centred**2 - mean**2).clip(0))], -1)


def _log_normal_rows(weights: np.ndarray, grid: np.ndarray, common_sd: float) -> np.ndarray:
    """Return each record's median, sd, low and high, from `weights` on a grid of logarithms.

    `common_sd`, the error in the logarithm that all records share, is added in quadrature.
    """
    below = weights.cumsum(1) / weights.sum(1, keepdims=True)
    edges = grid + (grid[1] - grid[0]) / 2
    low, median, high = np.array([np.interp(LEVELS, row, edges) for row in below]).T
    ends = (
        median + sign * np.hypot(end - median, 1.96 * common_sd)
        for sign, end in ((-1, low), (1, high))
    )
    sd = np.exp(median) * np.hypot(_moments(weights, grid)[:, 1], common_sd)
    return np.column_stack([np.exp(median), sd, *map(np.exp, ends)])
