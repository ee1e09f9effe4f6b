import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from comparisons import assert_sample_fits, mixture
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxq

TWO_SIZES = mixture([0.75, 0.25], dist.Delta(1.0), dist.Delta(2.5))


@pytest.mark.parametrize("count", [1e-6, 2.0, 5000.0])
def test_exponential_jumps_give_the_bessel_form(count):
    law = jaxq.CompoundPoisson(2.0, dist.Exponential(1.0)).at(count / 2)
    x = (np.sqrt(count) + np.array([-1, 0.01, 1, 4.5])) ** 2
    scaled = special.ive(1, 2 * np.sqrt(count * x)) * np.sqrt(count / x)
    assert_allclose(law.log_prob(x), np.log(scaled) - (np.sqrt(x) - np.sqrt(count)) ** 2, atol=1e-6)
    assert_allclose([law.mass(0.0), law.mean, law.variance], [np.exp(-count), count, 2 * count])


def test_fixed_jumps_give_poissons_law():
    law, n = jaxq.CompoundPoisson(3.0, dist.Delta(0.1)).at(2.0), np.array([0, 3, 13, 400])
    assert_allclose(law.log_prob(0.1 * n), stats.poisson.logpmf(n, 6))
    above = [special.logsumexp(stats.poisson.logpmf(one + np.arange(1, 99), 6)) for one in n]
    assert_allclose(law.log_sf(0.1 * n + 0.05), above)
    assert_allclose(law.icdf(0.9), 0.1 * stats.poisson.ppf(0.9, 6))


@pytest.mark.slow
def test_the_split_by_size_and_the_sum_undo_each_other():
    process = jaxq.CompoundPoisson(4.0, TWO_SIZES)
    small, large = process.split()
    assert_allclose([small.rate, small.jumps.mean, large.rate, large.jumps.mean], [3, 1, 1, 2.5])
    twos, x = np.arange(20)[:, None], np.array([0, 2.5, 5, 12.5, 0.3])
    expected = (stats.poisson.pmf(twos, 1.5) * stats.poisson.pmf(x - 2.5 * twos, 4.5)).sum(0)
    for one in (process, small + large):
        assert_allclose(one.at(1.5).mass(x), expected, rtol=1e-10)
    with pytest.raises(ValueError, match="mixture"):
        jaxq.CompoundPoisson(1.0, dist.Exponential(1.0)).split()


@pytest.mark.slow
def test_a_sum_has_the_product_of_the_transforms():
    first = jaxq.CompoundPoisson(1.5, dist.Exponential(1.0))
    second, s = jaxq.CompoundPoisson(0.5, dist.Delta(2.0)), np.array([0.2, 1.0 + 2j])
    expected = np.exp(3 * (1 / (1 + s) - 1) + np.expm1(-2 * s))
    assert_allclose((first + second).at(2.0).laplace(s), expected, rtol=1e-6)


def test_the_law_tends_to_its_normal_approximation():
    process = jaxq.CompoundPoisson(2.0, dist.Exponential(1.0))
    normal = process.normal_approximation(5e4)
    x = normal.icdf(np.array([0.01, 0.3, 0.5, 0.99]))
    assert_allclose(process.at(5e4).cdf(x), normal.cdf(x), atol=1e-3)
    with pytest.raises(ValueError, match="no variance"):
        jaxq.CompoundPoisson(2.0, dist.Pareto(1.0, 1.5)).normal_approximation(1.0)


@pytest.mark.slow
def test_paths_have_independent_increments_of_the_right_law():
    process = jaxq.CompoundPoisson(np.array([0.5, 2.0]), dist.Exponential(1.0))
    paths = np.asarray(process.sample_paths(jax.random.key(0), np.array([0, 1.0, 3.0]), (20_000,)))
    assert paths.shape == (20_000, 2, 3)
    assert np.all(paths[..., 0] == 0)
    early, late = np.diff(paths[:, 1]).T
    assert_sample_fits(jaxq.CompoundPoisson(2.0, dist.Exponential(1.0)).at(2.0), late)
    assert abs(np.corrcoef(early, late)[0, 1]) < 0.03
    with pytest.raises(ValueError, match="rising"):
        process.sample_paths(jax.random.key(0), np.array([2.0, 1.0]))


def test_at_time_zero_nothing_has_come():
    law = jaxq.CompoundPoisson(2.0, dist.Exponential(1.0)).at(0.0)
    assert_allclose([law.mass(0.0), law.cdf(1.0), law.mean], [1, 1, 0], atol=1e-100)
