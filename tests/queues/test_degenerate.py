"""Queues in which nothing is left to chance, or nobody meets."""

import numpy as np
import numpyro.distributions as dist
import pytest
from comparisons import slow_but
from numpy.testing import assert_allclose

import jaxq


@pytest.mark.parametrize("solver", slow_but(("adaptive", "grid"), "grid"))
def test_equal_gaps_longer_than_the_duration(solver):
    queue = jaxq.GIDInf(dist.Delta(0.31), 0.1, solver=solver)
    for law, length in ((queue.busy_period(), 0.1), (queue.cycle(), 0.31)):
        assert_allclose(law.mass(np.array([length, 1.01 * length])), [1, 0], atol=1e-12)
    assert_allclose(queue.idle_period().mean, 0.21)
    assert_allclose(queue.customers_served().mass(1), 1)


@pytest.mark.slow
def test_random_gaps_that_never_overlap():
    queue = jaxq.GIDInf(dist.Uniform(1.5, 2.0), 1.0)
    assert_allclose(queue.busy_period().mass(1.0), 1)
    assert_allclose(queue.cycle().cdf(1.6), 0.2, rtol=1e-6)


@pytest.mark.parametrize("solver", ["adaptive", "grid"])
def test_gaps_equal_to_the_duration_never_end_a_period(solver):
    with pytest.raises(ValueError, match="never ends"):
        jaxq.GIDInf(dist.Delta(0.1), 0.1, solver=solver).busy_period()


@pytest.mark.slow
def test_nobody_waits_if_every_service_is_over_before_the_next_arrival():
    wait = jaxq.GIG1(dist.Uniform(1.5, 2.0), dist.Delta(1.0)).waiting_time()
    assert (wait.mean, wait.mass(0.0)) == (0, 1)


@pytest.mark.slow
def test_then_a_wait_is_just_the_warm_up():
    queue = jaxq.GIG1(dist.Uniform(1.5, 2.0), dist.Uniform(0.5, 1.0), warmup=dist.Delta(0.25))
    assert_allclose(queue.waiting_time().mean, 0.25, rtol=1e-6)
