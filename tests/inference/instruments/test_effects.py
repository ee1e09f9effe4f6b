"""Censoring, histograms, unseen periods and several records."""

import numpy as np
import pytest
from comparisons import assert_near, slow_but
from families import FAMILIES, assert_recovers
from plain import blobs_and_gaps, measure, without_short
from scipy.stats import kstest

from jaxq.inference import Histogram, InputError, Periods, fit

MD, FERREIRA = FAMILIES["M/D/inf"], FAMILIES["Ferreira"]
BOTH = pytest.mark.parametrize("family", [MD, FERREIRA], ids=["M/D/inf", "Ferreira"])
ALL = pytest.mark.parametrize(
    "family",
    [MD, FERREIRA]
    + [
        pytest.param(FAMILIES[name], marks=pytest.mark.slow, id=name)
        for name in ("M/Gamma/1", "M/D/1", "Gamma/D/inf", "M/LogNormal/inf")
    ],
)


def censored(rng, busy, idle):
    limits = [rng.exponential(3 * one.mean(), one.size) for one in (busy, idle)]
    cut = {"busy_censored": busy > limits[0], "idle_censored": idle > limits[1]}
    return Periods(np.minimum(busy, limits[0]), np.minimum(idle, limits[1]), **cut)


def binned(lengths, width, first=0.0):
    edges = np.append(np.arange(first, np.quantile(lengths, 0.9), width), np.inf)
    return Histogram(edges, np.histogram(lengths, edges)[0])


def check(periods, family, more=(), **options):
    result = fit(periods, family.model, method="map", **options)
    assert_recovers(result, family.truth | dict(more), narrow=0.15)
    return result


@ALL
def test_censored_periods_with_unseen_gaps(family):
    busy, idle, _ = family.cycles(8000)
    least = 0.3 * idle.mean()
    periods = censored(np.random.default_rng(0), *without_short(busy, idle, least))
    result = check(periods, family, min_idle=least)
    assert result.measurement["censored"]["busy"] == periods.busy_censored.sum() > 1000


@pytest.mark.slow
@BOTH
def test_censoring_keeps_intervals_and_p_values_honest(family):
    results = [
        fit(
            censored(np.random.default_rng(seed), *family.cycles(600, seed + 100)[:2]),
            family.model,
            method="map",
        )
        for seed in range(50)
    ]
    rates = [result.parameters["rate"] for result in results]
    assert (
        kstest([(one.estimate - family.truth["rate"]) / one.sd for one in rates], "norm").pvalue
        > 1e-3
    )
    assert kstest([result.fit_p_value for result in results], "uniform").pvalue > 1e-3


@BOTH
def test_histograms_with_an_open_last_bin(family):
    busy, idle, _ = family.cycles(10_000)
    check(Periods(binned(busy, 0.13), binned(idle, 0.13)), family)


def test_a_histogram_of_noisy_blobs():
    blobs = measure(np.random.default_rng(0), MD.cycles(10_000)[0], 0.04)
    check(Periods(binned(blobs, 0.05)), MD, {"noise": 0.04})


def test_unseen_gaps_with_noise_and_rounding():
    rng, seen = np.random.default_rng(0), without_short(*MD.cycles(8000)[:2], 0.1)
    periods = Periods(*(measure(rng, lengths, 0.04, 0.01) for lengths in seen))
    check(periods, MD, {"noise": 0.04}, min_idle=0.1)
    assert fit(periods, method="map", min_idle=0).fit_p_value < 1e-6
    assert_near(fit(periods, method="map"), rate=MD.truth["rate"])


@pytest.mark.slow
@pytest.mark.parametrize(("noise", "step"), [(0, 0.03), (0.05, 0), (0.05, 0.03)])
def test_a_row_of_atoms_is_found_under_noise_and_rounding(noise, step):
    family, rng = FAMILIES["M/D/1"], np.random.default_rng(0)
    periods = Periods(*(measure(rng, lengths, noise, step) for lengths in family.cycles(3000)[:2]))
    check(periods, family, {"noise": noise} if noise else {})


@pytest.mark.slow
@pytest.mark.parametrize(("width", "least"), [(0.11, None), (0.45, 0.9), (1.9, None)])
def test_a_row_of_atoms_is_found_in_a_histogram(width, least):
    family, edges = FAMILIES["M/D/1"], np.append(np.arange(0, 12, width), np.inf)
    busy = family.cycles(4000)[0]
    # The gaps are their law's quantiles, so that the histogram alone decides the p-value.
    levels = (np.random.default_rng(0).permutation(4000) + 0.5) / 4000
    idle = -np.log(levels) / family.truth["rate"]
    counts = np.histogram(busy[busy > (least or 0)], edges)[0]
    check(Periods(Histogram(edges, counts), idle), family, min_busy=least)


def test_noise_on_a_law_without_an_edge():
    rng, (busy, idle, _) = np.random.default_rng(0), FERREIRA.cycles(8000)
    periods = Periods(*(measure(rng, lengths, 0.05) for lengths in (busy, idle)))
    check(periods, FERREIRA, {"noise": 0.05}, noise=0.05, fixed={"beta": 0.2})


@pytest.mark.slow
@pytest.mark.parametrize("fate", ["merge", "drop"])
def test_short_busy_periods_that_hide_the_duration(fate):
    busy, idle = without_short(*MD.cycles(12_000)[:2], 0.1)
    if fate == "merge":
        idle, busy = without_short(idle[:-1], busy[1:], 0.7)
    else:
        busy = busy[busy >= 0.7]
        idle = idle[: busy.size]  # so that the counts do not give it away
    result = check(Periods(busy, idle), MD, min_busy=0.7, min_idle=0.1)
    assert result.options["short_busy"] == fate


@pytest.mark.parametrize("shortened_by", ["a cut", "rounding"])
@pytest.mark.slow
def test_a_length_below_the_threshold_need_not_mean_that_short_ones_were_recorded(shortened_by):
    rng, (busy, idle, _) = np.random.default_rng(0), MD.cycles(6000)
    idle, busy = without_short(idle[:-1], busy[1:], 0.62)
    if shortened_by == "a cut":
        cut = rng.exponential(5.0, busy.size)
        periods = Periods(np.minimum(busy, cut), idle, busy_censored=busy > cut)
    else:
        periods = Periods(*(measure(rng, one, step=0.1) for one in (busy, idle)))
    assert check(periods, MD, min_busy=0.62).options["short_busy"] == "merge"


@pytest.mark.slow
def test_ferreira_without_its_periods_of_length_0():
    busy, idle, _ = FERREIRA.cycles(8000)
    idle, busy = without_short(idle[:-1], busy[1:], 1e-12)
    result = fit(Periods(busy, idle), FERREIRA.model, method="map", min_busy=0)
    assert result.unidentified == ["rate", "beta"]
    assert abs(result.parameters["load"].estimate - 1.1) < 3.5 * result.parameters["load"].sd < 0.1
    assert "--min-busy 0" in fit(Periods(busy, idle), FERREIRA.model, method="map").warnings[0]


def tracks(count, size, seed=0):
    rng = np.random.default_rng(seed)
    rates = 2.3 * np.exp(0.3 * rng.standard_normal(count))
    sizes = rng.integers(size // 2, 2 * size, count)
    return rates, [
        Periods(*blobs_and_gaps(rng, rate, 0.5, n)) for rate, n in zip(rates, sizes, strict=True)
    ]


@pytest.mark.parametrize("method", slow_but(["map", "nuts", "svi"], "map"))
def test_a_rate_that_varies_between_tracks(method):
    rates, records = tracks(300, 30)
    result = fit(records, method=method, vary="rate")
    assert_recovers(result, MD.truth | {"rate_spread": 0.3}, narrow=0.1)
    own = [group["rate"] for group in result.groups.values()]
    assert (
        kstest(
            [
                np.log(one.estimate / rate) * one.estimate / one.sd
                for one, rate in zip(own, rates, strict=True)
            ],
            "norm",
        ).pvalue
        > 1e-3
    )


@pytest.mark.slow
def test_long_tracks_keep_their_own_rates():
    _, records = tracks(5, 3000)
    for group, record in zip(
        fit(records, method="map", vary="rate").groups.values(), records, strict=True
    ):
        alone = fit(record, method="map").parameters["rate"]
        assert group["rate"].estimate == pytest.approx(alone.estimate, abs=0.15 * alone.sd)
        assert group["rate"].sd == pytest.approx(alone.sd, rel=0.02)


def test_records_are_pooled_by_default():
    _, records = tracks(4, 200)
    whole = Periods(
        *(np.concatenate([getattr(one, kind) for one in records]) for kind in ("busy", "idle"))
    )
    assert fit(records, method="map").parameters == fit(whole, method="map").parameters


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Periods([1, 2], busy_censored=[1]), "one entry for each"),
        (lambda: Periods([1, 2], customers=[1, 0]), "1 or more"),
        (lambda: Histogram([0, 1, 2], [0.4, 0.6]), "whole numbers"),
        (lambda: Histogram([0, 2, 1], [4, 6]), "must increase"),
        (lambda: fit(Periods(np.arange(1, 20), busy_censored=np.ones(19))), "every busy period is"),
        (lambda: fit(MD.periods(50), min_busy=1e3), "--min-busy"),
        (lambda: fit(tracks(3, 20)[1], vary="duration"), "--vary takes"),
    ],
)
def test_bad_measurements_are_named(make, message):
    with pytest.raises(InputError, match=message):
        make()
