"""The likelihood of the method `moments`.

The logarithms of the sample mean and variance are taken as normal, with the covariance that the
model gives. The mean cube is added if those two are too few for the parameters.
"""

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
    """The normal likelihood of log sample moments. Each dict is keyed by the kind of period."""

    statistics: dict[str, np.ndarray]
    counts: dict[str, float]
    steps: dict[str, float]
    model: Model = static()

    @classmethod
    def of(
        cls, periods: Periods, model: Model, steps: dict[str, float], free: int
    ) -> "MomentProblem":
        """Compute enough sample moments for `free` parameters. `steps` are the rounding steps."""
        counts = {kind: float(count) for kind, count in periods.counts.items() if count}
        # Exponential idle periods determine only their rate, however many moments are taken.
        exponential_idle = "idle" in counts and bool(model.busy_only)
        cubes = free > 2 * len(counts) - exponential_idle
        statistics = {}
        for kind in counts:
            if summary := periods.summaries.get(kind):
                moments = [summary.mean, summary.variance]
            else:
                lengths = getattr(periods, kind)
                moments = [lengths.mean(), lengths.var(ddof=1)]
                if cubes and not (kind == "idle" and exponential_idle):
                    moments.append(np.mean(lengths**3))
            statistics[kind] = np.log(moments)
        return cls(statistics, counts, {kind: steps.get(kind, 0.0) for kind in counts}, model)

    def terms(self, values: Values) -> Terms:
        """Return the log-likelihood, with whitened residuals as its terms."""
        queue = self.model.queue(values, TOLERANCES[0])
        residuals, log_determinant = [], jnp.zeros(())
        for kind, observed in self.statistics.items():
            law, size, unit = getattr(queue, LAWS[kind])(), observed.size, jnp.exp(observed[0])
            moments = law._formula.moments(2 * size) * law._guard / unit ** np.arange(2 * size + 1)
            moments = _measured(moments, values.get("noise", 0.0) / unit, self.steps[kind] / unit)
            powers = np.arange(1, size + 1)
            first = moments[powers]
            covariance = moments[powers + powers[:, None]] - jnp.outer(first, first)
            jacobian = jax.jacfwd(_statistics)(first)
            root = jnp.linalg.cholesky(jacobian @ covariance @ jacobian.T / self.counts[kind])
            deviation = observed - powers * observed[0] - _statistics(first)
            residuals.append(jax.scipy.linalg.solve_triangular(root, deviation, lower=True))
            log_determinant += jnp.log(jnp.diag(root)).sum()
        terms = jnp.concatenate(residuals)
        return Terms(-terms @ terms / 2 - log_determinant, terms, jnp.ones_like(terms))


def _statistics(moments: Array) -> Array:
    """Turn raw moments into the logarithms of the mean, the variance and any mean cube."""
    return jnp.log(moments.at[1].add(-(moments[0] ** 2)))


def _measured(moments: Array, noise: Array, step: Array) -> Array:
    """Return the raw moments after adding Gaussian noise, and rounding as a uniform error."""
    orders = range(moments.size)
    normal = [noise**r * math.prod(range(1, r, 2)) * (r % 2 == 0) for r in orders]
    uniform = [(step / 2) ** r / (r + 1) * (r % 2 == 0) for r in orders]

    def add(left: Any, right: Any) -> Array:
        sums = (sum(math.comb(r, j) * left[j] * right[r - j] for j in range(r + 1)) for r in orders)
        return jnp.stack(list(sums))

    return functools.reduce(add, (normal, uniform), moments)
