"""The search and the sampler use only the likelihood's values, and must still be exact."""

from dataclasses import replace

import arviz
import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from families import FAMILIES
from plain import blobs_and_gaps, measure
from scipy import signal, stats

from jaxq.inference import Periods, fit, numpyro_model
from jaxq.inference.estimate.intervals.guide import Guide, guide_for, guided_block
from jaxq.inference.estimate.intervals.mixing import bulk_ess, rank_r_hat
from jaxq.inference.estimate.modes.expansion import _rises, expand
from jaxq.inference.estimate.modes.search import fisher_scoring, newton_refine
from jaxq.inference.likelihood.problem import Problem, log_terms
from jaxq.inference.runtime.batching import run


def noisy_track():
    rng = np.random.default_rng(1)
    periods = Periods(measure(rng, blobs_and_gaps(rng, 2.3, 0.5, 2000)[0], 0.04))
    return periods, "M/D/inf", {"rate": 2.2, "duration": 0.51, "noise": 0.045}


def one_server():
    family = FAMILIES["M/Gamma/1"]
    return family.periods(2000), family.model, family.truth


@pytest.mark.parametrize("case", [noisy_track, pytest.param(one_server, marks=pytest.mark.slow)])
def test_differences_give_the_derivatives_of_jax(case):
    periods, model, values = case()
    posterior = numpyro_model(periods, model)._posterior
    u = posterior.space.coordinates(values)

    def terms(u):
        return log_terms(posterior.problem, posterior.space.parameters(u, jax.numpy)).terms

    weights = posterior.problem.weights
    scores = np.asarray(jax.jit(jax.jacfwd(terms))(u))[weights > 0]
    weights = weights[weights > 0]
    information = scores.T * weights @ scores
    gradient = -weights @ scores - jax.grad(posterior.space.log_prior)(u)
    axes = np.linalg.cholesky(np.linalg.inv(information))
    found = run(expand(posterior, u[None], axes))
    # Both are compared in units of the posterior's sd.
    np.testing.assert_allclose(found.gradient[0] @ axes, gradient @ axes, atol=2e-3)
    np.testing.assert_allclose(axes.T @ found.information[0] @ axes, np.eye(u.size), atol=2e-3)


@pytest.mark.parametrize("beyond", [50.0, -50.0, np.inf, -np.inf, np.nan])
def test_a_difference_does_not_cross_a_jump(beyond):
    values = np.array([[1.0, 1.0], [1.1, beyond], [beyond, 0.9]])
    np.testing.assert_allclose(_rises(values), [[0.1, 0.1]])


class Rough(Problem):
    """A likelihood with the rounding noise of an FFT's far tail."""

    smooth: Problem
    noise: float

    def terms(self, values):
        terms = self.smooth.terms(values)
        noise = self.noise * jax.numpy.sin(1e13 * values["rate"])
        return terms._replace(log_likelihood=terms.log_likelihood + noise)


@pytest.mark.parametrize("noise", [0.0, 1e-7, 1e-4, 0.02])
def test_the_search_bears_rounding_noise(noise):
    periods, options, exact = gamma_posterior(400)
    posterior = numpyro_model(periods, **options)._posterior
    posterior = replace(posterior, problem=Rough(posterior.problem, noise))
    mode = run(newton_refine(posterior, run(fisher_scoring(posterior, np.zeros(1)))))
    sd = exact.std() / exact.mean()
    assert mode.found
    assert mode.centre[0] == pytest.approx(np.log(exact.mean()), abs=0.1 * sd)
    assert mode.sd[0] == pytest.approx(sd, rel=0.03)


def gamma_posterior(count):
    """Exponential gaps with a Gamma prior, whose rate has a Gamma posterior."""
    idle = np.random.default_rng(2).exponential(0.5, count)
    options = {"priors": {"rate": dist.Gamma(2.0, 1.0)}, "fixed": {"duration": 1.0}}
    return Periods(idle=idle), options, stats.gamma(2 + count, scale=1 / (1 + idle.sum()))


def test_a_wrong_guide_still_gives_the_exact_posterior():
    periods, options, exact = gamma_posterior(12)
    posterior, rng = numpyro_model(periods, **options)._posterior, np.random.default_rng(0)
    # The guide lies too far right, is too wide, and is skewed the wrong way.
    frame = np.log([1.15 * exact.mean()]), np.array([[1.3 * exact.std() / exact.mean()]])
    guide = Guide(np.zeros((2, 2, 2)))
    guide.form[1, 1, 1] = -0.02
    state, draws = guide.state_at(np.zeros(1), 1.2), []
    for _ in range(200):
        block = run(guided_block(posterior, frame, guide, state, rng, True))
        state = block.state(-1)
        draws.append(block.states.z[:, 0])
    rates = np.exp(frame[0] + frame[1][0] * np.concatenate(draws))
    assert np.mean(np.diff(rates) == 0) > 0.2
    assert stats.kstest(rates[::8], exact.cdf).pvalue > 0.01
    assert rates.std() == pytest.approx(exact.std(), rel=0.04)


def test_a_guide_is_fitted_only_where_a_cubic_will_do():
    periods, options, exact = gamma_posterior(400)
    posterior = numpyro_model(periods, **options)._posterior
    for sds, is_found in (1, True), (12, False):
        width = sds * exact.std() / exact.mean()
        frame = np.log([exact.mean()]), np.array([[width]])
        assert bool(run(guide_for(posterior, frame, np.random.default_rng(0)))) == is_found


def test_a_default_fit_draws_from_the_exact_posterior(monkeypatch):
    periods, options, exact = gamma_posterior(60)
    monkeypatch.setattr("jaxq.inference.estimate.intervals.chains.ATTEMPTS", [])
    result = fit(periods, **options)
    assert result.diagnostics["sampler"] == "nuts"
    assert stats.kstest(result.draws["rate"][:, ::3].ravel(), exact.cdf).pvalue > 0.01
    rate = result.parameters["rate"]
    assert [rate.low, rate.high] == pytest.approx(exact.interval(0.95), abs=0.15 * exact.std())


@pytest.mark.parametrize("correlation", [-0.5, 0, 0.6, 0.99])
@pytest.mark.parametrize("length", [41, 300])
def test_the_diagnostics_are_those_of_arviz(correlation, length):
    rng = np.random.default_rng(length)
    draws = signal.lfilter([1], [1, -correlation], rng.standard_t(4, (4, length))).round(1)
    assert rank_r_hat(draws) == pytest.approx(float(arviz.rhat(draws)), rel=1e-3)
    assert bulk_ess(draws) == pytest.approx(float(arviz.ess(draws)), rel=1e-6)
