"""Parameters that records share, and parameters that they have each for itself."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from plain import blobs_and_gaps, kendall_periods, measure

import jaxq
from jaxq.inference import InputError, Periods, fit, fit_many, load_result, numpyro_model
from jaxq.inference.cli import main


def assert_near(estimate, truth):
    assert estimate.estimate == pytest.approx(truth, abs=3.5 * estimate.sd)


def covered(frame, name, truth):
    return np.mean((frame[f"{name}_low"] < truth) & (truth < frame[f"{name}_high"]))


def short_tracks(count, seed=0):
    rng = np.random.default_rng(seed)
    rates = rng.uniform(0.4, 1.6, count)
    return rates, [Periods(measure(rng, blobs_and_gaps(rng, own, 1, 25)[0], 0.08)) for own in rates]


def counter_runs(rates, size):
    rng = np.random.default_rng(0)
    return [Periods(cycle=50 + rng.exponential(1 / rate, size)) for rate in rates]


def test_short_tracks_do_not_bias_what_they_share():
    rates, tracks = short_tracks(10_000)
    results = fit_many(tracks, share="duration,noise")
    frame, first = results.to_frame(), results[0]
    assert_near(first.parameters["duration"], 1)
    assert_near(first.parameters["noise"], 0.08)
    assert first.parameters["duration"].sd < 4e-4
    assert frame.duration.nunique() == frame.noise_sd.nunique() == 1
    assert 0.94 <= covered(frame, "rate", rates) <= 0.96
    assert (first.fixed, first.options["share"]) == ([], ["duration", "noise"])
    assert first.measurement["noise"] == "fitted"


def test_rates_may_differ_ten_thousandfold():
    rates = np.geomspace(2e-6, 2e-2, 5)
    runs = counter_runs(rates, 3000)
    results, varied = (
        fit_many(runs, "M/D/1/1", share=["duration"]),
        fit(runs, "M/D/1/1", vary="rate", method="map"),
    )
    assert varied.converged
    assert not varied.warnings
    for one in (results[0], varied):
        assert_near(one.parameters["duration"], 50)
    for result, group, run in zip(results, varied.groups.values(), runs, strict=True):
        exact = 1 / (run.cycle.mean() - 50)
        for rate in (result.parameters["rate"], group["rate"]):
            assert rate.estimate == pytest.approx(exact, abs=0.15 * rate.sd)
            assert rate.sd == pytest.approx(exact / 3000**0.5, rel=0.03)


@pytest.mark.slow
def test_own_intervals_allow_for_the_uncertainty_of_what_is_shared():
    """With one record, sharing changes nothing. Busy periods alone tie the rate to the mean."""
    truth = {"rate": 1.0, "service_mean": 0.6}
    record = Periods(kendall_periods(np.random.default_rng(0), "M/M/1", truth, 3000)[0])
    alone = fit(record, "M/M/1", method="map")
    shared = fit_many([record], "M/M/1", share="service_mean")[0]
    held = fit(record, "M/M/1", method="map", fixed={"service_mean": 0.6})
    assert held.parameters["rate"].sd < 0.8 * alone.parameters["rate"].sd
    for name, one in (alone.parameters | alone.derived).items():
        if name != "events":
            assert (shared.parameters | shared.derived)[name].sd == pytest.approx(one.sd, rel=0.07)


@pytest.mark.slow
def test_one_noise_and_a_duration_for_each_track():
    rng = np.random.default_rng(0)
    durations = rng.uniform(0.8, 1.4, 150)
    pairs = (blobs_and_gaps(rng, rng.uniform(0.5, 1.1) / own, own, 80) for own in durations)
    results = fit_many(
        [Periods(*(measure(rng, one, 0.06) for one in pair)) for pair in pairs], share="noise"
    )
    assert_near(results[0].parameters["noise"], 0.06)
    assert covered(results.to_frame(), "duration", durations) > 0.88


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"share": "size"}, "--share takes names from rate, duration, noise"),
        ({"share": 5}, "--share takes names"),
        ({"share": "rate,duration"}, "no parameter of its own"),
        ({"share": "rate"}, "fixed by its shortest period"),
        ({"share": "duration", "method": "moments"}, "the method map"),
        ({"share": "duration", "trend": "linear"}, "no --trend"),
        ({"share": "load", "model": "M/Ferreira/inf"}, "beta must be shared too"),
    ],
)
def test_what_cannot_be_shared_is_refused_with_the_cause(options, cause):
    with pytest.raises(InputError, match=cause):
        fit_many(short_tracks(3)[1], **options)


def test_records_that_are_rounded_differently_share_nothing():
    rng = np.random.default_rng(0)
    records = [
        Periods(*(measure(rng, own, 0, step) for own in blobs_and_gaps(rng, 1, 1.03, 60)))
        for step in [0.1, 0.01] * 20
    ]
    with pytest.raises(InputError, match=r"'0' is rounded to 0\.1 and '1' to 0\.01"):
        fit_many(records, share="duration")


def test_a_record_that_is_out_of_range_fails_alone():
    runs = [*counter_runs([0.01, 0.02, 0.03], 3000), Periods(cycle=[60, 70, 1e200])]
    results = fit_many(iter(runs), "M/D/1/1", share="duration")
    assert [one.status for one in results] == ["ok"] * 3 + ["failed"]
    assert_near(results[0].parameters["duration"], 50)


def test_the_command_shares_and_writes_each_records_values(tmp_path, capsys):
    rng, rates = np.random.default_rng(0), [0.3, 0.6, 1.2, 2.4]
    busy, idle = np.hstack([blobs_and_gaps(rng, rate, 0.7, 150) for rate in rates])
    table = {"track": np.repeat(list("abcd"), 150), "blob": busy, "gap": idle}
    pd.DataFrame(table).to_csv(path := tmp_path / "tracks.csv", index=False)
    command = ["fit", str(path), "--group", "track", "--method", "map"]
    assert main([*command, "--share", "duration"]) == 2
    assert "--share needs --each" in capsys.readouterr().err
    assert main([*command, "--each", "--share", "duration", "--json"]) == 0
    for row, rate in zip(json.loads(capsys.readouterr().out)["results"], rates, strict=True):
        assert row["parameters"]["duration"]["estimate"] == pytest.approx(0.7)
        assert row["parameters"]["rate"]["estimate"] == pytest.approx(rate, rel=0.25)
    assert main([*command, "--vary", "rate", "--out", str(tmp_path)]) == 0
    frame = load_result(tmp_path).to_frame()
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "results.csv", index_col=0), frame)
    np.testing.assert_allclose(frame.rate, rates, rtol=0.25)
    assert (tmp_path / "records.png").exists()


@pytest.mark.parametrize("count", [4, 60])
def test_a_numpyro_model_takes_a_value_for_each_record(count):
    """Few records are solved one by one, and many on a table."""
    rng = np.random.default_rng(0)
    rates = np.geomspace(2e-4, 2, count)
    records = [Periods(*blobs_and_gaps(rng, rate, 1.0, 40)) for rate in rates]
    model = numpyro_model(records)
    busy, idle = (np.array([getattr(one, kind) for one in records]).T for kind in ("busy", "idle"))

    def exact(rates):
        queue = jaxq.MDInf(rates, 1.0)
        return queue.busy_period().log_prob(busy).sum() + queue.idle_period().log_prob(idle).sum()

    own, exact = (
        jax.jit(jax.value_and_grad(one))
        for one in (lambda rates: model.log_likelihood(rate=rates), exact)
    )
    for at in (rates, rates * rng.lognormal(0, 0.7, count)):
        (value, slopes), (expected, expected_slopes) = own(at), exact(at)
        assert float(value) == pytest.approx(float(expected), abs=0.3)
        np.testing.assert_allclose(slopes * at, expected_slopes * at, atol=0.2)
    with pytest.raises(ValueError, match=f"one for each of the {count} records"):
        model.log_likelihood(rate=rates[1:])
    with pytest.raises(ValueError, match="needs periods with groups"):
        numpyro_model(records[-1]).log_likelihood(rate=rates)
