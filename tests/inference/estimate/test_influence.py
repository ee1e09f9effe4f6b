"""A few rows that would decide a fit are named, and left out."""

import numpy as np
import pandas as pd
import physical
import pytest
from plain import blobs_and_gaps
from recordings import with_covariate
from test_untidy import assert_right

from jaxq.inference import Periods, fit, fit_many, read_periods
from jaxq.inference.data.applying import make_request


def track(count=1000, seed=0):
    return blobs_and_gaps(np.random.default_rng(seed), 1.0, 1.0, count)


def left_out(result):
    return [tuple(one.values()) for one in result.measurement.get("outliers", [])]


@pytest.mark.parametrize("column", ["blob", "gap"])
@pytest.mark.parametrize("length", [9999, 1e200, 400])
def test_a_wild_length_is_named_by_its_row_in_the_file(column, length, tmp_path):
    table = pd.DataFrame(dict(zip(("blob", "gap"), track(), strict=True)))
    clean = fit(Periods(*table.drop(500).to_numpy().T), method="map")
    table.loc[500, column] = length
    table.to_csv(path := tmp_path / "track.csv", index=False)
    result = fit(read_periods(path), method="map")
    assert left_out(result) == [("row 502", "busy" if column == "blob" else "idle", length)]
    (warning,) = result.warnings
    assert f"of {length:g} in row 502. Without it the rate is" in warning
    assert result.parameters["rate"].estimate == pytest.approx(clean.parameters["rate"].estimate)


def test_outliers_can_be_kept():
    idle = np.append(track()[1], 9999)
    rate = fit(Periods(idle=idle), method="map", keep_outliers=True).parameters["rate"]
    assert rate.estimate == pytest.approx(1 / idle.mean(), rel=0.01)


def test_a_milder_length_is_left_out_only_if_it_decides():
    few, many = (np.append(track(count)[1], 45) for count in (80, 5000))
    result = fit(Periods(idle=few), method="map")
    assert left_out(result) == [("idle[80]", "idle", 45)]
    assert f"with it, about {1 / few.mean():.2g}"[:-1] in result.warnings[0]
    result = fit(Periods(idle=many), method="map")
    assert not left_out(result)
    assert "may be why the model does not fit: the gap of 45 in idle[5000]" in result.warnings[0]


def test_many_copies_of_a_placeholder_go_and_the_rest_still_alternate():
    busy, idle = track()
    idle[7::40] = 9999
    periods = make_request(Periods(busy, idle), "M/D/inf", "map", {}).periods
    np.testing.assert_array_equal([periods.busy, periods.idle], [busy[idle < 99], idle[idle < 99]])


@pytest.mark.parametrize("step", [0, 0.2])
def test_a_doubled_tag_does_not_set_the_dead_time(step):
    tags = np.cumsum(2 + np.random.default_rng(0).exponential(4, 6000))
    tags = np.insert(tags, 3001, tags[3000] + 0.05)
    tags = step * np.floor(tags / step) if step else tags
    result = fit(read_periods({"time": tags}, recorded=True), "M/D/1/1", method="map")
    assert_right(result, rate=0.25, duration=2)
    assert [place for place, _, _ in left_out(result)] == ["row 3001"]


def test_a_stray_below_the_duration_is_named():
    busy, idle = track()
    busy[12] = 0.3
    assert "of 0.3, is in busy[12]" in fit(Periods(busy, idle), method="map").warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("effect", [0.3, 0.0])
def test_a_placeholder_among_covariates_is_named(effect):
    columns = with_covariate(np.random.default_rng(0), effect, 20, 170)
    columns["depth"][33] = -9999
    result = fit(read_periods(columns, group="track", covariate="depth"), method="map")
    found = result.parameters["rate_effect_depth"]
    assert found.estimate == pytest.approx(effect, abs=3.5 * found.sd)
    assert found.sd > 0.01
    assert left_out(result) == [("row 34", "depth", -9999)]


@pytest.mark.slow
def test_a_wild_run_of_samples_costs_nothing():
    jobs = physical.jobs(np.random.default_rng(0), "M/D/inf", {"rate": 1, "duration": 1}, 0, 2500)
    runs = read_periods(physical.trace(*jobs, 0.3, 2500), sample_interval=0.3)
    periods = Periods(np.append(9999, runs.busy[:-1]), runs.idle[:-1])
    assert make_request(periods, "M/D/inf", "map", {"sampled": 0.3}).ticks.cells <= 4096
    assert_right(fit(periods, method="map", sampled=0.3), rate=1, duration=1)


@pytest.mark.parametrize("edge", [{"start": 0.0, "end": 1.3}, {"start": 4.8, "end": 6.0}])
def test_one_blob_on_a_windows_edge_does_not_make_all_records_cut(edge):
    jobs = physical.jobs(np.random.default_rng(0), "M/D/inf", {"rate": 1, "duration": 1}, 0, 6000)
    table = pd.DataFrame(physical.frames(*jobs, 6, 1000, keep_cut=False))
    table.loc[len(table)] = {"frame": 1000} | edge
    request = make_request(read_periods(table, group="frame"), "M/D/inf", "map", {"window": (0, 6)})
    assert request.truncation.kind == "busy"
    assert request.periods.busy.size == len(table) - 1
    assert f"on the window's edge, first in row {len(table)}" in request.periods.notes[-1]


def test_a_cohort_leaves_out_what_a_single_fit_does():
    busy, idle = np.swapaxes([track(200, seed) for seed in range(40)], 0, 1)
    idle[3, 9], busy[4, 20] = 9999, 150
    results = fit_many(Periods(busy, idle))
    assert [left_out(one) for one in results[2:5]] == [
        [],
        [("idle[9]", "idle", 9999)],
        [("busy[20]", "busy", 150)],
    ]


def test_a_slow_record_is_no_outlier_where_the_rate_varies():
    rng = np.random.default_rng(0)
    runs = [Periods(idle=rng.exponential(mean, size)) for mean, size in [(1, 300)] * 3 + [(1e4, 3)]]
    varied, pooled = (make_request(runs, "M/D/inf", "map", own) for own in ({"vary": "rate"}, {}))
    assert not varied.outliers + varied.suspects
    assert pooled.outliers + pooled.suspects
