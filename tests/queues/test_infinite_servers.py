"""GI/D/inf, M/G/inf and Ferreira's family, against each other and against plain simulations."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import numpyro.distributions as dist
import pytest
from comparisons import LEVELS, assert_same_law, assert_sample_fits, mixture
from formulas import gi_d_transforms, mg_inf_transform
from input_laws import with_cv
from numpy.testing import assert_allclose
from plain import infinite_server_periods
from scipy import stats

import jaxq


@pytest.mark.parametrize("load", [0.01, 0.3, 1.0, 6.0])
@pytest.mark.slow
def test_both_general_queues_give_md_inf(load):
    exact = jaxq.MDInf(load / 0.7, 0.7)
    by_gaps = jaxq.GIDInf(dist.Gamma(1.0, load / 0.7), 0.7)
    by_service = jaxq.MGInf(load / 0.7, dist.Delta(0.7))
    for queue in (by_gaps, by_service):
        assert_same_law(queue.busy_period(), exact.busy_period())
    assert_same_law(by_gaps.idle_period(), exact.idle_period())
    assert_same_law(by_gaps.customers_served(), exact.customers_served())
    t = np.array([0, 0.3, 0.7, 5, np.inf])
    assert_allclose(by_service.renewal_function(t), exact.renewal_function(t), rtol=1e-8)
    for start in ("empty", "busy"):
        assert_allclose(by_service.empty_probability(t, start), exact.empty_probability(t, start))


@pytest.mark.slow
@pytest.mark.parametrize(("load", "place"), [(0.05, 0.5), (1.2, 0.1), (1.2, 1.0), (6.0, 0.7)])
def test_mg_inf_gives_ferreiras_closed_forms(load, place):
    exact = jaxq.Ferreira(1.5, load, 1.5 * (place / -np.expm1(-load) - 1))
    general = jaxq.MGInf(1.5, exact.service)
    assert_allclose(exact.service.mean, load / 1.5, rtol=1e-12)
    assert_same_law(general.busy_period(), exact.busy_period())
    assert_same_law(general.cycle(), exact.cycle())
    t = np.array([0, 0.4, 3, 200])
    assert_allclose(general.renewal_function(t), exact.renewal_function(t), rtol=1e-7)
    assert_allclose(general.empty_probability(t, "busy"), exact.empty_probability(t, "busy"), 1e-7)


@pytest.mark.parametrize("decay", [0.0, 1e-9, 1.0 - 1e-9, 1.0, 1.0 + 1e-9])
def test_ferreira_is_smooth_through_its_removable_singularities(decay):
    load, t = 0.5, 1.3

    def exact(beta):
        kappa = 1 + beta
        theta, rest = kappa * mpmath.exp(-load), -kappa * mpmath.expm1(-load)
        both = mpmath.quad(lambda x: mpmath.exp(-x - theta * (t - x)), [0, t])
        empty = lambda x: mpmath.exp(-load) - mpmath.expm1(-load) * mpmath.exp(-kappa * x)  # noqa: E731
        density = (1 - rest) * mpmath.exp(-t) + rest * theta * both
        return (
            mpmath.log(density)
            + empty(t)
            + mpmath.quad(empty, [0, t])
            + rest * mpmath.exp(-theta * t)
        )

    def ours(beta):
        queue = jaxq.Ferreira(1.0, load, beta)
        return queue.cycle().log_prob(t) + queue.renewal_function(t) + queue.busy_period().sf(t)

    beta = decay * np.exp(load) - 1
    with mpmath.workdps(30):
        expected = [float(value) for value in mpmath.diffs(exact, beta, 2)]
    assert_allclose(derivatives_of(ours)(beta), expected, rtol=1e-9)


def derivatives_of(function):
    return jax.jit(lambda x: (function(x), jax.grad(function)(x), jax.grad(jax.grad(function))(x)))


def test_ferreira_at_the_ends_of_its_range():
    nothing = jaxq.Ferreira(2.0, 0.8, -2.0)
    assert (nothing.busy_period().mass(0.0), nothing.service.mean) == (1, 0)
    assert_same_law(nothing.cycle(), nothing.idle_period(), rtol=1e-12)
    for load in (0.01, 0.7, 6.0):
        busy = jaxq.Ferreira(2.0, load, 2.0 / (np.exp(load) - 1)).busy_period()
        assert busy.mass(0.0) == 0
        assert_allclose(busy.log_prob(0.0), -np.log(busy.mean))
    with pytest.raises(ValueError, match="beta"):
        jaxq.Ferreira(2.0, 0.8, 1.7)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["Gamma", "Uniform"])
def test_gi_d_matches_the_transforms_over_the_range(family):
    rng = np.random.default_rng(0)
    for cv, load in np.exp(rng.uniform(np.log([0.1, 0.01]), np.log([2, 6]), (5, 2))):
        gaps, plain = with_cv(family, cv, mean=10 ** rng.uniform(-6, 6))
        duration = plain.isf(np.exp(-load))
        queue = jaxq.GIDInf(gaps, duration, 3)
        for period in ("busy_period", "idle_period"):
            law = getattr(queue, period)()
            s = np.array([0.1, 2]) / float(law.icdf(0.7))
            expected = [gi_d_transforms(plain, duration, 3, one)[period] for one in s]
            assert_allclose(law.laplace(s), expected, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["LogNormal", "Weibull", "Pareto"])
def test_mg_inf_matches_the_transform_over_the_range(family):
    rng = np.random.default_rng(1)
    for cv, load in np.exp(rng.uniform(np.log([0.1, 0.01]), np.log([2, 6]), (5, 2))):
        service, plain = with_cv(family, cv)
        law = jaxq.MGInf(load, service).busy_period()
        s = np.array([0.1, 2]) / float(law.icdf(0.7))
        expected = [mg_inf_transform(load, plain, one)["busy_period"] for one in s]
        assert_allclose(law.laplace(s), expected, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("gaps", "draw"),
    [
        (dist.Gamma(0.5, 1.0), lambda rng, n: rng.gamma(0.5, 1, n)),
        (
            mixture([0.3, 0.7], dist.Delta(0.25), dist.Exponential(1.0)),
            lambda rng, n: np.where(rng.random(n) < 0.3, 0.25, rng.exponential(1, n)),
        ),
        (
            mixture([0.3, 0.3, 0.4], dist.Delta(0.2), dist.Delta(0.6), dist.Delta(1.0)),
            lambda rng, n: rng.choice([0.2, 0.6, 1.0], n, p=[0.3, 0.3, 0.4]),
        ),
    ],
    ids=["Gamma", "an atom", "atoms only"],
)
def test_gi_d_matches_a_plain_simulation(gaps, draw):
    rng, queue = np.random.default_rng(2), jaxq.GIDInf(gaps, 0.6, 3, dist.Delta(0.5))
    run = infinite_server_periods(draw(rng, 400_000), 0.6, order=3)
    assert_sample_fits(queue.busy_period(), run["busy"])
    assert_sample_fits(queue.idle_period(), run["idle"])
    assert_sample_fits(queue.customers_served(), run["customers"])
    assert_sample_fits(queue.first_index(), run["index"])
    assert_sample_fits(queue.time_to_first(), 0.5 + run["wait"])
    trace = queue.simulate(jax.random.key(0), 20_000)
    assert_sample_fits(queue.busy_period(), np.asarray(trace.busy))
    assert_sample_fits(queue.idle_period(), np.asarray(trace.idle))


@pytest.mark.slow
def test_mg_inf_with_atoms_and_jumps_matches_a_plain_simulation():
    rng, count = np.random.default_rng(3), 400_000
    service = mixture([0.3, 0.2, 0.5], dist.Delta(0.4), dist.Delta(1.7), dist.Uniform(0.2, 1.0))
    choice = rng.choice(3, count, p=[0.3, 0.2, 0.5])
    times = np.choose(choice, [0.4, 1.7, rng.uniform(0.2, 1, count)])
    run = infinite_server_periods(rng.exponential(1 / 1.3, count), times)
    queue = jaxq.MGInf(1.3, service)
    assert_sample_fits(queue.busy_period(), run["busy"])
    assert_sample_fits(queue.cycle(), run["busy"][:-1] + run["idle"])
    assert_allclose(queue.busy_period().mass(0.4), 0.3 * np.exp(-1.3 * (0.4 - 0.5 * 0.025)))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxq.AccuracyWarning")
@pytest.mark.parametrize(
    ("family", "cv"), [("Pareto", 2.0), ("LogNormal", 2.0), ("LogNormal", 0.3)]
)
def test_a_heavy_tail_is_that_of_one_long_service(family, cv):
    service, plain = with_cv(family, cv)
    law, t = jaxq.MGInf(1.2, service).busy_period(), np.array([1e7, 1e10, 1e20, 1e40])
    assert_allclose(law.log_sf(t), 1.2 + plain.logsf(t), atol=1e-4)
    assert_allclose(law.log_prob(t), 1.2 + plain.logpdf(t), atol=1e-4)
    assert np.isinf(law.laplace(-1e-3))


@pytest.mark.slow
def test_moments_that_do_not_exist_are_inf():
    law = jaxq.MGInf(0.5, dist.Pareto(1.0, 2.0)).busy_period()
    assert_allclose([law.mean, law.moment(2), law.moment(4)], [np.expm1(1) / 0.5, np.inf, np.inf])
    idle = jaxq.GIDInf(dist.Pareto(1.0, 2.05), 1.5).idle_period()
    excess = stats.lomax(2.05, scale=1.5)
    assert_allclose(
        [idle.mean, idle.moment(2), idle.moment(3)], [excess.mean(), excess.moment(2), np.inf], 1e-7
    )
    with pytest.raises(ValueError, match="finite, positive mean"):
        jaxq.MGInf(0.5, dist.Pareto(1.0, 0.9))


class Rayleigh(dist.Distribution):
    """A user's law that declares no attributes and cannot sample."""

    support = dist.constraints.positive

    def __init__(self, width):
        self.width = width
        super().__init__(jnp.shape(width))

    def log_prob(self, value):
        return jnp.log(2 * value / self.width**2) - (value / self.width) ** 2

    def cdf(self, value):
        return -jnp.expm1(-((value / self.width) ** 2))


@pytest.mark.slow
def test_a_users_own_law_works_like_a_built_in_one():
    @jax.jit
    def score(queue):
        return queue.busy_period().log_sf(np.array([0.9, 30.0])).sum()

    own, built_in = (
        jax.value_and_grad(lambda width, law=law: score(jaxq.GIDInf(law(width), 0.8)))(0.7)
        for law in (Rayleigh, lambda width: dist.Weibull(width, 2.0))
    )
    assert_allclose(own, built_in, rtol=1e-7)
    queue = jaxq.MGInf(1.1, Rayleigh(np.array([0.5, 0.9])))
    assert queue.batch_shape == (2,)
    busy = queue.simulate(jax.random.key(0), 4000).busy
    means = np.expm1(1.1 * np.array([0.5, 0.9]) * np.sqrt(np.pi) / 2) / 1.1
    assert_allclose(queue.busy_period().mean, means, rtol=1e-8)
    assert np.all(np.abs(busy.mean(1) - means) < 4.5 * busy.std(1) / np.sqrt(4000))


@pytest.mark.slow
def test_the_user_is_told_when_accuracy_is_lost():
    law = jaxq.GIDInf(dist.Gamma(1e6, 1e6), 1.003).busy_period()
    with pytest.warns(jaxq.AccuracyWarning):
        assert np.isnan(law.sf(900.0))
    assert law.error(900.0) > 1e-6
    assert np.isnan(jax.jit(lambda law: law.sf(900.0))(law))


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: jaxq.GIDInf(dist.Uniform(0.0, 1.0), 2.0).busy_period(), "never ends"),
        (lambda: jaxq.GIDInf(dist.Uniform(1.0, 2.0), 0.5, 2).idle_period(), "no period has order"),
        (lambda: jaxq.GIDInf(dist.Uniform(-1.0, 2.0), 0.5), "gaps: Uniform needs"),
        (lambda: jaxq.MGInf(1.0, dist.Normal(3.0, 1.0)), "service: Normal needs"),
        (lambda: jaxq.MGInf(1.0, dist.Poisson(3.0)), "discrete"),
        (lambda: jaxq.MGInf(1.0, 2.0), "use Delta"),
        (lambda: jaxq.MGInf(1.0, dist.Delta(1.0), tolerance=0.5), "tolerance"),
        (lambda: jaxq.MGInf(1.0, dist.Delta(1.0)).customers_served(), "simulate"),
        (lambda: jaxq.MDInf(1.0, 1.0, order=0), "order"),
        (lambda: jaxq.MDInf(1.0, 1.0).empty_probability(1.0, "full"), "start"),
    ],
)
def test_errors_name_their_cause(build, cause):
    with pytest.raises((ValueError, TypeError, NotImplementedError), match=cause):
        build()


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda: jaxq.GIDInf(dist.Gamma(0.7, 1.0), 1.5, 2).busy_period(),
        lambda: jaxq.MGInf(2.0, dist.LogNormal(-0.3, 0.5)).busy_period(),
    ],
    ids=["GIDInf", "MGInf"],
)
def test_float32_is_right_to_a_thousandth(build):
    exact = build()
    at = np.asarray(exact.icdf(np.append(LEVELS, 1 - 1e-6)))
    expected = np.array([exact.log_prob(at), exact.log_sf(at)]), float(exact.mean)
    with jax.enable_x64(False):
        law = build()
        assert law.log_prob(at).dtype == np.float32
        assert_allclose([law.log_prob(at), law.log_sf(at)], expected[0], atol=1e-3)
        assert_allclose(law.mean, expected[1], rtol=1e-3)
