"""Species among records: the parameter that varies follows a mixture of log-normal laws.

The fit with one log-normal law has found the shared parameters, and each record's log-likelihood
as a polynomial. Those are read on one grid, after which a mixture costs a product of matrices and
no solve. EM finds its mode, and differential-evolution MCMC (ter Braak) draws from its posterior.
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

POINTS_PER_SD, MAX_POINTS = 3, 800  # of the grid, for the records that are known best
EM_STEPS = 150
WALKERS, STEPS, THINNING = 48, 800, 8  # the first half of the steps is warm-up
FEW_RECORDS, LONGER = 100, 5
AVERAGED = 200  # draws over which the records' own values are averaged
SPREAD_SCALE = 0.5  # of a spread's half-normal prior, as a share of that of all records


class Populations(NamedTuple):
    estimates: list[dict[str, Estimate]]  # by rising median
    membership: np.ndarray  # (records, populations)
    own: np.ndarray  # each record's estimate, sd, low and high
    # For 1, 2, … populations, up to one more than were asked for: Schwarz's criterion.
    criteria: list[float]
    # Of each record's logarithm by its own periods alone: the estimate and its sd.
    free: np.ndarray


class _Mixtures(NamedTuple):
    """Arrays whose last axis runs over the populations."""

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
    held = {name: at[name], f"{name}_spread": max(at[f"{name}_spread"], 0.1)}
    found = await gather(
        record_posteriors(problem, fit.space.at(u) | held) for u in (fit.mode.centre, *draws)
    )
    means = np.array([np.vecdot(one.logs[..., 0], one.chances) for one in found])
    sds = np.sqrt(np.vecdot((found[0].logs[..., 0] - means[0, :, None]) ** 2, found[0].chances))
    # All records' values move together as the shared parameters do.
    common_sd = float(means[1:].mean(1).std())
    low, high = (means[0] - 7 * sds).min(), (means[0] + 7 * sds).max()
    size = math.ceil(POINTS_PER_SD * (high - low) / np.quantile(sds, 0.05) / 50) * 50
    grid = np.linspace(low, high, min(size, MAX_POINTS))
    likelihoods = softmax(await _curves(problem, at, grid), -1)

    modes = [_best_mixture(likelihoods, grid, means[0], own) for own in range(1, count + 2)]
    criteria = [
        (3 * own - 1) * math.log(len(likelihoods)) - 2 * height
        for own, (_, height) in enumerate(modes, 1)
    ]
    drawn = _sample(likelihoods, grid, modes[count - 1][0], held[f"{name}_spread"], rng)
    weights = _Mixtures._make(own[:: len(own) // AVERAGED] for own in drawn).on(grid)
    inverses = 1 / (likelihoods @ weights.sum(1).T + 1e-300)
    membership = np.stack(
        [np.mean(likelihoods @ own.T * inverses, 1) for own in weights.swapaxes(0, 1)], 1
    )
    posteriors = likelihoods * (inverses @ weights.sum(1))
    medians = np.exp(drawn.means + common_sd * rng.standard_normal((len(drawn.means), 1)))
    named = {"share": drawn.shares, name: medians, f"{name}_spread": drawn.spreads}
    estimates = [
        {
            key: Estimate(*weighted_rows(own[:, k], np.ones(len(own))).tolist())
            for key, own in named.items()
        }
        for k in range(count)
    ]
    own = _log_normal_rows(posteriors, grid, common_sd)
    return Populations(estimates, membership, own, criteria, _moments(likelihoods, grid))


def _best_mixture(
    likelihoods: np.ndarray, grid: np.ndarray, rough: np.ndarray, count: int
) -> tuple[_Mixtures, float]:
    """Run EM from a few starts at once. Return the best mixture and its log-likelihood."""
    even = (np.arange(count) + 0.5) / count
    places = np.array([even, even**3, 1 - even[::-1] ** 3])
    means = np.vstack([np.quantile(rough, places), rough.min() + np.ptp(rough) * places])
    found = _Mixtures(0 * means + 1 / count, means, 0 * means + rough.std() / count)
    for _ in range(EM_STEPS):
        weights = found.on(grid)
        totals = likelihoods @ weights.sum(1).T + 1e-300
        expected = weights * ((1 / totals).T @ likelihoods)[:, None] + 1e-300
        means, sds = np.moveaxis(_moments(expected, grid), -1, 0)
        spreads = np.sqrt(np.maximum(sds**2 - (0.6 * (grid[1] - grid[0])) ** 2, 0))
        found = _Mixtures(expected.sum(-1) / len(likelihoods), means, spreads)
    heights = np.log(totals).sum(0)
    return _Mixtures._make(own[heights.argmax()] for own in found), float(heights.max())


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
        own = _Mixtures.at(u)
        log_priors = np.log(own.shares) - ((own.means - middle) / (3 * overall_spread)) ** 2 / 2
        log_priors -= (own.spreads / (SPREAD_SCALE * overall_spread)) ** 2 / 2
        return np.log(own.on(grid).sum(1) @ likelihoods.T + 1e-300).sum(1) + log_priors.sum(1)

    start = np.concatenate(
        [mode.means, mode.spreads, np.log(mode.shares[1:] / mode.shares[0]).clip(-5, 5)]
    )
    size = 0.3 * overall_spread / math.sqrt(len(likelihoods))
    u = start + size * rng.standard_normal((2, WALKERS // 2, start.size))
    heights, kept = np.array([log_posterior(half) for half in u]), []
    # A few records leave long tails, which take more steps, and each step then costs little.
    longer = LONGER if len(likelihoods) < FEW_RECORDS else 1
    for step in range(longer * STEPS):
        for half in (0, 1):
            one, other = u[1 - half, rng.integers(WALKERS // 2, size=(2, WALKERS // 2))]
            reach = 2.38 / math.sqrt(2 * start.size) * rng.uniform(0.2, 1.3, (WALKERS // 2, 1))
            trial = log_posterior(moved := u[half] + reach * (one - other))
            taken = trial - heights[half] > -rng.exponential(size=WALKERS // 2)
            u[half, taken], heights[half, taken] = moved[taken], trial[taken]
        if step >= longer * STEPS // 2 and not step % (longer * THINNING):
            kept.append(np.vstack(u))
    drawn = _Mixtures.at(np.vstack(kept))
    return _Mixtures._make(np.take_along_axis(own, drawn.means.argsort(1), 1) for own in drawn)


def _moments(weights: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Return the mean and sd of weights on the grid, along a last axis."""
    weights, centred = weights / weights.sum(-1, keepdims=True), grid - grid.mean()
    mean = weights @ centred
    return np.stack([grid.mean() + mean, np.sqrt((weights @ centred**2 - mean**2).clip(0))], -1)


def _log_normal_rows(weights: np.ndarray, grid: np.ndarray, common_sd: float) -> np.ndarray:
    """Summarise each record's posterior on the grid of logarithms, widened by a common error."""
    below = weights.cumsum(1) / weights.sum(1, keepdims=True)
    edges = grid + (grid[1] - grid[0]) / 2
    low, median, high = np.array([np.interp(LEVELS, row, edges) for row in below]).T
    ends = (
        median + sign * np.hypot(end - median, 1.96 * common_sd)
        for sign, end in ((-1, low), (1, high))
    )
    sd = np.exp(median) * np.hypot(_moments(weights, grid)[:, 1], common_sd)
    return np.column_stack([np.exp(median), sd, *map(np.exp, ends)])
