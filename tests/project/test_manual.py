"""The code in the manual runs, its links lead somewhere, and the examples draw their figures."""

import re
import runpy
import shlex
import sys

import matplotlib.image
import pytest
from numpyro.diagnostics import summary
from places import ROOT

from jaxq.inference.cli.arguments import _parser

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
NUTS = ROOT / "examples" / "own_nuts.py"
SLOW = {
    "design_by_gradient",
    "tutorial",
    "batch_sizes",
    "queues",
    "sensitivity_study",
    "own-models",
    "sensitivity",
    "varying-rates",
    "varying_rate",
    "free_service",
    "track_chamber",
}


def marked(paths):
    return [
        pytest.param(path, id=path.stem, marks=[pytest.mark.slow] * (path.stem in SLOW))
        for path in paths
    ]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


# The code of a walk-through reads what its commands write, so test_walk_throughs.py runs both.
WITH_CODE = [one for one in PAGES if blocks(one, "python") and one.parent.name != "walk-throughs"]


@pytest.mark.parametrize("page", marked(WITH_CODE))
def test_the_code_runs(page, tmp_path, monkeypatch):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in blocks(page, "python"):
        exec(compile(block, str(page), "exec"), names)
    assert len(names) > 1


def test_the_commands_parse_and_the_links_hold():
    for page in PAGES:
        for line in "".join(blocks(page, "sh")).replace("\\\n", "").splitlines():
            if line.startswith("jaxq "):
                assert _parser().parse_args(shlex.split(line, comments=True)[1:]).command
        for target, anchor in re.findall(
            r"\]\(([^):#]*)(?:#([^)]*))?\)", page.read_text(encoding="utf-8")
        ):
            linked = page.parent / (target or page.name)
            assert linked.exists(), (page, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.M)
                assert anchor in [
                    re.sub(r"[^\w\- ]", "", one.lower()).replace(" ", "-") for one in headings
                ], (page, anchor)


def test_the_readme_links_every_page():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    names = [page.relative_to(ROOT).as_posix() for page in (ROOT / "docs").rglob("*.md")]
    assert [name for name in names if f"]({name})" not in readme] == []


@pytest.mark.parametrize("script", marked(sorted(set((ROOT / "examples").glob("*.py")) - {NUTS})))
def test_an_example_draws_its_figure(script, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [script.name, str(tmp_path / "figure.png")])
    runpy.run_path(str(script), run_name="__main__")
    assert matplotlib.image.imread(tmp_path / "figure.png").std() > 0
    assert "Do not trust" not in capsys.readouterr().out


@pytest.mark.slow
def test_stock_nuts_finds_the_truth():
    found = summary(runpy.run_path(str(NUTS))["draws"])
    for name, truth in {"rate": 1.5, "loc": -0.3, "scale": 0.5}.items():
        assert abs(found[name]["mean"] - truth) < 4 * found[name]["std"] < 0.15
        assert found[name]["n_eff"] > 500
