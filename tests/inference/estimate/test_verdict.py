"""A wrong model is rejected with its likely cause, and a right one is left alone."""

import numpy as np
import physical
import pytest
from plain import blobs_and_gaps
from recordings import RECORDINGS, fixed
from scipy.stats import kstest

from jaxq.inference import Periods, fit, read_periods
from jaxq.inference.data.applying import make_request
from jaxq.inference.estimate.checks.order import order_p_values


def warned(periods, flag, **options):
    result = fit(periods, method="map", **options)
    assert any(flag in one for one in result.warnings), result.warnings
    return result


def simulated(rate, high):
    return physical.jobs(np.random.default_rng(0), "M/D/inf", fixed(rate), 0, high)


def test_recorded_events_are_not_taken_for_all_events():
    starts = physical.jobs(np.random.default_rng(0), "M/D/1/1", fixed(1.0), 0, 4000)[0]
    result = warned(read_periods({"time": starts}, event_duration=1), "--recorded")
    assert result.diagnostics["shape_p_value"] < 1e-10  # though every blob is on the atom


@pytest.mark.parametrize("name", ["whole blobs in frames", "short runs"])
def test_short_records_name_the_window(name):
    warned(RECORDINGS[name].simulate(8000, 0)[1], "--window")


def test_a_drift_names_the_trend():
    jobs = simulated(lambda t: np.where(t < 1500, 0.6, 1.0), 3000)
    assert warned(read_periods(physical.as_columns(*jobs)), "--trend").fit_p_value < 1e-6


def test_a_quick_cycle_shows_as_dependence():
    jobs = simulated(lambda t: np.exp(0.6 * np.sin(t / 10)), 8000)
    result = warned(read_periods(physical.as_columns(*jobs)), "--trend periodic")
    assert result.diagnostics["dependence_p_value"] < 1e-6


def test_a_pile_of_tiny_gaps_names_the_threshold_that_mends_it():
    rng = np.random.default_rng(0)
    busy, idle = blobs_and_gaps(rng, 1.0, 1.0, 3000)
    rows = []
    for blob, gap in zip(busy, idle, strict=True):
        flaw, place = 0.004 * rng.uniform(), rng.uniform(0.2, 0.8)
        broken = blob > 1 and rng.uniform() < 0.2
        rows += (
            [(place * blob, flaw), ((1 - place) * blob - flaw, gap)] if broken else [(blob, gap)]
        )
    periods = Periods(*np.transpose(rows))
    warning = next(
        one for one in warned(periods, "--min-idle", noise=0).warnings if "--min-idle" in one
    )
    mended = fit(periods, method="map", min_idle=float(warning.split()[-1].rstrip(".")))
    assert mended.parameters["rate"].estimate == pytest.approx(
        1, abs=3.5 * mended.parameters["rate"].sd
    )
    assert mended.fit_p_value > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prior", "is_held"),
    [("Uniform(1.2, 3)", True), ("LogNormal(0.4, 0.01)", True), ("Uniform(0.5, 3)", False)],
)
def test_a_prior_that_holds_an_estimate_back_is_named(prior, is_held):
    periods = Periods(*blobs_and_gaps(np.random.default_rng(0), 1.0, 1.0, 3000))
    result = fit(periods, method="map", priors={"rate": prior})
    assert any("edge of its prior" in one for one in result.warnings) == is_held


@pytest.mark.slow
def test_a_dead_time_with_a_spread_is_not_taken_for_a_fixed_one():
    """The shortest cycle pins a fixed dead time, so it cannot shift to absorb the misfit."""
    rng = np.random.default_rng(0)
    cycles = rng.gamma(100, 0.01, 10_000) + rng.exponential(3.5, 10_000)
    assert fit(Periods(cycle=cycles), "M/D/1/1", method="map").fit_p_value < 1e-6


def test_sorted_lengths_are_no_drift():
    busy, idle = blobs_and_gaps(np.random.default_rng(0), 1.0, 1.0, 2000)
    result = fit(Periods(np.sort(busy), np.sort(idle)), method="map")
    assert not result.warnings


@pytest.mark.parametrize("name", ["exact", "cut blobs in frames"])
def test_the_tests_of_order_keep_their_level(name):
    found = []
    for seed in range(200):
        if name in RECORDINGS:
            periods, options = RECORDINGS[name].simulate(900, seed)[1], RECORDINGS[name].options
        else:
            periods, options = (
                Periods(*blobs_and_gaps(np.random.default_rng(seed), 0.7, 1, 150)),
                {},
            )
        request = make_request(periods, "M/D/inf", "map", options)
        lengths = {kind: getattr(request.periods, kind).round(6) for kind in ("busy", "idle")}
        found.append(order_p_values(request, lengths, False))
    for test in ("drift", "dependence"):
        assert kstest([one[test] for one in found], "uniform").pvalue > 1e-3


def test_each_assumption_has_a_line_with_real_plurals():
    text = str(fit(read_periods(physical.as_columns(*simulated(1.0, 1000))), method="map"))
    assert "(s)" not in text
    assert "\n         There is no noise" in text
