"""Counters with faults, from a plain simulation of the pulses."""

import re

import numpy as np
import physical
import pytest
from comparisons import assert_near

from jaxq.inference import Periods, compare, fit, load_result, read_periods
from jaxq.inference.data.rows import Rows
from jaxq.inference.estimate.checks.clues import _edge_blur

COUNTER = "M/D/1/1"


def tags(rate, events=10_000, dead_time=1.0, seed=0, **faults):
    rng = np.random.default_rng(seed)
    return physical.pulses(rng, physical.arrivals(rng, rate, 0, events / rate), dead_time, **faults)


def fitted(times, **options):
    return fit(read_periods({"time": times}, recorded=True), COUNTER, method="map", **options)


def said(result):
    return " ".join(result.warnings)


FAULTS = {
    "afterpulses": (
        0.03,
        {"traps": [(0.08, 2.0)]},
        {"afterpulse_chance": 0.08, "afterpulse_time": 2},
    ),
    "recovery": (0.3, {"recovery": 0.7}, {"recovery_time": 0.7}),
    "extending": (0.6, {"extending": 0.5}, {"extending_chance": 0.5}),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_is_named(name):
    rate, fault, _ = FAULTS[name]
    result = fitted(tags(rate, **fault))
    assert result.fit_p_value < 0.01
    assert f"Give --{name}" in said(result)


@pytest.mark.parametrize(
    "name",
    [
        "afterpulses",
        *(pytest.param(one, marks=pytest.mark.slow) for one in ("recovery", "extending")),
    ],
)
def test_its_option_gives_the_truth(name, tmp_path):
    rate, fault, truth = FAULTS[name]
    result = fit(Periods(cycle=np.diff(tags(rate, **fault))), method="map", **{name: True})
    assert_near(result, rate=rate, duration=1, **truth)
    result.save(tmp_path)
    again = load_result(tmp_path)
    assert "Hazard after a pulse" in [axes.get_title() for axes in again.plot().axes]
    assert 1 / again.predictive(20_000, 1)[0].cycle.mean() == pytest.approx(
        result.derived["recorded_rate"].estimate, rel=0.04
    )


@pytest.mark.slow
def test_afterpulses_get_a_second_time_scale_only_if_they_show_one():
    two = fitted(
        tags(0.01, 200_000, traps=[(0.04, 0.5), (0.04, 8.0)], remembers=True), afterpulses=True
    )
    assert two.options["afterpulses"] == 2
    assert two.parameters["rate"].estimate == pytest.approx(0.01, rel=0.01)
    assert (
        fitted(tags(0.01, 200_000, traps=[(0.08, 1.7)]), afterpulses=True).options["afterpulses"]
        is True
    )


def test_the_long_cycles_alone_give_the_rate():
    assert_near(fitted(tags(0.03, traps=[(0.15, 2.0)]), min_cycle=15), rate=0.03, duration=1)


@pytest.mark.slow
def test_compare_ranks_the_kinds_of_counter():
    found = compare(Periods(cycle=np.diff(tags(0.6, extending=0.5))))
    assert found.best == "M/D/1/1, extending"
    assert "partly paralysable" in " ".join(str(found).split())


def test_doubled_tags_are_outliers():
    times = tags(0.25, dead_time=2.0)
    result = fitted(np.sort(np.append(times, times[3000] + 0.05)))
    assert_near(result, rate=0.25, duration=2)
    assert "row 3001" in said(result)
    strays = np.random.default_rng(1).uniform(0, times[-1], 20)
    assert_near(fitted(np.sort(np.append(times, strays))), rate=0.25)


def test_blind_spells_are_named_and_their_advice_mends_the_fit():
    times = tags(0.015, 15_000, dead_time=7.0)
    times = times[times % 20_000 < 17_500]
    result = fitted(times)
    counted = (times.size - 1) / np.ptp(times)
    assert result.derived["recorded_rate"].estimate == pytest.approx(counted)
    limit = float(re.search(r"blind spells.*--max-cycle (\S+)\.", said(result))[1])
    assert_near(fitted(times, max_cycle=limit), rate=0.015, duration=7)


def test_jitter_is_named():
    times = tags(1.0, 30_000)
    assert "--noise fit" in said(
        fitted(times + np.random.default_rng(1).normal(0, 0.01, times.size))
    )


def test_detectors_in_one_list_are_named_without_their_column():
    times = np.sort(np.concatenate([tags(0.3, 5000, seed=seed) for seed in range(3)]))
    assert "several detectors" in said(fitted(times))


def test_a_tick_is_allowed_for_beside_a_given_dead_time():
    times = 0.95 * np.floor(tags(0.05, dead_time=10.0) / 0.95)
    assert_near(fitted(times.round(2), fixed={"duration": 10}), rate=0.05)


@pytest.mark.slow
def test_runs_of_very_different_rates_share_a_dead_time():
    rates = np.geomspace(1e-4, 2e-2, 5)
    runs = [Periods(cycle=np.diff(tags(rate, 2000, 43.0, seed))) for seed, rate in enumerate(rates)]
    result = fit(runs, COUNTER, method="map", vary="rate")
    assert_near(result, duration=43)
    for own, rate in zip(result.groups.values(), rates, strict=True):
        assert abs(own["rate"].estimate - rate) < 4 * own["rate"].sd < 0.2 * rate


@pytest.mark.slow
def test_a_real_photon_counter(real_data):
    data = read_periods(real_data / "spad_tags.ptu")
    assert "--afterpulses" in said(fit(data, method="map"))
    rate = fit(data, method="map", afterpulses=True).parameters["rate"]
    assert abs(rate.estimate - 60_790) < rate.sd < 120


def test_a_slightly_blurred_edge_is_seen_and_a_sharp_one_seldom_is():
    rng = np.random.default_rng(0)
    sharp = 1 + rng.exponential(10, (2000, 1500))

    def share_seen(cycles):
        rows = Rows.of("cycle", cycles, np.zeros(cycles.shape, bool))
        return np.mean(_edge_blur(rows, 0.0) > 0)

    assert share_seen(sharp) < 0.01
    # This jitter is 22 spacings of the shortest cycles, and shortens the dead time by about 30 sd.
    assert share_seen(rng.normal(sharp, 0.15)) > 0.8


def test_jitter_that_is_fitted_as_a_recovery_is_named():
    times = tags(1.0, 2000)
    times += np.random.default_rng(1).normal(0, 0.03, times.size)
    assert "Give --noise fit" in said(fitted(times))
    assert "in place of --recovery" in said(fitted(times, recovery=True))
    assert not fitted(tags(0.3, recovery=0.7), recovery=True).warnings


def test_a_tag_with_a_digit_too_many_is_no_restart_of_the_clock():
    times = tags(0.25, dead_time=2.0)
    times[3000] *= 10
    result = fitted(times)
    assert_near(result, rate=0.25, duration=2)
    assert "row 3001" in " ".join([*result.warnings, *result.assumptions])
