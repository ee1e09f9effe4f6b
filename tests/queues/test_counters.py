"""Both counters, against mpmath, SciPy's quadrature and plain simulations."""

from itertools import pairwise

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import numpyro.distributions as dist
import pytest
from comparisons import assert_sample_fits, mixture, slow_but
from input_laws import with_cv
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxq
from jaxq.laws.law import knots_of

KEY = jax.random.key(0)
slow = pytest.mark.slow


@jax.jit
def logs_and_errors(law, x):
    return law.log_prob(x), law.error(x)


def paralysed_log_sf(rate, duration, t):
    """The inverse of 1 / (s + m e^(−sp)), term by term."""
    m, steps = rate * mpmath.exp(-rate * duration), range(int(t / duration) + 1)
    return mpmath.log(sum((m * (k * duration - t)) ** k / mpmath.factorial(k) for k in steps))


def test_the_paralysable_cycle_at_every_load():
    loads = np.array([1e-9, 0.02, 0.57, 0.59, 1 - 1e-7, 1.0, 1.001, 1.57, 1.6, 6.0, 40.0])
    t = 0.5 * np.array([1.0001, 1.7, 2.5, 6.2, 9.999, 10.001, 10.999, 11.001, 37.3, 250.0])
    law = jaxq.MDInf(2 * loads[:, None], 0.5).cycle()
    with mpmath.workdps(200):
        exact, earlier = (
            np.array(
                [
                    [paralysed_log_sf(2 * mpmath.mpf(a), 0.5, mpmath.mpf(x)) for x in at]
                    for a in loads
                ],
                float,
            )
            for at in (t, t - 0.5)
        )
    assert law._formula.allowed_error is None
    assert_allclose(law.log_sf(t), exact, rtol=1e-10)
    assert_allclose(law.log_prob(t), earlier + (np.log(2 * loads) - loads)[:, None], atol=1e-10)


@slow
@pytest.mark.parametrize("load", [0.3, 1 - 1e-9, 1.0, 1.2, 3.0])
def test_the_paralysable_cycle_is_smooth_through_a_load_of_one(load):
    def log_sf(rate, t):
        return jaxq.MDInf(rate, 1.0).cycle().log_sf(t)

    for t in (4.5, 12.5, 150.5):
        with mpmath.workdps(150):
            exact = [
                float(mpmath.diff(lambda a, t=t: paralysed_log_sf(a, 1, mpmath.mpf(t)), load, n))
                for n in (1, 2)
            ]
        found = jax.value_and_grad(jax.grad(log_sf))(load, t)
        assert_allclose(found, exact, rtol=1e-8, atol=1e-9)


def test_a_fixed_dead_time_has_closed_forms():
    queue, t = jaxq.MG11(2.0, dist.Delta(0.3), solver="grid"), np.array([0.1, 0.3, 0.9, 500.0])
    for law in (queue.busy_period(), queue.cycle()):
        assert law._formula.allowed_error is None
        assert knots_of(law).tolist() == [0.3]
    assert_allclose(queue.cycle().log_prob(t), stats.expon(0.3, 0.5).logpdf(t))
    assert queue.busy_period().mass(0.3) == queue.customers_served().mass(1) == 1
    with pytest.raises(NotImplementedError, match="simulate_customers"):
        queue.empty_probability(1.0)


@np.errstate(over="ignore")
def cycle_density(dead, rate, t):
    """In log x, where the dead time's density has no pole."""
    marks = np.log(np.append(dead.ppf([1e-30, 1e-9, 0.01, 0.5, 0.99]), dead.isf([1e-9, 1e-15])))

    def one(t):
        def term(u):
            return rate * np.exp(dead.logpdf(np.exp(u)) + u - rate * (t - np.exp(u)))

        cuts = np.append(marks[marks < np.log(t)], np.log(t))
        return sum(integrate.fixed_quad(term, *ends, n=200)[0] for ends in pairwise(cuts))

    return np.array([one(x) for x in t])


@pytest.mark.parametrize("solver", slow_but(["grid", "adaptive"], "grid"))
@pytest.mark.parametrize("family", slow_but(["Gamma", "LogNormal", "Weibull"], "Gamma"))
def test_the_cycle_with_a_dead_time_of_any_width(family, solver):
    rng = np.random.default_rng(0)
    for cv in (0.01, 0.1, 0.5, 2.0):
        service, dead = with_cv(family, cv, 3e-4)
        for rate in np.array([0.01, 5.0]) / 3e-4:
            t = dead.rvs(12, rng) + rng.exponential(1 / rate, 12)
            t = np.append(t, dead.ppf([1e-6, 1e-3, 0.1, 0.5, 0.9, 0.999]))
            logs, errors = logs_and_errors(jaxq.MG11(rate, service, solver=solver).cycle(), t)
            assert_allclose(logs, np.log(cycle_density(dead, rate, t)), atol=1e-6)
            assert np.all(errors < 1e-4)


SERVICES = {
    "narrow": lambda: with_cv("Weibull", 0.02)[0],
    "heavy": lambda: dist.LogNormal(0.0, 1.2),
    "own": lambda: dist.InverseGamma(5.0, 3.0),
    "two humps": lambda: mixture([0.3, 0.7], dist.LogNormal(-2.0, 0.01), dist.LogNormal(0.0, 0.02)),
    "atoms": lambda: mixture([0.2, 0.3, 0.5], *map(dist.Delta, (0.0, 0.4, 1.0))),
    "atom and density": lambda: mixture([0.4, 0.6], dist.Delta(0.5), dist.Gamma(3.0, 2.0)),
    "Uniform": lambda: dist.Uniform(0.3, 0.9),
    "Pareto": lambda: dist.Pareto(0.5, 2.5),
}


@slow
@pytest.mark.parametrize("solver", ["grid", "adaptive"])
@pytest.mark.parametrize("name", SERVICES)
def test_every_kind_of_dead_time_against_its_draws(name, solver):
    service = SERVICES[name]()
    queue = jaxq.MG11(1.3, service, solver=solver)
    if solver == "grid" and name in ("Uniform", "Pareto"):
        with pytest.raises(ValueError, match="adaptive"):
            queue.cycle()
        return
    dead = np.asarray(service.sample(KEY, (100_000,)))
    assert_sample_fits(queue.busy_period(), dead)
    assert_sample_fits(queue.cycle(), dead + np.random.default_rng(0).exponential(1 / 1.3, 100_000))


@slow
def test_the_gradient_by_an_atom_within_a_mixture():
    def logs(place):
        service = mixture([0.4, 0.6], dist.Delta(place), dist.Gamma(3.0, 2.0))
        law, t = jaxq.MG11(1.3, service, solver="grid").cycle(), np.array([0.3, 0.501, 2.0])
        return law.log_prob(t).sum() + law.log_sf(t).sum()

    both = jax.jit(jax.value_and_grad(logs))
    assert_allclose(both(0.5)[1], (both(0.5001)[0] - both(0.4999)[0]) / 2e-4, rtol=1e-5)


def test_lost_arrivals_leave_the_spells_alone():
    run = jaxq.MG11(3.0, dist.Delta(0.5)).simulate_customers(KEY, 2000)
    recorded = [0.0]
    for time in np.asarray(run.arrival).tolist():
        if time >= recorded[-1] + 0.5:
            recorded.append(time)
    assert_allclose(np.asarray(run.arrival)[np.asarray(run.service) > 0], recorded)
    assert not np.any(run.wait)
    start, length, _ = map(np.asarray, jax.jit(lambda run: run.spells())(run))
    assert_allclose(start[np.isfinite(start)], recorded)
    assert_allclose(length[np.isfinite(start)], 0.5)


@slow
def test_simulated_cycles_and_their_gradients():
    queue = jaxq.MG11(2.0, dist.Gamma(4.0, 8.0))
    trace = queue.simulate(KEY, 20_000)
    assert np.all(trace.complete & (trace.customers == 1))
    assert stats.kstest(trace.busy, stats.gamma(4, scale=1 / 8).cdf).pvalue > 1e-3
    assert stats.kstest(trace.idle, stats.expon(scale=0.5).cdf).pvalue > 1e-3

    def square(theta, service):
        queue = jaxq.MG11(theta[0], service(theta[1]))
        return jaxq.expectation(lambda run: (run.busy + run.idle) ** 2, queue, KEY, 400_000)

    # E (S + I)² = E S² + 2 E S / λ + 2 / λ², at λ = 2 and E S = 0.5.
    for service, slope in ((dist.Delta, 2.0), (lambda mean: dist.Gamma(4.0, 4 / mean), 2.25)):
        assert_allclose(jax.grad(square)(jnp.array([2.0, 0.5]), service), [-0.75, slope], rtol=0.05)


@slow
def test_float32():
    t = np.array([0.97, 1.01, 1.5, 4.9, 5.1, 9.0])
    service, dead = with_cv("LogNormal", 0.03)
    exact = np.log(cycle_density(dead, 1.0, t)), jaxq.MDInf(1.0, 1.0).cycle().log_prob(t)
    with jax.enable_x64(False):
        service = dist.LogNormal(float(service.loc), float(service.scale))
        for queue, logs in zip(
            (jaxq.MG11(1.0, service, solver="grid"), jaxq.MDInf(1.0, 1.0)), exact, strict=True
        ):
            assert_allclose(logs_and_errors(queue.cycle(), t)[0], np.asarray(logs), atol=1e-3)
