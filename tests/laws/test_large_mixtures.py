"""Mixtures of many laws of one family, which are held as vectors."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from comparisons import assert_sample_fits
from numpy.testing import assert_allclose
from plain import infinite_server_periods, single_server_run
from scipy import special, stats

import jaxq
from jaxq.laws.adapt import as_input

KEY, PLACES = jax.random.key(0), np.linspace(-2.5, 1.5, 40)
BROAD = special.softmax(-(PLACES**2))
TWO_HUMPS = special.softmax(np.log(1e-12 + np.eye(40)[12] + 2 * np.eye(40)[27]))
slow = pytest.mark.slow


def ladder(weights, places=PLACES):
    return dist.MixtureSameFamily(dist.Categorical(weights), dist.LogNormal(places, 0.06))


def test_the_program_does_not_grow_with_the_parts():
    def size(count):
        def trace(weights):
            queue = jaxq.MG11(1.0, ladder(weights, PLACES[:count]), solver="grid")
            return queue.busy_period().log_prob(1.0), queue.simulate_customers(KEY, 5)

        return str(jax.make_jaxpr(trace)(np.full(count, 1 / count))).count(" = exp ")

    assert size(40) == size(10)


def test_the_density_and_its_derivative_by_a_weight_of_zero():
    weights, t = np.append(0, np.full(39, 1 / 39)), np.exp([-2.5, -2.4, 0.0, 1.9])
    parts = stats.lognorm(0.06, scale=np.exp(PLACES)).pdf(t[:, None])

    def logs(weights):
        return as_input(ladder(weights)).log_density(t)

    assert_allclose(jax.jit(logs)(weights), np.log(parts @ weights))
    slopes = jax.jit(jax.jacrev(logs))(weights)
    assert_allclose(slopes, parts / (parts @ weights)[:, None] - 1, atol=1e-12)


@slow
@pytest.mark.parametrize("name", ["MGInf", "MG1", "MG11"])
def test_laws_and_simulators_against_a_plain_simulation(name):
    rng, count = np.random.default_rng(0), 200_000
    for weights in (BROAD, TWO_HUMPS):
        service = rng.lognormal(rng.choice(PLACES, count, p=weights), 0.06)
        gaps = rng.exponential(2.0, count)
        queue = getattr(jaxq, name)(0.5, ladder(weights), solver="grid")
        trace = queue.simulate(KEY, 50_000)
        law, own, plain = queue.busy_period(), trace.busy, service + gaps
        if name == "MGInf":
            plain = infinite_server_periods(gaps, service)["busy"]
        elif name == "MG1":
            plain = single_server_run(gaps, np.ones(count, int), service, 0 * gaps)["busy"]
        else:
            law, own = queue.cycle(), trace.busy + trace.idle
        assert_sample_fits(law, plain)
        assert_sample_fits(law, np.asarray(own))


@slow
def test_rejected_draws_cost_no_part_its_weight():
    shapes = np.append(np.full(5, 1.0), np.full(5, 200.0))
    law = dist.MixtureSameFamily(dist.Categorical(np.full(10, 0.1)), dist.Gamma(shapes, 1.0))
    service = jaxq.MGInf(1.0, law).simulate_customers(KEY, 200_000).service
    assert abs(np.mean(service < 50) - 0.5) < 4.5 * 0.5 / np.sqrt(200_000)


@slow
def test_batches_names_and_splitting():
    weights, means = np.stack([BROAD, TWO_HUMPS]), np.exp(PLACES + 0.06**2 / 2)
    both = ladder(weights, np.stack([PLACES, PLACES]))
    assert_allclose(jaxq.MG11(1.0, both).busy_period().mean, weights @ means)
    queue = jaxq.MG11(1.0, ladder(BROAD).expand((3,)))
    assert queue.simulate_customers(KEY, 4).service.shape == (3, 4)
    queue, names = jaxq.MG11(1.0, ladder(TWO_HUMPS)), ["service.28.loc", "service.weight_13"]
    exact = [TWO_HUMPS[27] * means[27], means[12] - TWO_HUMPS @ means]
    found = jaxq.simulated_sensitivity(lambda run: run.busy, queue, KEY, 100_000, names=names)
    for name, slope in zip(names, exact, strict=True):
        assert jnp.abs(found.derivatives[name] - slope) < 4.5 * found.errors[name] < 0.2
    parts = jaxq.CompoundPoisson(2.0, ladder(BROAD)).split()
    assert_allclose([part.rate for part in parts], 2 * BROAD)
