"""A voltage or a grey level, cut into periods."""

import matplotlib.image
import numpy as np
import pytest
from file_writers import csv
from test_reading import read
from test_reading_faults import lengths

from jaxq.inference import InputError, read_periods
from jaxq.inference.cli import main

RUNS = np.random.default_rng(0).integers(30, 120, 121)
STATES = np.repeat(np.resize([0, 1], RUNS.size), RUNS)
TRUE = RUNS[1::2], RUNS[2::2]


def noisy(sd, blur=1):
    smooth = np.convolve(STATES, np.ones(blur) / blur, "same")
    return smooth + np.random.default_rng(1).normal(0, sd, STATES.size)


@pytest.mark.parametrize(
    ("sd", "blur", "error"), [(0, 1, 0), (0.05, 1, 0), (0.2, 1, 4), (0.08, 21, 8)]
)
def test_noise_makes_no_periods_and_hysteresis_no_bias(sd, blur, error):
    periods = read_periods(noisy(sd, blur), threshold=0.5, sample_interval=1)
    for found, true in zip((periods.busy, periods.idle), TRUE, strict=True):
        assert found == pytest.approx(true, abs=error)
        assert found.mean() == pytest.approx(true.mean(), abs=error / 8)


def test_hysteresis_may_be_chosen():
    levels = [0, 0.6, 0.4, 0.6, 1, 0.4, 1, 0.45, 0, 0, 1]
    assert lengths(read_periods(levels, threshold=0.5, hysteresis=0.4, sample_interval=1)) == (
        [4, 1],
        [3],
    )
    plain = read_periods(levels, threshold=0.5, hysteresis=0, sample_interval=1)
    assert lengths(plain) == ([1, 2, 1, 1], [1, 1, 3])


@pytest.mark.parametrize(
    "names", [("Distance_(µm)", "Gray_Value"), ("X", "Y"), ("time", "counts"), ("t", "signal")]
)
def test_a_profile_with_dark_blobs(tmp_path, names):
    grey = (200 - 150 * noisy(0.04)).round()
    content = csv(dict(zip(names, (np.arange(grey.size) / 4, grey), strict=True)))
    periods = read(tmp_path, content, threshold=125, busy_state="low")
    assert lengths(periods) == tuple((one / 4).tolist() for one in TRUE)
    assert periods.unit == ("µm" if "µm" in names[0] else None)


def test_a_missing_level_ends_a_record():
    levels = [0, 5, 5, 0, 5, np.nan, 5, 0, 0, 5]
    periods = read_periods({"time": range(10), "volts": levels}, threshold=2)
    assert lengths(periods) == ([2, 1, 1], [1, 2])
    assert periods.busy_censored.tolist() == [False, True, True]
    assert lengths(read_periods(levels, threshold=2, sample_interval=1)) == lengths(periods)


@pytest.mark.parametrize(
    ("levels", "options", "message"),
    [
        (STATES, {"threshold": 7, "sample_interval": 1}, "runs from 0 to 1, and never crosses"),
        (noisy(0.5), {"threshold": 0.5, "sample_interval": 1}, "false periods.*--hysteresis"),
        (noisy(0.1), {"threshold": 0.1, "sample_interval": 1}, "false periods.*midway"),
        (STATES, {"threshold": 0.5}, "--time, or --sample-interval"),
        (noisy(0.1), {"sample_interval": 1}, "--threshold"),
    ],
)
def test_a_cut_that_would_mislead_is_refused(levels, options, message):
    with pytest.raises(InputError, match=message):
        read_periods(levels, **options)


def test_the_figure_shades_the_busy_periods():
    periods = read_periods({"$U_1^$ (V)": noisy(0.05)}, threshold=0.5, sample_interval=0.5)
    figure = periods.cut.plot()
    *shaded, band = figure.axes[0].patches
    assert [one.get_width() for one in shaded] == periods.busy[: len(shaded)].tolist()
    assert len(shaded) > 5
    assert band.get_height() == pytest.approx(periods.cut.hysteresis)
    figure.draw_without_rendering()  # a name is no formula


def test_the_figure_is_written_even_if_the_fit_is_refused(tmp_path):
    (path := tmp_path / "trace.csv").write_bytes(csv({"volts": noisy(0.05)[:400]}))
    flags = ["--threshold", "0.5", "--sample-interval", "1", "--out", str(tmp_path / "out")]
    assert main(["fit", str(path), *flags]) == 2
    assert matplotlib.image.imread(tmp_path / "out" / "threshold.png").std() > 0
