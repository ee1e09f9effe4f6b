import functools

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from plain import blobs_and_gaps, measure
from scipy import stats
from scipy.special import roots_legendre

import jaxq
from jaxq.inference import Measured
from jaxq.inference.data.condense import condense, thin
from jaxq.inference.data.request import Setup
from jaxq.inference.data.resolution import find_step, tally
from jaxq.inference.instruments.lengths import MANY_POINTS, QueueLaw
from jaxq.inference.instruments.noise import Noise
from jaxq.inference.instruments.row import make_instrument
from jaxq.inference.models.kendall import Kendall
from jaxq.inference.runtime.batching import run


def test_noise_on_an_exponential_is_the_exponentially_modified_gaussian():
    y = np.linspace(-2, 30, 40)
    law, peer = jaxq.MDInf(0.7, 1.0).idle_period(), stats.exponnorm(1 / (0.7 * 0.3), scale=0.3)
    assert_allclose(Measured(law, noise=0.3).log_prob(y), peer.logpdf(y), atol=1e-6)
    cells = np.where(
        y < 1, peer.cdf(y + 0.1) - peer.cdf(y - 0.1), peer.sf(y - 0.1) - peer.sf(y + 0.1)
    )
    assert_allclose(Measured(law, noise=0.3, step=0.2).log_prob(y), np.log(cells), atol=1e-6)


@pytest.mark.parametrize("load", [0.2, 1.0, 5.0])
@pytest.mark.parametrize(("noise", "step"), [(0.01, None), (0.3, None), (0.08, 0.03), (0.01, 0.2)])
def test_noise_on_the_busy_period_matches_direct_convolution(load, noise, step):
    law = jaxq.MDInf(load, 1.0).busy_period()
    y = np.append(1 + noise * np.array([-5, -1, 0, 2, 5, 6.1]), [1.6, 2 - noise, 2.01, 3, 7.7])
    nodes, weights = roots_legendre(8)
    t = (np.arange(500, 6000)[:, None] + (nodes + 1) / 2).ravel() / 500
    points, masses = np.append(1.0, t), np.exp(law.log_prob(t)) * np.tile(weights, 5500) / 1000
    offsets = np.abs(y[:, None] - points)
    blur = stats.norm(scale=noise)
    kernel = (
        blur.sf(offsets - step / 2) - blur.sf(offsets + step / 2) if step else blur.pdf(offsets)
    )
    expected = kernel @ np.append(np.exp(-load), masses)
    assert_allclose(Measured(law, noise, step).log_prob(y), np.log(expected), atol=1e-5)


@pytest.mark.parametrize("noise", [None, 0.1])
def test_rounded_samples_follow_the_cell_probabilities(noise):
    law = Measured(jaxq.MDInf(1.3, 1.03).busy_period(), noise, step=0.25)
    cells = 0.25 * np.arange(200)
    probabilities = np.exp(law.log_prob(cells))
    assert probabilities.sum() == pytest.approx(1, abs=1e-7)
    shares = (np.asarray(law.sample(jax.random.key(0), (20_000,)))[:, None] == cells).mean(0)
    assert np.all(np.abs(shares - probabilities) < 4.5 * np.sqrt(probabilities / 20_000) + 1e-4)


def test_noisy_gradients_match_differences_and_batches_broadcast():
    y = np.array([0.7, 1.0, 1.2, 2.02, 5.0])

    def total(theta):
        return (
            Measured(jaxq.MDInf(theta[0], theta[1]).busy_period(), theta[2])
            .log_prob(y[:, None])
            .sum(0)
        )

    theta, shifts = np.array([1.2, 1.0, 0.1]), 1e-4 * np.eye(3)
    differences = (total(theta[:, None] + shifts) - total(theta[:, None] - shifts)) / 2e-4
    assert_allclose(jax.grad(lambda theta: total(theta)[0])(theta), differences, rtol=1e-4)


@pytest.mark.parametrize("unit", [1.0, 1e-9, 3.7e6])
@pytest.mark.parametrize(
    ("step", "count"), [(0, 2000), (0, 12), (0.05, 2000), (0.001, 30), (1e-5, 3000)]
)
def test_the_step_is_found_in_any_unit(step, count, unit):
    rng = np.random.default_rng(0)
    lengths = measure(rng, blobs_and_gaps(rng, 1.0, 1.0, count)[0], 0.1, step) + 0.4 * step
    assert find_step(tally(lengths * unit)) == pytest.approx(step * unit, rel=1e-6, abs=0)


def test_the_step_is_found_despite_printing_or_strays():
    rng = np.random.default_rng(0)
    lengths = measure(rng, blobs_and_gaps(rng, 1.0, 1.0, 2000)[0], 0.1, 1 / 30)
    assert find_step(tally(lengths.round(3))) == pytest.approx(1 / 30, rel=1e-3)
    assert find_step(tally(np.append(lengths, [0.1234, 0.4321]))) == pytest.approx(1 / 30)


@pytest.mark.slow
def test_noise_on_a_row_of_atoms():
    served = np.arange(1, 200)
    borel = stats.poisson.pmf(served - 1, 0.6 * served) / served
    x = np.array([0.9, 2.1, 7.05, 11.9])
    for step in (0.1, 9.0):
        ends = stats.norm.cdf(x[:, None] + np.array([-0.5, 0.5])[:, None, None] * step, served, 0.1)
        found = Measured(jaxq.MG1(0.6, dist.Delta(1.0)).busy_period(), 0.1, step).log_prob(x)
        np.testing.assert_allclose(np.exp(found), (ends[1] - ends[0]) @ borel, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("longest", [40, 4000])
def test_a_row_of_atoms_is_the_same_at_many_points(longest):
    served = np.arange(1, longest + 1)
    borel = stats.poisson.pmf(served - 1, 0.95 * served) / served
    law = QueueLaw.of(jaxq.MG1(0.95 / 0.3, dist.Delta(0.3)).busy_period())
    t = np.linspace(-1, 0.3 * longest, 2 * MANY_POINTS, endpoint=False)
    above = 1 - np.append(0, borel.cumsum())[np.searchsorted(0.3 * served, t, "right")]
    np.testing.assert_allclose(np.exp(law.log_sf(t)), above, rtol=1e-6)


def test_condensing_keeps_a_sum_with_a_spike_and_a_jump():
    def terms(y):
        return np.array([np.log(stats.norm.pdf(y, 1, 0.01) + np.exp(-y)) - (y > 2)])

    rng = np.random.default_rng(0)
    lengths = tally(measure(rng, blobs_and_gaps(rng, 1.0, 1.0, 100_000)[0], 0.01))

    async def awaited(y):
        return terms(y)

    nodes = run(condense(lengths, awaited, 64))
    assert nodes.values.size <= 256
    assert abs(terms(nodes.values) @ nodes.weights - terms(lengths.values) @ lengths.weights) < 0.03
    thinned = thin(lengths, 200)
    assert thinned.values.size <= 200
    assert thinned.weights @ thinned.values**7 == pytest.approx(lengths.weights @ lengths.values**7)


MD, NONE = Kendall.parse("M/D/inf"), np.zeros(0)


@functools.partial(jax.jit, static_argnums=1)
def log_cells(instrument, kind, values, points=NONE, low=NONE, high=NONE):
    return instrument.law(kind, values).log_cells(points, low, high)


@pytest.mark.parametrize("load", [0.05, 0.4, 1.0, 5.0])
@pytest.mark.parametrize("noise", [None, 0.02, 0.16])
def test_the_quick_forms_of_the_blob_law_equal_its_quadrature(load, noise):
    law = jaxq.MDInf(load, 1.0).busy_period()
    x = np.append(np.linspace(1 - 4 * (noise or 0), 5.5, 60), np.linspace(5.6, 30, 40))
    expected = law.log_prob(x)
    if noise:
        nodes, weights = roots_legendre(10)
        t = (np.arange(1, 32, 0.025)[:, None] + 0.0125 * (1 + nodes)).ravel()
        chances = np.exp(law.log_prob(t)) * np.resize(0.0125 * weights, t.size)
        atom = np.exp(-load) * stats.norm.pdf(x, 1, noise)
        expected = np.log(stats.norm.pdf(x[:, None], t, noise) @ chances + atom)
    instrument = make_instrument(MD, Setup(), noise and Noise(use_closed_form=True))
    found = log_cells(instrument, "busy", {"rate": load, "duration": 1.0, "noise": noise}, x)
    assert_allclose(found[expected > -28], expected[expected > -28], atol=1e-5 if noise else 1e-6)


@pytest.mark.parametrize("kind", ["busy", "idle"])
@pytest.mark.parametrize(("load", "noise"), [(0.1, 0.002), (1, 0.05), (1, 0.16), (5, 0.1)])
def test_noise_in_closed_form_matches_quadrature(kind, load, noise):
    values = {"rate": float(load), "duration": 1.0, "noise": noise}
    near_kinks = (np.array([[1], [2]]) + noise * np.linspace(-4, 4, 12)).ravel()
    t = np.concatenate([near_kinks, np.linspace(1, 7, 37), [20, 70, 300]])
    t = np.append(t, noise * np.array([0.1, 1, 2.5])) if kind == "idle" else t
    cells = t, np.tile(t, 2), np.append(t + 0.03, t + np.inf)
    instruments = [make_instrument(MD, Setup(), Noise(closed)) for closed in (True, False)]
    closed, general = (log_cells(one, kind, values, *cells) for one in instruments)
    assert_allclose(closed[general > -12], general[general > -12], atol=3e-4)
    assert_allclose(closed, general, rtol=1e-3, atol=3e-4)

    def total(values):
        return log_cells(instruments[0], kind, values, *cells) @ np.exp(general)

    for name, slope in jax.grad(total)(values).items():
        step = 1e-4 * (load if name == "rate" else noise)
        ends = [total(values | {name: values[name] + sign * step}) for sign in (1, -1)]
        assert float(slope) == pytest.approx(
            float(ends[0] - ends[1]) / (2 * step), rel=1e-4, abs=1e-6
        )


def test_merging_on_grids_matches_the_exact_shift():
    class Loose(Kendall):
        has_fixed_duration = False

    edges, values = np.append(np.linspace(0.2, 12, 60), np.inf), {"rate": 2.3, "duration": 0.5}
    instruments = (
        make_instrument(model("M", "D", "inf"), Setup({"idle": 0.17}), None, longest=24.0)
        for model in (Loose, Kendall)
    )
    found, exact = (
        log_cells(one, "busy", values, NONE, edges[:-1], edges[1:]) for one in instruments
    )
    assert_allclose(np.exp(found), np.exp(exact), rtol=2e-3, atol=1e-15)
