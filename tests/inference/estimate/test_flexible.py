"""A rate that varies and a service law of free form, against plain simulations."""

import json

import jax.numpy as jnp
import numpy as np
import physical
import pytest
from recordings import SERVICES, VARYING, Varying, bragg, daily, fixed, with_covariate, with_service

from jaxq.inference import (
    InputError,
    Periods,
    compare,
    fit,
    fit_many,
    load_result,
    numpyro_model,
    read_periods,
)

HIGH = 8000


def assert_near(result, **truth):
    assert result.converged, result.warnings
    for name, value in truth.items():
        one = (result.parameters | result.derived)[name]
        assert abs(one.estimate - value) <= 3.5 * one.sd, name


def assert_follows(result, case, high=HIGH):
    assert result.converged, result.warnings
    assert result.fit_p_value > 1e-3
    curve = {name: np.array(values) for name, values in result.rate_curve.items()}
    sd = (curve["high"] - curve["low"]) / 3.92
    assert np.sqrt(np.mean(((curve["estimate"] - case.rate(curve["time"] / high)) / sd) ** 2)) < 2
    assert np.median(sd / curve["estimate"]) < 0.07
    assert_near(result, rate=case.rate(np.linspace(0, 1, 10_001)).mean())


def test_a_linear_trend_gives_its_slope_and_mean():
    case = VARYING["decay"]
    result = fit(case.simulate(HIGH, 0), method="map", trend="linear")
    assert_follows(result, case)
    assert_near(result, rate_slope=-2 / HIGH)
    assert result.diagnostics["trend_p_value"] < 1e-3
    assert json.loads(json.dumps(result.to_dict()))["rate_curve"].keys() == {
        "time",
        "estimate",
        "low",
        "high",
    }


@pytest.mark.slow
@pytest.mark.parametrize("method", ["map", "nuts", "svi"])
def test_a_smooth_trend_follows_a_steep_rise(method):
    assert_follows(
        fit(VARYING["rise"].simulate(HIGH, 0), method=method, trend="smooth"), VARYING["rise"]
    )


@pytest.mark.slow
@pytest.mark.parametrize("model", ["M/Gamma/inf", "M/Gamma/1"])
def test_a_trend_with_a_random_service(model):
    service = {"service_mean": 0.4, "service_cv": 0.7}
    case = Varying(bragg, "smooth", model, service)
    result = fit(case.simulate(HIGH, 0), model, method="map", trend="smooth")
    assert_follows(result, case)
    assert_near(result, **service)


@pytest.mark.slow
def test_a_daily_cycle_on_dates():
    case, high = daily("24h", 10), 10 * 1440
    periods = case.simulate(high, 0)
    edges = {"start": periods.busy_start, "end": periods.busy_start + periods.busy}
    dates = {
        name: np.datetime64("2024-03-01") + (6e10 * own).astype("timedelta64[ns]")
        for name, own in edges.items()
    }
    result = fit(read_periods(dates, unit="min"), method="map", trend=case.trend)
    first = np.datetime64("2024-03-01", "m").astype(int)
    assert result.rate_curve["time"][0] == pytest.approx(first + periods.busy_start[0], abs=1e-3)
    result.rate_curve["time"] = [time - first for time in result.rate_curve["time"]]
    assert_follows(result, case, high)


@pytest.mark.slow
def test_alternating_lengths_tell_where_they_lie():
    periods = VARYING["decay"].simulate(HIGH, 0)
    placed, bare = (
        fit(own, method="map", trend="linear")
        for own in (periods, Periods(periods.busy, periods.idle))
    )
    for name in ("rate", "rate_slope"):
        assert bare.parameters[name].estimate == pytest.approx(
            placed.parameters[name].estimate, rel=1e-3
        )


@pytest.mark.slow
def test_covariates_as_numbers_and_categories():
    columns = with_covariate(np.random.default_rng(0), 0.4, 30, 300)
    columns["side"] = np.array(["left", "middle", "right"])[columns["track"] % 3]
    result = fit(read_periods(columns, group="track", covariate=["depth", "side"]), method="map")
    mean = result.measurement["covariate_means"]["rate_effect_depth"]
    assert mean == pytest.approx(columns["depth"].mean(), abs=0.01)
    assert_near(
        result,
        rate=np.exp(0.4 * mean),
        rate_effect_depth=0.4,
        rate_effect_side_middle=0,
        rate_effect_side_right=0,
    )
    assert result.rate_curve is None


@pytest.mark.slow
def test_a_covariate_of_each_period():
    rng, rows = np.random.default_rng(0), []
    for level in rng.normal(size=4000):
        rate, busy = np.exp(0.3 * level), 1.0
        while (gap := rng.exponential(1 / rate)) <= 1:
            busy += gap
        rows.append((busy, gap - 1, level))
    busy, idle, levels = np.transpose(rows)
    result = fit(Periods(busy, idle, covariates={"x": levels}), method="map")
    assert_near(result, rate=np.exp(0.3 * levels.mean()), rate_effect_x=0.3)
    assert result.fit_p_value > 1e-3


@pytest.mark.slow
def test_a_trend_beside_records_that_differ():
    rng, records = np.random.default_rng(0), []
    for factor in rng.lognormal(0, 0.3, 40):
        truth = fixed(lambda t, factor=factor: factor * np.exp(-0.005 * (t - 150)))
        records.append(
            read_periods(physical.as_columns(*physical.jobs(rng, "M/D/inf", truth, 0, 300)))
        )
    result = fit(records, method="map", trend="linear", vary="rate")
    assert_near(result, rate_slope=-0.005, rate_spread=0.3, rate=np.sinh(0.75) / 0.75)
    assert len(result.groups) == 40


@pytest.mark.slow
@pytest.mark.parametrize(("model", "top"), [("M/D/1/1", 3.0), ("M/D/inf", 0.7)])
def test_a_decaying_source_behind_a_counter(model, top):
    case, high = Varying(lambda x: top * np.exp(-2 * x), "smooth"), 60_000
    starts, ends = physical.jobs(
        np.random.default_rng(0), model, fixed(lambda t: case.rate(t / high)), 0, high
    )
    tags = physical.blobs(starts, ends)[0]
    result = fit(read_periods({"time": tags}, recorded=True), model, method="map", trend="smooth")
    assert_follows(result, case, high)
    assert_near(result, recorded_rate=tags.size / high, duration=1)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["trace", "edges"])
def test_a_trend_through_an_instrument(kind):
    case, rng = VARYING["decay"], np.random.default_rng(0)
    jobs = physical.jobs(rng, "M/D/inf", fixed(lambda t: case.rate(t / HIGH), 0.9), 0, HIGH)
    if kind == "trace":
        periods = read_periods(physical.trace(*jobs, 0.25, HIGH), sample_interval=0.25)
    else:
        periods = read_periods(physical.noisy_edges(rng, *jobs, 0.08))
    result = fit(periods, method="map", trend="linear")
    assert_follows(result, case)
    assert_near(result, duration=0.9)


@pytest.mark.slow
@pytest.mark.parametrize(("slope", "keep_cut"), [(0.0, True), (0.05, True), (0.05, False)])
def test_short_records_feign_no_slope(slope, keep_cut):
    truth, high = fixed(lambda t: 2 * np.exp(slope * (t % 12 - 6)), 0.5), 12 * 6000
    columns = physical.frames(
        *physical.jobs(np.random.default_rng(0), "M/D/inf", truth, 0, high), 12, 6000, keep_cut
    )
    result = fit(read_periods(columns, group="frame"), method="map", window=(0, 12), trend="linear")
    assert_near(result, rate_slope=slope, rate=2 * np.exp(slope * np.linspace(-6, 6, 999)).mean())


@pytest.mark.slow
def test_a_function_of_ones_own():
    def range_energy(x, scale, reach):
        return scale * jnp.maximum(reach - x, 1e-3) ** -0.45

    result = fit(VARYING["rise"].simulate(HIGH, 0), method="map", trend=range_energy)
    assert_follows(result, VARYING["rise"])
    assert_near(result, reach=HIGH / 0.972, scale=0.4 * (HIGH / 0.972) ** 0.45)


@pytest.mark.slow
def test_a_rate_that_changes_within_periods_is_warned_of():
    case = daily(12, HIGH / 12)
    result = fit(case.simulate(HIGH, 0), method="map", trend=case.trend)
    assert any("within one busy period" in one for one in result.warnings)


@pytest.mark.slow
def test_a_trend_is_saved_drawn_and_predicted(tmp_path):
    case = VARYING["decay"]
    result = fit(case.simulate(HIGH, 0), method="map", trend="linear")
    result.save(tmp_path)
    loaded = load_result(tmp_path)
    assert loaded.to_dict() == result.to_dict()
    assert "Rate along the record" in [axes.get_title() for axes in loaded.plot().axes]
    (record,) = loaded.predictive(2000, 1)
    assert_near(
        fit(record, method="map", trend="linear"),
        rate_slope=result.parameters["rate_slope"].estimate,
    )


@pytest.mark.slow
def test_many_records_and_a_numpyro_model_take_a_trend():
    records = [VARYING["decay"].simulate(HIGH, seed) for seed in range(2)]
    results = fit_many(records, trend="linear")
    assert_follows(results[1], VARYING["decay"])
    model = numpyro_model(records[0], trend="linear")
    at = {name: results[0].parameters[name].estimate for name in model.priors}
    sd = results[0].parameters["rate_slope"].sd
    beside = [
        model.log_likelihood(**at | {"rate_slope": at["rate_slope"] + sign * sd})
        for sign in (-1, 1)
    ]
    assert model.log_likelihood(**at) - np.mean(beside) == pytest.approx(0.6, abs=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "model", "method"),
    [
        *((name, "M/G/inf", "map") for name in SERVICES),
        ("two humps", "M/G/1", "map"),
        ("Gamma", "M/G/inf", "nuts"),
    ],
)
def test_a_free_form_law_finds_the_mean_and_cv(name, model, method):
    draw, mean, cv = SERVICES[name]
    result = fit(with_service(draw, model, 0.6 / mean, 8000, 0), model, method=method)
    assert_near(result, rate=0.6 / mean, service_mean=mean, service_cv=cv)
    assert result.parameters["service_cv"].sd < 0.12 * cv
    assert result.fit_p_value > 1e-3
    curve, services = result.service_curve, draw(np.random.default_rng(1), 200_000)
    truth = 1 - np.sort(services).searchsorted(curve["length"]) / services.size
    assert np.abs(truth - curve["estimate"]).max() < 0.035


@pytest.mark.slow
def test_a_free_form_law_shows_two_distinct_lengths(tmp_path):
    periods = with_service(
        lambda rng, size: rng.choice([1.0, 3.0], size, p=[0.7, 0.3]), "M/G/inf", 0.5, 6000, 0
    )
    result = fit(periods, "M/G/inf", method="map")
    longer = np.interp(
        [0.8, 1.3, 2.4, 3.7], result.service_curve["length"], result.service_curve["estimate"]
    )
    assert longer == pytest.approx([1, 0.3, 0.3, 0], abs=0.04)
    result.save(tmp_path)
    (record,) = load_result(tmp_path).predictive(5000, 1)
    assert record.busy.mean() == pytest.approx(periods.busy.mean(), rel=0.08)


@pytest.mark.slow
def test_the_banks_calls_need_a_free_form(real_data):
    periods = read_periods(real_data / "bank_calls.csv", group="day")
    cv = fit(periods, "M/G/inf", method="map").parameters["service_cv"]
    assert cv.low < 0.98 < cv.high
    (warning,) = compare(periods, ["M/Gamma/inf", "M/LogNormal/inf"]).warnings
    assert "service_cv" in warning
    assert "M/G/inf" in warning


@pytest.mark.slow
def test_a_gamma_ray_burst(real_data):
    periods = read_periods(real_data / "burst_times.csv", event_duration=0.0005)
    result = fit(periods, method="map", trend="smooth")
    assert result.derived["events"].estimate == pytest.approx(168_827, rel=0.01)
    start, _, counts = np.loadtxt(real_data / "burst_truth.csv", delimiter=",", skiprows=1).T
    curve = np.interp(start + 0.5, result.rate_curve["time"], result.rate_curve["estimate"])
    assert np.sqrt(np.mean((curve - counts) ** 2 / counts)) < 1.5


LENGTHS = np.random.default_rng(0).exponential(size=(2, 40))


@pytest.mark.parametrize(
    ("periods", "options", "cause"),
    [
        (Periods(LENGTHS[0]), {"trend": "linear"}, "only busy periods, with no starts"),
        (Periods(LENGTHS[0], LENGTHS[1, :20]), {"trend": "linear"}, "not equally many"),
        (Periods(*np.sort(LENGTHS)), {"trend": "smooth"}, "the lengths are sorted"),
        (Periods(*LENGTHS), {"trend": "periodic"}, "as in periodic:24h"),
        (Periods(*LENGTHS), {"trend": "periodic:24h"}, "give --unit"),
        (Periods(*LENGTHS), {"trend": "linear", "method": "moments"}, "nuts, map or svi"),
        (Periods(*LENGTHS), {"fixed": {"rate_effect_x": 1}}, "need --covariate"),
        (Periods(*LENGTHS, covariates={"x": 2.0}), {}, "is constant"),
        (Periods(*LENGTHS), {"model": "Gamma/G/inf"}, "needs Poisson arrivals"),
        (Periods(idle=LENGTHS[1]), {"model": "M/G/inf"}, "say nothing of a service law"),
    ],
)
def test_what_cannot_vary_is_refused_with_the_reason(periods, options, cause):
    with pytest.raises(InputError, match=cause):
        fit(periods, **options)


@pytest.mark.slow
@pytest.mark.parametrize("duration", [3.0, 3.04])
def test_a_covariate_that_does_nothing_leaves_a_sampled_duration_as_it_is(duration):
    """With about three samples to a blob, the mode sits on a kink of the likelihood."""
    rng = np.random.default_rng(0)
    arrivals = physical.arrivals(rng, 0.3, 0, 2500)
    starts, ends = physical.blobs(np.ceil(arrivals), np.ceil(arrivals + duration))
    lengths = (ends - starts)[:-1], starts[1:] - ends[:-1]
    with_x = Periods(*lengths, covariates={"x": rng.normal(size=starts.size - 1)})
    result = fit(with_x, method="map", sampled=1)
    plain = fit(Periods(*lengths), method="nuts", sampled=1)
    assert result.converged
    assert not result.unidentified
    for name in ("rate", "duration"):
        found, wanted = result.parameters[name], plain.parameters[name]
        ends = pytest.approx([wanted.low, wanted.high], abs=0.5 * wanted.sd)
        assert [found.low, found.high] == ends
