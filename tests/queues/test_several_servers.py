"""M/M/c and GI/G/c, against Erlang's formulas, a Markov chain, Ciw and a plain simulation."""

import math

import ciw
import jax
import numpy as np
import numpyro.distributions as dist
import physical
import pytest
from comparisons import assert_sample_fits
from numpy.testing import assert_allclose
from scipy.linalg import expm

import jaxq

KEY = jax.random.key(0)


@pytest.mark.parametrize(("offered", "servers"), [(0.7, 1), (2.0, 3), (45.0, 50)])
def test_erlangs_formula(offered, servers):
    blocked = 1.0
    for k in range(1, servers + 1):
        blocked = offered * blocked / (k + offered * blocked)
    waiting = blocked / (1 - offered / servers * (1 - blocked))
    queue = jaxq.MMc(offered / 5, 5.0, servers)
    assert_allclose(queue.waiting_time().sf(3.0), waiting * math.exp(-0.6 * (servers - offered)))
    mean_wait = 5 * waiting / (servers - offered)
    assert_allclose(queue.queue_length().mean, offered / 5 * (mean_wait + 5))  # Little's law
    empty = queue.queue_length().mass(0.0)
    assert_allclose(queue.busy_period().mean, 5 * (1 / empty - 1) / offered, rtol=1e-9)
    assert_allclose(queue.full_period().mean, 5 / (servers - offered))


@pytest.mark.parametrize("offered", [0.3, 2.2, 3.6])
def test_the_busy_period_is_the_chains_first_passage(offered):
    deaths, times = np.minimum(np.arange(1.0, 201), 3), np.array([0.05, 1.0, 6.0, 20.0])
    generator = (
        np.diag(np.full(199, offered), 1) + np.diag(deaths[1:], -1) - np.diag(offered + deaths)
    )
    expected = [expm(generator * t)[0].sum() for t in times]
    assert_allclose(jaxq.MMc(offered, 1.0, 3).busy_period().sf(times), expected, rtol=1e-8)


def test_the_simulator_follows_the_exact_laws():
    queue = jaxq.MMc(2.0, 1.0, 3)
    trace = jaxq.GIGc(dist.Exponential(2.0), dist.Exponential(1.0), 3).simulate(KEY, 20_000)
    assert_sample_fits(queue.busy_period(), trace.busy)
    assert_sample_fits(queue.idle_period(), trace.idle)
    assert_sample_fits(queue.waiting_time(), queue.simulate_customers(KEY, 400_000).wait[::200])


def test_a_batch_of_runs_waits_as_a_plain_simulation_does():
    queue = jaxq.GIGc(dist.Gamma(2.0, np.array([3.0, 5.0])), dist.LogNormal(-0.2, 0.6), 3)
    for arrival, wait, service in zip(
        *map(np.asarray, queue.simulate_customers(KEY, 3000)), strict=True
    ):
        assert_allclose(arrival + wait, physical.served_in_turn(arrival, service, 3), atol=1e-9)


def test_ciw_agrees():
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Gamma(2.0, 0.25)],
        service_distributions=[ciw.dists.Uniform(0.2, 2.0)],
        number_of_servers=[3],
    )
    ciw.seed(0)
    (simulation := ciw.Simulation(network)).simulate_until_max_customers(30_000)
    batches = np.reshape([one.waiting_time for one in simulation.get_all_records()], (3, -1))
    ours = jaxq.GIGc(dist.Gamma(2.0, np.full(40, 4.0)), dist.Uniform(0.2, 2.0), 3)
    means = ours.simulate_customers(KEY, batches.size).wait.mean(-1)
    assert abs(batches.mean() - means.mean()) < 4 * means.std() < 0.2 * means.mean()


def test_gradients_match_the_exact_ones():
    queue = jaxq.MMc(1.5, 1.0, 3)
    exact = jaxq.sensitivity(lambda one: one.busy_period().mean, queue)
    found = jaxq.simulated_sensitivity(lambda trace: trace.busy, queue, KEY, 200_000)
    for name, slope in exact.derivatives.items():
        assert abs(found.derivatives[name] - slope) < 4 * found.errors[name] < 0.1 * slope


@pytest.mark.slow
def test_the_gradient_by_a_fixed_service_obeys_the_scaling_law():
    queue = jaxq.GIGc(dist.Exponential(1.4), dist.Delta(1.0), 2)
    found = jaxq.simulated_sensitivity(lambda trace: trace.busy, queue, KEY, 400_000)
    by_rate, by_service = found.elasticities.values()
    assert by_service - by_rate == pytest.approx(1, abs=0.03)
    means = (
        jaxq.GIGc(dist.Exponential(1.4), dist.Delta(np.array([0.97, 1.03])), 2)
        .simulate(KEY, 1_000_000)
        .busy.mean(-1)
    )
    assert by_service == pytest.approx(np.log(means[1] / means[0]) / 0.06, rel=0.05)


def test_bad_input():
    with pytest.raises(ValueError, match="servers must be"):
        jaxq.MMc(1.0, 1.0, 0)
    with pytest.raises(ValueError, match="unstable"):
        jaxq.MMc(3.0, 1.0, 3).waiting_time()
    with pytest.raises(NotImplementedError, match="simulate_customers"):
        jaxq.GIGc(dist.Exponential(1.0), dist.Exponential(1.0), 2).waiting_time()
    assert repr(jaxq.MMc(2.0, 1.0, 3)) == "MMc(rate=2, service_mean=1, servers=3)"
