"""Runs whose arrival rate varies."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxq

KEY = jax.random.key(0)
TIMES, FACTORS = np.array([-50.0, 20, 60, 90, 90, 140]), np.array([2.0, 0, 0, 1, 3, 0.5])
slow = pytest.mark.slow


def integral(t):
    """Of the factor from the first time on. The midpoint rule is exact on each piece."""
    ends = np.minimum(np.append(TIMES, np.inf), np.asarray(t)[:, None])
    return np.sum(np.diff(ends) * np.interp((ends[:, 1:] + ends[:, :-1]) / 2, TIMES, FACTORS), 1)


def test_poisson_arrivals_follow_the_rate():
    run = jaxq.MDInf(20.0, 0.1).simulate_customers(KEY, 5000, trend=(TIMES, FACTORS))
    assert TIMES[0] < run.arrival[0] < TIMES[-1] < run.arrival[-1]
    assert stats.kstest(20 * np.diff(integral(run.arrival), prepend=0), "expon").pvalue > 1e-3


def test_one_server_waits_on_the_real_clock():
    queue = jaxq.GIG1(dist.Delta(1.3), dist.Delta(0.4), [0.0, 1.0], dist.Delta(0.1))
    run = queue.simulate_customers(KEY, 400, trend=(TIMES, FACTORS))
    assert_allclose(integral(run.arrival), np.repeat(1.3 * np.arange(1, 201), 2), rtol=1e-12)
    free, waits = -np.inf, []
    for time in run.arrival.tolist():
        waits.append(0.1 if time >= free else free - time)
        free = time + waits[-1] + 0.4
    assert_allclose(run.wait, waits, atol=1e-10)


@slow
def test_ties_survive_a_change_of_time():
    queue = jaxq.GIG1(dist.Delta(0.9), dist.Delta(0.2), warmup=dist.Delta(0.1))
    assert_allclose(queue.simulate_customers(KEY, 5000, trend=([7.0], [3.0])).wait, 0.1)


@slow
def test_a_counter_in_batches_under_jit_with_a_source_that_dies():
    @jax.jit
    def run(factors):
        queue = jaxq.MG11(jnp.array([[5.0], [10.0]]), dist.Delta(0.2))
        return queue.simulate_customers(KEY, 2000, trend=([0.0, 100.0], factors))

    arrival, wait, service = map(np.asarray, run(jnp.array([[1.0, 0], [2, 0], [-1, 1]])))
    assert arrival.shape == (2, 3, 2000)
    assert np.isnan(arrival[:, 2]).all()
    means = np.array([[250, 500], [500, 1000]])
    assert np.all(np.abs(np.isfinite(arrival[:, :2]).sum(-1) - means) < 4.5 * np.sqrt(means))
    assert np.all((wait + service)[np.isinf(arrival)] == 0)
    recorded = [-1.0]
    for time in arrival[1, 1, np.isfinite(arrival[1, 1])]:
        if time >= recorded[-1] + 0.2:
            recorded.append(time)
    assert_allclose(arrival[1, 1, service[1, 1] > 0], recorded[1:])
    start, length, complete = jaxq.Customers(arrival[1, 1], wait[1, 1], service[1, 1]).spells()
    assert_allclose(start[complete], recorded[1:])
    assert_allclose(length[complete], 0.2)


@pytest.mark.parametrize(
    ("trend", "error", "cause"),
    [
        (2.0, TypeError, "a pair"),
        (([0, 1], [1, 1], [2, 2]), TypeError, "a pair"),
        (("noon", [1]), TypeError, "times must be a number"),
        ((0.0, 1.0), ValueError, "as many factors"),
        (([], []), ValueError, "one or more"),
        (([0, 1], [1]), ValueError, "as many factors"),
        (([1, 0], [1, 1]), ValueError, "rising order"),
        (([0, np.inf], [1, 1]), ValueError, "times must be finite"),
        (([0, 1], [1, -1]), ValueError, "factors must be finite and ≥ 0"),
        (([0, 1], np.ones((3, 2))), ValueError, "do not broadcast"),
    ],
)
def test_a_bad_trend_is_refused(trend, error, cause):
    with pytest.raises(error, match=cause):
        jaxq.MDInf(np.ones(2), 0.1).simulate_customers(KEY, 5, trend=trend)
