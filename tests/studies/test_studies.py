"""Simulated gradients, sensitivities by name, and Fisher information."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from comparisons import mixture, slow_but
from numpy.testing import assert_allclose
from scipy import integrate, special

import jaxq
from jaxq.inference.cli import exact_study, main
from jaxq.simulation import workers
from jaxq.simulation.statistic import traced
from jaxq.studies.grids import quickest

KEY = jax.random.key(0)


def means(trace):
    return jnp.stack([trace.busy, trace.idle])


def exact_means(queue):
    return jnp.stack([queue.busy_period().mean, queue.idle_period().mean])


def assert_agree(simulated, exact, precision):
    """Within 4 standard errors, which themselves are this small as elasticities."""
    assert np.all(np.abs(simulated.value - exact.value) <= 4 * simulated.value_error + 1e-12)
    assert list(simulated.derivatives) == list(exact.derivatives)
    for name, expected in exact.derivatives.items():
        found, error = simulated.derivatives[name], simulated.errors[name]
        assert np.all(np.abs(found - expected) <= 4 * error + 1e-9), name
        assert np.all(error * np.abs(simulated.elasticities[name]) <= precision * np.abs(found)), (
            name
        )


QUEUES = {
    "rate and duration": lambda: jaxq.MDInf(1.7, 0.6),
    "a shape, order 2": lambda: jaxq.GIDInf(dist.Gamma(2.5, 5.0), 0.5, 2),
    "gaps with jumps": lambda: jaxq.GIDInf(dist.Uniform(0.2, 1.1), 0.7),
    "beta": lambda: jaxq.Ferreira(1.5, 1.2, 0.3),
    "atoms and jumps": lambda: jaxq.MGInf(
        1.1, mixture([0.4, 0.6], dist.Delta(0.5), dist.Pareto(0.4, 4.0))
    ),
    "phi and a warm-up": lambda: jaxq.MG1(
        0.4, dist.Delta(0.6), [0.5, 0.3, 0.2], dist.Uniform(0.2, 1.0)
    ),
    "geometric": lambda: jaxq.MG1(0.4, dist.HalfNormal(0.8), dist.Geometric(0.6)),
}


@pytest.mark.parametrize("name", slow_but(QUEUES, "rate and duration"))
def test_simulated_gradients_agree_with_exact_ones(name):
    queue = QUEUES[name]()
    simulated = jaxq.simulated_sensitivity(means, queue, KEY, 300_000)
    assert_agree(simulated, jaxq.sensitivity(exact_means, queue), 0.05)


@pytest.mark.slow
def test_the_gradient_of_a_tail_probability():
    # The first two lengths are so near the atom that a plain difference would see it cross.
    queue, t = jaxq.MDInf(1.7, 0.6), np.array([0.597, 0.602, 0.9, 2.0])

    def exact(queue):
        return jnp.append(queue.busy_period().sf(t), queue.cycle().sf(1.0))

    def statistic(trace):
        return jnp.vstack([trace.busy > t[:, None], trace.busy + trace.idle > 1])

    found = jaxq.simulated_sensitivity(statistic, queue, KEY, 1_500_000)
    assert_agree(found, jaxq.sensitivity(exact, queue), 0.05)


@pytest.mark.slow
def test_a_fixed_gap():
    def exact(given):
        """D/M/1: the wait's root is Lambert's."""
        root, steps = 0.0, given["gaps.value"] * given["service.rate"]
        root = jax.lax.fori_loop(0, 200, lambda _, root: jnp.exp(steps * (root - 1)), root)
        return 1 / (1 - root)

    queue = jaxq.GIG1(dist.Delta(1.5), dist.Exponential(1.2))
    found = jaxq.simulated_sensitivity(lambda trace: trace.customers, queue, KEY, 300_000)
    assert_agree(found, jaxq.sensitivity(exact, {"gaps.value": 1.5, "service.rate": 1.2}), 0.05)


def test_the_pathwise_gradient_would_be_wrong():
    def mean(rate):
        return jaxq.expectation(lambda trace: trace.busy, jaxq.MDInf(rate, 1.0), KEY, 200_000)

    busy = np.asarray(jaxq.MDInf(1.0, 1.0).simulate(KEY, 200_000).busy)
    # With the same customers in each period, its gaps shrink as 1 / rate. The truth is 1.
    pathwise = -(busy - 1).mean()
    value, slope = jax.value_and_grad(mean)(1.0)
    assert pathwise < -0.7
    assert slope == pytest.approx(1, abs=0.04)
    assert value == pytest.approx(busy.mean(), rel=1e-12)


@pytest.mark.slow
def test_the_gradient_has_no_bias_with_two_periods():
    def mean(theta, key):
        return jaxq.expectation(lambda trace: trace.busy**2, jaxq.MDInf(*theta), key, 2)

    theta = jnp.array([1.2, 0.7])
    slopes = jax.vmap(jax.grad(mean), (None, 0))(theta, jax.random.split(KEY, 100_000))
    exact = jax.grad(lambda theta: jaxq.MDInf(*theta).busy_period().moment(2))(theta)
    assert np.all(np.abs(slopes.mean(0) - exact) < 4 * slopes.std(0) / np.sqrt(100_000))


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(workers, "PIECE_ON_CPU", 2**14)


@pytest.mark.slow
@pytest.mark.usefixtures("small_blocks")
def test_a_sweep_in_blocks_has_each_sets_mean_gradient_and_error():
    rate, periods = np.linspace(0.3, 1.5, 400), 403
    queue = jaxq.MDInf(rate, 1.0)
    found = jaxq.simulated_sensitivity(means, queue, KEY, periods)
    assert_allclose(found.value, means(queue.simulate(KEY, periods)).mean(-1), rtol=1e-12)
    by_rate = np.exp(rate) / rate - np.expm1(rate) / rate**2
    for estimate, error, truth in (
        (found.value, found.value_error, np.expm1(rate) / rate),
        (found.derivatives["rate"], found.errors["rate"], by_rate),
        (found.derivatives["duration"], found.errors["duration"], np.exp(rate)),
    ):
        misses, variance = (estimate[0] - truth) / truth, np.mean((error[0] / truth) ** 2)
        assert abs(misses.mean()) < 4 * np.sqrt(variance / rate.size)
        assert np.mean(misses**2) / variance == pytest.approx(1, abs=0.3)

    def overall(queue):
        return jaxq.expectation(lambda trace: trace.busy, queue, KEY, periods).sum()

    for slopes in (jax.grad(overall)(queue), jax.jit(jax.grad(overall))(queue)):
        assert_allclose(slopes.rate, found.derivatives["rate"][0], rtol=1e-9)
        assert_allclose(slopes.duration, found.derivatives["duration"][0].sum(), rtol=1e-9)


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("prices", [2.0, np.linspace(1, 2, 6)[:, None]], ids=["one", "many"])
def test_the_gradient_by_what_a_statistic_closes_over(prices):
    def cost(rate, prices):
        queue = jaxq.MG1(rate, dist.Exponential(1.0))
        return jaxq.expectation(lambda trace: prices * trace.busy, queue, KEY, 10_000).sum()

    rate = np.linspace(0.1, 0.6, 6)
    busy = jaxq.MG1(rate, dist.Exponential(1.0)).simulate(KEY, 10_000).busy.mean(-1)
    by_rate, by_prices = jax.grad(cost, (0, 1))(rate, prices)
    assert_allclose(np.ravel(by_prices), busy if np.ndim(prices) else busy.sum(), rtol=1e-12)
    assert_allclose(by_rate, np.ravel(prices) / (1 - rate) ** 2, rtol=0.35)


def test_a_second_derivative():
    def mean(rate):
        return jaxq.expectation(
            lambda trace: rate * trace.busy, jaxq.MDInf(rate, 1.0), KEY, 400_000
        )

    # The mean is e^rate − 1.
    assert jax.grad(jax.grad(mean))(0.5) == pytest.approx(np.exp(0.5), rel=0.03)


def test_the_memory_of_a_gradient_does_not_grow_with_the_periods():
    def memory(periods):
        def overall(rate):
            queue = jaxq.MDInf(rate, 1.0)
            return jaxq.expectation(
                lambda trace: rate[:, None] * trace.busy, queue, KEY, periods
            ).sum()

        compiled = jax.jit(jax.grad(overall)).lower(np.ones(1024)).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert memory(512 * 1000) < 1.05 * memory(512)


@pytest.mark.slow
def test_a_statistic_may_use_numpy_on_counts_and_comparisons():
    def statistic(module):
        return lambda trace: module.log(trace.customers) + module.where(trace.busy > 1, 2.0, 0.0)

    def results(module):
        def mean(rates):
            return jaxq.expectation(statistic(module), jaxq.MDInf(rates, 0.7), KEY, 150).sum()

        rates = np.array([1.0, 1.5])
        found = jaxq.simulated_sensitivity(statistic(module), jaxq.MDInf(rates, 0.7), KEY, 150)
        return jax.tree.leaves((found, jax.value_and_grad(mean)(rates)))

    for plain, compiled in zip(results(np), results(jnp), strict=True):
        assert_allclose(plain, compiled, rtol=1e-9)


def test_compiled_code_is_used_again_only_for_the_same_statistic():
    queue = jaxq.MDInf(1.0, 1.0)
    busy = np.asarray(queue.simulate(KEY, 50).busy)
    for limit in (1.5, 2.5):
        limits = np.array([[limit], [3.0]])
        # The second keeps its numbers in an inner program.
        for statistic, expected in (
            (lambda trace, limit=limit: trace.busy > limit, busy > limit),
            (jax.jit(lambda trace, limits=limits: trace.busy > limits), busy > limits),
        ):
            assert_allclose(jaxq.expectation(statistic, queue, KEY, 50), expected.mean(-1))
    first, second, third = (
        traced(statistic, (50,))[0]
        for statistic in (lambda t: t.busy > 1.5, lambda t: t.busy > 2.5, lambda t: t.idle > 2.5)
    )
    assert first == second != third


def test_what_cannot_be_estimated_is_nan():
    queue = jaxq.MG1(0.3, dist.Exponential(1.0), [0.5, 0.0, 0.5])
    slopes = jaxq.simulated_sensitivity(lambda trace: trace.busy, queue, KEY, 100).derivatives
    assert [name for name, slope in slopes.items() if np.isnan(slope)] == ["phi_2"]
    slopes = jax.grad(lambda one: jaxq.expectation(lambda trace: trace.busy, one, KEY, 100))(queue)
    assert np.isnan(slopes.batch).tolist() == [False, True, False]
    unstable = jaxq.MG1(3.0, dist.Exponential(1.0))
    with pytest.warns(jaxq.AccuracyWarning, match="cut off"):
        assert np.isnan(
            jaxq.expectation(lambda trace: trace.busy, unstable, KEY, 50, max_customers=99)
        )
    assert jaxq.expectation(lambda trace: trace.busy, jaxq.MDInf(np.ones(0), 1.0), KEY, 9).size == 0
    with pytest.raises(ValueError, match="one entry a period"):
        jaxq.expectation(lambda trace: trace.busy.mean(), queue, KEY, 100)


def test_sensitivities_over_a_grid():
    rate, duration = np.array([[0.5], [1.0], [2.0]]), np.array([0.3, 0.9])
    found = jaxq.sensitivity(lambda queue: queue.busy_period().mean, jaxq.MDInf(rate, duration))
    load = rate * duration
    assert_allclose(found.derivatives["duration"], np.exp(load))
    assert_allclose(found.elasticities["rate"], load / -np.expm1(-load) - 1)
    high = jaxq.sensitivity(
        lambda queue: queue.busy_period().icdf(0.99), jaxq.MDInf(rate, duration)
    )
    # Any length scales with the unit of time.
    assert_allclose(high.elasticities["duration"] - high.elasticities["rate"], 1)
    with pytest.raises(ValueError, match="there are: rate, duration"):
        jaxq.sensitivity(lambda queue: queue.rate, jaxq.MDInf(1.0, 1.0), names=["lambda"])


def busy_tail(rate, speed, t):
    """Of M/M/1, by quadrature of its Bessel density."""
    root = np.sqrt(rate * speed)

    def density(x):
        return (
            speed / root / x * special.ive(1, 2 * root * x) * np.exp((2 * root - rate - speed) * x)
        )

    return 1 - integrate.quad(density, 0, t, epsabs=1e-13)[0]


def assert_tails(value, by_rate, rates, rtol):
    at = np.vectorize(busy_tail)
    assert_allclose(value, at(rates, 1.0, 3.0), rtol=rtol)
    slopes = (at(rates + 1e-4, 1.0, 3.0) - at(rates - 1e-4, 1.0, 3.0)) / 2e-4
    assert_allclose(by_rate, slopes, rtol=rtol)


@pytest.mark.slow
def test_a_batch_uses_the_grids_only_where_they_are_known_to_meet_the_tolerance():
    def tail(queue):
        return queue.busy_period().sf(3.0)

    rates, service = np.array([0.3, 0.5, 0.7]), dist.Gamma(1.0, 1.0)
    queue = jaxq.MG1(rates, service, tolerance=1e-4)
    assert quickest(tail, queue).solver == "grid"
    found = jaxq.sensitivity(tail, queue, names="rate")
    assert_tails(found.value, found.derivatives["rate"], rates, 1e-4)
    for function, other in (
        (lambda queue: queue.busy_period().sf(1e5), queue),
        (tail, jaxq.MG1(rates, dist.Uniform(0.5, 1.5), tolerance=1e-4)),
        (tail, jaxq.MG1(0.5, service, tolerance=1e-4)),
        (tail, jaxq.MG1(rates, service)),
    ):
        assert quickest(function, other) is other


def test_a_batch_of_moments_keeps_its_solver():
    queue = jaxq.MG1(np.array([0.3, 0.5, 0.7]), dist.Gamma(1.0, 1.0), tolerance=1e-4)
    assert quickest(lambda queue: queue.busy_period().variance, queue) is queue
    assert quickest(jax.jit(lambda queue: queue.busy_period().mean), queue) is queue


def study(capsys, *arguments):
    status = main(["sensitivity", "--json", *arguments])
    return status, json.loads(capsys.readouterr().out)


TAILS = [
    "--model=M/Gamma/1",
    "--set=service_mean=1",
    "--set=service_cv=1",
    "--grid=rate=0.3:0.7:3",
    "--quantity=tail:3",
]


@pytest.mark.slow
def test_the_command_line_uses_the_grids_and_gives_their_error(capsys):
    status, found = study(capsys, *TAILS)
    assert (status, found["warnings"]) == (0, [])
    assert all(0 < error <= 1e-4 for error in found["law_error"])
    assert_tails(found["value"], found["derivatives"]["rate"], np.array([0.3, 0.5, 0.7]), 1e-4)


@pytest.mark.slow
def test_the_adaptive_solver_takes_the_points_that_the_grids_miss(capsys, monkeypatch):
    errors = study(capsys, *TAILS)[1]["law_error"]
    is_good = exact_study._is_good
    monkeypatch.setattr(
        exact_study, "_is_good", lambda one: is_good(one) and one.value[1] != errors[1]
    )
    status, found = study(capsys, *TAILS)
    assert status == 0
    assert [new == old for new, old in zip(found["law_error"], errors, strict=True)] == [1, 0, 1]
    assert_tails(found["value"][1], found["derivatives"]["rate"][1], 0.5, 1e-6)


@pytest.mark.slow
def test_the_command_line_names_the_points_that_lost_accuracy(capsys):
    status, found = study(
        capsys,
        *["--model=M/Gamma/1", "--set=service_mean=1", "--set=rate=0.9", "--quantity=tail:20"],
        "--grid=service_cv=0.01:1:2",
    )
    assert status != 0
    assert found["warnings"][0].startswith("at service_cv = 0.01 the")
    assert found["value"][1] == pytest.approx(busy_tail(0.9, 1.0, 20.0), rel=1e-4)


@pytest.mark.slow
def test_parameters_have_their_laws_names():
    queue = jaxq.MG1(0.2, dist.LogNormal(0.0, 0.5), [0.5, 0.5], dist.HalfNormal(1.0))
    found = jaxq.sensitivity(lambda queue: queue.load, queue)
    assert list(found.derivatives) == [
        "rate",
        "service.loc",
        "service.scale",
        "service.mean",
        "service.cv",
        "phi_1",
        "phi_2",
        "warmup.scale",
    ]
    assert_allclose(
        list(found.elasticities.values()), [1, 1, 0.25, 1, 0, -1 / 6, 1 / 6, 0], atol=1e-12
    )


@pytest.mark.slow
def test_a_law_that_derives_attributes_from_its_parameters_moves_as_a_whole():
    scale = np.array([0.5, 2.0])
    found = jaxq.sensitivity(lambda queue: queue.load, jaxq.MG1(0.2, dist.HalfNormal(scale)))
    assert list(found.derivatives) == ["rate", "service.scale"]
    assert_allclose(found.derivatives["service.scale"], 0.2 * np.sqrt(2 / np.pi), rtol=1e-7)


@pytest.mark.slow
def test_blobs_add_to_the_information_in_gaps():
    load = np.array([0.5, 1, 2, 3])
    queue = jaxq.MDInf(load, 1.0)
    both, gaps = jaxq.fisher_information(queue), jaxq.fisher_information(queue, "idle")
    assert_allclose(gaps.matrix[:, 0, 0], load**-2, rtol=1e-6)
    assert_allclose(both.matrix[:, 0, 0] * load**2, [1.5, 2.1, 4.0, 7.0], atol=0.05)
    assert_allclose(gaps.periods_for("rate"), 10_000, atol=1)
    assert_allclose(both.periods_for("rate", 0.02), 2500 / (both.matrix[:, 0, 0] * load**2), atol=1)
    assert np.all(both.periods_for("duration") == 0)
    assert np.all(np.isinf(gaps.periods_for("duration")))


@pytest.mark.slow
def test_busy_periods_alone_cannot_fix_ferreiras_three_parameters():
    queue = jaxq.Ferreira(1.5, 1.2, 0.3)
    busy = jaxq.fisher_information(queue, "busy")
    assert np.isinf(busy.periods_for("beta"))
    assert np.isfinite(busy.periods_for("beta", known=["rate"]))
    # The atom is a coin's toss, and the rest is exponential.
    rest, kappa = 1.2 * -np.expm1(-1.2), 1.8
    assert_allclose(busy.matrix[2, 2], (rest / (1 - rest) + rest) / kappa**2, rtol=2e-3)
    assert jaxq.fisher_information(queue).periods_for("beta") > busy.periods_for(
        "beta", known="rate"
    )


def test_elasticities_of_a_log_normal_law_do_not_depend_on_the_unit():
    found = [
        jaxq.sensitivity(
            lambda queue: queue.waiting_time().mean,
            jaxq.MG1(0.5 / unit, dist.LogNormal(np.log(unit) - 0.125, 0.5)),
        ).elasticities
        for unit in (1.0, 60.0, 1e-3)
    ]
    square = np.expm1(0.25)
    for own in found:
        assert_allclose(list(own.values()), list(found[0].values()))
        assert_allclose([own["service.mean"], own["service.loc"]], 3)
        assert_allclose(own["service.cv"], 2 * square / (1 + square))
