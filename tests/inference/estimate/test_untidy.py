"""Ordinary data that is a little unusual gives its right value."""

import os
import subprocess
import sys

import numpy as np
import physical
import pytest
from places import SAVED
from plain import blobs_and_gaps, kendall_periods
from scipy import stats

from jaxq.inference import Histogram, InputError, Periods, fit, load_result, read_periods
from jaxq.inference.data.applying import make_request


def assert_right(result, **truth):
    assert result.converged
    assert result.parameters.keys() == truth.keys()
    for name, one in result.parameters.items():
        assert one.estimate == pytest.approx(truth[name], abs=3.5 * one.sd + 1e-9), name


def binned(lengths, edges):
    return Histogram(edges, np.histogram(lengths, edges)[0])


@pytest.mark.parametrize("first_edge", [1.1, 1.3])
def test_a_wide_first_bin_is_no_noise(first_edge):
    busy, idle = blobs_and_gaps(np.random.default_rng(0), 0.8, 1.0, 1400)
    blobs = binned(busy, [0, first_edge, 1.5, 2, 3, 5, np.inf])
    assert_right(fit(Periods(blobs, idle), method="map"), rate=0.8, duration=1)


def test_gaps_in_one_bin_leave_the_fit_to_the_busy_periods():
    edges = np.append(np.arange(0, 80, 3), np.inf)
    busy, idle = (
        binned(one, edges) for one in blobs_and_gaps(np.random.default_rng(0), 5, 1, 1000)
    )
    assert_right(fit(Periods(busy, idle), method="map"), rate=5, duration=1)
    with pytest.raises(InputError, match="fewer than 2 filled bins"):
        fit(Periods(idle=idle))


def test_noise_that_is_asked_for_but_absent_gets_an_upper_limit():
    jobs = physical.jobs(np.random.default_rng(0), "M/D/inf", {"rate": 1, "duration": 1}, 0, 2700)
    result = fit(read_periods(physical.as_columns(*jobs)), method="map", noise="fit")
    assert_right(result, rate=1, duration=1, noise=0)
    assert result.parameters["noise"].low == 0 < result.parameters["noise"].high < 1e-6
    assert not result.warnings


def counter_tags(rate, dead_time, span):
    truth = {"rate": rate, "duration": dead_time}
    starts, _ = physical.jobs(np.random.default_rng(0), "M/D/1/1", truth, 0, span)
    return read_periods({"time": starts}, recorded=True)


def share_in_band(result, rate):
    curve = {name: np.array(values) for name, values in result.rate_curve.items()}
    return np.mean((curve["low"] < rate(curve["time"])) & (rate(curve["time"]) < curve["high"]))


@pytest.mark.slow
@pytest.mark.parametrize(("swing", "span"), [(0.9, 1e5), (0.3, 2e6)])
def test_a_strong_trend_is_followed(swing, span):
    def rate(t):
        return 1 + swing * np.sin(6 * np.pi * t / span)

    result = fit(counter_tags(rate, 1.0, span), "M/D/1/1", method="map", trend="smooth")
    assert result.converged
    assert result.parameters["rate"].estimate == pytest.approx(
        1, abs=4 * result.parameters["rate"].sd
    )
    assert share_in_band(result, rate) > 0.8


@pytest.mark.slow
def test_a_short_period_is_folded():
    def rate(t):
        return 2 * np.exp(0.5 * np.cos(2 * np.pi * t / 0.033))

    result = fit(counter_tags(rate, 1e-4, 4000), "M/D/1/1", method="map", trend="periodic:0.033")
    assert result.converged
    assert share_in_band(result, rate) > 0.8


def test_fits_do_not_share_their_importance_points():
    """The error of one set of points would be the same in every fit of a counter."""
    rng, errors = np.random.default_rng(0), []
    for cycles in 1 + rng.exponential(1, (40, 300)):
        rate = fit(Periods(cycle=cycles), "M/D/1/1", method="map").parameters["rate"]
        exact = stats.gamma(299, scale=1 / np.sum(cycles - cycles.min())).ppf(0.975)
        errors.append((rate.high - exact) / rate.sd)
    assert abs(np.mean(errors)) < np.std(errors) < 0.1


def test_advice_names_no_flag_that_would_be_refused():
    rng = np.random.default_rng(0)
    jobs = physical.jobs(rng, "M/D/inf", {"rate": 1, "duration": 1}, 0, 12_000)
    placed = read_periods(physical.frames(*jobs, 12, 1000, keep_cut=False), group="frame")
    lengths = Periods(
        placed.busy, placed.idle, busy_group=placed.busy_group, idle_group=placed.idle_group
    )
    drifting = Periods(idle=rng.exponential(np.geomspace(1, 3, 1000)))
    for periods, symptom in ((lengths, "records are short"), (drifting, "periods drift")):
        (warning,) = [one for one in fit(periods, method="map").warnings if symptom in one]
        assert "--" not in warning


def test_labels_in_any_script_are_drawn_without_warnings(tmp_path, recwarn):
    busy, idle = blobs_and_gaps(np.random.default_rng(0), 1, 1, 100)
    fit(Periods(busy, idle, unit="ミリ秒"), method="map").save(tmp_path)
    assert not [one for one in recwarn if "Glyph" in str(one.message)]


@pytest.mark.parametrize("load", [0.01, 6])
def test_a_dead_time_at_the_shortest_cycle_is_identified(load):
    cycles = 1 + np.random.default_rng(0).exponential(1 / load, 2000)
    result = fit(Periods(cycle=cycles), "M/D/1/1", method="map")
    assert_right(result, rate=load, duration=1)
    assert not result.unidentified


def test_short_gaps_are_closed_where_the_shortest_are_already_gone():
    busy, idle = blobs_and_gaps(np.random.default_rng(0), 0.5, 1.0, 3000)
    kept = idle > 0.09
    request = make_request(
        Periods(busy[kept], idle[kept][:-1]), "M/D/inf", "map", {"min_idle": 0.3}
    )
    assert request.periods.idle.min() >= 0.3


@pytest.mark.slow
def test_categories_keep_their_names_and_the_first_is_the_baseline(tmp_path):
    rng, effects = np.random.default_rng(0), {"a": 0.0, "B-C": 0.7, "B/C": -1.0}
    records = [
        Periods(*blobs_and_gaps(rng, np.exp(effect), 1, 400), covariates={"site": site})
        for site, effect in effects.items()
    ]
    result = fit(records, method="map")
    for site, effect in (("B-C", 0.7), ("B\N{DIVISION SLASH}C", -1.0)):
        one = result.parameters[f"rate_effect_site_{site}"]
        assert one.estimate == pytest.approx(effect, abs=3.5 * one.sd)
    result.save(tmp_path)
    assert load_result(tmp_path).draws.keys() == result.draws.keys()


@pytest.mark.slow
def test_a_sampler_leaves_impossible_points():
    truth = {"rate": 0.7, "duration": 1.0}
    edges = np.append(np.arange(0, 40, 0.8), np.inf)
    periods = kendall_periods(np.random.default_rng(0), "M/D/1", truth, 100)[:2]
    assert_right(fit(Periods(*(binned(one, edges) for one in periods)), "M/D/1"), **truth)


FORMAT_1 = SAVED / "format-1"


def test_a_damaged_posterior_is_named(tmp_path):
    (tmp_path / "result.json").write_bytes((FORMAT_1 / "result.json").read_bytes())
    (tmp_path / "posterior.nc").write_bytes((FORMAT_1 / "posterior.nc").read_bytes()[:3000])
    with pytest.raises(InputError, match=r"posterior\.nc: not a saved fit, or damaged"):
        load_result(tmp_path / "result.json")


def test_arviz_needs_no_cache(tmp_path):
    (tmp_path / "file").touch()
    code = f"from jaxq.inference import load_result; load_result({str(FORMAT_1)!r}).to_arviz()"
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "file" / "cache")}
    assert subprocess.run([sys.executable, "-c", code], env=environment).returncode == 0


def test_a_run_of_no_samples_is_named():
    with pytest.raises(InputError, match=r"length 0, as in busy\[2\]"):
        fit(Periods([3.0, 4, 0, 3, 5, 3, 7, 4, 3, 6, 4, 3]), method="map", sampled=1)
