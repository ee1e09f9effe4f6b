"""A log with a row for each customer, from a plain simulation of the line."""

import numpy as np
import pandas as pd
import physical
import pytest
from comparisons import assert_near
from numpy.testing import assert_allclose

from jaxq.inference import InputError, fit, fit_many, read_periods


def log(servers=3, rate=0.4, mean=5.0, high=8000, seed=0):
    columns = physical.log(np.random.default_rng(seed), rate, high, mean, 1.0, servers, "M")
    return pd.DataFrame(columns).round(2)


def fitted(table, model, **reading):
    return fit(read_periods(table, **reading), model, method="map")


def test_all_ways_to_write_a_log_give_its_services_and_waits():
    table = log(high=500)
    waits, services = table.start - table.arrival, table.end - table.start
    stamps = pd.Timestamp("2025-03-01 23:55") + table.apply(pd.to_timedelta, unit="s")
    for other, names in (
        (table, {}),
        (table.set_axis(["arrived", "answered", "departure"], axis=1), {}),
        (table.set_axis(["a", "b", "c"], axis=1), {"arrival": "a", "start": "b", "end": "c"}),
        ({"arrival": table.arrival, "wait": waits, "service_time": services}, {}),
        ({"arrival": table.arrival, "start": table.start, "duration": services}, {}),
        (stamps, {}),
        (45_717.5 + table / 86_400, {}),  # a spreadsheet's dates
        (stamps.apply(lambda one: one.dt.strftime("%H:%M:%S.%f")), {}),
    ):
        rows = read_periods(other, rows=True, **names)
        assert_allclose(rows.busy, services, atol=1e-6)
        assert_allclose(rows.recording.log.waits, waits, atol=1e-6)
        assert_allclose(rows.idle, np.diff(table.arrival), atol=1e-6)
        merged = physical.blobs(table.arrival.to_numpy(), table.end.to_numpy())
        assert_allclose(read_periods(other, **names).busy, merged[1] - merged[0], atol=1e-6)


def test_the_waits_test_the_number_of_servers():
    result = fitted(log(), "M/M/3", rows=True)
    assert_near(result, rate=0.4, service_mean=5)
    assert not result.warnings
    assert result.derived["load"].estimate == pytest.approx(2 / 3, abs=0.05)
    assert "customers" in str(result).splitlines()[0]
    for servers in ("2", "4", "inf"):
        wrong = fitted(log(), f"M/M/{servers}", rows=True)
        assert wrong.fit_p_value < 0.01
        assert "--model M/M/3" in wrong.warnings[0]


@pytest.mark.slow
def test_merged_rows_name_their_waits_and_suit_three_servers():
    assert "--model M/M/3 --rows" in fitted(log(), "M/M/inf").warnings[0]
    assert_near(fitted(log(), "M/M/3"), rate=0.4, service_mean=5)


def test_services_that_overlap_at_one_server_queue():
    table = log(1, 0.1, 7.0, 10_000)
    result = fitted({"arrival": table.arrival, "service_time": table.end - table.start}, "M/M/1")
    assert_near(result, rate=0.1, service_mean=7)
    assert "--rows" in result.warnings[0]


def test_a_fixed_service_on_a_coarse_clock_is_the_mean_of_its_readings():
    columns = physical.log(np.random.default_rng(0), 0.015, 1e5, 37.3, 0, 1, "D")
    result = fitted(np.floor(pd.DataFrame(columns)), "M/D/1", rows=True)
    assert result.parameters["duration"].estimate == pytest.approx(37.3, abs=0.05)
    assert_near(result, rate=0.015)
    assert not result.warnings
    fine = (pd.DataFrame(columns)[:300] / 91).round(6)
    assert fitted(fine, "M/D/1", rows=True).parameters["duration"].estimate == pytest.approx(
        37.3 / 91
    )
    with pytest.raises(InputError, match="the services vary"):
        fitted(log(), "M/D/3", rows=True)


def test_stays_are_split_into_waits_and_services():
    table = log()
    whole, stays = (fitted(own, "M/M/3", rows=True) for own in (table, table[["arrival", "end"]]))
    assert_allclose(*(one.parameters["service_mean"].estimate for one in (whole, stays)), rtol=1e-4)
    with pytest.raises(InputError, match="give more servers"):
        fitted(table[["arrival", "end"]], "M/M/1", rows=True)


@pytest.mark.parametrize("by_outcome", [False, True])
def test_callers_who_gave_up_are_counted(by_outcome):
    table = log().assign(outcome="served")
    gone = table.sample(40, random_state=0).assign(outcome="Abandoned")
    gone = gone if by_outcome else gone.assign(start=np.nan, outcome="")
    result = fitted(pd.concat([table, gone]).sort_values("arrival"), "M/M/3", rows=True)
    assert result.measurement["gave_up"] == 40
    assert result.counts["busy"] == len(table)
    assert "the model leaves them out" in result.warnings[0]


def test_days_are_records_with_a_window_or_a_fit_each():
    days = pd.concat(log(high=30, seed=day).assign(day=day) for day in range(300))
    rows = read_periods(days, rows=True, group="day")
    assert_near(fit(rows, "M/M/3", method="map", window=(0, 30)), rate=0.4, service_mean=5)
    weeks = pd.concat(log(high=2000, seed=week).assign(week=week) for week in range(2))
    for result in fit_many(read_periods(weeks, rows=True, group="week"), "M/M/3"):
        assert_near(result, rate=0.4, service_mean=5)


@pytest.mark.slow
def test_arrivals_that_are_not_poisson():
    rng = np.random.default_rng(0)
    table = {"arrival": rng.gamma(4, 0.25, 3000).cumsum(), "service": rng.exponential(1.5, 3000)}
    assert_near(fitted(table, "Gamma/M/2", rows=True), rate=1, gap_cv=0.5, service_mean=1.5)


def test_rows_refuse_what_they_cannot_mean():
    with pytest.raises(InputError, match="--rows needs a model"):
        fit(read_periods(log(), rows=True), "M/M/1", batch=2)
    with pytest.raises(InputError, match="is before its arrival"):
        read_periods(log().assign(start=log().arrival - 0.5), rows=True)
    with pytest.raises(InputError, match="named with --arrival"):
        read_periods({"blob": [1.0, 2.0]}, rows=True)
