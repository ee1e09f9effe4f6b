"""What every law must do. A new law joins by adding a line to CASES."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from comparisons import slow_but
from numpy.testing import assert_allclose
from scipy.special import roots_legendre

import jaxq
from jaxq.laws.law import knots_of


class Case(NamedTuple):
    build: Callable
    parameters: tuple
    rtol: float = 1e-8
    lattice: bool = False  # its atoms are equally spaced, and no parameter moves them
    rounding: float = 1e-9  # by which two compilations may differ
    step: float = 1e-6  # of a difference that rounding does not swamp
    tail_jumps: bool = False  # a little, wherever the start of its asymptote moves on by a node

    @property
    def law(self):
        return self.build(*self.parameters)


def gi_d(shape, rate, duration, order=1, **solver):
    return jaxq.GIDInf(dist.Gamma(shape, rate), duration, order, **solver)


def poisson_gaps(rate, duration, **solver):
    return jaxq.GIDInf(dist.Exponential(rate), duration, **solver)


def counter(rate, shape, speed, **solver):
    return jaxq.MG11(rate, dist.Gamma(shape, speed), **solver)


def mg_inf(rate, loc, scale, **solver):
    return jaxq.MGInf(rate, dist.LogNormal(loc, scale), **solver)


def mg1(rate, shape, speed, **solver):
    return jaxq.MG1(rate, dist.Gamma(shape, speed), **solver)


def with_batches(rate, share, warmup, **solver):
    batch = jnp.stack([share, 0 * share, 1 - share], -1)
    return jaxq.MG1(rate, dist.Gamma(2.0, 3.0), batch, dist.Exponential(1 / warmup), **solver)


def on_grids(queue, law, *parameters, lattice=False):
    def build(*theta):
        return getattr(queue(*theta, solver="grid"), law)()

    return Case(build, parameters, 1e-5, lattice, rounding=1e-6, step=3e-4, tail_jumps=True)


def fixed(kind):
    return lambda rate, duration=1.25, **solver: kind(rate, dist.Delta(duration), **solver)


def log_normal(rate, scale, **solver):
    return jaxq.MG1(rate, dist.LogNormal(-0.2, scale), **solver)


def afterpulsing(rate, duration, chance, time, **others):
    return jaxq.Counter(rate, duration, afterpulse_chance=chance, afterpulse_time=time, **others)


SLOW = {"slow_afterpulse_chance": 0.1, "slow_afterpulse_time": 2.0}
NUMERICAL = 1e-7
CASES = {
    "MDInf busy": Case(lambda a, p: jaxq.MDInf(a, p).busy_period(), (1.7, 0.6)),
    "MDInf idle": Case(lambda a, p: jaxq.MDInf(a, p).idle_period(), (1.7, 0.6)),
    "MDInf customers": Case(lambda a, p: jaxq.MDInf(a, p).customers_served(), (1.7, 0.6)),
    "MDInf first index": Case(lambda a, p: jaxq.MDInf(a, p, 4).first_index(), (1.7, 0.6)),
    "MDInf cycle": Case(lambda a, p: jaxq.MDInf(a, p).cycle(), (1.7, 0.6)),
    "MDInf cycle, light": Case(lambda a, p: jaxq.MDInf(a, p).cycle(), (0.4, 0.6)),
    "GIDInf cycle": Case(lambda *theta: poisson_gaps(*theta).cycle(), (1.7, 0.6), NUMERICAL),
    "GIDInf busy": Case(lambda *theta: gi_d(*theta).busy_period(), (2.0, 5.0, 0.5), NUMERICAL),
    "GIDInf idle": Case(lambda *theta: gi_d(*theta, 3).idle_period(), (0.7, 1.0, 0.6), NUMERICAL),
    "GIDInf customers": Case(lambda *theta: gi_d(*theta, 2).customers_served(), (2.5, 5.0, 0.5)),
    "GIDInf time to first": Case(
        lambda low, high, p: jaxq.GIDInf(dist.Uniform(low, high), p, 2).time_to_first(),
        (0.23, 1.1, 0.71),
        NUMERICAL,
    ),
    "MGInf busy": Case(lambda *theta: mg_inf(*theta).busy_period(), (1.5, -0.3, 0.5), NUMERICAL),
    "MGInf cycle": Case(lambda a, p: jaxq.MGInf(a, dist.Delta(p)).cycle(), (1.7, 0.6), NUMERICAL),
    "Ferreira busy": Case(lambda *theta: jaxq.Ferreira(*theta).busy_period(), (1.5, 1.2, 0.3)),
    "Ferreira cycle": Case(lambda *theta: jaxq.Ferreira(*theta).cycle(), (1.5, 1.2, 0.3)),
    "Ferreira service": Case(lambda *theta: jaxq.Ferreira(*theta).service, (1.5, 1.2, 0.3)),
    "MG1 busy": Case(lambda *theta: mg1(*theta).busy_period(), (0.6, 1.5, 2.0), NUMERICAL),
    "MG1 cycle": Case(lambda *theta: mg1(*theta).cycle(), (0.6, 2.0, 2.0), NUMERICAL),
    "MG1 busy, batches": Case(
        lambda *theta: with_batches(*theta).busy_period(), (0.3, 0.6, 0.7), NUMERICAL
    ),
    "MG1 busy, LogNormal": Case(
        lambda a, scale: jaxq.MG1(a, dist.LogNormal(-0.2, scale)).busy_period(),
        (0.5, 0.4),
        NUMERICAL,
    ),
    "MG1 busy, fixed": Case(
        lambda a: jaxq.MG1(a, dist.Delta(1.25)).busy_period(), (0.7,), NUMERICAL, lattice=True
    ),
    "MG1 customers": Case(
        lambda *theta: with_batches(*theta).customers_served(), (0.7, 0.6, 0.7), NUMERICAL
    ),
    "MG1 queue length": Case(lambda *theta: with_batches(*theta).queue_length(), (0.5, 0.6, 0.7)),
    "MG1 wait": Case(
        lambda *theta: with_batches(*theta).waiting_time(), (0.5, 0.6, 0.7), NUMERICAL
    ),
    "GIG1 wait": Case(
        lambda a, b: jaxq.GIG1(dist.Gamma(2.0, a), dist.Gamma(3.0, b)).waiting_time(),
        (1.2, 3.0),
        NUMERICAL,
    ),
    "CompoundPoisson": Case(
        lambda a, shape, t: jaxq.CompoundPoisson(a, dist.Gamma(shape, 2.0)).at(t),
        (1.5, 2.0, 2.0),
        NUMERICAL,
    ),
    "MG11 busy": Case(lambda *theta: counter(*theta).busy_period(), (1.5, 6.0, 9.0), NUMERICAL),
    "MG11 cycle": Case(lambda *theta: counter(*theta).cycle(), (1.5, 6.0, 9.0), NUMERICAL),
    "MG11 cycle, fixed": Case(lambda *theta: fixed(jaxq.MG11)(*theta).cycle(), (1.7, 0.6)),
    "Counter cycle, afterpulses": Case(
        lambda *theta: afterpulsing(*theta).cycle(), (0.8, 0.6, 0.2, 0.3)
    ),
    "Counter idle, recovery and two traps": Case(
        lambda a, r: afterpulsing(a, 0.6, 0.2, 0.3, recovery_time=r, **SLOW).idle_period(),
        (0.8, 0.5),
    ),
    "Counter cycle, extending": Case(
        lambda a, p, q: jaxq.Counter(a, p, extending_chance=q).cycle(), (1.7, 0.6, 0.4)
    ),
    "MMc busy": Case(lambda a, mean: jaxq.MMc(a, mean, 3).busy_period(), (1.7, 1.1)),
    "MMc busy, light": Case(lambda a, mean: jaxq.MMc(a, mean, 12).busy_period(), (2.3, 0.9)),
    "MMc full": Case(lambda a, mean: jaxq.MMc(a, mean, 3).full_period(), (1.7, 1.1)),
    "MMc idle": Case(lambda a, mean: jaxq.MMc(a, mean, 3).idle_period(), (1.7, 1.1)),
    "MMc cycle": Case(lambda a, mean: jaxq.MMc(a, mean, 3).cycle(), (1.7, 1.1)),
    "MMc wait": Case(lambda a, mean: jaxq.MMc(a, mean, 3).waiting_time(), (1.7, 1.1)),
    "MMc queue length": Case(lambda a, mean: jaxq.MMc(a, mean, 3).queue_length(), (1.7, 1.1)),
    "grid: MG11 busy": on_grids(counter, "busy_period", 1.5, 6.0, 9.0),
    "grid: MG11 cycle": on_grids(counter, "cycle", 1.5, 6.0, 9.0),
    "grid: GIDInf cycle": on_grids(poisson_gaps, "cycle", 1.7, 0.6),
    "grid: GIDInf busy": on_grids(gi_d, "busy_period", 2.0, 5.0, 0.5),
    "grid: GIDInf idle": on_grids(partial(gi_d, order=3), "idle_period", 0.7, 1.0, 0.6),
    "grid: GIDInf time to first": on_grids(partial(gi_d, order=2), "time_to_first", 2.5, 5.0, 0.5),
    "grid: MGInf busy": on_grids(mg_inf, "busy_period", 1.5, -0.3, 0.5),
    "grid: MGInf cycle": on_grids(fixed(jaxq.MGInf), "cycle", 1.7, 0.6),
    "grid: MG1 busy": on_grids(mg1, "busy_period", 0.6, 1.5, 2.0),
    "grid: MG1 cycle": on_grids(mg1, "cycle", 0.6, 2.0, 2.0),
    "grid: MG1 busy, batches": on_grids(with_batches, "busy_period", 0.3, 0.6, 0.7),
    "grid: MG1 busy, LogNormal": on_grids(log_normal, "busy_period", 0.5, 0.4),
    "grid: MG1 busy, fixed": on_grids(fixed(jaxq.MG1), "busy_period", 0.7, lattice=True),
    "grid: MG1 customers": on_grids(with_batches, "customers_served", 0.7, 0.6, 0.7),
    "grid: MG1 wait": on_grids(with_batches, "waiting_time", 0.5, 0.6, 0.7),
}
QUICK = ("MDInf busy", "MDInf idle", "MDInf customers", "Ferreira busy", "grid: MG1 busy")
# The extreme points here lie beyond the range of full accuracy, on purpose.
pytestmark = pytest.mark.filterwarnings("ignore::jaxq.AccuracyWarning")
LEVELS = np.array([0.001, 0.05, 0.21, 0.47, 0.73, 0.9, 0.999, 1 - 1e-9])


@pytest.fixture(params=slow_but(CASES, *QUICK), scope="module")
def case(request):
    return CASES[request.param]


@pytest.fixture(scope="module")
def measure(case):
    """The law as weighted points, from `log_prob` alone, and the edges of the panels used."""
    law = case.law
    end = float(law.icdf(np.full(LEVELS.shape, 1 - 1e-15))[0]) * 1.5
    if law.is_discrete or case.lattice:
        first, second = knots_of(law) if case.lattice else (0.0, 1.0)
        points = np.arange(first, end + 1, second - first)
        return points, np.exp(law.log_prob(points)), points
    knots = np.unique(knots_of(law))
    sums = knot_sums(knots)
    graded = (knots[:, None] + float(law.mean) * 0.5 ** np.arange(-6, 50)).ravel()
    even = *np.linspace(0, end, 400), *np.linspace(0, 8 * float(law.mean), 100)
    edges = np.unique(np.clip([0, *knots, *sums, *graded, *even], 0, end))
    nodes, weights = roots_legendre(10)
    half = np.diff(edges)[:, None] / 2
    points = (edges[:-1, None] + half * (1 + nodes)).ravel()
    weights = (half * weights).ravel() * np.exp(law.log_prob(points)) * ~np.isin(points, knots)
    return np.append(points, knots), np.append(weights, law.mass(knots)), edges


def knot_sums(knots):
    """Where a law may have a kink."""
    sums = knots = np.unique(knots)
    for _ in range(3 if knots.size > 3 else 11):
        sums = np.unique(np.round(np.add.outer(sums, np.append(0, knots)), 12))
    return sums


def interior_points(case):
    """Points where the law has probability; if it has a density, away from atoms."""
    law = case.law
    points = np.asarray(law.icdf(LEVELS))
    return points if law.is_discrete or case.lattice else points + 0.0123 * float(law.mean)


def test_density_and_atoms_add_up_to_the_cdf(case, measure):
    points, weights, edges = measure
    assert weights.sum() == pytest.approx(1, rel=case.rtol)
    at = np.resize(edges[np.searchsorted(edges, case.law.icdf(LEVELS))], LEVELS.shape)
    below = np.array([weights[points <= t].sum() for t in at])
    above = np.array([weights[points > t].sum() for t in at])
    assert_allclose(case.law.cdf(at), below, rtol=10 * case.rtol)
    assert_allclose(case.law.sf(at), above, rtol=10 * case.rtol, atol=1e-15)
    assert_allclose(np.exp(case.law.log_sf(at)), case.law.sf(at), rtol=1e-14)


def test_moments_and_transforms_match_the_density(case, measure):
    law, (points, weights, _) = case.law, measure
    mean = weights @ points
    assert_allclose(law.mean, mean, rtol=case.rtol)
    assert_allclose(law.variance, weights @ (points - mean) ** 2, rtol=10 * case.rtol)
    assert_allclose(law.moment(3), weights @ points**3, rtol=10 * case.rtol)
    s = np.array([0, 0.3, 2, 0.5 + 1.5j, -2j]) / mean
    expected = np.exp(-s[:, None] * points) @ weights
    assert_allclose(law.laplace(s), expected, rtol=10 * case.rtol)
    assert_allclose(law.characteristic(np.full(5, 2 / mean)), expected[-1], rtol=10 * case.rtol)


def test_icdf_inverts_the_cdf(case):
    law = case.law
    quantiles = law.icdf(LEVELS)
    assert np.all(law.cdf(quantiles) >= LEVELS * (1 - case.rtol))
    assert np.all(law.cdf(quantiles) - law.mass(quantiles) <= LEVELS * (1 + case.rtol))
    assert np.all(law.sf(quantiles) + law.mass(quantiles) >= (1 - LEVELS) * (1 - 1e-6))


def test_samples_follow_the_cdf(case):
    law, count = case.law, 20_000
    samples = np.asarray(law.sample(jax.random.key(0), (count,)))
    at = np.asarray(law.icdf(LEVELS))
    share = np.asarray(law.cdf(at))
    spread = np.sqrt(share * (1 - share) / count) + 1 / count
    assert np.all(np.abs((samples[:, None] <= at).mean(0) - share) < 4.5 * spread)
    assert np.all(law.support(samples))


def test_values_outside_the_support(case):
    law, at = case.law, np.resize([-1.0, np.inf, np.nan], LEVELS.shape)
    assert_allclose(law.log_prob(at)[:3], [-np.inf, -np.inf, np.nan])
    assert_allclose(law.cdf(at)[:3], [0, 1, np.nan])
    assert_allclose(law.sf(at)[:3], [1, 0, np.nan])
    assert_allclose(law.icdf(np.resize([-0.1, 1, 1.1], LEVELS.shape))[:3], [np.nan, np.inf, np.nan])


def test_batches_broadcast_and_pass_through_jit_and_vmap(case):
    first, *rest = case.parameters
    firsts, at = first * np.array([1.0, 0.9, 0.8]), interior_points(case)
    laws = [case.build(one, *rest) for one in firsts]
    expected = np.array([law.log_prob(at) for law in laws])
    # Below 1e-24 a law follows its asymptote, which magnifies rounding. It promises no more than
    # its error there, and the next test checks that promise.
    slack = np.where(expected < np.log(1e-24), [law.error(at) for law in laws], 0)
    batched = case.build(firsts, *rest)
    assert isinstance(batched, dist.Distribution)
    assert batched.batch_shape == (3,)
    found = jax.jit(lambda law: law.log_prob(at[:, None]))(batched).T
    assert np.isclose(found, expected, rtol=case.rounding, atol=slack).all(), found - expected
    mapped = jax.vmap(lambda one: case.build(one, *rest))(firsts)
    assert mapped.batch_shape == (3,)
    shape = jax.eval_shape(lambda law: law.sample(jax.random.key(0), (4, 2)), mapped).shape
    assert shape == (4, 2, 3)
    assert jax.eval_shape(lambda law: law.mean, batched).shape == (3,)


@pytest.mark.slow
def test_an_asymptote_is_within_its_error_alone_and_in_a_batch():
    """The reference is Lagrange's inversion, by Cauchy's integral near its saddle point."""
    rates, count = 0.7 * np.array([1.0, 0.9, 0.8]), 2700
    z = 1.15 * np.exp(2j * np.pi * np.arange(2**14) / 2**14)
    batch, slope = 0.6 * z + 0.4 * z**3, 0.6 + 1.2 * z**2
    brought = rates[-1] * (1 - batch)
    first = slope * (1 + 0.7 * rates[-1]) / (1 + 0.7 * brought) ** 2
    exact = np.log(np.mean(first * z * (z * (1 + brought / 3) ** 2) ** -count).real / count)
    assert exact < np.log(1e-24)
    for rate in (rates[-1], rates):
        law = with_batches(rate, 0.6, 0.7).customers_served()
        assert abs(law.log_prob(count).ravel()[-1] - exact) < law.error(count).ravel()[-1] < 0.01


def test_first_and_second_derivatives(case):
    law, theta = case.law, np.array(case.parameters)
    at, scale = interior_points(case)[1:7], float(law.mean)
    if not (law.is_discrete or case.lattice):  # differences mean nothing across a kink
        at = at[np.abs(at[:, None] - knot_sums(knots_of(law))).min(1) > 3e-3 * at]
    assert at.size >= 3
    # At 0, on the atoms and far in the tail, derivatives need only be finite.
    extremes = np.array([0.0, *knots_of(law), np.round(1e4 * scale)])

    def smooth(theta):
        law = case.build(*theta)
        both = jnp.append(at, extremes)
        logs = jnp.stack([law.log_prob(both), law.log_sf(both)])
        value = logs[:, : at.size].sum() + law.mean / scale + law.laplace(1 / scale)
        edge = logs[:, at.size :]
        return jnp.stack([value, jnp.where(jnp.isfinite(edge), edge, 0).sum()])

    @jax.jit
    def derivatives(theta, weights, direction):
        both = jax.value_and_grad(lambda theta: weights @ smooth(theta))
        (value, gradient), (_, curvature) = jax.jvp(both, (theta,), (direction,))
        return value, gradient, curvature

    # An adaptive solver's error jumps as parameters move, so the differences need a long step.
    inside, step = np.array([1.0, 0.0]), 5e-4
    stencil = {-2: 1 / 12, -1: -8 / 12, 1: 8 / 12, 2: -1 / 12}
    # One direction moves all parameters, by unequal shares, so that each derivative takes part.
    direction = theta * np.array([1.0, -0.8, 0.6, -0.45])[: theta.size]
    _, gradient, curvature = derivatives(theta, inside, direction)
    moved = [derivatives(theta + k * step * direction, inside, direction) for k in stencil]
    weights = np.array(list(stencil.values())) / step
    tolerance = {"rtol": 100 * case.rtol, "atol": 100 * case.rtol}
    assert_allclose(gradient @ direction, weights @ [one[0] for one in moved], **tolerance)
    assert_allclose(curvature, weights @ [one[1] for one in moved], **tolerance)
    assert all(np.isfinite(part).all() for part in derivatives(theta, 1 - inside, direction))


def test_quantiles_are_differentiable(case):
    theta, step = np.array(case.parameters), case.step
    _, slope = jax.jvp(
        lambda theta: case.build(*theta).icdf(LEVELS),
        (theta,),
        (theta * np.arange(1, theta.size + 1),),
    )
    if case.law.is_discrete or case.lattice:
        assert np.all(slope == 0)
        return

    def moved(share):
        return case.build(*theta * (1 + share * step * np.arange(1, theta.size + 1))).icdf(LEVELS)

    down, up = moved(-1), moved(1)
    difference = np.array(up - down) / (2 * step)
    if case.tail_jumps:
        # A difference across a jump means nothing, and one of the two sides is free of it.
        sides = np.array(
            [
                (4 * moved(sign / 2) - 3 * moved(0) - end)[-1] * sign / step
                for sign, end in ((-1, down), (1, up))
            ]
        )
        candidates = np.append(sides, difference[-1])
        difference[-1] = candidates[np.abs(candidates - slope[-1]).argmin()]
    assert_allclose(slope, difference, rtol=1e-4, atol=1e-6)


def test_impossible_traced_parameters_give_no_number(case):
    first, *rest = case.parameters
    law = jax.jit(lambda one: case.build(one, *rest))(-first)
    at = interior_points(case)
    assert np.all(np.isneginf(law.log_prob(at)))
    for values in (law.cdf(at), law.sf(at), law.icdf(LEVELS), law.mean):
        assert np.all(np.isnan(values))
