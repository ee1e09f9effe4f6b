"""Laws of mean 1 with a given CV, for NumPyro and, independently, for SciPy."""

import numpy as np
import numpyro.distributions as dist
from scipy import optimize, special, stats

FAMILIES = ("Gamma", "LogNormal", "Weibull", "Uniform", "Pareto")
WIDEST_UNIFORM = 1 / np.sqrt(3)


def with_cv(family, cv, mean=1.0):
    """A uniform law is at most as wide as the one that starts at 0."""
    if family == "Gamma":
        return dist.Gamma(cv**-2, cv**-2 / mean), stats.gamma(cv**-2, scale=mean * cv**2)
    if family == "LogNormal":
        sigma = np.sqrt(np.log1p(cv**2))
        loc = np.log(mean) - sigma**2 / 2
        return dist.LogNormal(loc, sigma), stats.lognorm(sigma, scale=np.exp(loc))
    if family == "Weibull":
        shape = optimize.brentq(
            lambda k: stats.weibull_min.std(k) / special.gamma(1 + 1 / k) - cv, 0.2, 200
        )
        scale = mean / special.gamma(1 + 1 / shape)
        return dist.Weibull(scale, shape), stats.weibull_min(shape, scale=scale)
    if family == "Uniform":
        half = mean * min(cv / WIDEST_UNIFORM, 1)
        return dist.Uniform(mean - half, mean + half), stats.uniform(mean - half, 2 * half)
    alpha = 1 + np.sqrt(1 + cv**-2)
    scale = mean * (alpha - 1) / alpha
    return dist.Pareto(scale, alpha), stats.pareto(alpha, scale=scale)
