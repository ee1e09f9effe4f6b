import subprocess
import sys

import jax
import mpmath
import numpy as np
import numpyro
import pytest
from numpy.testing import assert_allclose
from plain import blobs_and_gaps
from scipy.stats import ks_2samp

import jaxq


def series_cdf(load, x):
    """The textbook alternating series, in units of the duration. It needs many digits."""
    load, x = mpmath.mpf(load), mpmath.mpf(x) - 1
    atom = mpmath.exp(-load)
    return mpmath.fsum(
        (-load * atom * (x - j)) ** j / mpmath.factorial(j) * atom * (1 + load * (x - j) / (j + 1))
        for j in range(int(mpmath.floor(x)) + 1)
    )


@pytest.mark.parametrize("load", [1e-4, 0.01, 0.037, 0.4, 1 - 1e-9, 1.0, 1.02, 2.6, 8.0, 25.0])
def test_busy_period_is_exact_beside_kinks_and_in_the_tail(load):
    rng = np.random.default_rng(1)
    kinks = np.array([2, 3, 4, 33, 65, 66])[:, None] + np.array([-1e-11, 0, 1e-11])
    x = np.concatenate([[1 + 1e-12], kinks.ravel(), rng.uniform(1, 8, 8), rng.uniform(8, 130, 12)])
    law = jaxq.MDInf(4 * load, 0.25).busy_period()
    with mpmath.workdps(400):
        cdf = np.array([series_cdf(load, one) for one in x])
        sf = (1 - cdf).astype(float)
        earlier = np.array([1 - series_cdf(load, mpmath.mpf(one) - 1) for one in x], float)
    shown = sf > 1e-100
    assert_allclose(law.sf(x / 4)[shown], sf[shown], rtol=1e-10)
    assert_allclose(law.cdf(x / 4), cdf.astype(float), rtol=1e-10)
    density = 4 * load * np.exp(-load) * earlier
    assert_allclose(np.exp(law.log_prob(x / 4))[shown], density[shown], rtol=1e-10)


@pytest.mark.parametrize("load", [1.5, 4.0, 8.0])
def test_heavy_load_tail_is_its_leading_pole_down_to_1e_minus_100(load):
    with mpmath.workdps(50):
        decay = -mpmath.lambertw(-load * mpmath.exp(-load))
        x = float(230 / decay)
        expected = (load - decay) / (load * (1 - decay)) * mpmath.exp(-decay * x)
    assert_allclose(jaxq.MDInf(load, 1.0).busy_period().sf(x), float(expected), rtol=1e-10)


def test_transform_at_and_beyond_its_singularities():
    law = jaxq.MDInf(0.5, 1.0).busy_period()
    assert_allclose(law.laplace(-0.5), 1 / (1 - 0.5), rtol=1e-12)
    assert law.laplace(-1.8) == np.inf


def test_float32_is_right_to_a_thousandth():
    load, x = np.geomspace(0.01, 8, 9)[:, None], np.linspace(1.01, 12.3, 20)
    exact = jaxq.MDInf(load, 1.0).busy_period()
    expected = exact.log_prob(x), exact.log_sf(x), np.log(exact.cdf(x))
    with jax.enable_x64(False):
        law = jaxq.MDInf(load, 1.0).busy_period()
        found = law.log_prob(x), law.log_sf(x), np.log(law.cdf(x))
    assert found[0].dtype == np.float32
    assert_allclose(found, expected, atol=1e-3)


def test_simulation_matches_a_plain_one():
    trace = jaxq.MDInf(np.array([0.4, 2.5]), 0.8).simulate(jax.random.key(0), 20_000)
    assert trace.busy.shape == (2, 20_000)
    assert trace.complete.all()
    for index, rate in enumerate([0.4, 2.5]):
        busy, idle = blobs_and_gaps(np.random.default_rng(0), rate, 0.8, 20_000)
        assert ks_2samp(trace.busy[index], busy).pvalue > 1e-3
        assert ks_2samp(trace.idle[index], idle).pvalue > 1e-3
        assert trace.customers[index].mean() == pytest.approx(np.exp(0.8 * rate), rel=0.03)


def test_few_simulated_periods_are_unbiased():
    queue = jaxq.MDInf(np.full(20_000, 3.0), 1.0)
    busy = np.asarray(queue.simulate(jax.random.key(0), 2).busy)
    assert abs(busy.mean() - np.expm1(3) / 3) < 4 * busy.std() / np.sqrt(busy.size)


def test_the_work_limit_marks_what_it_cuts_off():
    trace = jaxq.MDInf(40.0, 1.0).simulate(jax.random.key(0), 3, max_customers=100)
    assert not trace.complete.any()
    assert (trace.customers == 100).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((-1.0, 1.0), "rate must be positive and finite, got -1"),
        ((1.0, [1.0, 0.0]), "duration must be positive and finite, got 0"),
        ((np.nan, 1.0), "rate .* nan"),
        ((1.0, np.inf), "duration .* inf"),
        ((np.ones(2), np.ones(3)), r"rate \(2,\), duration \(3,\)"),
    ],
)
def test_impossible_parameters_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        jaxq.MDInf(*arguments)


def test_impossible_traced_parameters_spoil_gradients_and_simulations():
    assert np.isnan(jax.grad(lambda rate: jaxq.MDInf(rate, 1.0).idle_period().mean)(-2.0))
    trace = jax.jit(lambda rate: jaxq.MDInf(rate, 1.0).simulate(jax.random.key(0), 4))(-2.0)
    assert np.isnan(trace.busy).all()
    assert not trace.complete.any()


def test_a_law_can_be_observed_in_a_plate():
    law, lengths = jaxq.MDInf(2.0, 0.5).busy_period(), np.array([0.5, 0.7])

    def model():
        with numpyro.plate("blobs", 2):
            numpyro.sample("lengths", law, obs=lengths)

    assert numpyro.infer.util.log_density(model, (), {}, {})[0] == pytest.approx(np.log(2) - 2)


def test_importing_changes_no_setting_and_creates_no_array():
    code = """
import jax, numpyro, optax
before = dict(jax.config.values), len(jax.live_arrays())
from jaxq import *
from jaxq.inference import *
assert before == (dict(jax.config.values), len(jax.live_arrays()))
"""
    subprocess.run([sys.executable, "-c", code], check=True)
