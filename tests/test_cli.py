import json
import subprocess
import sys
from pathlib import Path

import matplotlib.image
import pytest

from jaxq.inference.cli import main

ROOT = Path(__file__).parents[1]
SAMPLE = str(ROOT / "examples" / "track_chamber.csv")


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


def test_help_does_not_import_jax():
    code = (
        "import sys; from jaxq.inference.cli import main; main([]); assert 'jax' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)


def test_the_sample_is_what_its_script_makes(tmp_path):
    script, copy = ROOT / "examples" / "track_chamber.py", tmp_path / "sample.csv"
    subprocess.run([sys.executable, script, "--write", copy], check=True)
    assert copy.read_bytes() == Path(SAMPLE).read_bytes()
