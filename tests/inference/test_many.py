import json
import os
import socket
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest
from comparisons import slow_but
from families import FAMILIES
from plain import blobs_and_gaps, measure

import jaxq
from jaxq.inference import Histogram, InputError, Periods, fit, fit_many, fitting_many
from jaxq.inference.cli import main
from jaxq.inference.estimate.intervals.chains import SAMPLERS
from jaxq.inference.estimate.modes.evaluate import _evaluate
from jaxq.inference.runtime import batching
from jaxq.inference.runtime.programs import Compiled
from jaxq.inference.runtime.threads import on_all_cores

JAXQ = Path(sys.executable).with_name("jaxq")


def tracks(count, noise=0.0, step=0.0, seed=0):
    rng = np.random.default_rng(seed)
    pairs = (blobs_and_gaps(rng, 2.3, 0.517, size) for size in rng.integers(60, 400, count))
    return [Periods(*(measure(rng, one, noise, step) for one in pair)) for pair in pairs]


def assert_same(result, expected, sds):
    assert result.parameters.keys() == expected.parameters.keys()
    for name, one in expected.parameters.items():
        found = result.parameters[name]
        assert [found.low, found.high] == pytest.approx([one.low, one.high], abs=sds * one.sd)
    assert result.fit_p_value == pytest.approx(expected.fit_p_value, abs=0.02)


@pytest.mark.parametrize(
    "measured",
    slow_but([(0, 0), (0.04, 0), (0.04, 0.01), (0, 0.001), (0, 0.05)], (0, 0), (0.04, 0)),
    ids=str,
)
def test_each_result_is_that_of_a_single_fit(measured):
    records = tracks(5, *measured)
    for result, record in zip(fit_many(records), records, strict=True):
        assert_same(result, fit(record, method="map"), 0.02)


@pytest.mark.slow
def test_records_with_few_lone_arrivals():
    rng = np.random.default_rng(0)
    records = [Periods(measure(rng, blobs_and_gaps(rng, 1.5, 1.0, 30)[0], 0.03)) for _ in range(2)]
    for result, record in zip(fit_many(records), records, strict=True):
        assert_same(result, fit(record, method="map"), 0.05)


@pytest.mark.slow
def test_censored_periods_and_given_values():
    records = [
        Periods(one.busy, one.idle, busy_censored=one.busy > 2, idle_censored=one.idle > 1.5)
        for one in tracks(4, 0.03)
    ]
    options = {"noise": 0.03, "priors": {"rate": "Gamma(4, 2)"}}
    for result, record in zip(fit_many(records, **options), records, strict=True):
        assert_same(result, fit(record, method="map", **options), 0.02)


@pytest.mark.slow
def test_nuts_side_by_side():
    records = tracks(3)
    for result, record in zip(fit_many(records, method="nuts"), records, strict=True):
        assert result.diagnostics["sampler"] == "nuts"
        assert_same(result, fit(record), 0.25)


@pytest.mark.slow
def test_another_model_and_grouped_periods():
    family = FAMILIES["Ferreira"]
    records = [family.periods(300 + 50 * seed, seed) for seed in range(3)]
    for result, record in zip(fit_many(Periods.join(records), family.model), records, strict=True):
        assert_same(result, fit(record, family.model, method="map"), 0.02)


def test_a_bad_track_spoils_no_other_and_padding_changes_nothing():
    records = tracks(3)
    longer = Periods(*blobs_and_gaps(np.random.default_rng(1), 2.3, 0.517, 5000))
    results = fit_many([Periods([1.0]), *records, longer, Periods(np.ones(30))])
    assert [one.status for one in results] == ["failed", "ok", "ok", "ok", "ok", "failed"]
    assert "too few periods" in results[0].to_dict()["warnings"][0]
    for result, record in zip(results[1:4], records, strict=True):
        assert_same(result, fit_many([record])[0], 1e-8)
    with pytest.raises(InputError, match="unknown parameter"):
        fit_many(records, fixed={"size": 1})


def test_only_missing_or_damaged_chunks_are_fitted_again(tmp_path, monkeypatch):
    records, run, calls = tracks(6), fitting_many.run, []
    monkeypatch.setattr(fitting_many, "MAX_PERIODS", 1)
    expected = [one.to_dict() for one in fit_many(records, checkpoint=tmp_path)]
    monkeypatch.setattr(fitting_many, "run", lambda *given: calls.append(1) or run(*given))
    missing, damaged, altered, *_ = tmp_path.iterdir()
    missing.unlink()
    damaged.write_text("[{")
    altered.write_bytes(altered.read_bytes().replace(b'"estimate": ', b'"estimate": 1', 1))
    assert [one.to_dict() for one in fit_many(records, checkpoint=tmp_path)] == expected
    assert len(calls) == 3
    fit_many(records, checkpoint=tmp_path, priors={"rate": "Gamma(2, 1)"})
    assert len(calls) == 3 + 6


@pytest.fixture
def batches(monkeypatch):
    """Those that were served, as lists of calls."""
    served, serve = [], batching._serve
    monkeypatch.setattr(
        batching, "_serve", lambda calls, *rest: served.append(calls) or serve(calls, *rest)
    )
    return served


def assert_batched(batches, kernel, count):
    """And the whole of it lowers for a GPU, with no call back to the host."""
    calls = max((calls for calls in batches if calls[0].key[0] is kernel), key=len)
    assert len(calls) >= count
    calls = calls[:count]
    _, structure, _, shared, _ = calls[0].key
    leaves = [np.array(column) for column in zip(*(call.leaves for call in calls), strict=True)]
    program = jax.jit(partial(batching.batched, kernel.function, count))
    traced = program.trace(structure.unflatten(leaves), dict(shared))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert f"tensor<{count}x" in text
    assert "callback" not in text


def test_records_are_searched_in_one_call(batches):
    fit_many(tracks(5, 0.04))
    assert_batched(batches, _evaluate, 5)


def own_queue(rate, diameter):
    return jaxq.MDInf(rate, diameter)


def test_a_users_function_with_histograms_is_batched(batches):
    edges = np.append(np.arange(0, 2, 0.2), np.inf)
    records = [
        Periods(one.busy[:60], Histogram(edges, np.histogram(one.idle, edges)[0]))
        for one in tracks(3)
    ]
    results = fit_many(records, own_queue)
    assert_batched(batches, _evaluate, 3)
    for result, record in zip(results, records, strict=True):
        assert result.parameters["rate"].estimate == pytest.approx(
            2.3, abs=3.5 * result.parameters["rate"].sd
        )
        assert result.counts == record.counts


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method", "least"),
    [("M/Gamma/1", "map", None), ("M/LogNormal/inf", "map", 30), ("Ferreira", "nuts", None)],
)
def test_the_lanes_of_a_gpu_give_the_results_of_a_cpu(name, method, least, batches, monkeypatch):
    family = FAMILIES[name]
    records = [family.periods(400, seed) for seed in range(4)]
    expected = fit_many(records, family.model, method=method, min_idle=least)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    results = fit_many(records, family.model, method=method, min_idle=least)
    assert_batched(
        batches, _evaluate if method == "map" else SAMPLERS["nuts"], 4 if method == "map" else 16
    )
    for result, other in zip(results, expected, strict=True):
        assert_same(result, other, 0.02 if method == "map" else 0.25)


CHECKPOINT_NAMES = """
import sys, jax, jax.numpy as jnp, jaxq
jax.config.update("jax_enable_x64", True)
from jaxq.inference.cohorts.fingerprints import run_settings
from jaxq.inference.data.options import settings
from jaxq.inference.runtime.jobs import digest_of

def name(model, **options):
    return digest_of([run_settings(settings(model, "map", options), (), 0)]).hex()

for prior in "Gamma(2, 4)", "Gamma(4, 2)", "Weibull(2, 4)":
    print(name("M/D/inf", priors={"rate": prior}))
for rate in lambda a: a, lambda a: a**2, lambda a: jnp.minimum(a, 1e3):
    print(name(lambda a, duration: jaxq.MDInf(rate(a), duration)))
"""


@pytest.mark.slow
def test_a_checkpoint_is_named_after_what_is_computed_in_any_process(tmp_path):
    command = [sys.executable, "-c", CHECKPOINT_NAMES, tmp_path]
    first, second = (
        subprocess.check_output(command, env=os.environ | {"PYTHONHASHSEED": seed}).split()
        for seed in "12"
    )
    assert first == second
    assert len(set(first)) == 6


@pytest.mark.parametrize("error", [MemoryError, KeyError])
def test_a_lack_of_memory_is_tried_again_and_a_bug_is_raised(error, tmp_path, monkeypatch):
    records, troubles, run = tracks(6), [error()], fitting_many.run

    def run_or_fail(work, lanes):
        if troubles:
            work.close()
            raise troubles.pop()
        return run(work, 16)

    monkeypatch.setattr(fitting_many, "run", run_or_fail)
    if error is KeyError:
        with pytest.raises(KeyError):
            fit_many(records, checkpoint=tmp_path)
    assert [one.status for one in fit_many(records, checkpoint=tmp_path)] == ["ok"] * 6


LATE_PROCESS = """
import sys, time, jax, numpy as np
address, index = sys.argv[1], int(sys.argv[2])
jax.distributed.initialize(
    address, 2, index, coordinator_bind_address=address, cluster_detection_method="deactivate"
)
from jaxq.inference import Periods, fit_many
from jaxq.inference import fitting_many
run = fitting_many.run
fitting_many.run = lambda *given: time.sleep(45) or run(*given)
assert fit_many([Periods(idle=np.random.default_rng(0).exponential(1, 50))])[0].status == "ok"
"""


def local_address():
    with socket.socket() as spare:
        spare.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{spare.getsockname()[1]}"


@pytest.mark.slow
def test_a_process_waits_for_one_that_finishes_much_later():
    command, environment = (
        [sys.executable, "-c", LATE_PROCESS, local_address()],
        os.environ | {"no_proxy": "127.0.0.1"},
    )
    processes = [subprocess.Popen([*command, index], env=environment) for index in "01"]
    try:
        assert [process.wait(timeout=600) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()


def each_track(folder, count):
    rows = [f"{k},{x!r}" for k, one in enumerate(tracks(count)) for x in one.busy[:40].tolist()]
    (path := folder / "tracks.csv").write_text("\n".join(["track,blob", *rows]))
    return ["fit", str(path), "--group", "track", "--each", "--json"]


@pytest.mark.slow
def test_a_killed_run_resumes_with_the_same_results(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    command, out = each_track(tmp_path, 8000), tmp_path / "out"
    with subprocess.Popen([JAXQ, *command, "--out", out], stdout=subprocess.DEVNULL) as process:
        while process.poll() is None and not any(out.rglob("*.chunk")):
            time.sleep(0.01)
        process.kill()
    assert any(out.rglob("*.chunk"))
    assert main([*command, "--out", str(out)]) == 0
    resumed = json.loads(capsys.readouterr().out)
    assert main(command) == 0
    assert resumed == json.loads(capsys.readouterr().out)


@pytest.mark.slow
def test_two_processes_with_unequal_devices_give_the_results_of_one(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    command, address = each_track(tmp_path, 3200), local_address()
    processes = [
        subprocess.Popen(
            [JAXQ, *command, f"--cluster={address},2,{k}"],
            stdout=subprocess.PIPE,
            env=os.environ | {"JAX_NUM_CPU_DEVICES": str(2 - k), "no_proxy": "127.0.0.1"},
        )
        for k in range(2)
    ]
    try:
        outputs = [process.communicate(timeout=600)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert main(command) == 0
    assert json.loads(outputs[0]) == json.loads(capsys.readouterr().out)
    assert outputs[1] == b""


def test_programs_are_traced_one_at_a_time():
    """JAX can fail with "Store occupied" when two threads differentiate the same function."""
    tracing, overlaps = [], []

    def function(x):
        tracing.append(x)
        time.sleep(0.05)
        overlaps.append(len(tracing))
        return tracing.pop()

    on_all_cores(lambda k: Compiled(lambda k, x: function(x) + k, 1)(k, 1.0), range(4))
    assert overlaps == [1] * 4
