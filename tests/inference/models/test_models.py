"""Every family of models and every method, on data from the plain simulators."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from families import FAMILIES, Family, assert_recovers
from plain import infinite_server_periods
from scipy.stats import kstest

import jaxq
from jaxq.inference import InputError, Periods, Summary, compare, fit

QUICK = ("M/D/inf", "Ferreira")
MD, FERREIRA = FAMILIES["M/D/inf"], FAMILIES["Ferreira"]


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in FAMILIES],
)
def test_each_parameter_is_recovered(name):
    family = FAMILIES[name]
    busy, idle, customers = family.cycles(10_000)
    counted = customers if "geometric" in name else None
    result = fit(Periods(busy, idle, customers=counted), family.model, **family.shape)
    assert result.method == ("simulation" if name == "Gamma/Gamma/1" else "nuts")
    assert_recovers(result, family.truth)
    assert min(result.diagnostics["ess"].values()) >= 1000


@pytest.mark.parametrize(
    "method", ["map", "svi", "moments", pytest.param("simulation", marks=pytest.mark.slow)]
)
def test_the_methods_agree(method):
    periods = FERREIRA.periods(4000)
    result, exact = fit(periods, FERREIRA.model, method=method), fit(periods, FERREIRA.model)
    assert result.method == method
    assert result.converged
    spread = 0.1 if method in ("map", "svi") else 1.5
    for name, one in exact.parameters.items():
        other = result.parameters[name]
        assert abs(other.estimate - one.estimate) < spread * other.sd
        assert 0.93 < other.sd / one.sd < 1 + spread


def test_a_law_on_grids_is_fitted():
    family = FAMILIES["M/Gamma/1"]
    assert_recovers(fit(family.periods(10_000), family.model, method="map"), family.truth)


def test_nuts_matches_a_grid_of_the_exact_posterior():
    busy, idle, _ = FERREIRA.cycles(25)
    priors = {"rate": dist.Gamma(2.0, 1.0), "load": dist.Gamma(2.0, 1.0)}
    result = fit(Periods(busy, idle), FERREIRA.model, priors=priors)
    rate, load, share = np.meshgrid(*(np.linspace(0.005, top, 130) for top in (3, 3, 0.995)))
    decay, lengths = share * rate / np.expm1(load), busy[busy > 0]
    log_posterior = (
        (idle.size + 1) * np.log(rate) - rate * (idle.sum() + 1) + np.log(load) - load
        + (busy.size - lengths.size) * np.log1p(-share)
        + lengths.size * np.log(share * decay) - decay * lengths.sum()
    )  # fmt: skip
    weights = np.exp(log_posterior - log_posterior.max())
    for name, values in {"rate": rate, "load": load, "beta": decay * np.exp(load) - rate}.items():
        mean = np.average(values, weights=weights)
        sd = np.sqrt(np.average((values - mean) ** 2, weights=weights))
        assert result.draws[name].mean() == pytest.approx(mean, abs=0.08 * sd)
        assert result.draws[name].std() == pytest.approx(sd, rel=0.06)


@pytest.mark.slow
def test_the_sampler_for_rough_posteriors_agrees(monkeypatch):
    periods = FERREIRA.periods(100)
    expected = fit(periods, FERREIRA.model)
    monkeypatch.setattr(
        "jaxq.inference.estimate.intervals.chains.ATTEMPTS", [("sample-adaptive", 0.0)] * 2
    )
    monkeypatch.setattr("jaxq.inference.estimate.intervals.guide.MAX_MISFIT", 0)
    result = fit(periods, FERREIRA.model)
    assert result.converged
    assert result.diagnostics["sampler"] == "sample-adaptive"
    assert "(sample-adaptive MCMC)" in str(result)
    assert "divergences" not in str(result)
    for name, one in expected.parameters.items():
        assert result.parameters[name].estimate == pytest.approx(one.estimate, abs=0.2 * one.sd)
        assert result.parameters[name].sd == pytest.approx(one.sd, rel=0.12)


def test_ferreira_from_busy_periods_alone_is_unidentified():
    result = fit(Periods(FERREIRA.cycles(5000)[0]), FERREIRA.model)
    assert result.unidentified == ["rate", "load", "beta"]
    assert "Measure idle periods too" in result.warnings[-1]
    assert result.converged
    assert "(importance sampling along a ridge)" in str(result)
    for name, truth in FERREIRA.truth.items():
        assert result.parameters[name].low < truth < result.parameters[name].high


@pytest.mark.slow
def test_geometric_batches_of_exponential_services_are_unidentified():
    family = FAMILIES["M/M/1, geometric"]
    result = fit(family.periods(3000), family.model, **family.shape)
    assert result.unidentified == ["service_mean", "batch_mean"]
    assert "Count the customers" in result.warnings[-1]
    assert abs(result.parameters["rate"].estimate - 0.5) < 3.5 * result.parameters["rate"].sd < 0.05


def test_counts_of_customers_are_not_counted_twice():
    busy, idle, customers = MD.cycles(3000)
    one = fit(Periods(busy, idle, customers=customers), method="map").parameters["rate"]
    # Nothing can tell more than every arrival's time does.
    least = MD.truth["rate"] / np.sqrt(customers.sum())
    assert least < one.sd < fit(Periods(busy, idle), method="map").parameters["rate"].sd


def test_derived_quantities():
    busy, idle, customers = MD.cycles(3000)
    derived = fit(Periods(busy, idle), method="map").derived
    for name, truth in {"load": 1.15, "events": customers.sum()}.items():
        assert abs(derived[name].estimate - truth) < 3.5 * derived[name].sd < 0.06 * truth


def test_a_summary_gives_what_its_lengths_give():
    busy = MD.cycles(3000)[0]
    result = fit(Periods(Summary(busy.mean(), busy.var(ddof=1), busy.size)))
    for name, one in fit(Periods(busy), method="moments").parameters.items():
        assert result.parameters[name].estimate == pytest.approx(one.estimate, abs=0.1 * one.sd)
        assert abs(one.estimate - MD.truth[name]) < 3.5 * one.sd


def test_a_users_own_function():
    def track(log_density, diameter):
        return jaxq.MDInf(jax.numpy.exp(log_density), diameter)

    periods = MD.periods(3000)
    result = fit(periods, track, method="map", priors={"log_density": "Normal(0, 3)"})
    expected = fit(periods, method="map").parameters["rate"]
    assert result.model == "track"
    assert result.parameters["diameter"].estimate == 0.5
    assert np.exp(result.parameters["log_density"].low) == pytest.approx(expected.low, rel=1e-3)
    with pytest.raises(InputError, match="make it one of the model's parameters"):
        fit(periods, lambda rate, radius: jaxq.MDInf(rate, 2 * radius))


@pytest.mark.slow
def test_a_users_law_whose_density_jumps():
    rng = np.random.default_rng(1)
    run = infinite_server_periods(rng.exponential(0.5, 9000), rng.uniform(0, 1, 9000))

    def queue(rate, width):
        return jaxq.MGInf(rate, dist.Uniform(0.0, width))

    result = fit(Periods(run["busy"], run["idle"]), queue, method="map")
    assert_recovers(result, {"rate": 2.0, "width": 1.0})


def test_a_second_mode_is_reported():
    def track(root, diameter):
        return jaxq.MDInf(root**2, diameter)

    result = fit(MD.periods(3000), track, method="map", priors={"root": "Normal(0, 2)"})
    root = result.parameters["root"].estimate
    assert root**2 == pytest.approx(MD.truth["rate"], rel=0.05)
    assert result.unidentified == ["root"]
    assert any(f"root {-root:.3g}" in warning for warning in result.warnings)


@pytest.mark.slow
def test_intervals_cover_and_p_values_are_uniform():
    results = [fit(FERREIRA.periods(500, seed), FERREIRA.model, method="map") for seed in range(60)]
    for name, value in FERREIRA.truth.items():
        found = [result.parameters[name] for result in results]
        assert kstest([(one.estimate - value) / one.sd for one in found], "norm").pvalue > 1e-3
    assert kstest([one.fit_p_value for one in results], "uniform").pvalue > 1e-3


@pytest.mark.parametrize("family", [MD, pytest.param(FERREIRA, marks=pytest.mark.slow)])
def test_compare_prefers_the_true_model_in_any_unit(family):
    busy, idle, _ = family.cycles(1500)
    rankings = [
        compare(Periods(unit * busy, unit * idle), [MD.model, FERREIRA.model]).ranking
        for unit in (1, 1e6)
    ]
    best, other = rankings[0]
    assert best.model == family.model
    assert other.difference < -5 * other.difference_se < 0
    assert other.fit_p_value < 1e-6
    # A density in the score would make it depend on the unit.
    assert rankings[1][0].score == pytest.approx(best.score, abs=0.01)


@pytest.mark.slow
def test_nearly_fixed_services_at_a_heavy_load_give_a_result_and_a_warning():
    """The grids miss the density's oscillations, which moves this rate by about 1.5 sd."""
    family = Family("M/Gamma/1", {"rate": 0.9, "service_mean": 1.0, "service_cv": 0.03})
    result = fit(family.periods(3000), family.model, method="map")
    for name, one in result.parameters.items():
        assert abs(one.estimate - family.truth[name]) < 3.5 * one.sd < 0.2 * family.truth[name]
    assert result.fit_p_value > 1e-3
    assert "could not be computed accurately" in " ".join(result.warnings)


@pytest.mark.slow
def test_a_solver_that_is_too_rough_is_refined_and_then_named(monkeypatch):
    family = FAMILIES["M/LogNormal/inf"]
    expected = fit(family.periods(300), family.model, method="map")
    monkeypatch.setattr("jaxq.inference.estimate.modes.exact.MAX_SHIFT", 0)
    result = fit(family.periods(300), family.model, method="map")
    assert "could not be computed accurately" in " ".join(result.warnings)
    for name, one in expected.parameters.items():
        assert result.parameters[name].estimate != one.estimate
        assert result.parameters[name].estimate == pytest.approx(one.estimate, abs=0.05 * one.sd)
