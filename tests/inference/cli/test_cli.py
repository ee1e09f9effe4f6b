import csv
import json
import subprocess
import sys
from pathlib import Path

import matplotlib.image
import numpy as np
import pytest
from places import ROOT
from plain import blobs_and_gaps

from jaxq.inference.cli import main

SAMPLE = str(ROOT / "examples" / "track_chamber.csv")


@pytest.fixture(autouse=True)
def _own_cache(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.getbasetemp()))


def test_json_is_one_object_and_matches_the_saved_result(tmp_path, capsys):
    assert main(["fit", SAMPLE, "--method", "map", "--json", "--out", str(tmp_path / "new")]) == 0
    printed = capsys.readouterr()
    result = json.loads(printed.out)
    assert printed.err == ""
    assert result == json.loads((tmp_path / "new" / "result.json").read_text())
    assert result["format"] == 1
    assert result["parameters"]["rate"]["low"] < 0.04 < result["parameters"]["rate"]["high"]
    assert matplotlib.image.imread(tmp_path / "new" / "fit.png").std() > 0


def test_the_table_gives_estimates_a_verdict_and_assumptions(capsys):
    assert (
        main(
            ["fit", SAMPLE, "--method=map", "--fix", "duration=30", "--prior", "rate=Gamma(2, 40)"]
        )
        == 0
    )
    text = capsys.readouterr().out
    for part in (
        "rate ",
        "95% interval",
        "fixed",
        "the model fits",
        "step of 0.5",
        "lengths in µm",
    ):
        assert part in text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "absent.csv"], "absent.csv: no such file"),
        (["fit", "."], "cannot be read"),
        (["fit", "short.csv"], "short.csv: too few periods"),
        (["fit", SAMPLE, "--model", "X/Y/2"], "unknown model 'X/Y/2'"),
        (["fit", SAMPLE, "--fix", "size=1"], "unknown parameter 'size'"),
        (["fit", SAMPLE, "--fix", "rate=fast"], "rate must be a finite number"),
        (["fit", SAMPLE, "--fix", "rate"], "--fix takes"),
        (["fit", SAMPLE, "--prior", "rate=print(1)"], "cannot read the prior"),
        (["fit", SAMPLE, "--step", "wide"], "--step"),
        (["fit", SAMPLE, "--out", "short.csv/below"], "cannot write there"),
        (["fit", SAMPLE, "--each"], "--group"),
        (["fit", SAMPLE, "--vary", "rate"], "--vary needs several records"),
        (["fit", SAMPLE, "--batch", "2"], "need a single server"),
        (["fit", SAMPLE, "--model", "Gamma/M/1", "--method", "map"], "method simulation"),
        (["fit", SAMPLE, "--min-idle", "1", "--method", "moments"], "spoil the moments"),
        (["compare", SAMPLE, "--model", "M/D/inf"], "at least two"),
        (["fit"], "FILE is required"),
        ([], "required"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(arguments, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("short.csv").write_text("blob\n1\n2\n")
    assert main(arguments) == 2
    printed = capsys.readouterr()
    assert printed.out == ""
    assert len(printed.err.splitlines()) == 1
    assert message in printed.err


@pytest.mark.slow
def test_a_published_mean_and_variance(capsys):
    load = 1.5
    mean, variance = np.expm1(load) / 3, (np.exp(2 * load) - 2 * load * np.exp(load) - 1) / 9
    assert main(["fit", "--busy-summary", f"{mean},{variance},1000000", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["method"] == "moments"
    assert found["parameters"]["rate"]["estimate"] == pytest.approx(3, rel=2e-3)


def test_each_track_gets_a_row_and_labels_stay_text(tmp_path, capsys):
    rng, rows = np.random.default_rng(0), ["track,blob"]
    for label, count in (("=1+1", 200), ("short", 3), ("b", 150)):
        rows += [f"{label},{blob!r}" for blob in blobs_and_gaps(rng, 2, 0.5, count)[0].tolist()]
    (path := tmp_path / "tracks.csv").write_text("\n".join(rows))
    assert main(["fit", str(path), "--group=track", "--each", "--out", str(tmp_path / "o")]) == 0
    printed = capsys.readouterr().out
    table = list(csv.DictReader(printed.splitlines()))
    assert [(row["track"], row["status"]) for row in table] == [
        ("'=1+1", "ok"),
        ("short", "failed"),
        ("b", "ok"),
    ]
    assert "too few periods" in table[1]["warnings"]
    assert (tmp_path / "o" / "results.csv").read_text() == printed
    assert {path.name for path in (tmp_path / "o").iterdir()} == {
        "results.csv",
        "results.json",
        "records.png",
    }


def test_compare_prints_a_ranking(capsys):
    assert main(["compare", SAMPLE, "--model", "M/Ferreira/inf", "--model", "M/D/inf"]) == 0
    assert "M/D/inf predicts the data best" in capsys.readouterr().out


def test_event_times_as_the_instrument_wrote_them(real_data, capsys):
    options = ["--time", "EvT", "--event-duration", "2.005", "--method", "map", "--json"]
    assert main(["fit", str(real_data / "gamma_times.dat"), *options]) == 0
    events = json.loads(capsys.readouterr().out)["derived"]["events"]
    assert events["low"] < 14_639 < events["high"]


@pytest.mark.slow
def test_the_bank_calls_give_their_rate_and_duration(real_data, capsys):
    options = ["--model", "M/LogNormal/inf", "--group", "day", "--json"]
    assert main(["fit", str(real_data / "bank_calls.csv"), *options]) == 0
    found = json.loads(capsys.readouterr().out)["parameters"]
    assert found["rate"]["estimate"] == pytest.approx(0.0036, rel=0.12)
    assert found["service_mean"]["estimate"] == pytest.approx(337, rel=0.12)


@pytest.mark.slow
def test_heather_has_no_fixed_size(real_data, capsys):
    options = ["--state", "heather", "--model", "M/D/inf", "--model", "M/Gamma/inf", "--json"]
    main(["compare", str(real_data / "heather_transects.csv"), *options])
    best, fixed = json.loads(capsys.readouterr().out)["models"]
    assert best["model"] == "M/Gamma/inf"
    assert fixed["fit_p_value"] < 1e-6
    assert fixed["difference"] < -4 * fixed["difference_se"]


def test_help_does_not_import_jax():
    code = (
        "import sys; from jaxq.inference.cli import main; main([]); assert 'jax' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)


def test_the_sample_is_what_its_script_makes(tmp_path):
    script, copy = ROOT / "examples" / "track_chamber.py", tmp_path / "sample.csv"
    subprocess.run([sys.executable, script, "--write", copy], check=True)
    assert copy.read_bytes() == Path(SAMPLE).read_bytes()


SETTINGS = ["--set", "rate=0.5", "--set", "duration=2"]


@pytest.mark.parametrize("measurement", [[], ["--noise", "0.1", "--step", "0.05"]])
def test_a_simulated_file_is_fitted(measurement, tmp_path, capsys):
    path = str(tmp_path / "track.csv")
    assert main(["simulate", *SETTINGS, "--periods", "3000", "--out", path, *measurement]) == 0
    assert main(["simulate", *SETTINGS, "--periods", "3000", *measurement]) == 0
    assert capsys.readouterr().out.split("\n", 1)[1] == Path(path).read_text()
    assert main(["fit", path, "--method", "map", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)["parameters"]
    for name, truth in {
        "rate": 0.5,
        "duration": 2,
        **({"noise": 0.1} if measurement else {}),
    }.items():
        assert abs(found[name]["estimate"] - truth) <= 4 * found[name]["sd"]


@pytest.mark.parametrize("family", ["Gamma", "Weibull", "LogNormal"])
def test_laws_have_the_mean_and_cv_that_were_set(family, capsys):
    settings = ["--set=rate=1e-9", "--set=service_mean=2", "--set=service_cv=0.6"]
    assert main(["simulate", "--model", f"M/{family}/1", *settings, "--periods", "40000"]) == 0
    busy = np.loadtxt(capsys.readouterr().out.splitlines()[2:], delimiter=",")[:, 0]
    assert [busy.mean(), busy.std()] == pytest.approx([2, 1.2], rel=0.025)


def test_sensitivity_over_a_grid(tmp_path, capsys):
    arguments = ["--set", "duration=2", "--grid", "rate=0.5:1.5:3", "--out", str(tmp_path)]
    assert main(["sensitivity", *arguments]) == 0
    assert "rate elasticity" in capsys.readouterr().out
    saved = json.loads((tmp_path / "sensitivity.json").read_text())
    assert saved["derivatives"]["duration"] == pytest.approx(np.exp([1, 2, 3]))
    assert matplotlib.image.imread(tmp_path / "sensitivity.png").std() > 0


@pytest.mark.slow
def test_sensitivity_is_simulated_where_there_is_no_formula(tmp_path, capsys):
    settings = ["--set=rate=0.3", "--set=gap_cv=1", "--set=service_mean=1", "--set=phi_1=0.5"]
    model = ["--model", "Gamma/M/1", "--batch", "2", "--json", "--out", str(tmp_path)]
    assert main(["sensitivity", *model, *settings]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["simulated_periods"] == 200_000
    assert abs(found["derivatives"]["rate"] - (1.5 / 0.55) ** 2) < 4 * found["errors"]["rate"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["simulate", "--set", "rate=1"], "needs --set for duration"),
        (["simulate", *SETTINGS, "--set", "phi_1=1"], "batches need --batch"),
        (["simulate", "--set", "rate=-1", "--set", "duration=1"], "rate must be positive"),
        (["simulate", *SETTINGS, "--model", "M/X/1"], "service must be one of"),
        (["simulate", *SETTINGS, "--periods", "0"], "--periods must be"),
        (
            ["simulate", "--model=M/Ferreira/inf", "--set=rate=1", "--set=load=1", "--set=beta=9"],
            "beta must lie",
        ),
        (["sensitivity", *SETTINGS, "--law", "wait"], "no law of the wait"),
        (["sensitivity", *SETTINGS, "--law", "wait", "--model", "M/D/1"], "unstable"),
        (["sensitivity", *SETTINGS, "--quantity", "quantile:2"], "--quantity takes"),
        (["sensitivity", *SETTINGS, "--grid", "rate=1"], "--grid takes"),
    ],
)
def test_bad_settings_are_named(arguments, cause, capsys):
    assert main(arguments) == 2
    assert cause in capsys.readouterr().err
