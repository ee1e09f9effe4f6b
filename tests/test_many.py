import json
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from families import FAMILIES
from plain import blobs_and_gaps, measure

from jaxq.inference import InputError, Periods, fit, fit_many
from jaxq.inference.cli import main
from jaxq.inference.many import fitting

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
    ("noise", "step"), [(0, 0), (0.04, 0), (0.04, 0.01), (0, 0.001), (0, 0.05)]
)
def test_each_result_is_that_of_a_single_fit(noise, step):
    records = tracks(5, noise, step)
    for result, record in zip(fit_many(records), records, strict=True):
        assert_same(result, fit(record, method="map"), 0.02)


def test_records_with_few_lone_arrivals():
    rng = np.random.default_rng(0)
    records = [Periods(measure(rng, blobs_and_gaps(rng, 1.5, 1.0, 30)[0], 0.03)) for _ in range(2)]
    for result, record in zip(fit_many(records), records, strict=True):
        assert_same(result, fit(record, method="map"), 0.05)


def test_censored_periods_and_given_values():
    records = [
        Periods(one.busy, one.idle, busy_censored=one.busy > 2, idle_censored=one.idle > 1.5)
        for one in tracks(4, 0.03)
    ]
    options = {"noise": 0.03, "priors": {"rate": "Gamma(4, 2)"}}
    for result, record in zip(fit_many(records, **options), records, strict=True):
        assert_same(result, fit(record, method="map", **options), 0.02)


def test_nuts_side_by_side():
    records = tracks(3)
    for result, record in zip(fit_many(records, method="nuts"), records, strict=True):
        assert result.diagnostics["sampler"] == "nuts"
        assert_same(result, fit(record), 0.25)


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


@pytest.mark.slow
def test_intervals_cover():
    rates = [one.parameters["rate"] for one in fit_many(tracks(2000))]
    assert 0.94 <= np.mean([one.low < 2.3 < one.high for one in rates]) <= 0.96


def test_only_missing_or_damaged_chunks_are_fitted_again(tmp_path, monkeypatch):
    records, fit_chunk, calls = tracks(6), fitting._fit_chunk, []
    monkeypatch.setattr("jaxq.inference.many.chunks.MAX_PERIODS", 1)
    expected = [one.to_dict() for one in fit_many(records, checkpoint=tmp_path)]
    monkeypatch.setattr(fitting, "_fit_chunk", lambda *given: calls.append(1) or fit_chunk(*given))
    missing, damaged, *_ = tmp_path.iterdir()
    missing.unlink()
    damaged.write_text("[{")
    assert [one.to_dict() for one in fit_many(records, checkpoint=tmp_path)] == expected
    assert len(calls) == 2
    fit_many(records, checkpoint=tmp_path, priors={"rate": "Gamma(2, 1)"})
    assert len(calls) == 2 + 6


def each_track(folder, count):
    rows = [f"{k},{x!r}" for k, one in enumerate(tracks(count)) for x in one.busy[:40].tolist()]
    (path := folder / "tracks.csv").write_text("\n".join(["track,blob", *rows]))
    return ["fit", str(path), "--group", "track", "--each", "--json"]


def test_a_killed_run_resumes_with_the_same_results(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    command, out = each_track(tmp_path, 3000), tmp_path / "out"
    with subprocess.Popen([JAXQ, *command, "--out", out], stdout=subprocess.DEVNULL) as process:
        while process.poll() is None and not any(out.rglob("*.chunk.json")):
            time.sleep(0.01)
        process.kill()
    assert any(out.rglob("*.chunk.json"))
    assert main([*command, "--out", str(out)]) == 0
    resumed = json.loads(capsys.readouterr().out)
    assert main(command) == 0
    assert resumed == json.loads(capsys.readouterr().out)


def test_two_processes_with_two_devices_each_give_the_results_of_one(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    command = each_track(tmp_path, 520)
    with socket.socket() as spare:
        spare.bind(("127.0.0.1", 0))
        port = spare.getsockname()[1]
    processes = [
        subprocess.Popen(
            [JAXQ, *command, f"--cluster=127.0.0.1:{port},2,{k}"],
            stdout=subprocess.PIPE,
            env=os.environ | {"JAX_NUM_CPU_DEVICES": "2", "no_proxy": "127.0.0.1"},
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
