import csv
import errno
import json
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
from families import FAMILIES
from places import SAVED
from scipy.stats import ks_2samp

from jaxq.inference import Histogram, InputError, Periods, Summary, fit, load_result
from jaxq.inference.results.report.records import RecordTable

MD = FAMILIES["M/D/inf"]
HOSTILE = "<script>alert(1)</script>$\\frac{$"


@pytest.fixture(scope="module")
def result():
    busy, idle, _ = MD.cycles(900)
    groups = np.repeat([HOSTILE, "b", "c"], 300)
    labels = {"source": HOSTILE, "unit": HOSTILE, "notes": [HOSTILE], "checksum": "abc123"}
    return fit(Periods(busy, idle, busy_group=groups, idle_group=groups, **labels), vary="rate")


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.sources, self.text = [], [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_a_saved_result_loads_whole(result, tmp_path):
    result.save(tmp_path)
    for path in (tmp_path, tmp_path / "result.json", tmp_path / "posterior.nc"):
        loaded = load_result(path)
        assert loaded.to_dict() == result.to_dict()
        assert loaded.provenance.checksum == "abc123"
        np.testing.assert_array_equal(loaded.draws["rate"], result.draws["rate"])
    loaded.save(tmp_path / "again")
    for name in ("report.html", "fit.png", "result.json"):
        assert (tmp_path / "again" / name).read_bytes() == (tmp_path / name).read_bytes()

    page = Page((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert "script" not in page.tags + Page(result._repr_html_()).tags
    assert page.text.count(HOSTILE) >= 4
    assert [source[:22] for source in page.sources] == ["data:image/png;base64,"] * 5
    for part in ("abc123", "numpyro", "seed", "r_hat"):
        assert part in page.text


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_reads_the_draws_and_the_file(result, tmp_path):
    import arviz

    result.save(tmp_path)
    for data in (result.to_arviz(), arviz.from_netcdf(tmp_path / "posterior.nc")):
        assert float(arviz.ess(data)["rate"]) == pytest.approx(
            result.diagnostics["ess"]["rate"], rel=0.15
        )


@pytest.mark.parametrize("folder", sorted(SAVED.iterdir()), ids=lambda path: path.name)
def test_every_format_still_opens(folder):
    loaded, stored = load_result(folder), json.loads((folder / "result.json").read_text())
    assert {key: loaded.to_dict()[key] for key in stored if key != "format"} == {
        key: value for key, value in stored.items() if key != "format"
    }
    assert np.median(loaded.draws["rate"]) == pytest.approx(
        stored["parameters"]["rate"]["estimate"], rel=0.01
    )
    assert len(loaded.plot().axes) >= 4


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("result.json", '{"format": 99}', "needs a later version"),
        ("result.json", "[1", "damaged"),
        ("posterior.nc", "text", "damaged"),
        ("other", "", "no such file"),
    ],
)
def test_what_cannot_be_loaded_is_named(name, content, message, tmp_path):
    (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=message):
        load_result(tmp_path)


@pytest.mark.parametrize(
    ("trouble", "raised"),
    [
        (OSError(errno.ENOSPC, "No space left"), InputError),
        (KeyboardInterrupt(), KeyboardInterrupt),
    ],
)
def test_a_failed_write_leaves_earlier_files_whole(trouble, raised, tmp_path, monkeypatch):
    result = fit(Periods(Summary(1.0, 0.4, 500)))
    result.save(tmp_path)
    before, calls = {path: path.read_bytes() for path in tmp_path.iterdir()}, []

    def third_fails(_):
        calls.append(1)
        if len(calls) == 3:
            raise trouble

    monkeypatch.setattr("os.fsync", third_fails)
    with pytest.raises(raised):
        replace(result, seed=7).save(tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_predictive_records_resemble_the_data():
    periods = MD.periods(3000)
    records = fit(periods, method="map").predictive(1000, draws=3)
    assert [record.counts for record in records] == [{"busy": 1000, "idle": 1000}] * 3
    for kind in ("busy", "idle"):
        assert ks_2samp(getattr(records[0], kind), getattr(periods, kind)).pvalue > 1e-3


def test_predictive_records_are_censored_binned_and_have_strays():
    rng, (busy, idle, _) = np.random.default_rng(0), MD.cycles(4000)
    busy[:40], limits = rng.uniform(0, 0.5, 40), rng.exponential(4, 4000)
    limits[:40] = np.inf
    edges = np.append(np.arange(0, 1.5, 0.1), np.inf)
    gaps = Histogram(edges, np.histogram(idle, edges)[0])
    data = Periods(np.minimum(busy, limits), gaps, busy_censored=busy > limits)
    (made,) = fit(data, method="map").predictive(4000, draws=1)
    assert made.busy_censored.mean() == pytest.approx(data.busy_censored.mean(), abs=0.03)
    assert 20 < np.sum((made.busy < 0.5) & ~made.busy_censored) < 60
    assert ks_2samp(made.busy, data.busy).pvalue > 1e-3
    np.testing.assert_array_equal(made.histograms["idle"].edges, edges)
    assert np.all(np.abs(made.histograms["idle"].counts - gaps.counts) < 6 * gaps.counts**0.5)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_draws_from_an_approximation_are_marked(result):
    assert "approximation" not in result.to_arviz().posterior.attrs
    attributes = fit(MD.periods(900), method="map").to_arviz().posterior.attrs
    assert "not from a chain" in attributes["approximation"]


@pytest.mark.parametrize("label", ["a;=1+1", "=1;+2", 'a;"@x', "a\t=1", "a\n-1+1", "\x1b[2J\x9b"])
def test_a_label_stays_text(label, result):
    table = RecordTable.of_results(label, [label], [replace(result, warnings=[label])]).to_csv()
    shown = str(replace(result, unit=label, warnings=[label], assumptions=[label]))
    assert (table + shown).replace("\n", "").isprintable()
    for separator in ",;\t":
        cells = [
            cell for row in csv.reader(table.splitlines(), delimiter=separator) for cell in row
        ]
        assert not [cell for cell in cells if cell.lstrip(' "').startswith(("=", "+", "-", "@"))]
