"""Counters with afterpulses, recovery or an extending dead time, against plain simulations."""

import jax
import numpy as np
import numpyro.distributions as dist
import physical
import pytest
from scipy import stats

import jaxq

FAULTS = {
    "afterpulses": ({"afterpulse_chance": 0.2, "afterpulse_time": 0.4}, {"traps": [(0.2, 0.4)]}),
    "recovery": ({"recovery_time": 0.7}, {"recovery": 0.7}),
    "extending": ({"extending_chance": 0.4}, {"extending": 0.4}),
}
RATE, DEAD_TIME = 1.3, 0.6


@pytest.fixture(params=FAULTS)
def pair(request):
    given, plain = FAULTS[request.param]
    rng = np.random.default_rng(0)
    tags = physical.pulses(rng, physical.arrivals(rng, RATE, 0, 30_000), DEAD_TIME, **plain)
    return jaxq.Counter(RATE, DEAD_TIME, **given), np.diff(tags)


def test_the_law_is_that_of_the_pulses(pair):
    counter, cycles = pair
    law = counter.cycle()
    assert stats.kstest(cycles, law.cdf).pvalue > 1e-3
    assert law.mean == pytest.approx(cycles.mean(), abs=4 * stats.sem(cycles))
    assert law.variance == pytest.approx(cycles.var(), rel=0.08)


def test_both_simulators_give_the_same_cycles(pair):
    counter, cycles = pair
    trace = counter.simulate(jax.random.key(0), 20_000)
    assert stats.ks_2samp(cycles, trace.busy + trace.idle).pvalue > 1e-3
    run = jax.device_get(counter.simulate_customers(jax.random.key(1), 40_000))
    tags = physical.blobs(run.arrival[run.service > 0], run.departure[run.service > 0])[0]
    assert stats.ks_2samp(cycles, np.diff(tags)).pvalue > 1e-3


@pytest.mark.parametrize("rate", [0.01, 1.0, 6.0])
def test_the_ends_of_extending_are_the_classical_counters(rate):
    t = np.array([0.5, 1.0, 1.4, 2.3, 7.7, 31.0, 90.0])
    for chance, classical in ((0, jaxq.MG11(rate, dist.Delta(1.0))), (1, jaxq.MDInf(rate, 1.0))):
        found = (
            jaxq.Counter(rate, 1.0, extending_chance=chance).cycle().log_sf(t[: 7 if chance else 4])
        )
        np.testing.assert_allclose(found, classical.cycle().log_sf(t[: found.size]), 1e-6, 1e-9)


@pytest.mark.slow
def test_simulated_gradients_are_the_exact_ones(pair):
    counter, key = pair[0], jax.random.key(0)
    exact = jaxq.sensitivity(lambda one: one.cycle().mean, counter)
    found = jaxq.simulated_sensitivity(lambda own: own.busy + own.idle, counter, key, 200_000)
    for name, slope in exact.derivatives.items():
        assert abs(found.derivatives[name] - slope) < 4 * found.errors[name] + 1e-9


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"afterpulse_chance": 0.1}, "both a chance and a time"),
        ({"extending_chance": 1.5}, "from 0 to 1"),
        ({"extending_chance": 0.5, "recovery_time": 1.0}, "does not go with"),
    ],
)
def test_bad_parameters_are_named(given, message):
    with pytest.raises(ValueError, match=message):
        jaxq.Counter(1.0, 1.0, **given)


def test_a_queue_shows_its_values_and_its_load():
    queue = jaxq.MGInf(np.array([0.5, 2.0]), dist.Gamma(3.0, 2.0))
    assert repr(queue) == "MGInf(rate=[0.5, 2], service=Gamma(concentration=3, rate=2))"
    assert queue.load.tolist() == pytest.approx([0.75, 3.0])
    assert float(jaxq.Counter(2.0, 0.1, extending_chance=0.3).load) == pytest.approx(0.2)
    assert float(jaxq.Ferreira(1.0, 0.5, 0.0).load) == 0.5
