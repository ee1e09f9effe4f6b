"""Records that share their solves get the results of single fits, at little cost for each."""

import io
import pickle
import sys
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from comparisons import slow_but
from plain import blobs_and_gaps, measure
from stored import assert_as_stored
from varied import KINDS, STORED_SEEDS

import jaxq
from jaxq.inference import FitResult, Histogram, InputError, Periods, fit, fit_many, fitting_many
from jaxq.inference.cli import main
from jaxq.inference.cohorts import attempt, fitting, polynomials
from jaxq.inference.data.nodes import Nodes
from jaxq.inference.likelihood import chebyshev
from jaxq.inference.runtime import devices, lanes, programs, threads

QUICK = ("exact", "noisy", "coarse step", "censored", "starts and ends", "counter")
# Histograms are fitted one by one. A polynomial cannot follow a trace's kink at a whole number of
# samples, so the records near one are too.
SERVED = {"binned gaps": 0.0, "trace": 0.7}


def is_tabulated(result):
    return "_source" in vars(result)


def assert_close(result, expected, sds=0.1):
    found, wanted = (one.parameters | one.derived for one in (result, expected))
    assert list(found) == list(wanted)
    for name, one in wanted.items():
        assert [found[name].estimate, found[name].low, found[name].high] == pytest.approx(
            [one.estimate, one.low, one.high], abs=sds * one.sd, rel=1e-9
        ), name


def exact_tracks(count, size=200, seed=0):
    """Their rates, blobs and gaps. The durations span four decades."""
    rng = np.random.default_rng(seed)
    durations = 10 ** rng.uniform(-2, 2, count)
    rates = rng.uniform(0.5, 1.5, count) / durations
    pairs = [blobs_and_gaps(rng, *own, size) for own in zip(rates, durations, strict=True)]
    return rates, *np.swapaxes(pairs, 0, 1)


@pytest.mark.parametrize("name", slow_but(KINDS, *QUICK))
def test_a_cohort_gives_the_stored_fits(name):
    kind = KINDS[name]
    results = fit_many(kind.records(range(100))[1], kind.model, **kind.options)
    assert np.mean([is_tabulated(one) for one in results]) >= SERVED.get(name, 0.95)
    assert_as_stored(name, results[: len(STORED_SEEDS)])


@pytest.mark.parametrize("name", slow_but(KINDS, *QUICK))
def test_a_cohort_says_what_a_single_fit_says(name):
    kind = KINDS[name]
    _, records = kind.records(range(40))
    result = fit_many(records, kind.model, **kind.options)[1].to_dict()
    expected = fit(records[1], kind.model, method="map", **kind.options).to_dict()
    assert list(result) == list(expected)
    for key in ("measurement", "assumptions", "options", "counts", "fixed", "unidentified", "unit"):
        assert result[key] == expected[key], key
    assert [one[:20] for one in result["warnings"]] == [one[:20] for one in expected["warnings"]]
    assert result["diagnostics"].keys() == expected["diagnostics"].keys()


def test_a_call_may_mix_instruments_scales_and_bad_records():
    names = "exact", "noisy", "exact blobs"
    records = [one for name in names for one in KINDS[name].records(range(3, 43))[1]]
    blobs = records[0].busy
    odd = [
        Periods([1.0]),
        Periods(np.ones(30)),
        Periods(),
        Periods(np.append(blobs, 0.1 * blobs.min()), records[0].idle),
        Periods(blobs, Histogram([0, *np.quantile(records[0].idle, [0.5]), np.inf], [100, 100])),
    ]
    order = np.random.default_rng(0).permutation(len(records) + len(odd)).tolist()
    results = fit_many({f"track {place}": [*records, *odd][place] for place in order})
    results = [results[order.index(place)] for place in range(len(order))]
    assert all(map(is_tabulated, results[:120]))
    assert [one.status for one in results[120:]] == ["failed"] * 3 + ["ok"] * 2
    assert results[123].measurement["strays"] == 1
    assert [one.measurement["noise"] for one in results[:120:40]] == ["none", "fitted", "none"]
    for place in (0, 1, 40, 41, 80, 81):
        assert_close(results[place], fit(records[place], method="map"))


def rounded_track(seed, step, count=250, duration=1.0):
    rng = np.random.default_rng(seed)
    return Periods(
        *(measure(rng, own, 0, step) for own in blobs_and_gaps(rng, 1.3, duration, count))
    )


def with_two_equal_strays():
    record = rounded_track(99, 0)
    return Periods(np.append([0.9, 0.9], record.busy), record.idle)


@pytest.mark.parametrize(
    ("step", "odd", "options"),
    [
        (0, with_two_equal_strays(), {}),
        (0.1, rounded_track(99, 0, duration=1.02), {"step": 0.1}),
        (0.1, rounded_track(99, 0.05), {"step": 0.1}),
        (0.1, Periods(rounded_track(99, 0.1).busy + 0.02, rounded_track(99, 0.1).idle), {}),
        (0.1, rounded_track(99, 0.1, 8), {}),
    ],
    ids=["equal strays", "unrounded", "finer", "offset", "short"],
)
def test_a_record_that_only_resembles_a_cohort_gets_its_own_fit(step, odd, options):
    results = fit_many([*(rounded_track(seed, step) for seed in range(40)), odd], **options)
    assert np.mean([is_tabulated(one) for one in results]) > 0.9
    assert_close(results[-1], fit(odd, method="map", **options))


def test_refused_records_do_not_keep_the_others_from_their_table():
    records = [rounded_track(seed, 0, duration=1.2 if seed < 3 else 1) for seed in range(43)]
    results = fit_many(records, fixed={"duration": 1.0})
    assert [one.status for one in results[:4]] == ["failed"] * 3 + ["ok"]
    assert all(map(is_tabulated, results[3:]))


@pytest.mark.parametrize("name", ["noisy", "counter", "given noise"])
def test_a_frame_made_from_arrays_is_that_of_the_records_results(name):
    kind = KINDS[name]
    results = fit_many(kind.records(range(200))[1], kind.model, **kind.options)
    from_arrays = results.to_frame()
    assert from_arrays.warnings.tolist() == [" ".join(one.warnings) for one in results]
    pd.testing.assert_frame_equal(results.to_frame(), from_arrays)


def test_a_wrong_model_and_a_drift_are_found_in_their_own_records():
    rng, (_, busy, idle) = np.random.default_rng(1), exact_tracks(60)
    idle[5] = rng.gamma(4, idle[5].mean() / 4, 200)
    idle[9] *= np.geomspace(0.2, 5, 200)
    idle[12, ::3] *= 1e-4
    results = fit_many(Periods(busy, idle))
    # Record 5 lacks short gaps, so it is searched alone for a resolution.
    assert [index for index, one in enumerate(results) if not is_tabulated(one)] == [5]
    assert results[5].fit_p_value < 1e-4
    assert any("--trend smooth" in one for one in results[9].warnings)
    assert any("--min-idle" in one for one in results[12].warnings)
    assert sum(bool(one.warnings) for one in results) <= 3 + 3


def test_intervals_cover_and_p_values_are_uniform():
    """Each band is over four binomial errors to each side."""
    rates, busy, idle = exact_tracks(10_000)
    frame = fit_many(Periods(busy, idle)).to_frame()
    assert 0.94 <= np.mean((frame.rate_low < rates) & (rates < frame.rate_high)) <= 0.96
    assert 0.04 <= np.mean(frame.fit_p_value < 0.05) <= 0.06
    np.testing.assert_array_equal(frame.duration, busy.min(1))


@pytest.mark.slow
def test_a_users_own_function_shares_its_solves():
    def own(rate, diameter):
        return jaxq.MDInf(rate, diameter)

    _, records = KINDS["given noise"].records(range(50))
    results = fit_many(records, own, noise=0.1)
    assert np.mean([is_tabulated(one) for one in results]) > 0.9
    assert_close(results[3], fit(records[3], own, method="map", noise=0.1))


def test_a_table_that_misses_the_exact_likelihood_serves_no_record(monkeypatch):
    _, busy, idle = exact_tracks(32)
    stencils = Nodes.stencils
    monkeypatch.setattr(Nodes, "stencils", lambda nodes, lengths: stencils(nodes, 1.2 * lengths))
    results = fit_many(Periods(busy, idle))
    assert not any(map(is_tabulated, results))
    assert_close(results[0], fit(Periods(busy[0], idle[0]), method="map"))


@pytest.mark.parametrize("as_list", [False, True])
def test_a_further_record_adds_few_python_calls_and_no_compiled_call(as_list, monkeypatch):
    _, busy, idle = exact_tracks(1000)
    monkeypatch.setattr("jaxq.inference.runtime.jobs.on_all_cores", lambda f, own, _: map(f, own))
    compiled, call = [], programs.Program.__call__
    monkeypatch.setattr(programs.Program, "__call__", lambda *own: compiled.append(1) or call(*own))

    def calls(count):
        records, events = Periods(busy[:count], idle[:count]), []
        records = list(records.split().values()) if as_list else records
        compiled.clear()
        sys.setprofile(lambda _, event, __: events.append(event))
        try:
            fit_many(records)
        finally:
            sys.setprofile(None)
        return events.count("call") + events.count("c_call"), len(compiled)

    calls(1000)
    (few, few_compiled), (many, many_compiled) = calls(400), calls(1000)
    assert (many - few) / 600 < 30
    assert many_compiled == few_compiled


@pytest.fixture
def gpu_policy(monkeypatch):
    """The code then takes every choice that it takes on a GPU. Only the device is a CPU."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert not devices.on_cpu()


def test_a_gpus_calls_hold_little_padding(gpu_policy):
    for most in (1, 16, 256, 1024):
        for count in range(1, 3000):
            sizes = devices.call_sizes(count, most)
            assert count <= sum(sizes) <= 1.25 * count
            assert set(sizes) <= {size for size in (1, 4, 16, 64, 256, 1024) if size <= most}
    assert devices.most_lanes(2**20, 10**9) == 1024
    assert devices.most_lanes(2**20, 10**9, on_host=True) == 64


def test_a_gpus_policy_gives_a_cpus_results(request, monkeypatch):
    _, busy, idle = exact_tracks(270)
    expected = fit_many(Periods(busy, idle))
    request.getfixturevalue("gpu_policy")
    padded, in_lanes, given, sizes = lanes._padded, attempt.in_lanes, [], set()

    def note_size(leaf, start, used, size):
        sizes.add((start, used, size))
        return padded(leaf, start, used, size)

    monkeypatch.setattr(lanes, "_padded", note_size)
    monkeypatch.setattr(
        attempt,
        "in_lanes",
        lambda *own, **fixed: given.append((own, fixed)) or in_lanes(*own, **fixed),
    )
    for result, other in zip(fit_many(Periods(busy, idle)), expected, strict=True):
        assert_close(result, other, 1e-4)
    _, used, size = np.sum(list(sizes), 0)
    assert 270 <= used > 0.75 * size

    (_, common, members, *_), fixed = given[0]
    with threads.searching():
        program = jax.jit(
            partial(lanes.over_lanes.function, polynomials.find_peak, tuple(fixed.items()))
        )
        text = program.trace(common, members, 1).lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products
    assert all("HIGHEST" in line and "f32" not in line for line in products)


def test_only_missing_or_altered_chunks_are_fitted_again(tmp_path, monkeypatch):
    _, busy, idle = exact_tracks(3300, 40)
    records, serve, calls = Periods(busy, idle), fitting.serve, []
    expected = fit_many(records, checkpoint=tmp_path).to_frame()
    monkeypatch.setattr(fitting, "serve", lambda *given: calls.append(1) or serve(*given))
    missing, altered, *_ = sorted(tmp_path.iterdir(), key=lambda path: -path.stat().st_size)
    missing.unlink()
    data = bytearray(altered.read_bytes())
    data[len(data) // 3] ^= 1
    altered.write_bytes(data)
    pd.testing.assert_frame_equal(fit_many(records, checkpoint=tmp_path).to_frame(), expected)
    assert len(calls) == 2
    busy[7] *= 2
    assert (
        fit_many(Periods(busy, idle), checkpoint=tmp_path).to_frame().duration.iloc[7]
        == busy[7].min()
    )


def test_rows_of_arrays_are_records():
    _, busy, idle = exact_tracks(40)
    busy[3, 150:] = idle[3, 149:] = busy[6] = idle[6] = np.nan
    results = fit_many(Periods(pd.DataFrame(busy, [f"t{k}" for k in range(40)]), idle, unit="µm"))
    assert isinstance(results, list)
    assert [results[3].counts, results[6].status] == [{"busy": 150, "idle": 149}, "failed"]
    assert_close(results[3], fit(Periods(busy[3, :150], idle[3, :149]), method="map"))
    results.sort(key=lambda one: one.status)
    frame = results.to_frame()
    assert frame.index[:2].tolist() == ["t6", "t0"]
    assert frame.loc["t3", "rate_high"] == results[4].parameters["rate"].high
    assert frame.rate.dtype == float
    assert results.plot().axes[0].get_ylabel() == "rate [1/µm]"


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"busy": [[1, 2], [3, -1]]}, r"busy\[1, 1\] is -1"),
        ({"busy": [[1, 2], [3]]}, "padded with NaN"),
        ({"busy": [[1, 2]], "idle": [1, 2]}, "idle must have a row for each record"),
        ({"busy": [[1, 2]], "idle": [[1], [2]]}, "equally many rows"),
        ({"busy": [[1, 2]], "busy_censored": [[0, 0, 1]]}, "needs the shape of busy"),
        ({"busy": [[1, 2]], "busy_group": ["a", "b"]}, "one label for each row"),
    ],
)
def test_bad_arrays_are_refused_with_the_cause(arrays, cause):
    with pytest.raises(InputError, match=cause):
        Periods(**arrays)


def test_marks_go_with_rows():
    periods = Periods(
        np.ma.masked_invalid([[1, 2, np.nan], [3, 4, 5]]),
        busy_censored=[[0, 1, 0], [0, 0, 1]],
        busy_group=["a", "b"],
        covariates={"depth": [7, 8]},
    )
    assert periods.busy_censored.tolist() == [False, True, False, False, True]
    assert periods.split()["b"].covariates["depth"]["busy"].tolist() == [8, 8, 8]


def test_results_can_be_pickled_for_a_process_pool():
    _, busy, idle = exact_tracks(40)
    results = fit_many(Periods(busy, idle))
    copies = pickle.loads(pickle.dumps(results))
    assert type(copies[0]) is FitResult
    pd.testing.assert_frame_equal(copies.to_frame(), results.to_frame())
    single = fit(Periods(busy[0], idle[0]), method="map")
    copy = pickle.loads(pickle.dumps(single))
    assert copy.to_dict() == single.to_dict()
    assert len(copy.plot().axes) == len(single.plot().axes)
    assert copy.predictive(20, 1)[0].counts["busy"] == 20


def test_the_command_writes_the_frame_and_leaves_other_runs_checkpoints(tmp_path, capsys):
    _, busy, idle = exact_tracks(40, 50)
    table = {"track": np.repeat(range(40), 50), "blob": busy.ravel(), "gap": idle.ravel()}
    pd.DataFrame(table).to_csv(path := tmp_path / "tracks.csv", index=False)
    (other := tmp_path / "out" / "unfinished" / "other.chunk").parent.mkdir(parents=True)
    other.touch()
    assert main(["fit", str(path), "--group=track", "--each", "--out", str(tmp_path / "out")]) == 0
    written = pd.read_csv(io.StringIO(capsys.readouterr().out), index_col=0)
    expected = fit_many(Periods(busy, idle)).to_frame()
    assert list(written) == list(expected)
    np.testing.assert_allclose(written.rate_low, expected.rate_low, rtol=1e-6)
    names = {one.name for one in (tmp_path / "out").rglob("*")}
    assert names == {"results.csv", "results.json", "records.png", "unfinished", "other.chunk"}


def test_a_polynomial_follows_a_function_and_knows_its_error():
    box = chebyshev.Box(np.array([0.5, -1.0]), np.array([1.0, 3.0]))
    x, y = box.nodes(12).T
    series = chebyshev.to_series(np.exp(x) * np.sin(y), 12, 2)
    (x, y), z = (0.2, 0.9), box.place(np.array([[0.2, 0.9]]))
    value, slope, bends = (own[0] for own in chebyshev.derivatives_at(series, z, 12, 2))
    exact, across = np.exp(x) * np.sin(y), np.exp(x) * np.cos(y)
    assert abs(value - exact) < chebyshev.last_terms(series, z[0], 12).sum() < 1e-4
    np.testing.assert_allclose(slope / box.half, [exact, across], atol=1e-5)
    np.testing.assert_allclose(
        bends / np.outer(box.half, box.half), [[exact, across], [across, -exact]], atol=1e-4
    )


def test_weights_on_common_lengths_sum_a_function_with_an_atom_and_a_jump():
    def function(t):
        return np.where(t <= 1, 7.0, np.where(t < 2, np.log(t - 1 + 1e-300), -t))

    lengths = 1 + np.random.default_rng(0).exponential(1, (5, 300))
    lengths[:, :80], lengths[2, 250:] = 1, np.inf
    nodes = Nodes.of(1, 1, lengths[0, 80:], (1 + 1e-5, 12), 400, start=1)._replace(jump=2)
    expected = np.where(lengths < np.inf, function(lengths), 0).sum(1)
    np.testing.assert_allclose(
        nodes.weights(lengths, 400) @ function(nodes.values), expected, atol=0.01
    )


def test_the_progress_bar_moves_before_the_last_chunk(capsys, monkeypatch):
    _, busy, idle = exact_tracks(2100, 40)
    tqdm = fitting_many.tqdm
    monkeypatch.setattr(fitting_many, "tqdm", lambda **own: tqdm(**own, mininterval=0, miniters=1))
    fit_many(Periods(busy, idle), progress=True)
    shown = capsys.readouterr().err
    assert "1 table solved" in shown
    assert any(f" {count}/2100" in shown for count in range(900, 1025))
