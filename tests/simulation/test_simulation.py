"""The simulators: their random numbers, their periods, their customers and their devices."""

import os
import subprocess
import sys
import threading

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from comparisons import assert_sample_fits, mixture, slow_but
from input_laws import FAMILIES, with_cv
from numpy.testing import assert_allclose, assert_array_equal
from plain import infinite_server_periods, single_server_run
from scipy import stats

import jaxq
from jaxq.inference import Measured
from jaxq.numerics.stream import (
    Draws,
    branch,
    first_step,
    next_step,
    quick_exp,
    quick_log,
    seed_from,
)
from jaxq.simulation import workers

KEY = jax.random.key(0)
BATCH, WARMUP = [0.5, 0.3, 0.2], dist.Gamma(3.0, 4.0)
QUEUES = {
    "MDInf": lambda: jaxq.MDInf(1.7, 0.6),
    "GIDInf": lambda: jaxq.GIDInf(dist.Gamma(0.7, 1.0), 0.6, 3),
    "MGInf": lambda: jaxq.MGInf(1.5, dist.LogNormal(-0.3, 0.5)),
    "Ferreira": lambda: jaxq.Ferreira(1.5, 1.2, 0.3),
    "MG1": lambda: jaxq.MG1(0.45, dist.Gamma(2.0, 3.0), BATCH, WARMUP),
}
NO_FORMULA = {
    "GIG1": lambda: jaxq.GIG1(
        dist.Weibull(3.0, 2.0), dist.Uniform(0.1, 1.0), dist.Geometric(0.5), WARMUP
    ),
    "GIGInf": lambda: jaxq.GIGInf(dist.Gamma(2.0, 3.0), dist.Pareto(0.5, 3.0), 2),
}


def test_the_numbers_are_those_of_splitmix64():
    # The published outputs for the seed 1234567.
    expected = np.array([6457827717110365317, 3203168211198807973, 9817491932198370423], float)
    draws = Draws((jnp.uint64(1234567),), 0)
    assert_allclose([draws.uniform() for _ in expected], expected / 2**64, rtol=1e-14)


@pytest.mark.parametrize("double", [True, False])
def test_stepping_through_a_branch_gives_its_numbers(double):
    """In float32, that sets our Threefry beside JAX's."""
    with jax.enable_x64(double):
        seed, index = seed_from(KEY), jnp.arange(100)
        stepped = Draws.at(next_step(next_step(first_step(seed, index))))
        direct = Draws(branch(seed, index), 2)
        for _ in range(2):
            assert_array_equal(stepped.uniform(), direct.uniform())


def test_the_quick_logarithm():
    x = np.append(
        np.exp(np.random.default_rng(0).uniform(-700, 700, 999)), 1 - np.logspace(-16, -1)
    )
    assert_allclose(quick_log(jnp.asarray(x)), np.log(x), rtol=1e-15)


def test_the_quick_exponential():
    x = np.append(np.random.default_rng(0).uniform(-700, 700, 999), np.logspace(-16, 0))
    assert_allclose(quick_exp(jnp.asarray(x)), np.exp(x), rtol=1e-15)
    assert quick_exp(jnp.zeros(())) == 1


@pytest.mark.parametrize("family", FAMILIES)
def test_input_laws_are_drawn_correctly(family):
    for cv in (0.1, 0.9, 3.0):
        law, plain = with_cv(family, cv)
        run = jaxq.GIGInf(dist.Exponential(1.0), law).simulate_customers(KEY, 200_000)
        assert stats.kstest(run.service, plain.cdf).pvalue > 1e-3
        for other in (np.diff(run.arrival), run.service[1:]):
            assert abs(stats.spearmanr(run.service[:-1], other).statistic) < 0.01


@pytest.mark.slow
def test_mixtures_and_own_laws_are_drawn_correctly():
    law = mixture([0.3, 0.5, 0.2], dist.Gamma(1.0, 2.0), dist.HalfNormal(2.0), dist.Delta(1.0))
    service = np.asarray(
        jaxq.GIGInf(dist.Exponential(1.0), law).simulate_customers(KEY, 200_000).service
    )
    assert np.mean(service == 1) == pytest.approx(0.2, abs=0.004)

    def cdf(x):
        return (0.3 * stats.expon.cdf(2 * x) + 0.5 * stats.halfnorm.cdf(x / 2)) / 0.8

    assert stats.kstest(service[service != 1], cdf).pvalue > 1e-3


@pytest.mark.parametrize("name", slow_but(QUEUES, "MDInf", "Ferreira"))
def test_periods_follow_the_exact_laws(name):
    queue = QUEUES[name]()
    trace = jax.tree.map(np.asarray, queue.simulate(KEY, 300_000))
    assert trace.complete.all()
    assert_sample_fits(queue.busy_period(), trace.busy)
    assert_sample_fits(queue.idle_period(), trace.idle)
    if name not in ("MGInf", "Ferreira"):
        assert_sample_fits(queue.customers_served(), trace.customers)


def test_queues_without_a_formula_match_plain_simulations():
    rng, count = np.random.default_rng(0), 200_000
    sizes = rng.geometric(0.5, count)
    draws = (
        3 * rng.weibull(2, count),
        sizes,
        rng.uniform(0.1, 1, sizes.sum()),
        rng.gamma(3, 0.25, count),
    )
    one = single_server_run(*draws)
    many = infinite_server_periods(rng.gamma(2, 1 / 3, count), 0.5 * (1 + rng.pareto(3, count)), 2)
    for build, plain in zip(
        NO_FORMULA.values(), (one | {"idle": one["cycle"] - one["busy"]}, many), strict=True
    ):
        trace = build().simulate(KEY, 100_000)
        for field in ("busy", "idle", "customers"):
            assert stats.ks_2samp(getattr(trace, field), plain[field]).pvalue > 1e-3


def test_few_periods_at_a_heavy_load_are_unbiased():
    trace = jaxq.MG1(np.full(20_000, 0.93), dist.Exponential(1.0)).simulate(KEY, 20)
    assert trace.busy.shape == (20_000, 20)
    assert trace.complete.all()
    sd = np.sqrt(1.93 / 0.07**3)
    assert abs(trace.busy.mean() - 1 / 0.07) < 4 * sd / np.sqrt(400_000)
    assert abs(trace.busy[:, -1].mean() - 1 / 0.07) < 4 * sd / np.sqrt(20_000)


def test_an_unstable_queue_is_cut_off_and_marked():
    trace = jaxq.MG1(2.0, dist.Exponential(1.0)).simulate(KEY, 4000, max_customers=500)
    assert trace.complete.mean() == pytest.approx(0.5, abs=0.035)
    assert np.all(trace.customers[~trace.complete] == 500)


@pytest.mark.slow
def test_a_period_depends_on_the_key_and_its_index_alone(monkeypatch):
    queue = QUEUES["MG1"]()
    expected = queue.simulate(KEY, 5000)
    assert not np.isin(queue.simulate(jax.random.key(1), 5000).busy, expected.busy).any()
    monkeypatch.setattr(workers, "PIECE_ON_CPU", 1000)
    keys = jnp.stack([KEY, jax.random.key(1)])
    mapped = jax.jit(jax.vmap(lambda key: queue.simulate(key, 70)))(keys)
    for found in (
        queue.simulate(KEY, 3),
        queue.simulate(KEY, 3001),
        jax.tree.map(lambda one: one[0], mapped),
    ):
        assert_allclose(found.busy, expected.busy[: found.busy.size], rtol=1e-13)
        assert_array_equal(found.customers, expected.customers[: found.busy.size])
    assert queue.simulate(KEY, 0).busy.shape == (0,)


@pytest.mark.parametrize("shape", [(70, 1), (37, 29), (3, 700)])
def test_lanes_give_each_cycle_its_own_numbers(shape, monkeypatch):
    """Beside a loop over steps in which no cycle changes its place. One set is impossible."""
    monkeypatch.setattr(workers, "PIECE_ON_CPU", 600)
    rates = np.append(np.linspace(0.1, 0.8, shape[0] - 1), 0.5)[:, None]
    sets, periods = np.indices(shape)
    seeds = branch(branch(seed_from(KEY), sets), periods)
    arrival, busy, customers = np.zeros((3, *shape))
    while (running := (arrival < busy) | (customers == 0)).any():
        draws = Draws(seeds, customers.astype(int))
        arrival -= running * np.log(draws.uniform()) / rates
        busy -= running * np.log(draws.uniform())
        customers += running
    queue = jaxq.MG1(rates[:, 0], dist.Exponential(1.0))
    queue = eqx.tree_at(lambda one: one.rate, queue, queue.rate.at[1].set(-1))
    arrival[1], busy[1], customers[1] = np.nan, np.nan, 0
    for trace in (
        queue.simulate(KEY, shape[1]),
        jax.jit(lambda one: one.simulate(KEY, shape[1]))(queue),
    ):
        assert_allclose(trace.busy, busy, rtol=1e-13)
        assert_allclose(trace.idle, arrival - busy, atol=1e-11)
        assert_array_equal(trace.customers, customers)
        assert_array_equal(trace.complete, customers > 0)


@pytest.mark.parametrize("double", [True, False])
def test_a_customer_who_comes_as_another_leaves_continues_the_spell(double):
    with jax.enable_x64(double):
        gap = np.array([0.1, 0.3, 1 / 3, 0.7, 1.0, 1e-3])
        for count in (1, 3):
            run = jaxq.GIDInf(dist.Delta(gap), count * gap).simulate_customers(KEY, 20_000)
            assert np.all(np.isfinite(run.spells(count).start).sum(-1) == 1)
            assert np.isnan(run.spells(count + 1).start).all()
            assert np.all(run.present(0.1 * np.arange(3, 1000))[0] == count)
        # A gap that is longer by far less than any instrument could tell still ends it.
        apart = jaxq.GIDInf(dist.Delta(0.1 + (1e-11 if double else 1e-4)), 0.1)
        assert np.isfinite(apart.simulate_customers(KEY, 1000).spells().start).all()


def test_float32_closes_no_gaps_where_nothing_can_tie():
    with jax.enable_x64(False):
        run = jaxq.MDInf(1.0, 1.0).simulate_customers(KEY, 100_000)
        found = np.isfinite(run.spells().start).sum()
    arrival = np.asarray(run.arrival)
    assert found == 1 + np.sum(arrival[1:] > arrival[:-1] + 1)


@pytest.mark.parametrize("name", ["GIGInf", "GIG1"])
def test_ties_do_not_depend_on_the_unit_of_time(name):
    """In the first unit all sums are exact."""

    @jax.jit
    def run(unit):
        gaps = mixture([0.5, 0.3, 0.2], *(dist.Delta(k * unit) for k in (1, 3, 7)))
        service = mixture([0.6, 0.4], *(dist.Delta(k * unit) for k in (1, 4)))
        warmup = {"warmup": dist.Delta(2 * unit)} if name == "GIG1" else {}
        queue = getattr(jaxq, name)(gaps, service, **warmup)
        trace, customers = queue.simulate(KEY, 5000), queue.simulate_customers(KEY, 5000)
        times = (
            trace.busy,
            trace.idle,
            customers.wait,
            *(customers.spells(n).length for n in (1, 2)),
        )
        return jnp.stack(times) / unit

    exact = run(1.0)
    for unit in (0.1, 0.7, 1 / 3):
        assert_allclose(run(unit), exact, atol=1e-9)


@pytest.mark.slow
def test_customers_give_waits_and_the_number_present():
    queue = QUEUES["MG1"]()
    run = queue.simulate_customers(KEY, 400_000)
    assert np.all(run.start[1:] >= run.departure[:-1] - 1e-9)
    assert_sample_fits(queue.waiting_time(), np.asarray(run.wait[::30]))
    assert_sample_fits(queue.queue_length(), np.asarray(run.present(run.departure[:-1000:30])))
    spells = run.spells()
    assert_sample_fits(queue.busy_period(), np.asarray(spells.length[spells.complete]))
    assert np.isnan(run.present(run.arrival[-1] + 1))


def test_spells_with_several_present():
    arrival = jnp.array([[0.0, 1, 2, 6, 7, 20, 21]])
    run = jaxq.Customers(arrival, jnp.zeros((1, 7)), jnp.array([[3.0, 9, 2, 2, 0.5, 5, 5]]))
    spells = run.spells(at_least=2)
    assert_array_equal(spells.start[0, :4], [1, 6, 21, np.nan])
    assert_array_equal(spells.length[0, :4], [3, 2, 4, np.nan])
    assert_array_equal(spells.complete[0, :4], [True, True, False, False])
    assert_array_equal(run.present(np.array([0.5, 2.5, 7.2, 15])), [[1, 3, 3, 0]])


@pytest.mark.parametrize("name", slow_but(QUEUES | NO_FORMULA, "MDInf", "Ferreira", *NO_FORMULA))
def test_everything_lowers_for_cuda_without_the_host(name):
    def work(queue, key):
        found = queue.simulate(key, 1000), queue.simulate_customers(key, 1000)
        return found, queue.busy_period().log_prob(found[0].busy) if name in QUEUES else None

    jitted = jax.jit(
        lambda key, unit: jax.tree.leaves(
            work(jax.tree.map(lambda x: x * unit, (QUEUES | NO_FORMULA)[name]()), key)
        )
    )
    assert "callback" not in jax.export.export(jitted, platforms=["cuda"])(KEY, 1.0).mlir_module()


def test_the_measured_likelihood_and_the_simulated_gradient_lower_for_cuda():
    def both(rate):
        queue = jaxq.MDInf(rate, 0.6)
        measured = Measured(queue.busy_period(), 0.05, 0.01).log_prob(jnp.ones(3)).sum()
        return measured + jaxq.expectation(lambda trace: trace.busy, queue, KEY, 100)

    exported = jax.export.export(jax.jit(jax.grad(both)), platforms=["cuda"])(1.7)
    assert "callback" not in exported.mlir_module()


@pytest.mark.slow
def test_float32():
    exact = QUEUES["MG1"]().busy_period()
    at = np.asarray(exact.icdf(np.array([0.01, 0.5, 0.99, 0.99999])))
    with jax.enable_x64(False):
        queue = jaxq.MG1(0.45, dist.Gamma(2.0, 3.0), BATCH, dist.Gamma(3.0, 4.0))
        busy, logs = queue.simulate(KEY, 300_000).busy, queue.busy_period().log_prob(at)
    assert busy.dtype == logs.dtype == np.float32
    assert_sample_fits(exact, np.asarray(busy, float))
    assert_allclose(logs, exact.log_prob(at), atol=1e-3)


def test_float32_on_infinite_servers():
    with jax.enable_x64(False):
        busy = QUEUES["MDInf"]().simulate(KEY, 300_000).busy
    assert busy.dtype == np.float32
    assert_sample_fits(QUEUES["MDInf"]().busy_period(), np.asarray(busy, float))


SHARED_OUT = """
import os, sys
if sys.argv[2] == "1" and hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import jax, numpy as np, numpyro.distributions as dist, jaxq
from jaxq.simulation import workers
workers.PIECE_ON_CPU = 500
with jax.enable_x64(True):
    queue, key = jaxq.MG1(np.array([0.2, 0.5, 0.9]), dist.Exponential(1.0)), jax.random.key(0)
    busy = queue.simulate(key, 1001).busy
    assert len(busy.sharding.device_set) == int(sys.argv[2])
    found = jaxq.simulated_sensitivity(lambda trace: trace.busy, queue, key, 1001, names="rate")
    np.savez(sys.argv[1], busy, *jax.tree.leaves(found))
"""


@pytest.mark.slow
def test_any_number_of_cores_and_devices_gives_the_same_bits(tmp_path):
    for devices in ("1", "3"):
        subprocess.run(
            [sys.executable, "-c", SHARED_OUT, tmp_path / devices, devices],
            env=os.environ | {"JAX_NUM_CPU_DEVICES": devices},
            check=True,
        )
    one, several = (np.load(tmp_path / f"{devices}.npz") for devices in "13")
    for name in one:
        assert_array_equal(one[name], several[name])
    expected = jaxq.MG1(np.array([0.2, 0.5, 0.9]), dist.Exponential(1.0)).simulate(KEY, 1001).busy
    assert_allclose(several["arr_0"], expected, rtol=1e-13)


def test_pieces_run_at_once_and_come_back_in_order(monkeypatch):
    monkeypatch.setattr(workers, "core_count", lambda: 3)
    all_three = threading.Barrier(3, timeout=30)

    def finish(index, value):
        all_three.wait()
        return index, value

    found = workers.in_parallel(jax.jit(lambda x, index: x * index), 0.1, 30, 1, finish)
    assert list(found) == [(index, 0.1 * index) for index in range(30)]
