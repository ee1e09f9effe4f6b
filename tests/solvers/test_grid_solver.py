"""The grid solver, against closed forms, series and plain simulations."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from comparisons import assert_sample_fits, mixture, slow_but
from numpy.testing import assert_allclose
from plain import infinite_server_periods, single_server_run
from scipy import linalg, special, stats

import jaxq

GRID = {"solver": "grid"}


@jax.jit
def logs_and_errors(law, x):
    return law.log_prob(x), law.error(x)


def assert_right_or_told(law, x, exact, bulk):
    """Right in the `bulk`, and nowhere off by more than it says, unless it says to distrust it."""
    logs, errors = map(np.asarray, logs_and_errors(law, x))
    off = np.abs(logs - exact)
    assert np.sum(off[bulk] ** 2) <= 1e-4**2 * bulk.sum()
    assert np.all(errors[bulk] < 1e-2)
    assert np.all((off <= 3 * errors + 1e-5) | (errors > 0.1))


def takacs(x, load, cv):
    """The M/Gamma/1 busy period's log-density, for a mean service of 1."""
    n = np.arange(1, 2 * x.max() + 200)[:, None]
    terms = stats.poisson.logpmf(n - 1, load * x) - np.log(n)
    return special.logsumexp(terms + stats.gamma.logpdf(x, n / cv**2, scale=cv**2), 0)


@pytest.mark.parametrize("load", [0.02, 0.6, 0.95, 1.0, 1.7])
@pytest.mark.parametrize("cv", [0.1, 0.35, 1.0, 2.0])
def test_one_server_follows_takacs_series(cv, load):
    x, law = np.geomspace(1e-9, 3000, 400), jaxq.MG1(load, dist.Gamma(cv**-2, cv**-2), **GRID)
    exact = takacs(x, load, cv)
    assert_right_or_told(law.busy_period(), x, exact, exact + np.log(x) > np.log(3e-3))


@pytest.mark.parametrize("load", [0.3, 0.9])
@pytest.mark.parametrize("cv", [0.01, 0.03, 0.06, 4.0])
def test_beyond_its_range_the_error_says_so(cv, load):
    x, law = np.geomspace(1e-9, 3000, 400), jaxq.MG1(load, dist.Gamma(cv**-2, cv**-2), **GRID)
    assert_right_or_told(law.busy_period(), x, takacs(x, load, cv), np.zeros(x.size, bool))


@pytest.mark.parametrize(("cv", "load"), [(0.1, 0.3), (0.35, 0.95), (2.0, 0.6)])
def test_narrow_cells_have_their_probability_at_the_panels_edges_too(cv, load):
    law = jaxq.MG1(load, dist.Gamma(cv**-2, cv**-2), **GRID).busy_period()
    edges = np.asarray(law._curve().finite.table.edges)
    x = np.append(edges, np.sqrt(edges[1:] * edges[:-1]))
    x = x[(x > 1e-9) & (x < 3000)]
    x = np.resize(x[takacs(x, load, cv) + np.log(x) > np.log(3e-3)], 400)
    low, high = np.asarray(jax.jit(lambda law: law.log_sf(np.outer([0.9995, 1.0005], x)))(law))
    cells = low + np.log(-np.expm1(high - low))
    nodes, weights = special.roots_legendre(3)
    exact = weights @ np.exp([takacs(x * (1 + 5e-4 * node), load, cv) for node in nodes])
    assert_allclose(cells, np.log(5e-4 * x * exact), atol=1e-3)


def test_a_law_warns_beyond_its_tolerance():
    law = jaxq.MG1(0.9, dist.Gamma(2500.0, 2500.0), **GRID).busy_period()
    with pytest.warns(jaxq.AccuracyWarning, match="at 60"):
        law.log_prob(60.0)


@pytest.mark.slow
def test_a_smaller_tolerance_refines_the_grids():
    x = np.arange(3, 60, 0.25)
    coarse, fine = (
        jaxq.MG1(0.9, dist.Gamma(100.0, 100.0), tolerance=tolerance, **GRID).busy_period()
        for tolerance in (1e-3, 1e-6)
    )
    offs = [
        np.abs(logs_and_errors(law, x)[0] - takacs(x, 0.9, 0.1)).max() for law in (coarse, fine)
    ]
    assert offs[1] < min(offs[0] / 30, 1e-5)


FIXED = {
    "GI/D/inf": lambda rate: jaxq.GIDInf(dist.Gamma(1.0, rate), 0.7, **GRID),
    "M/G/inf": lambda rate: jaxq.MGInf(rate, dist.Delta(0.7), **GRID),
}


@pytest.mark.parametrize("name", slow_but(FIXED, "GI/D/inf"))
def test_kinks_are_as_sharp_as_in_the_closed_form(name):
    near = np.add.outer(np.arange(1, 8), [-1e-2, -1e-5, 1e-5, 1e-2]).ravel()
    x = 0.7 * np.concatenate([[1.0], near[2:], np.geomspace(1.1, 3000, 200)])
    for load in (0.05, 0.4, 1.0, 2.5, 5.0, 8.0):
        exact = np.asarray(jaxq.MDInf(load / 0.7, 0.7).busy_period().log_prob(x))
        bulk = exact + np.log(x) > np.log(1e-3)
        assert_right_or_told(FIXED[name](load / 0.7).busy_period(), x, exact, bulk)


@pytest.mark.slow
def test_infinite_servers_match_ferreiras_closed_forms():
    exact = jaxq.Ferreira(1.5, 2.0, 0.1)
    queue, x = jaxq.MGInf(1.5, exact.service, **GRID), np.geomspace(1e-6, 40, 50)
    for method in ("busy_period", "cycle"):
        law, closed = getattr(queue, method)(), getattr(exact, method)()
        assert_allclose(law.log_prob(x), closed.log_prob(x), atol=1e-4)
        assert_allclose(law.moment(3), closed.moment(3), rtol=1e-6)
    assert_allclose(queue.busy_period().mass(0.0), exact.busy_period().mass(0.0), rtol=1e-8)
    for start in ("empty", "busy"):
        chances = [one.empty_probability(x, start) for one in (queue, exact)]
        assert_allclose(*chances, rtol=1e-6)
    assert_allclose(queue.renewal_function(x), exact.renewal_function(x), rtol=1e-6)


@pytest.mark.parametrize("load", [0.1, 0.95])
def test_the_wait_with_exponential_service(load):
    law, x = (
        jaxq.MG1(load, dist.Exponential(1.0), **GRID).waiting_time(),
        np.geomspace(1e-9, 900, 99),
    )
    exact = np.log(load * (1 - load)) - (1 - load) * x
    assert_right_or_told(
        law, np.append(0, x), np.append(np.log1p(-load), exact), np.arange(100) < 80
    )


@pytest.mark.slow
@pytest.mark.parametrize("load", [0.01, 0.7, 0.98, 1.0, 1.2])
def test_the_number_served_follows_borel(load):
    n = np.unique(np.geomspace(1, 3e4, 200).round())
    exact = stats.poisson.logpmf(n - 1, load * n) - np.log(n)
    law = jaxq.MG1(load, dist.Delta(1.0), **GRID).customers_served()
    assert_right_or_told(law, n, exact, exact + np.log(n) > np.log(1e-4))


@pytest.mark.slow
@pytest.mark.parametrize("load", [0.01, 0.7, 0.98, 1.0, 1.2])
def test_the_number_served_with_exponential_service_follows_catalan(load):
    n = np.unique(np.geomspace(1, 3e4, 200).round())
    exact = stats.binom.logpmf(n - 1, 2 * n - 1, load / (1 + load)) - np.log(2 * n - 1)
    law = jaxq.MG1(load, dist.Exponential(1.0), **GRID).customers_served()
    assert_right_or_told(law, n, exact, exact + np.log(n) > np.log(1e-4))


@pytest.mark.parametrize("solver", slow_but(("adaptive", "grid"), "grid"))
@pytest.mark.parametrize("rate", [0.35, 0.8])
def test_one_server_is_empty_as_its_markov_chain_is(rate, solver):
    # Batches of 1 or 2, so the second rate is unstable.
    states, t = 400, np.array([0, 1e-4, 0.3, 1, 4, 15, 40.0])
    moves = np.eye(states, k=-1) + rate / 2 * (np.eye(states, k=1) + np.eye(states, k=2))
    chances = np.array([linalg.expm((moves - np.diag(moves.sum(1))) * one)[:3, 0] for one in t])
    queue = jaxq.MG1(rate, dist.Exponential(1.0), [0.5, 0.5], solver=solver, tolerance=1e-4)
    assert_allclose(queue.empty_probability(t), chances[:, 0], rtol=1e-5)
    assert_allclose(queue.empty_probability(t[2:], "busy"), chances[2:, 1:].mean(1), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxq.AccuracyWarning")
def test_periods_begun_by_one_server_with_a_fixed_warm_up():
    queue = jaxq.MG1(0.5, dist.Gamma(2.0, 2.0), warmup=dist.Delta(0.8), **GRID)
    rng, size, t = np.random.default_rng(0), 600_000, np.array([0.5, 2, 6, 15])
    run = single_server_run(
        rng.exponential(2, size), np.ones(size, int), rng.gamma(2, 0.5, size), np.full(size, 0.8)
    )
    cycles, busy = (run[name][:150_000].reshape(-1, 12) for name in ("cycle", "busy"))
    starts = (np.cumsum(cycles, 1) - cycles)[..., None]
    begun, present = (starts <= t).sum(1), ((starts <= t) & (t < starts + busy[..., None])).any(1)
    for exact, draws in (
        (queue.renewal_function(t), begun),
        (queue.empty_probability(t, "busy"), 1 - present),
    ):
        assert np.all(np.abs(exact - draws.mean(0)) <= 4 * draws.std(0) / len(draws) ** 0.5 + 1e-6)
    assert_allclose(queue.empty_probability(np.inf), 0.5 / 1.4, rtol=1e-9)


class Rayleigh(dist.Distribution):
    support = dist.constraints.positive

    def __init__(self, width):
        self.width = width
        super().__init__(jnp.shape(width))

    def log_prob(self, x):
        return jnp.log(2 * x / self.width**2) - (x / self.width) ** 2

    def cdf(self, x):
        return -jnp.expm1(-((x / self.width) ** 2))


# Each law, and a plain way to draw from it.
INPUTS = {
    "own": (lambda: Rayleigh(0.9), lambda rng, size: 0.9 * rng.weibull(2, size)),
    "fixed": (lambda: dist.Delta(0.8), lambda _, size: np.full(size, 0.8)),
    "two scales": (
        lambda: mixture([0.9, 0.1], dist.Exponential(20.0), dist.LogNormal(1.0, 0.6)),
        lambda rng, size: np.where(
            rng.random(size) < 0.9, rng.exponential(0.05, size), rng.lognormal(1, 0.6, size)
        ),
    ),
    "partly fixed": (
        lambda: mixture([0.3, 0.7], dist.Delta(0.25), dist.Exponential(1.0)),
        lambda rng, size: np.where(rng.random(size) < 0.3, 0.25, rng.exponential(1, size)),
    ),
    "two fixed": (
        lambda: mixture([0.6, 0.4], dist.Delta(0.25), dist.Delta(1.5)),
        lambda rng, size: np.where(rng.random(size) < 0.6, 0.25, 1.5),
    ),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxq.AccuracyWarning")
@pytest.mark.parametrize("name", INPUTS)
def test_every_kind_of_input_against_a_plain_simulation(name):
    law, draw = INPUTS[name][0](), INPUTS[name][1]
    rng, size = np.random.default_rng(0), 200_000
    run = infinite_server_periods(rng.exponential(1, size), draw(rng, size))
    assert_sample_fits(jaxq.MGInf(1.0, law, **GRID).busy_period(), run["busy"] + 1e-8)
    if name != "fixed":
        run = infinite_server_periods(draw(rng, size), 0.7, 2)
        assert_sample_fits(jaxq.GIDInf(law, 0.7, 2, **GRID).busy_period(), run["busy"] + 1e-8)
    gaps, sizes = rng.exponential(2.5, size), rng.integers(1, 3, size)
    run = single_server_run(gaps, sizes, draw(rng, 2 * size), np.zeros(size))
    queue = jaxq.MG1(0.4, law, [0.5, 0.5], **GRID)
    assert_sample_fits(queue.busy_period(), run["busy"])
    assert_sample_fits(queue.cycle(), run["cycle"])
    assert_sample_fits(queue.waiting_time("batch"), run["wait"][::20])


@pytest.mark.slow
def test_a_fixed_service_after_a_random_warm_up():
    rng, size = np.random.default_rng(0), 400_000
    gaps, sizes = rng.exponential(2.5, size), rng.integers(1, 3, size)
    run = single_server_run(gaps, sizes, np.ones(2 * size), rng.gamma(2, 0.25, size))
    queue = jaxq.MG1(0.4, dist.Delta(1.0), [0.5, 0.5], dist.Gamma(2.0, 4.0), **GRID)
    with pytest.warns(jaxq.AccuracyWarning):
        queue.busy_period().log_prob(150.5)
    # The last quantile's tail reaches beyond the steps that are exact.
    with pytest.warns(jaxq.AccuracyWarning):
        assert_sample_fits(queue.busy_period(), run["busy"])


def primitives(jaxpr):
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for inner in jax.tree.leaves(list(equation.params.values())):
            inner = getattr(inner, "jaxpr", inner)
            yield from primitives(inner) if hasattr(inner, "eqns") else ()


TRACED = {
    "M/G/inf": lambda a: jaxq.MGInf(a, Rayleigh(a), **GRID).busy_period(),
    "GI/D/inf": lambda a: jaxq.GIDInf(dist.Weibull(a, 2.0), a, 3, **GRID).cycle(),
    "GI/D/inf, served": lambda a: jaxq.GIDInf(dist.Gamma(a, 2.0), a, **GRID).customers_served(),
    "M/G/1": lambda a: jaxq.MG1(a, Rayleigh(a), [0.5, 0.5], dist.Delta(a), **GRID).busy_period(),
    "M/G/1, served": lambda a: jaxq.MG1(a, dist.LogNormal(a, a), **GRID).customers_served(),
    "M/G/1, wait": lambda a: jaxq.MG1(a, dist.Delta(a), **GRID).waiting_time(),
}


@pytest.mark.parametrize("name", TRACED)
def test_no_loop_adapts_and_nothing_calls_the_host(name):
    traced = jax.make_jaxpr(jax.grad(lambda a: TRACED[name](a).log_prob(3.0)))(0.5)
    used = set(primitives(traced.jaxpr))
    assert "exp" in used
    assert not [one for one in used if one == "while" or "callback" in one]


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: jaxq.MGInf(1.0, dist.Uniform(0.0, 1.0), **GRID).busy_period(), "Uniform"),
        (lambda: jaxq.GIDInf(dist.Pareto(1.0, 3.0), 2.0, **GRID).customers_served(), "Pareto"),
        pytest.param(
            lambda: jaxq.MG1(0.5, dist.Beta(2.0, 2.0), **GRID).waiting_time(),
            "Beta",
            marks=pytest.mark.slow,
        ),
        (lambda: jaxq.MG1(0.5, dist.Delta(1.0), **GRID).queue_length(), "queue length"),
        (lambda: jaxq.GIG1(dist.Delta(2.0), dist.Exponential(1.0), **GRID).waiting_time(), "GI/G"),
        (lambda: jaxq.CompoundPoisson(1.0, dist.Exponential(1.0), **GRID).at(1.0), "compound"),
    ],
)
def test_what_the_grids_cannot_solve_points_to_the_other_solver(build, cause):
    with pytest.raises(ValueError, match=f'{cause}.*solver="adaptive"'):
        build()


def test_an_unknown_solver_is_refused():
    with pytest.raises(ValueError, match="solver must be"):
        jaxq.MDInf(1.0, 1.0, solver="fft")


@pytest.mark.parametrize("batch", slow_but(("adaptive 3", "adaptive 37", "grid 37"), "grid 37"))
def test_a_batch_has_its_gradient_whether_in_chunks_or_not(batch):
    solver, sets = batch.split()
    rates, x = np.linspace(0.2, 0.9, int(sets)), np.array([[0.5], [3.0]])

    def logs(rates):
        return jaxq.MG1(rates, dist.Gamma(4.0, 4.0), solver=solver).busy_period().log_prob(x)

    def exact(rates):
        return np.array([takacs(x[:, 0], rate, 0.5) for rate in rates]).T

    (_, values), slopes = jax.jit(
        jax.value_and_grad(lambda rates: (logs(rates).sum(), logs(rates)), has_aux=True)
    )(rates)
    assert_allclose(values, exact(rates), atol=1e-6)
    assert_allclose(slopes, (exact(rates + 1e-6) - exact(rates - 1e-6)).sum(0) / 2e-6, atol=1e-5)


@pytest.mark.slow
def test_chunks_have_a_gradient_by_many_numbers():
    def total(rates, shape, rate, x):
        return jaxq.MGInf(rates, dist.Gamma(shape, rate), **GRID).busy_period().log_prob(x).sum()

    given = np.linspace(0.5, 2, 37), np.full(37, 2.0), np.full(37, 3.0), np.linspace(0.3, 4, 37)
    slopes = jax.grad(total, (0, 1, 2, 3))
    alone = jax.jit(slopes)
    each = np.array([alone(*one) for one in zip(*given, strict=True)])
    assert_allclose(jax.jit(slopes)(*given), each.T, rtol=1e-6, atol=1e-8)


@pytest.mark.slow
def test_float32():
    x = np.geomspace(0.05, 15, 40)
    with jax.enable_x64(False):
        one = jaxq.MG1(0.6, dist.Gamma(4.0, 4.0), **GRID).busy_period()
        many = jaxq.GIDInf(dist.Gamma(1.0, 2.0), 1.0, **GRID).busy_period()
        found = [np.asarray(logs_and_errors(law, at)[0]) for law, at in ((one, x), (many, 1 + x))]
    assert found[0].dtype == np.float32
    assert_allclose(found[0], takacs(x, 0.6, 0.5), atol=1e-2)
    assert_allclose(found[1], jaxq.MDInf(2.0, 1.0).busy_period().log_prob(1 + x), atol=1e-2)
