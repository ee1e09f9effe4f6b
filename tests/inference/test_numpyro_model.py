"""`numpyro_model`, as a part of a user's own model."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from families import FAMILIES
from numpyro.infer import Predictive
from plain import blobs_and_gaps, measure
from scipy import stats

import jaxq
from jaxq.inference import Measured, Periods, fit, numpyro_model
from jaxq.inference.models.priors import Confined

MD, FERREIRA = FAMILIES["M/D/inf"], FAMILIES["Ferreira"]
TRUTH = {"rate": 2.3, "duration": 0.517, "noise": 0.04}


def test_it_is_the_full_likelihood_near_the_mode_and_far_from_it():
    rng = np.random.default_rng(0)
    blobs = measure(rng, blobs_and_gaps(rng, 2.3, 0.517, 6000)[0], 0.04)
    track = numpyro_model(Periods(blobs))
    own = jax.jit(lambda values: track.log_likelihood(**values))

    def larger():
        numpyro.handlers.scope(track, "track")(rate=2 * numpyro.sample("half", dist.Exponential(1)))

    values = {"half": 1.15, "track/duration": 0.517, "track/noise": 0.04}

    @jax.jit
    def in_larger(values):
        trace = numpyro.handlers.trace(numpyro.handlers.substitute(larger, values)).get_trace()
        assert set(trace) == {*values, "track/periods"}
        return trace["track/periods"]["fn"].log_factor

    def full(rate, duration, noise):
        """Given that no length came out negative."""
        law = jaxq.MDInf(rate, duration).busy_period()
        log_positive = Measured(law, noise, step=2e6).log_prob(1e6)
        return (Measured(law, noise).log_prob(blobs) - log_positive).sum()

    here = float(in_larger(values)), float(full(**TRUTH))
    near = {"rate": 2.2, "duration": 0.519, "noise": 0.042}
    far = [{name: factor * TRUTH[name]} for name in TRUTH for factor in (0.4, 1.3, 5)]
    for other in (TRUTH | change for change in (near, *far)):
        expected = float(full(**other)) - here[1]
        assert float(own(other)) - here[0] == pytest.approx(expected, abs=0.05, rel=1e-3), other


def test_counts_of_customers_give_the_width_of_the_fit():
    busy, idle, customers = MD.cycles(2000)
    periods = Periods(busy, idle, customers=customers)
    rate, model = fit(periods, method="map").parameters["rate"], numpyro_model(periods)
    rates = rate.estimate + rate.sd * np.array([-1, 0, 1])
    heights = jax.jit(jax.vmap(lambda rate: model.log_likelihood(rate=rate)))(rates)
    np.testing.assert_allclose(heights[1] - heights[::2], 0.5, atol=0.03)


@pytest.mark.slow
def test_predictive_draws_from_a_prior_without_quantiles():
    rng = np.random.default_rng(0)
    periods = Periods(measure(rng, MD.cycles(2000)[0], step=0.06))
    model = numpyro_model(periods, priors={"duration": "Gamma(4, 8)"})
    drawn = Predictive(model, num_samples=50)(jax.random.key(0))["duration"]
    assert 0.45 < drawn.min() < drawn.max() < 0.51


@pytest.mark.slow
@pytest.mark.parametrize(("low", "high"), [(0.0, 0.7), (0.499, 0.501), (3.0, 9.0)])
def test_a_confined_prior_is_drawn_by_its_law(low, high):
    drawn = Confined(dist.Gamma(4.0, 8.0), low, high, False).sample(jax.random.key(0), (2000,))
    above = stats.gamma(4, scale=1 / 8).sf
    levels = (above(low) - above(drawn)) / (above(low) - above(high))
    assert stats.kstest(levels, "uniform").pvalue > 1e-3


def test_it_keeps_beta_in_its_range():
    model = numpyro_model(FERREIRA.periods(200), FERREIRA.model)
    drawn = Predictive(model, num_samples=20)(jax.random.key(0))
    assert (-drawn["rate"] <= drawn["beta"]).all()
    assert (drawn["beta"] <= drawn["rate"] / np.expm1(drawn["load"])).all()
    gradient = jax.jit(jax.grad(lambda values: model.log_likelihood(**values)))
    assert jax.export.export(gradient, platforms=["cuda"])(FERREIRA.truth).platforms == ("cuda",)
