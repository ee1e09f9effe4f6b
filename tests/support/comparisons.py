"""What the tests of all queues share."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

LEVELS = np.array([0.02, 0.2, 0.5, 0.8, 0.97, 0.998])


def mixture(weights, *parts):
    weights = dist.Categorical(jnp.asarray(weights))
    return dist.MixtureGeneral(weights, list(parts), support=dist.constraints.nonnegative)


def assert_same_law(law, exact, rtol=1e-6):
    at = np.asarray(exact.icdf(np.append(np.linspace(0, 0.99, 40), 1 - np.logspace(-2, -12, 24))))
    for quantity in ("cdf", "sf", "mass"):
        assert_allclose(getattr(law, quantity)(at), getattr(exact, quantity)(at), rtol=rtol)
    assert_allclose(law.log_prob(at), exact.log_prob(at), atol=rtol)
    assert_allclose(law.moment(3), exact.moment(3), rtol=rtol)


def assert_sample_fits(law, sample):
    at = np.quantile(sample, LEVELS) * (1 + 1e-9)
    share = np.asarray(law.cdf(at))
    spread = np.sqrt(share * (1 - share) / sample.size) + 1 / sample.size
    assert np.all(np.abs((sample[:, None] <= at).mean(0) - share) < 4.5 * spread)


def slow_but(names, *quick):
    """The names as parameters of a test. Only `make test-all` runs those that are not quick."""
    assert set(quick) <= set(names)
    return [pytest.param(one, marks=() if one in quick else pytest.mark.slow) for one in names]


def assert_near(result, **truth):
    """The fit holds, and these of its parameters lie within 3.5 sd of their truth."""
    assert result.converged
    assert result.fit_p_value is None or result.fit_p_value > 1e-3, result
    for name, value in truth.items():
        one = result.parameters[name]
        assert abs(one.estimate - value) <= 3.5 * one.sd + 1e-9, result
