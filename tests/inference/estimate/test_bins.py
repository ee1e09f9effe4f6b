"""Counts per bin, from a plain simulation of the pulses."""

import numpy as np
import physical
import pytest
from comparisons import assert_near
from numpy.testing import assert_allclose
from scipy.special import gammainc

import jaxq
from jaxq.inference import InputError, compare, fit, fit_many, load_result, read_periods
from jaxq.inference.instruments.counts import Scatter, log_count_chances

COUNTER, PARALYSABLE = "M/D/1/1", "M/D/inf"


def columns(model, rate, width, count=1000, live=False, seed=0):
    rng, truth = np.random.default_rng(seed), {"rate": rate, "duration": 1.0}
    dead = physical.blobs(*physical.jobs(rng, model, truth, -50, count * width + 50))
    return physical.counts_per_bin(dead[0], width, count, dead if live else None)


def bins(*arguments, **keywords):
    return read_periods(columns(*arguments, **keywords), binned=True)


def scan(rates, width=150):
    parts = [columns(COUNTER, rate, width, 100, seed=k) for k, rate in enumerate(rates)]
    joined = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return joined | {"run": np.arange(len(rates)).repeat(100), "level": np.log(rates).repeat(100)}


@pytest.mark.parametrize(("rate", "width"), [(0.1, 0.7), (1.0, 3.4), (0.5, 120.0), (4.0, 20.5)])
def test_the_inverted_law_is_the_closed_form(rate, width):
    k = np.arange(1, 98)
    left = np.maximum(width - k, 0)
    integrals = np.append(
        width, left * gammainc(k, rate * left) - k / rate * gammainc(k + 1, rate * left)
    )
    exact = np.append(1 + 1 / rate - width + integrals[1], np.diff(integrals, 2))[:96] / (
        1 + 1 / rate
    )
    found = log_count_chances(jaxq.Counter(rate, 1.0).cycle(), np.array([width]), 96)[0]
    assert_allclose(np.exp(found), exact, atol=1e-6)


def test_the_scatter_of_large_counts_and_of_neighbours():
    counts = columns(PARALYSABLE, 0.6, 12, 200_000)["counts"]
    rate, variance, excess, _ = map(float, Scatter.of(jaxq.MDInf(0.6, 1.0).cycle()))
    assert counts.mean() == pytest.approx(12 * rate, abs=0.01)
    assert counts.var() == pytest.approx(12 * variance + excess, abs=0.02)
    assert np.cov(counts[1:], counts[:-1])[0, 1] == pytest.approx(-excess / 2, abs=0.013)


@pytest.mark.parametrize(("model", "rate", "width"), [(COUNTER, 0.5, 9), (PARALYSABLE, 0.2, 500)])
def test_the_scatter_gives_the_dead_time(model, rate, width):
    result = fit(bins(model, rate, width), model, method="map")
    assert_near(result, rate=rate, duration=1)
    assert result.counts["bin"] == 1000
    assert any("If the rate itself varies" in one for one in result.warnings) == (width > 100)


def test_neighbours_narrow_the_interval_to_that_of_the_total():
    result = fit(bins(COUNTER, 1.0, 0.6, 5000), COUNTER, method="map", fixed={"duration": 1})
    assert_near(result, rate=1)
    assert result.parameters["rate"].sd == pytest.approx((2 / 3000) ** 0.5, rel=0.1)


def test_a_live_time_gives_the_rate_and_the_kind_of_counter():
    data = bins(PARALYSABLE, 1.5, 20, live=True)
    found = compare(data)
    assert "The counter is paralysable" in " ".join(str(found).split())
    right, wrong = found.results
    assert_near(right, rate=1.5, duration=1)
    assert wrong.parameters["rate"].estimate == pytest.approx(
        data.recording.events.sum() / data.recording.live.sum(), rel=1e-3
    )
    assert "try --model M/D/inf" in " ".join(wrong.warnings)


def test_each_bin_has_its_rate_though_the_source_flickers(tmp_path):
    rates = np.random.default_rng(1).uniform(0.2, 1.5, 600)
    table = columns(COUNTER, lambda t: rates[(t // 200).astype(int).clip(0, 599)], 200, 600)
    result = fit(read_periods(table, binned=True), COUNTER, method="map", fixed={"duration": 1})
    assert "as if the rate varies between bins" in " ".join(result.warnings)
    result.save(tmp_path)
    found = load_result(tmp_path).bin_rates()
    assert 0.92 < np.mean((found.rate_low < rates) & (rates < found.rate_high)) < 0.98
    assert_allclose(found.rate, table["counts"] / (200 - table["counts"]), rtol=1e-3)
    assert len((tmp_path / "bins.csv").read_text().splitlines()) == 601
    assert result.predictive(50, 1)[0].counts["bin"] == 50


def test_a_wild_bin_is_named_and_left_out():
    table = columns(COUNTER, 0.5, 500)
    table["counts"][-1] //= 5  # the run ended within it
    result = fit(read_periods(table, binned=True), COUNTER, method="map")
    assert [one["place"] for one in result.measurement["outliers"]] == ["row 1000"]
    assert_near(result, rate=0.5, duration=1)


@pytest.mark.slow
def test_a_placeholder_among_the_bins_covariates_is_named_and_left_out():
    table = scan([0.2, 0.4, 0.8])
    table["level"][7] = -9999
    periods = read_periods(table, binned=True, group="run", covariate="level")
    result = fit(periods, COUNTER, method="map", fixed={"duration": 1.0})
    assert_near(result, rate_effect_level=1.0)
    assert "level = -9999" in result.warnings[0]


def test_a_trend_does_not_pass_for_a_shorter_dead_time():
    data = bins(COUNTER, lambda t: 0.5 * (1 + 0.7 * np.sin(2 * np.pi * t / 5000)), 100)
    assert_near(fit(data, COUNTER, method="map", trend="periodic:5000"), rate=0.5, duration=1)


@pytest.mark.slow
def test_a_scan_over_source_strengths_calibrates_a_detector():
    table = scan(rates := np.geomspace(0.05, 3, 6))
    known = read_periods(table, binned=True, group="run", covariate="level")
    result = fit(known, COUNTER, method="map", fixed={"rate_effect_level": 1})
    assert_near(result, duration=1)
    assert result.parameters["duration"].sd < 0.01
    unknown = read_periods(table, binned=True, group="run")
    assert_near(fit(unknown, COUNTER, method="map", vary="rate"), duration=1)
    for own, rate in zip(fit_many(unknown, COUNTER, share="duration"), rates, strict=True):
        assert_near(own, rate=rate, duration=1)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"noise": 0.1}, "--noise"),
        ({"method": "moments"}, "moments"),
        ({"window": (0, 9)}, "--window"),
    ],
)
def test_options_of_periods_are_refused(options, cause):
    with pytest.raises(InputError, match=f"{cause} does not apply to counts per bin"):
        fit(bins(COUNTER, 0.5, 9, 50), COUNTER, **options)
