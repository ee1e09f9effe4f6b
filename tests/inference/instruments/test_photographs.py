"""Tracks that are measured from simulated photographs."""

import json

import numpy as np
import pandas as pd
import photographs
import pytest
from comparisons import assert_near
from PIL import Image
from plain import blobs_and_gaps

from jaxq.inference import Periods, fit, fit_many, load_result, read_periods
from jaxq.inference.cli import main
from jaxq.inference.data.applying import make_request


def table(load=1.0, blobs=3000, blur=0.1, cv=0.12, seed=0):
    return photographs.table(np.random.default_rng(seed), load, blobs, blur, cv)


@pytest.mark.parametrize(
    ("load", "blur", "cv"), [(0.4, 0.06, 0.1), (1.0, 0.1, 0.12), (2.0, 0.15, 0.05)]
)
def test_the_resolution_is_found_and_allowed_for(load, blur, cv):
    result = fit(read_periods(table(load, blur=blur, cv=cv)), method="map")
    assert_near(result, rate=load)
    assert blur / 2 < result.measurement["resolution"]["lost_below"] < 3 * blur
    assert "show a resolution" in " ".join(result.assumptions)
    slope = result.classical["gap_slope"]
    assert abs(slope.estimate - load) < 3 * slope.sd


def test_starts_and_ends_give_the_same():
    starts, ends = photographs.measured(np.random.default_rng(0), 1.0, 3000, 0.1, 0.12)
    assert_near(fit(read_periods({"start": starts, "end": ends}), method="map"), rate=1)


def test_the_gap_slope_shows_up_a_fit_that_ignores_the_blur():
    result = fit(read_periods(table()), method="map", min_idle=0)
    assert result.parameters["rate"].low > 1.05
    assert result.diagnostics["slope_p_value"] < 0.001


def test_clean_data_loses_nothing_and_raises_few_alarms():
    records = [
        Periods(*blobs_and_gaps(np.random.default_rng(seed), 1.0, 1.0, 500)) for seed in range(400)
    ]
    assert (
        sum(make_request(one, "M/D/inf", "map", {}).resolution is not None for one in records) <= 4
    )
    p_values = np.array([one.diagnostics["slope_p_value"] for one in fit_many(records)])
    assert 0.02 < np.mean(p_values < 0.05) < 0.08


def test_the_classical_estimates():
    blobs, gaps = blobs_and_gaps(np.random.default_rng(0), 0.8, 1.0, 5000)
    found = fit(Periods(blobs, gaps), method="map").to_dict()["classical"]
    truth = {"gap_slope": 0.8, "lacunarity": np.exp(-0.8), "blob_density": 0.8 * np.exp(-0.8)}
    for name, value in truth.items():
        assert abs(found[name]["estimate"] - value) < 3 * found[name]["sd"] < 0.06 * value


@pytest.mark.slow
def test_two_species(tmp_path):
    loads = np.where(np.arange(100) < 30, 1.1, 0.55)
    tracks = [
        pd.DataFrame(table(load, 120, seed=k)).assign(track=k) for k, load in enumerate(loads)
    ]
    data = read_periods(pd.concat(tracks), group="track")
    fit(data, method="map", vary="rate", populations=2).save(tmp_path)
    result = load_result(tmp_path)
    for own, rate, share in zip(result.populations, (0.55, 1.1), (0.7, 0.3), strict=True):
        assert own["rate"].estimate == pytest.approx(rate, rel=0.04)
        assert own["share"].low < share < own["share"].high
    chances = np.array(list(result.membership.values()))
    assert np.mean((chances[:, 1] > 0.5) == (loads > 1)) > 0.97
    assert result.diagnostics["populations_needed"] == 2
    assert len(result.plot_populations().axes[0].lines) == 3
    alike = fit(
        read_periods(pd.concat(tracks[30:]), group="track"),
        method="map",
        vary="rate",
        populations=2,
    )
    assert "Give --populations 1" in " ".join(alike.warnings)


@pytest.mark.slow
@pytest.mark.parametrize(("blur", "cv", "has_plateau"), [(0.12, 0.08, True), (0.35, 0.4, False)])
def test_a_threshold_is_chosen_and_checked(blur, cv, has_plateau):
    grey = photographs.grey_levels(np.random.default_rng(0), 0.8, 6000, blur, cv, pixels=10)
    data = read_periods({"grey": grey}, threshold="auto", busy_state="low", sample_interval=0.1)
    result = fit(data, method="map")
    assert data.cut.hysteresis < 30
    assert result.measurement["has_plateau"] == has_plateau
    assert ("no plateau" in " ".join(result.warnings)) != has_plateau
    if has_plateau:
        assert_near(result, rate=0.8)


@pytest.fixture(scope="module")
def picture():
    paths = [(0.1, lambda x: 30 + 0.01 * x), (0.15, lambda x: 110 - 6e-6 * (x - 1500) ** 2)]
    return photographs.picture(np.random.default_rng(0), (130, 3000), paths), paths


TRACKS = ["--track", "5,33,2990,57", "--track", "5,94,1500,112,2990,99"]


@pytest.mark.parametrize("suffix", ["png", "tif", "jpg"])
def test_a_profile_follows_a_line_and_an_arc_in_uneven_light(picture, suffix, tmp_path):
    Image.fromarray(picture[0]).save(path := tmp_path / f"picture.{suffix}", quality=95)
    out = tmp_path / "grey.csv"
    assert main(["profile", str(path), *TRACKS, "--out", str(out)]) == 0
    assert (tmp_path / "grey_followed.png").exists()
    for (_, own), (rate, _) in zip(pd.read_csv(out).groupby("track"), picture[1], strict=True):
        ground = [part.quantile(0.9) for part in (own.grey[:1000], own.grey[-1000:])]
        assert ground[0] == pytest.approx(ground[1], rel=0.04)
        lacunarity = np.mean(own.grey > own.grey.quantile([0.03, 0.9]).mean())
        assert lacunarity == pytest.approx(np.exp(-6 * rate), abs=0.06)


@pytest.mark.slow
def test_from_a_picture_to_densities_in_two_commands(picture, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("jaxq.inference.cli.commands._keep_compilations", lambda: None)
    Image.fromarray(picture[0]).save(path := tmp_path / "picture.png")
    main(["profile", str(path), *TRACKS, "--out", out := str(tmp_path / "grey.csv")])
    capsys.readouterr()
    assert main(["fit", out, "--group", "track", "--threshold", "auto", "--each", "--json"]) == 0
    for row, (rate, _) in zip(
        json.loads(capsys.readouterr().out)["results"], picture[1], strict=True
    ):
        found = row["parameters"]["rate"]
        assert abs(found["estimate"] - rate) < 3 * found["sd"] < 0.3 * rate


def test_a_bad_picture_or_track_is_refused(picture, tmp_path, capsys):
    Image.fromarray(picture[0]).save(path := tmp_path / "picture.png")
    (cut := tmp_path / "cut.png").write_bytes(path.read_bytes()[:5000])
    Image.new("1", (20_000, 20_000)).save(huge := tmp_path / "huge.png")
    (text := tmp_path / "text.png").write_text("no picture")
    for file, track, cause in (
        (cut, "5,33,2990,57", "damaged"),
        (huge, "5,33,2990,57", "pixels"),
        (text, "5,33,2990,57", "PNG"),
        (path, "5,33,9000,57", "leaves the picture"),
        (path, "5,33,20", "X,Y"),
    ):
        assert main(["profile", str(file), "--track", track]) == 2
        assert cause in capsys.readouterr().err
