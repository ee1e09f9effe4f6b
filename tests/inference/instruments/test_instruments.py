"""Samples, noisy edges, windows and counters, against plain simulations of each."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import physical
import pytest
from numpy.testing import assert_allclose
from plain import blobs_and_gaps
from recordings import RECORDINGS
from scipy.special import gammainc, gammaincc

from jaxq.inference import Histogram, InputError, Periods, compare, fit, fit_many, read_periods
from jaxq.inference.data.request import Setup, Ticks
from jaxq.inference.instruments.instrument import Cycles
from jaxq.inference.instruments.row import make_instrument
from jaxq.inference.models.kendall import Kendall

QUICK = ("events on a clock", "short runs", "counter, known dead time")


def assert_right(result, truth):
    assert result.converged
    assert not result.unidentified
    assert result.parameters.keys() == truth.keys()
    for name, one in result.parameters.items():
        assert abs(one.estimate - truth[name]) <= 3.5 * one.sd + 1e-9, name
    assert result.parameters["rate"].sd < 0.03 * truth["rate"]
    assert result.fit_p_value > 1e-3


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in RECORDINGS],
)
def test_each_kind_of_measurement_gives_its_truth(name):
    case = RECORDINGS[name]
    truth, periods = case.simulate(100_000, 0)
    assert_right(fit(periods, case.model, method="map", **case.options), truth)


def runs_by_recursion(empty):
    """The chances of the steps from one idle sample to the next, from those of being empty."""
    first = np.zeros(empty.size)
    for n in range(1, empty.size):
        first[n] = empty[n] - first[1:n] @ empty[n - 1 : 0 : -1]
    return first


@pytest.mark.parametrize(
    ("model", "values"),
    [
        ("M/D/inf", {"rate": 1.3, "duration": 0.83}),
        pytest.param(
            "M/Gamma/inf",
            {"rate": 1.5, "service_mean": 1.0, "service_cv": 1.4},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_runs_follow_the_renewal_equation(model, values):
    step, t = 0.2, 0.2 * np.arange(62)
    if "duration" in values:
        served = np.minimum(t, values["duration"])
    else:
        shape = values["service_cv"] ** -2
        served = t * gammaincc(shape, shape * t) + gammainc(shape + 1, shape * t)
    first = runs_by_recursion(np.exp(-values["rate"] * served))
    cells, model = (jnp.zeros(0), t[1:-1] - step / 2, t[1:-1] + step / 2), Kendall.parse(model)

    @partial(jax.jit, static_argnums=0)
    def chances(size):
        instrument = make_instrument(model, Setup(ticks=Ticks(step, size, 64)), None)
        return [
            jnp.exp(instrument.law(kind, values).log_cells(*cells)) for kind in ("busy", "idle")
        ]

    # The error falls with the square of the lattice's cells.
    for size, error in ((512, 3e-3), (4096, 2e-4)):
        busy, idle = chances(size)
        assert_allclose(busy, first[2:] / (1 - first[1]), rtol=error, atol=1e-10)
        assert_allclose(idle[:5], (1 - first[1]) * first[1] ** np.arange(5), rtol=error)


@pytest.mark.slow
def test_pixels_give_one_result_as_a_trace_as_lengths_and_as_a_histogram():
    truth, trace = RECORDINGS["trace"].simulate(20_000, 0)
    runs = Periods(trace.busy[:-1], trace.idle[:-1])
    from_trace, as_runs = fit(trace, method="map"), fit(runs, method="map", sampled=0.3)
    edges = 0.3 * np.append(np.arange(1, 30), np.inf)
    bins = [Histogram(edges, np.histogram(own + 0.01, edges)[0]) for own in (runs.busy, runs.idle)]
    for result in (as_runs, fit(Periods(*bins), method="map", sampled=0.3)):
        assert_right(result, truth)
        assert result.parameters["rate"].estimate == pytest.approx(
            from_trace.parameters["rate"].estimate, rel=3e-3
        )
    assert any("--sampled 0.3" in one for one in fit(runs, method="map", noise=0).warnings)
    with pytest.raises(InputError, match="no whole number of samples"):
        fit(runs, sampled=0.4)


@pytest.mark.slow
def test_other_arrivals_are_sampled_by_simulation():
    rng, truth = np.random.default_rng(0), {"rate": 1.5, "gap_cv": 0.6, "duration": 0.9}
    times = np.cumsum(rng.gamma(0.6**-2, 0.6**2 / 1.5, 20_000))
    periods = read_periods(
        physical.trace(times, times + 0.9, 0.25, times[-1]), sample_interval=0.25
    )
    result = fit(periods, "Gamma/D/inf")
    assert result.method == "simulation"
    assert_right(result, truth)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["trace", "edges", "whole blobs in frames", "cut blobs in frames", "counter on a clock"]
)
def test_predictions_are_recorded_as_the_data_was(name):
    case = RECORDINGS[name]
    periods = case.simulate(40_000, 0)[1]
    result = fit(periods, case.model, method="map", **case.options)
    (record,) = result.predictive(20_000, 1)
    again = fit(record, case.model, method="map", **case.options)
    assert again.fit_p_value > 1e-3
    assert again.measurement.get("whole_only") == result.measurement.get("whole_only")
    for parameter, one in result.parameters.items():
        other = again.parameters[parameter]
        assert abs(one.estimate - other.estimate) <= 4 * np.hypot(one.sd, other.sd)


def test_a_simulated_trace_has_the_runs_of_a_plain_one():
    rng, model = np.random.default_rng(0), Kendall.parse("M/D/inf")
    cycles = Cycles(*blobs_and_gaps(rng, 2.0, 0.5, 40_000), np.ones(40_000))
    runs = make_instrument(model, Setup(ticks=Ticks(0.2)), None).record(cycles, {}, rng).busy / 0.2
    first = runs_by_recursion(np.exp(-2 * np.minimum(0.2 * np.arange(8), 0.5)))
    shares = np.bincount(runs.round().astype(int))[1:7] / runs.size
    assert_allclose(shares, first[2:] / (1 - first[1]), atol=4 * 0.5 / runs.size**0.5)


def test_many_records_are_each_fitted_in_their_window():
    case = RECORDINGS["short runs"]
    records = [case.simulate(2000, seed)[1] for seed in range(2)]
    for record, result in zip(records, fit_many(records, **case.options), strict=True):
        alone = fit(record, method="map", **case.options).parameters["rate"]
        assert result.parameters["rate"].estimate == pytest.approx(alone.estimate, rel=1e-6)


def test_a_counter_reports_what_it_lost():
    truth, periods = RECORDINGS["counter, known dead time"].simulate(100_000, 0)
    derived = fit(periods, "M/D/1/1", method="map").derived
    assert derived["recorded_rate"].estimate == pytest.approx(1 / periods.cycle.mean(), rel=1e-4)
    assert derived["share_lost"].estimate == pytest.approx(3 / 4, abs=4 * derived["share_lost"].sd)
    assert derived["events"].estimate == pytest.approx(
        truth["rate"] * periods.cycle.sum(), rel=0.03
    )


@pytest.mark.slow
def test_a_paralysable_counter_has_two_rates_and_a_prior_chooses():
    starts, ends = physical.jobs(
        np.random.default_rng(0), "M/D/inf", {"rate": 1.756, "duration": 1}, 0, 3e4
    )
    periods = read_periods(
        {"time": physical.blobs(starts, ends)[0]}, recorded=True, event_duration=1
    )
    lower = fit(periods, method="map")
    assert_right(lower, {"rate": 0.5, "duration": 1})
    assert lower.derived["other_rate"].estimate == pytest.approx(1.756, abs=0.04)
    assert any(f"{lower.derived['other_rate'].estimate:.4g}" in one for one in lower.warnings)
    upper = fit(periods, method="map", priors={"rate": "Uniform(1, 5)"})
    assert_right(upper, {"rate": 1.756, "duration": 1})
    assert upper.derived["other_rate"].estimate == pytest.approx(0.5, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "kind"), [("counter", "non-paralysable"), ("paralysable", "paralysable")]
)
def test_a_comparison_names_the_kind_of_counter(name, kind):
    found = compare(RECORDINGS[name].simulate(50_000, 0)[1], ["M/D/inf", "M/D/1/1"])
    assert f"The counter is {kind}." in " ".join(str(found).split())


FRAMES = RECORDINGS["whole blobs in frames"].simulate(300, 0)[1]
LENGTHS = Periods(np.arange(1.0, 21) % 7 + 1, np.arange(20.0) % 3 + 0.5)
CYCLES = Periods(cycle=LENGTHS.busy)


@pytest.mark.parametrize(
    ("periods", "options", "cause"),
    [
        (FRAMES, {"window": "0-12"}, "takes LOW:HIGH"),
        (FRAMES, {"window": (12, 0)}, "must end after"),
        (FRAMES, {"window": (0, 6)}, "lies outside the window"),
        (FRAMES, {"window": (0, 12), "method": "simulation"}, "needs a model with a formula"),
        (FRAMES, {"window": (0, 12), "min_busy": 1.2}, "--min-busy leaves it unknown"),
        (LENGTHS, {"window": (0, 500)}, "needs starts"),
        (Periods(LENGTHS.busy), {"window": (0, 500)}, "only busy periods"),
        (LENGTHS, {"sampled": 0.5, "method": "moments"}, "spoil the moments"),
        (LENGTHS, {"noise_on": "starts"}, "noise_on must be"),
        (CYCLES, {"min_idle": 0.1}, "not recorded events"),
        (CYCLES, {"model": "Gamma/D/1/1"}, "needs Poisson arrivals"),
        (CYCLES, {"model": "M/D/1/1", "fixed": {"duration": 2}}, "a cycle of 1 is shorter"),
    ],
)
def test_what_cannot_be_served_is_refused_with_the_reason(periods, options, cause):
    with pytest.raises(InputError, match=cause):
        fit(periods, **options)
