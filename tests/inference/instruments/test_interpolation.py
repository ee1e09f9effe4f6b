"""`Measured` at many values, where it interpolates its quadrature."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.scipy.special import log_ndtr
from jax.scipy.stats import norm
from numpy.testing import assert_allclose
from plain import blobs_and_gaps
from scipy import stats
from scipy.special import logsumexp, roots_legendre

import jaxq
from jaxq.inference import Measured
from jaxq.inference.instruments.interpolation import NODES, Smoothed, converged_panels, interpolate
from jaxq.numerics.skipping import map_first

COUNT = 2000


def noisy_blobs(load, noise, step=None):
    rng = np.random.default_rng(0)
    lengths = rng.normal(blobs_and_gaps(rng, load, 1.0, COUNT)[0], noise)
    return step * np.round(lengths / step) if step else lengths


def log_probs(theta, lengths, step=None, direct=False):
    """Evaluate noisy blobs. With a noise for each length, nothing can be interpolated."""
    rate, duration, noise = theta
    noise = jnp.full(lengths.shape, noise) if direct else noise
    return Measured(jaxq.MDInf(rate, duration).busy_period(), noise, step).log_prob(lengths)


@functools.partial(jax.jit, static_argnames="direct")
def with_slopes(theta, lengths, step=None, direct=False):
    """Return each length's log-probability, and the sum's gradients by theta and by the lengths."""
    logs, pull = jax.vjp(lambda *both: log_probs(*both, step, direct), theta, lengths)
    return logs, *pull(jnp.ones_like(logs))


@pytest.mark.parametrize("load", [0.02, 1.0, 5.0])
@pytest.mark.parametrize("noise", [1e-5, 0.003, 0.04, 0.5, 20.0])
@pytest.mark.parametrize("step", [None, 0.001, 0.3])
def test_values_and_gradients_equal_the_direct_quadrature(load, noise, step):
    lengths = noisy_blobs(load, noise, step)
    for theta in np.array([load, 1, noise]) * [[1, 1, 1], [3, 0.4, 1], [0.5, 1.5, 2]]:
        logs, by_theta, by_length = with_slopes(theta, lengths, step)
        direct = with_slopes(theta, lengths, step, direct=True)
        assert_allclose(logs, direct[0], atol=1e-6, rtol=1e-13)
        # A move of the noise's sd is the least that can change the log-density by about 1.
        assert_allclose(noise * by_length, noise * direct[2], atol=1e-4, rtol=1e-6)
        units = np.array([load, noise, noise]) / np.sqrt(COUNT)
        assert_allclose(units * by_theta, units * direct[1], atol=1e-5, rtol=1e-6)


@pytest.mark.parametrize(("load", "noise"), [(0.2, 0.01), (1.0, 0.04), (5.0, 0.3)])
def test_blobs_match_a_plain_convolution_into_both_tails(load, noise):
    lengths = np.append(1 + noise * np.linspace(-30, 8, 500), np.geomspace(1, 20, COUNT - 500))
    nodes, weights = roots_legendre(8)
    t = (np.arange(250, 6000)[:, None] + (nodes + 1) / 2).ravel() / 250
    log_density = jaxq.MDInf(load, 1.0).busy_period().log_prob(t)
    log_masses = np.append(-load, log_density + np.log(np.resize(weights, t.size) / 500))
    kernel = stats.norm.logpdf(lengths[::20, None], np.append(1, t), noise)
    logs = with_slopes(np.array([load, 1, noise]), lengths, None)[0]
    assert_allclose(logs[::20], logsumexp(log_masses + kernel, 1), atol=1e-5)


def test_an_atom_on_an_edge_of_the_quadrature_keeps_its_derivative():
    theta, lengths = np.array([1.0, 1.0, 0.125]), np.full(COUNT, 1 + 3 * 0.125)
    on_edge, beside = (with_slopes(theta, lengths + by, None, direct=True)[1] for by in (0, 1e-9))
    assert_allclose(on_edge, beside, rtol=1e-6)


def test_odd_values_and_impossible_parameters_act_as_in_the_direct_quadrature():
    lengths = noisy_blobs(1.0, 0.04)
    lengths[:6], lengths[100:200] = [np.nan, np.inf, -np.inf, -1e6, 1e9, 0], np.nan
    for theta in np.array([[1, 1, 0.04], [-1, 1, 0.04], [1, 1, -0.04], [1, 1, 0], [1, 1, np.nan]]):
        direct = with_slopes(theta, lengths, None, direct=True)[0]
        assert_allclose(with_slopes(theta, lengths, None)[0], direct, atol=1e-6, rtol=1e-13)


def test_single_precision_is_as_accurate_as_its_direct_quadrature():
    single = jax.jit(log_probs, static_argnames="direct")
    for load, noise in [(0.1, 0.04), (1.0, 0.001), (1.0, 0.04), (5.0, 0.5)]:
        arguments = np.float32([load, 1, noise]), np.float32(noisy_blobs(load, noise))
        exact = with_slopes(*map(np.float64, arguments), None, direct=True)[0]
        with jax.enable_x64(False):
            fast, direct = (np.asarray(single(*arguments, direct=flag)) for flag in (False, True))
        assert fast.dtype == np.float32
        assert np.abs(fast - exact).max() < 1e-4 + 2 * np.abs(direct - exact).max()


@pytest.mark.slow
def test_batches_and_second_derivatives_match_the_exponentially_modified_gaussian():
    rates, noises = np.array([0.2, 0.7, 3.0]), np.array([[0.01], [0.3]])
    lengths = np.linspace(-0.05, 12, 600)

    def ours(rate, noise, lengths=lengths):
        return Measured(jaxq.MDInf(rate, 1.0).idle_period(), noise).log_prob(lengths)

    def exact(rate, noise, lengths=lengths):
        z, spread = lengths / noise, rate * noise
        return jnp.log(rate) + spread * (spread / 2 - z) + log_ndtr(z - spread)

    columns = lengths[:, None, None]
    assert_allclose(ours(rates, noises, columns), exact(rates, noises, columns), atol=1e-6)

    def curvatures(function):
        hessian = jax.hessian(lambda theta: function(*theta).sum())
        return jax.jit(jax.vmap(hessian))(np.array([[0.7, 0.3], [2.0, 0.1]]))

    assert_allclose(curvatures(ours), curvatures(exact), rtol=1e-5)


def with_a_peak(place, mass=1e-4, sd=1e-3):
    """Return an exponential density with a narrow peak, of which the cuts say nothing."""

    def log_density(place, t):
        return jnp.logaddexp(-t, np.log(mass) + norm.logpdf(t, place, sd))

    def log_sf(place, t):
        return jnp.log(jnp.exp(-t) + mass * (t < place))

    return Smoothed(log_density, log_sf, place, jnp.asarray(sd), jnp.zeros(0))


def test_an_unlisted_peak_is_found_with_few_nodes():
    values = np.linspace(0, 5, 10_000)

    @jax.jit
    def error_and_panels(place):
        function = with_a_peak(place)
        error = interpolate(function, values) - function.log_density(place, values)
        return jnp.abs(error).max(), converged_panels(function, values)

    for place in np.linspace(0.01, 4.99, 37):
        error, (panels, count) = error_and_panels(place)
        covered = np.sum(
            values.searchsorted(panels.high, "right") - values.searchsorted(panels.low)
        )
        assert error < 1e-6
        assert NODES * count + values.size - covered < 400


def test_a_function_that_cannot_be_interpolated_is_evaluated_directly():
    values = np.random.default_rng(0).uniform(0, 5, 1000)
    rough = with_a_peak(1.0)._replace(log_density=lambda _, t: jnp.sin(1e6 * t))
    assert_allclose(jax.jit(lambda: interpolate(rough, values))(), np.sin(1e6 * values), atol=1e-12)


def test_chunks_are_skipped_under_vmap_too():
    def doubled(count):
        return map_first(lambda factor, x: factor * x, 2.0, jnp.ones(10), count, 4)

    assert_allclose(jax.vmap(doubled)(np.array([1, 5])), [[2] * 8 + [0] * 2] * 2)


@pytest.mark.slow
def test_a_row_of_atoms_matches_borels_law():
    served, rng = np.arange(1, 400), np.random.default_rng(0)
    law = jaxq.MG1(0.6, dist.Delta(0.7), solver="grid")
    log_borel = stats.poisson.logpmf(served - 1, 0.42 * served) - np.log(served)
    for noise in (1e-4, 0.04, 0.25):
        lengths = rng.normal(0.7 * rng.geometric(0.2, COUNT), noise)
        kernel = stats.norm.logpdf(lengths[:, None], 0.7 * served, noise)
        logs = Measured(law.busy_period(), noise).log_prob(lengths)
        assert_allclose(logs, logsumexp(log_borel + kernel, 1), atol=1e-5)


@pytest.mark.slow
def test_one_server_matches_the_series_for_gamma_services():
    law, served = (
        jaxq.MG1(0.7, dist.Gamma(3.0, 3.0), solver="grid").busy_period(),
        np.arange(1, 200),
    )
    nodes, weights = roots_legendre(100)
    for noise in (1e-4, 0.04, 0.4):
        lengths = np.geomspace(0.05, 40, COUNT)
        low, high = np.maximum(lengths[::20] - 8 * noise, 0), lengths[::20] + 8 * noise
        t = (low + (high - low) * (nodes[:, None] + 1) / 2)[..., None]
        terms = stats.poisson.pmf(served - 1, 0.7 * t) * stats.gamma.pdf(t, 3 * served, scale=1 / 3)
        blurred = (terms / served).sum(-1) * stats.norm.pdf(t[..., 0], lengths[::20], noise)
        expected = np.log(weights @ blurred * (high - low) / 2)
        assert_allclose(Measured(law, noise).log_prob(lengths)[::20], expected, atol=1e-4)
