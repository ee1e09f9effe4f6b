import gc
import json

import families
import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from comparisons import assert_near
from plain import blobs_and_gaps, measure
from scipy.special import factorial, ndtr
from scipy.stats import gamma, kstest, norm

from jaxq.inference import InputError, Periods, fit, read_periods
from jaxq.inference.estimate.intervals.skew import Skew
from jaxq.inference.estimate.modes.search import REACH

TRUTH = {"rate": 2.3, "duration": 0.517, "noise": 0.04}


def simulated(count=2000, noise=0.0, step=0.0, gaps=True, seed=0, rate=TRUTH["rate"]):
    rng = np.random.default_rng(seed)
    busy, idle = blobs_and_gaps(rng, rate, TRUTH["duration"], count)
    return Periods(
        measure(rng, busy, noise, step), measure(rng, idle, noise, step) if gaps else None
    )


def assert_recovers(result, names):
    families.assert_recovers(result, {name: TRUTH[name] for name in names})
    assert list(result.parameters) == names


@pytest.mark.parametrize("noise", [0.0, 0.04])
@pytest.mark.parametrize("step", [0.0, 0.001, 0.05])
def test_the_measurement_is_worked_out(noise, step):
    result = fit(simulated(noise=noise, step=step), method="map")
    assert_recovers(result, ["rate", "duration"] + ["noise"] * (noise > 0))
    assert result.measurement["step"] == pytest.approx({"busy": step, "idle": step})
    assert result.measurement["strays"] == 0


def test_gaps_alone_give_the_closed_form_posterior():
    gaps = simulated(40).idle
    result = fit(Periods(idle=gaps), priors={"rate": dist.Gamma(3.0, 2.0)})
    shape, rate = 3 + gaps.size, 2 + gaps.sum()
    assert result.draws["rate"].mean() == pytest.approx(shape / rate, abs=0.12 * shape**0.5 / rate)
    assert result.parameters["rate"].sd == pytest.approx(shape**0.5 / rate, rel=0.1)
    assert result.unidentified == ["duration"]


def test_intervals_from_the_mode_follow_a_skewed_posterior():
    gaps = simulated(40).idle
    result = fit(Periods(idle=gaps), priors={"rate": dist.Gamma(3.0, 2.0)}, method="map")
    exact, rate = gamma(3 + gaps.size, scale=1 / (2 + gaps.sum())), result.parameters["rate"]
    assert result.diagnostics["intervals"] == "hessian"
    # A normal law of the logarithm misses these by 0.1 and 0.2 sd.
    assert [rate.low, rate.high] == pytest.approx(exact.interval(0.95), abs=0.04 * exact.std())


def test_intervals_from_the_mode_follow_a_bent_ridge():
    """x and y − 0.15 x² are standard normal, and the probes are neither 1 sd long nor equal."""
    frame = np.diag([1.1, 0.9])
    x, y = REACH * np.vstack([frame, -frame]).T
    off = y - 0.15 * x**2
    forwards, backwards = np.split(np.column_stack([x - 0.3 * x * off, off]) @ frame, 2)
    scale = frame / np.sqrt(np.diag(forwards - backwards) / (2 * REACH))
    skew = Skew.of(scale[None], np.array([[frame, (forwards + backwards) / 2]]))
    assert scale[0, 0] < 0.91
    np.testing.assert_allclose(skew.scale[0], np.eye(2), atol=1e-12)
    lines, scores = np.array([[[1.0, 0]], [[0, 1]], [[0, 1]]]), np.array([-1.96, 1.96])
    found = skew.quantiles(lines, np.array([[0], [0], [-0.3]]), scores)[..., 0]
    x, off = np.random.default_rng(0).standard_normal((2, 400_000))
    plain = np.quantile([x, off + 0.15 * x**2, off], [0.025, 0.975], 1)
    np.testing.assert_allclose(found, plain, atol=0.07)


@pytest.mark.slow
@pytest.mark.parametrize("duration", [0.975, 0.985, 1.0])
def test_intervals_follow_the_tail_towards_no_noise(duration):
    """Against the posterior on a grid. The lone blobs' cell begins at 0.95."""
    rng = np.random.default_rng(0)
    busy = measure(rng, blobs_and_gaps(rng, 1.0, duration, 700)[0], 0.03, 0.1)
    priors = {"duration": dist.Uniform(0.5, 1.5), "noise": dist.LogNormal(np.log(0.02), 1.0)}
    result = fit(Periods(busy), fixed={"rate": 1.0}, priors=priors, method="map")

    edges = np.arange(0.75, 5.5, 0.1)
    counts = np.histogram(busy, [-np.inf, *edges, np.inf])[0]
    noises, places = np.meshgrid(np.geomspace(5e-4, 0.06, 160), np.linspace(0.2, 2.6, 60))
    durations, nodes = 0.95 + places * noises, norm.ppf((np.arange(16) + 0.5) / 16)

    @np.vectorize
    def log_likelihood(p, noise):
        # The law's cdf is a finite sum.
        t, k = (edges[:, None] - noise * nodes - p).clip(0), np.arange(5)[:, None, None]
        atom = np.exp(-p)
        x = -atom * (t - k * p).clip(0)
        cdf = (x**k / factorial(k) * (atom - x / (k + 1)) * (t >= k * p)).sum(0)
        below = atom * ndtr((edges - p) / noise) + cdf.mean(1) - atom
        return counts @ np.log(np.diff(below, prepend=0, append=1).clip(1e-300))

    logs = log_likelihood(durations, noises) + norm.logpdf(np.log(noises / 0.02))
    weights = (np.exp(logs - logs.max()) * noises).ravel()
    for name, values in {"duration": durations, "noise": noises}.items():
        points, index = np.unique(values.ravel(), return_inverse=True)
        shares, one = np.bincount(index, weights / weights.sum()), result.parameters[name]
        ends = np.interp([0.025, 0.975], shares.cumsum() - shares / 2, points)
        assert [one.low, one.high] == pytest.approx(ends, abs=0.05 * np.ptp(ends))


@pytest.mark.slow
def test_strays_neither_move_the_duration_nor_stall_nuts():
    clean = simulated(5000, noise=0.04, gaps=False)
    result = fit(Periods(np.append(clean.busy, [0.01, 0.1, 0.15, 0.2, 0.25])))
    assert_recovers(result, ["rate", "duration", "noise"])
    assert result.measurement["strays"] == 5
    assert min(result.diagnostics["ess"].values()) >= 1000
    for name, one in fit(clean, method="map").parameters.items():
        assert result.parameters[name].estimate == pytest.approx(one.estimate, abs=0.2 * one.sd)
        assert result.parameters[name].sd == pytest.approx(one.sd, rel=0.1)


@pytest.mark.parametrize("step", [0.0, 0.001])
def test_strays_below_a_sharp_edge(step):
    clean = simulated(3000, step=step)
    result = fit(Periods(np.append(clean.busy, [0.0, 0.2, 0.51]), clean.idle), method="map")
    assert_recovers(result, ["rate", "duration"])
    assert result.parameters["duration"].estimate == pytest.approx(0.517, rel=1e-12)
    assert "3 stray" in result.warnings[0]


def test_lengths_from_subtracted_clock_readings_are_exact():
    clean = simulated()
    starts = np.cumsum(clean.busy + clean.idle)
    result = fit(Periods((starts + clean.busy) - starts, clean.idle), method="map")
    assert_recovers(result, ["rate", "duration"])


@pytest.mark.parametrize(
    "near_zero", [np.abs, lambda gaps: gaps.clip(0), lambda gaps: gaps[gaps > 0]]
)
def test_what_noise_does_to_the_shortest_gaps_does_not_matter(near_zero):
    rng = np.random.default_rng(0)
    busy, idle = blobs_and_gaps(rng, 2.3, 0.517, 30_000)
    periods = Periods(measure(rng, busy, 0.04), near_zero(idle + rng.normal(0, 0.04, idle.size)))
    assert_near(fit(periods, method="map"), rate=2.3, duration=0.517, noise=0.04)


def test_heavy_load_with_no_atom_in_sight():
    result = fit(simulated(300, rate=15.0), method="map")
    duration = result.parameters["duration"]
    assert duration.low < 0.517 < duration.high
    assert "No two busy periods" in result.warnings[0]


@pytest.mark.parametrize(("noise", "step"), [(0, 0), (0, 0.05), (0.04, 0), (0.04, 0.01)])
def test_units_do_not_matter(noise, step):
    periods = simulated(noise=noise, step=step)
    expected = fit(periods, method="map")
    for unit in (1e-9, 1e6):
        result = fit(Periods(periods.busy * unit, periods.idle * unit), method="map")
        for name, one in expected.parameters.items():
            factor = 1 / unit if name == "rate" else unit
            assert result.parameters[name].estimate / factor == pytest.approx(
                one.estimate, rel=1e-6
            )
            assert result.parameters[name].sd / factor == pytest.approx(one.sd, rel=1e-3)
        assert result.fit_p_value == pytest.approx(expected.fit_p_value, rel=1e-3)


def test_intervals_cover_and_p_values_are_uniform():
    results = [
        fit(simulated(500, noise=0.04, gaps=False, seed=seed), method="map") for seed in range(60)
    ]
    for name, value in TRUTH.items():
        scores = [
            (one.parameters[name].estimate - value) / one.parameters[name].sd for one in results
        ]
        assert kstest(scores, "norm").pvalue > 1e-3
    assert kstest([one.fit_p_value for one in results], "uniform").pvalue > 1e-3


def test_wrong_models_are_rejected():
    periods, rng = simulated(), np.random.default_rng(0)
    for wrong in (
        Periods(periods.busy, 1.3 * periods.idle),
        Periods(periods.busy, rng.gamma(2, 0.5 / 2.3, 2000)),
        Periods(np.append(periods.busy, 25.0), periods.idle),
        Periods(rng.uniform(1, 3, 2000)),
        Periods(rng.lognormal(0, 1.2, 2000)),
    ):
        result = fit(wrong, method="map")
        assert result.fit_p_value < 1e-3
        assert any("does not describe" in warning for warning in result.warnings)
        json.dumps(result.to_dict(), allow_nan=False)


def test_fixed_parameters_and_a_given_noise_are_held():
    result = fit(simulated(noise=0.04), method="map", fixed={"duration": 0.517}, noise=0.04)
    assert_recovers(result, ["rate", "duration", "noise"])
    assert result.parameters["noise"].sd == result.parameters["duration"].sd == 0
    assert result.fixed == ["duration", "noise"]


def test_a_fit_leaves_the_garbage_collector_as_it_was(request):
    usual = gc.get_threshold()
    request.addfinalizer(lambda: gc.set_threshold(*usual))
    gc.set_threshold(700, *usual[1:])
    fit(simulated(), method="map")
    with pytest.raises(InputError, match="too few"):
        fit(Periods([1.0]))
    assert gc.get_threshold() == (700, *usual[1:])


def test_fit_uses_float64_without_switching_it_on():
    expected = fit(simulated(), method="map").to_dict()
    with jax.enable_x64(False):
        assert fit(simulated(), method="map").to_dict() == expected
        assert jax.numpy.zeros(()).dtype == np.float32


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": {"duration": 0.5}}, "contradicts the fixed duration"),
        ({"fixed": {"rate": 2.0}}, "no parameter is left"),
        ({"fixed": {"rate": -1}}, "rate must be"),
        ({"priors": {"duration": "Uniform(1, 2)"}}, "outside its prior"),
        ({"priors": {"rate": "Gamma(-1, 2)"}}, "bad prior"),
        ({"priors": {"rate": dist.Poisson(1.0)}}, "continuous"),
        ({"fixed": {"rate": 1}, "priors": {"rate": "Gamma(1, 2)"}}, "both fixed"),
        ({"noise": "some"}, "noise must be"),
        ({"step": -1}, "step must be"),
        ({"method": "guess"}, "unknown method"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        fit(simulated(), **options)


def test_real_detector_data(real_data):
    result = fit(read_periods(real_data / "gamma_blobs.csv"), method="map")
    assert result.parameters["rate"].estimate == pytest.approx(0.5265, abs=2e-4)
    assert result.parameters["rate"].sd == pytest.approx(0.0050, abs=1e-4)
    assert result.parameters["duration"].estimate == 2.005
    blurred = fit(read_periods(real_data / "gamma_blobs_blurred.csv"), method="map")
    for name, value in {"rate": 0.52628, "duration": 2.005, "noise": 0.15}.items():
        assert abs(blurred.parameters[name].estimate - value) < 3 * blurred.parameters[name].sd
