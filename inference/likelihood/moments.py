"""A likelihood of sample moments: normal in the logarithms of the mean, the variance and, if
those are too few for the parameters, the mean cube. Its covariance is the model's own."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..instruments.instrument import TOLERANCES
from ..models.model import LAWS, Model, Values
from ..periods import Periods
from ..runtime.trees import static
from .problem import Problem, Terms


class MomentProblem(Problem):
    statistics: dict[str, np.ndarray]
    counts: dict[str, float]
    steps: dict[str, float]
    model: Model = static()

    @classmethod
    def of(
        cls, periods: Periods, model: Model, steps: dict[str, float], free: int
    ) -> "MomentProblem":
        counts = {kind: float(count) for kind, count in periods.counts.items() if count}
        # Exponential idle periods fix one number, however many moments are taken.
        plain_idle = "idle" in counts and bool(model.busy_only)
        cubes = free > 2 * len(counts) - plain_idle
        statistics = {}
        for kind in counts:
            if summary := periods.summaries.get(kind):
                found = [summary.mean, summary.variance]
            else:
                lengths = getattr(periods, kind)
                found = [lengths.mean(), lengths.var(ddof=1)]
                if cubes and not (kind == "idle" and plain_idle):
                    found.append(np.mean(lengths**3))
            statistics[kind] = np.log(found)
        return cls(statistics, counts, {kind: steps.get(kind, 0.0) for kind in counts}, model)

    def terms(self, values: Values) -> Terms:
        """The terms are independent standard normal residuals."""
        queue = self.model.queue(values, TOLERANCES[0])
        residuals, log_determinant = [], jnp.zeros(())
        for kind, seen in self.statistics.items():
            law, size, unit = getattr(queue, LAWS[kind])(), seen.size, jnp.exp(seen[0])
            moments = law._formula.moments(2 * size) * law._guard / unit ** np.arange(2 * size + 1)
            moments = _measured(moments, values.get("noise", 0.0) / unit, self.steps[kind] / unit)
            powers = np.arange(1, size + 1)
            first = moments[powers]
            covariance = moments[powers + powers[:, None]] - jnp.outer(first, first)
            slopes = jax.jacfwd(_statistics)(first)
            root = jnp.linalg.cholesky(slopes @ covariance @ slopes.T / self.counts[kind])
            miss = seen - powers * seen[0] - _statistics(first)
            residuals.append(jax.scipy.linalg.solve_triangular(root, miss, lower=True))
            log_determinant += jnp.log(jnp.diag(root)).sum()
        terms = jnp.concatenate(residuals)
        return Terms(-terms @ terms / 2 - log_determinant, terms, jnp.ones_like(terms))


def _statistics(moments: Array) -> Array:
    return jnp.log(moments.at[1].add(-(moments[0] ** 2)))


def _measured(moments: Array, noise: Array, step: Array) -> Array:
    """With Gaussian noise, and with rounding as a uniform error."""
    orders = range(moments.size)
    normal = [noise**r * math.prod(range(1, r, 2)) * (r % 2 == 0) for r in orders]
    uniform = [(step / 2) ** r / (r + 1) * (r % 2 == 0) for r in orders]

    def add(one: Any, other: Any) -> Array:
        sums = (sum(math.comb(r, j) * one[j] * other[r - j] for j in range(r + 1)) for r in orders)
        return jnp.stack(list(sums))

    return functools.reduce(add, (normal, uniform), moments)
