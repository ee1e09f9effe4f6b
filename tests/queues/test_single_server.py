"""M/G/1 and GI/G/1, against closed forms, their transforms, peers and plain simulations."""

import ciw
import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import numpyro.distributions as dist
import pytest
from comparisons import assert_same_law, assert_sample_fits, mixture
from formulas import exponential_service_decay, partial_mean, single_server_transforms, spitzer_logs
from input_laws import with_cv
from most_queue.theory.fifo.mg1 import MG1Calc
from most_queue.theory.utils.busy_periods import busy_calc
from numpy.testing import assert_allclose
from plain import single_server_run
from scipy import special, stats

import jaxq

BATCH, WARMUP = [0.5, 0.3, 0.2], dist.Gamma(3.0, 4.0)
TAIL = 1 - np.logspace(-0.1, -12, 64)


def law_named(queue, name):
    return (
        queue.waiting_time(name)
        if name in ("batch", "customer", "member")
        else getattr(queue, name)()
    )


@pytest.mark.parametrize("load", [0.01, 0.5, 0.99, 1.0, 1.7])
def test_exponential_service_gives_the_bessel_form(load):
    queue = jaxq.MG1(2 * load, dist.Exponential(2.0))
    law, ends = queue.busy_period(), min(1, 1 / load)
    t = np.asarray(law.icdf(ends * (TAIL if load != 1 else TAIL * (1 - 1e-4))))
    log_bessel = np.log(special.ive(1, 4 * t * np.sqrt(load))) - 2 * t * (1 - np.sqrt(load)) ** 2
    assert_allclose(law.log_prob(t), log_bessel - np.log(t * np.sqrt(load)), atol=1e-6)
    assert_allclose([queue.ending_probability(), law.cdf(np.inf)], ends, rtol=1e-12)
    assert_allclose([law.mass(np.inf), law.sf(t[-1])], 1 - ends, atol=2e-12 if load != 1 else 2e-4)
    assert_allclose(law.mean, 0.5 / (1 - load) if load < 1 else np.inf)


def test_a_defective_period_has_gradients_and_infinite_draws():
    law = jaxq.MG1(4.0, dist.Exponential(2.0)).busy_period()
    assert np.isinf(law.sample(jax.random.key(0), (4000,))).mean() == pytest.approx(0.5, abs=0.04)
    slope = jax.grad(lambda rate: jaxq.MG1(rate, dist.Exponential(2.0)).ending_probability())
    assert_allclose([slope(4.0), jax.grad(slope)(4.0), slope(1.0)], [-1 / 8, 1 / 16, 0], atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("load", [0.01, 0.77, 0.99, 1.2])
def test_fixed_service_gives_borels_law(load):
    law = jaxq.MG1(load / 1.1, dist.Delta(1.1)).busy_period()
    n = np.arange(1, 3_000_000)
    logs = stats.poisson.logpmf(n - 1, load * n) - np.log(n)
    endless = 1 + special.lambertw(-load * np.exp(-load)).real / load if load > 1 else 0
    above = np.append(np.cumsum(np.exp(logs[:0:-1]))[::-1], 0) + endless
    picks = np.geomspace(1, np.sum(logs > -38), 64).astype(int) - 1
    assert_allclose(law.log_prob(1.1 * n[picks]), logs[picks], atol=1e-6)
    assert_allclose(law.sf(1.1 * (n[picks] + 0.3)), above[picks], rtol=1e-6)
    assert np.all(law.mass(1.1 * (n[picks] + 0.3)) == 0)


@pytest.mark.slow
def test_batches_of_two_fixed_services_are_single_ones_of_twice_the_length():
    pairs = jaxq.MG1(0.96, dist.Delta(0.5), [0.0, 1.0])
    assert_same_law(pairs.busy_period(), jaxq.MG1(0.96, dist.Delta(1.0)).busy_period())


@pytest.mark.slow
def test_the_inverted_transform_gives_takacs_series():
    rng = np.random.default_rng(0)
    for shape, load in zip(
        [100, 0.25, *np.exp(rng.uniform(-1.3, 4, 6))],
        [0.99, 0.01, *rng.uniform(0, 1.3, 6)],
        strict=True,
    ):
        service = dist.Gamma(float(shape), float(shape))
        series = jaxq.MG1(load, service).busy_period()
        at = np.asarray(series.icdf(TAIL * series.cdf(np.inf)))
        # A mixture has no transform in closed form, and a batch law rules out the series.
        for queue in (jaxq.MG1(load, service, [1.0, 0.0]), jaxq.MG1(load, mixture([1.0], service))):
            assert_allclose(queue.busy_period().log_prob(at), series.log_prob(at), atol=1e-6)


@pytest.mark.slow
def test_geometric_batches_of_exponential_services_have_exponential_work():
    queue = jaxq.MG1(0.8, dist.Exponential(2.5), dist.Geometric(0.4))
    plain = jaxq.MG1(0.8, dist.Exponential(1.0))
    assert_same_law(queue.busy_period(), plain.busy_period())
    assert_allclose(queue.customers_served().mean, 2.5 / 0.2)
    t = np.array([0, 1, 30, 120])
    assert_allclose(queue.waiting_time("batch").sf(t), 0.8 * np.exp(-0.2 * t), rtol=1e-6)
    # The services ahead within the batch are one more exponential, or none.
    assert_allclose(queue.waiting_time().sf(t), 0.92 * np.exp(-0.2 * t), rtol=1e-6)


@pytest.mark.parametrize("load", [0.01, 0.6, 0.99])
@pytest.mark.slow
def test_pollaczek_khinchine_in_closed_form(load):
    queue, n = jaxq.MG1(load, dist.Exponential(1.0)), np.array([0, 1, 5, 27 // -np.log(load)])
    assert_allclose(queue.waiting_time().sf(n), load * np.exp((load - 1) * n), rtol=1e-6)
    assert_allclose(queue.queue_length().sf(n), load ** (n + 1), rtol=1e-6)

    def erlang(t):
        steps = [(k, load * (k - mpmath.mpf(t))) for k in range(int(t) + 1)]
        total = sum(x**k * mpmath.exp(-x) / mpmath.factorial(k) for k, x in steps)
        return float(1 - (1 - mpmath.mpf(load)) * total)

    with mpmath.workdps(60):
        expected = [erlang(t) for t in (0.4, 1, 2.5, 3.2)]
    fixed = jaxq.MG1(load, dist.Delta(1.0)).waiting_time()
    assert_allclose(fixed.sf(np.array([0.4, 1, 2.5, 3.2])), expected, rtol=1e-6)
    assert_allclose(fixed.mass(np.zeros(4)), 1 - load, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    ["busy_period", "cycle", "customers_served", "queue_length", "batch", "customer", "member"],
)
def test_batches_and_warmup_give_shakhbazovs_transforms(name):
    rng, s = np.random.default_rng(1), np.array([0.01, 0.7])
    for batch in ([0.0, 0.0, 1.0], *rng.dirichlet(np.ones(3), 3)):
        service, plain = with_cv("Gamma", rng.uniform(0.1, 2))
        rate = rng.uniform(0.01, 0.99) / (np.arange(1, 4) @ batch)
        expected = [
            single_server_transforms(rate, plain, one, batch, stats.gamma(3, scale=0.25))[name]
            for one in s
        ]
        assert_allclose(
            law_named(jaxq.MG1(rate, service, batch, WARMUP), name).laplace(s), expected, rtol=1e-6
        )


@pytest.mark.slow
def test_the_fixed_batch_formulas():
    rate, size, mean, s = 0.4, 3, 2 / 3, np.array([0.01, 0.7])
    queue, z = jaxq.MG1(rate, dist.Gamma(2.0, 3.0), [0.0, 0.0, 1.0]), np.exp(-s)
    one, during = (3 / (3 + s)) ** 2, (3 / (3 + rate - rate * z**size)) ** 2
    idle = 1 / size - rate * mean
    assert_allclose(queue.queue_length().laplace(s), idle * (z**size - 1) * during / (z - during))
    wait = idle * s * (1 + one + one**2) / (s - rate + rate * one**size)
    assert_allclose(queue.waiting_time("member").laplace(s), wait, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["LogNormal", "Weibull", "Uniform", "Pareto"])
def test_services_without_a_closed_transform(family):
    rng, s = np.random.default_rng(2), np.array([0.003, 0.7])
    for cv, load in zip((0.1, 0.5, 2.0), rng.uniform(0.01, 0.99, 3), strict=True):
        service, plain = with_cv(family, cv)
        expected = [single_server_transforms(load, plain, one)["busy_period"] for one in s]
        assert_allclose(jaxq.MG1(load, service).busy_period().laplace(s), expected, rtol=1e-6)


@pytest.mark.slow
def test_a_heavy_tail_is_that_of_one_long_service():
    service, plain = with_cv("Pareto", 2.0)
    queue, alpha, t = jaxq.MG1(0.6, service), plain.args[0], np.array([1e7, 1e9])
    assert_allclose(queue.busy_period().sf(t), plain.sf(0.4 * t) / 0.4, rtol=1e-4)
    assert_allclose(queue.customers_served().sf(t), plain.sf(0.4 * t / 0.6) / 0.4, rtol=1e-4)
    assert_allclose(queue.waiting_time().sf(t), 1.5 * t * plain.sf(t) / (alpha - 1), rtol=1e-4)
    assert_allclose(queue.busy_period().variance, (4 + 0.6) / 0.4**3)
    assert np.isposinf([queue.busy_period().moment(3), queue.waiting_time().variance]).all()


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [1.3, 2.1])
def test_gig1_keeps_a_tail_that_outlasts_the_table_of_the_service(alpha):
    """Far out, the wait is load / (1 − load) times the tail of a service's residual."""
    least, t = (alpha - 1) / alpha, np.array([1e10, 1e14, 1e17])

    def log_sf(load):
        queue = jaxq.GIG1(dist.Gamma(2.0, 2 * load), dist.Pareto(least, alpha))
        return queue.waiting_time().log_sf(t ** (1 / (alpha - 1)))

    value, slope = jax.jvp(log_sf, (0.9,), (1.0,))
    assert_allclose(np.exp(value), 9 * least**alpha / (alpha - 1) / t, rtol=1e-6)
    assert_allclose(slope, 1 / 0.9 + 1 / 0.1, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("cv", [1.5, 2.0])
def test_customers_served_with_a_weibull_tail_at_a_light_load(cv):
    (service, plain), n = with_cv("Weibull", cv), np.arange(1, 13)
    arrivals = np.polynomial.Polynomial(
        [
            partial_mean(plain, lambda t, k=k: stats.poisson.pmf(k, t / 100), 0, np.inf)
            for k in n - 1
        ]
    )
    law = jaxq.MG1(0.01, service).customers_served()
    assert_allclose(law.mass(n), [(arrivals**k).coef[k - 1] / k for k in n], rtol=1e-6)
    with pytest.warns(jaxq.AccuracyWarning):
        assert -np.inf < law.log_sf(1000) < -230


def test_moments_match_most_queue():
    service, _ = with_cv("LogNormal", 0.8)
    queue, moments = jaxq.MG1(0.7, service), [1.64 ** (r * (r - 1) / 2) for r in range(1, 6)]
    assert_allclose([queue.busy_period().moment(r) for r in range(1, 6)], busy_calc(0.7, moments))
    peer = MG1Calc()
    peer.set_sources(0.7)
    peer.set_servers(moments)
    assert_allclose([queue.waiting_time().moment(r) for r in range(1, 5)], peer.get_w(4))


def test_moments_of_any_order_for_a_large_batch():
    loads = np.linspace(0.1, 0.9, 2345)
    law = jaxq.MG1(loads, dist.Exponential(1.0)).busy_period()
    for order in (5, 9):
        # Narayana's polynomial.
        k = np.arange(1, order)[:, None]
        terms = special.comb(order - 1, k) * special.comb(order - 1, k - 1) * loads ** (k - 1)
        scale = special.factorial(order) / (order - 1) / (1 - loads) ** (2 * order - 1)
        assert_allclose(law.moment(order), scale * terms.sum(0), rtol=1e-12)


@pytest.mark.slow
def test_periods_and_waits_match_ciw():
    ciw.seed(0)
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(0.45)],
        service_distributions=[ciw.dists.Gamma(2.0, 1 / 3)],
        batching_distributions=[ciw.dists.Pmf([1, 2, 3], BATCH)],
        number_of_servers=[1],
    )
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_customers(100_000)
    rows = [
        (one.arrival_date, one.service_start_date, one.service_end_date)
        for one in simulation.get_all_records()
    ]
    arrival, start, end = np.array(sorted(rows)).T
    firsts = np.flatnonzero(arrival[1:] > end[:-1]) + 1
    queue = jaxq.MG1(0.45, dist.Gamma(2.0, 3.0), BATCH)
    assert_sample_fits(queue.busy_period(), end[firsts[1:] - 1] - arrival[firsts[:-1]])
    assert_sample_fits(queue.idle_period(), arrival[firsts] - end[firsts - 1])
    assert_sample_fits(queue.customers_served(), np.diff(firsts))
    # Customers this far apart are nearly independent.
    assert_sample_fits(queue.waiting_time(), (start - arrival)[::25])
    left_behind = np.searchsorted(arrival, end) - np.arange(1, end.size + 1)
    assert_sample_fits(queue.queue_length(), left_behind[:-100:25])


ROUGH = {
    "fixed, with a random warm-up": (dist.Delta(0.7), BATCH, dist.Exponential(2.0), "busy_period"),
    "fixed, cycle": (dist.Delta(1.5), None, dist.Delta(0.3), "cycle"),
    "two lengths": (
        mixture([0.6, 0.4], dist.Delta(1.0), dist.Delta(2.3)),
        None,
        None,
        "busy_period",
    ),
    "an atom and a density": (
        mixture([0.3, 0.7], dist.Delta(1.0), dist.Exponential(0.8)),
        None,
        None,
        "busy_period",
    ),
    "uniform": (dist.Uniform(0.3, 1.1), BATCH, dist.Uniform(0.0, 2.0), "busy_period"),
    "heavy warm-up": (dist.Exponential(1.0), None, dist.LogNormal(0.0, 1.0), "busy_period"),
}


def plain_run(gaps, service, batch, warmup, count=400_000):
    keys, batch = jax.random.split(jax.random.key(0), 3), batch or [1.0]
    sizes = 1 + np.random.default_rng(0).choice(len(batch), count, p=batch)
    laws = zip(
        (gaps, service, warmup or dist.Delta(0.0)), (count, 3 * count, count), keys, strict=True
    )
    gaps, services, warmups = (np.asarray(law.sample(key, (size,))) for law, size, key in laws)
    return single_server_run(gaps, sizes, services, warmups)


@pytest.mark.slow
@pytest.mark.parametrize("name", ROUGH)
def test_atoms_and_jumps_match_a_plain_simulation(name):
    service, batch, warmup, period = ROUGH[name]
    law = law_named(jaxq.MG1(0.3, service, batch, warmup), period)
    assert_sample_fits(
        law, plain_run(dist.Exponential(0.3), service, batch, warmup)[period[:5].strip("_")]
    )
    # The table and the power series are worked out apart.
    s = np.array([1e-4, 2e-4])
    series = sum((-s) ** r * law.moment(r) / special.factorial(r) for r in range(5))
    assert_allclose(law.laplace(s), series, rtol=1e-6)


@pytest.mark.slow
def test_exponential_gaps_give_mg1():
    service = dist.Gamma(2.0, 3.0)
    for rate in (0.05, 0.87):
        general = jaxq.GIG1(dist.Gamma(1.0, rate), service, BATCH, WARMUP)
        assert_same_law(
            general.waiting_time("batch"),
            jaxq.MG1(rate, service, BATCH, WARMUP).waiting_time("batch"),
        )


@pytest.mark.slow
@pytest.mark.parametrize("family", ["Gamma", "Pareto"])
def test_exponential_service_gives_a_geometric_ladder(family):
    for cv, load in ((0.1, 0.7), (0.7, 0.05), (2.0, 0.99)):
        gaps, plain = with_cv(family, cv, 1 / load)
        decay = exponential_service_decay(plain)
        t = np.array([0, 1, 5, 20]) / decay
        wait = jaxq.GIG1(gaps, dist.Exponential(1.0)).waiting_time()
        assert_allclose(wait.sf(t), (1 - decay) * np.exp(-decay * t), rtol=1e-6)


@pytest.mark.slow
def test_gig1_has_derivatives_where_its_first_guess_is_exact():
    """For M/M/1 the values settle at once, so they do not show whether the derivatives have."""

    def logs(shape):
        gaps, service = dist.Gamma(shape, 0.9 * shape), dist.Gamma(shape, shape)
        wait = jaxq.GIG1(gaps, service).waiting_time()
        return jnp.log(jnp.stack([wait.mass(0.0), wait.laplace(0.02)]))

    both = jax.jit(lambda at: jax.jvp(lambda x: jax.jvp(logs, (x,), (1.0,)), (at,), (1.0,)))
    step = 0.005
    exact = np.array([spitzer_logs(1 + k * step, 0.9, 0.02) for k in range(-2, 3)])
    stencils = np.array([[1, -8, 0, 8, -1], [-1, 16, -30, 16, -1]]) / 12 / [[step], [step**2]]
    assert_allclose(both(1.0)[1], stencils @ exact, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("gaps", "service", "warmup"),
    [
        (dist.Delta(2.0), dist.Uniform(0.2, 1.3), dist.Delta(0.5)),
        (dist.Delta(2.0), dist.Delta(1.0), None),
    ],
)
def test_gig1_with_atoms_matches_a_plain_simulation(gaps, service, warmup):
    waits = plain_run(gaps, service, BATCH, warmup)["wait"]
    assert_sample_fits(jaxq.GIG1(gaps, service, BATCH, warmup).waiting_time("batch"), waits[::80])


@pytest.mark.slow
def test_an_unstable_queue_has_no_stationary_law():
    for queue in (
        jaxq.MG1(1.0, dist.Exponential(1.0)),
        jaxq.GIG1(dist.Delta(1.0), dist.Exponential(0.8)),
    ):
        with pytest.raises(ValueError, match="unstable"):
            queue.waiting_time()
    with pytest.raises(ValueError, match=r"load is 1\.5"):
        jaxq.MG1(np.array([0.5, 1.5]), dist.Delta(1.0)).queue_length()
    wait = jax.jit(lambda rate: jaxq.MG1(rate, dist.Exponential(1.0)).waiting_time())(1.2)
    assert np.isnan([wait.mean, wait.sf(1.0)]).all()


def test_mistakes_are_named():
    service = dist.Exponential(1.0)
    for batch, cause in (
        ([0.5, 0.4], "add up to 1"),
        ([1.5, -0.5], "probabilities"),
        (1, "sizes 1, 2"),
    ):
        with pytest.raises(ValueError, match=cause):
            jaxq.MG1(0.1, service, batch)
    with pytest.raises(TypeError, match="Geometric"):
        jaxq.MG1(0.1, service, dist.Poisson(2.0))
    with pytest.raises(ValueError, match="'customer', 'batch' or 'member'"):
        jaxq.MG1(0.1, service).waiting_time("server")
    with pytest.raises(ValueError, match="warmup must have a finite mean"):
        jaxq.MG1(0.1, service, warmup=dist.Pareto(1.0, 0.9))
    queue = jaxq.GIG1(dist.Gamma(2.0, 1.0), service)
    for name in ("busy_period", "idle_period", "cycle", "customers_served"):
        with pytest.raises(NotImplementedError, match="simulate"):
            getattr(queue, name)()


@pytest.mark.slow
def test_the_derivative_by_an_unused_batch_size():
    def tail(share):
        queue = jaxq.MG1(0.3, dist.Gamma(2.0, 3.0), jnp.stack([1 - share, 0, share]))
        return jnp.stack([queue.busy_period().sf(4.0), queue.waiting_time().sf(2.0)])

    step = 1e-4
    forward = (4 * tail(step) - tail(2 * step) - 3 * tail(0.0)) / (2 * step)
    assert_allclose(jax.jvp(tail, (0.0,), (1.0,))[1], forward, rtol=1e-4)
