"""The README and the walk-throughs print what their pages show.

A `text` block is the output of the block before it, and `...` stands for lines that are left out.
"""

import math
import re
import runpy
import shlex
import sys

import numpy as np
import pytest
from PIL import Image
from places import ROOT

from jaxq.inference.cli import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs" / "walk-throughs").glob("*.md"))]
NUMBER = r"(?<![\w./])(?!1/|\d:\s)-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?"
ESTIMATE = r"[\w ():]+ # # # to #( \S*[^\W\d])?( # #)?"
RANKED = r"M/\S+ # # # # #"  # a row of a comparison


def lines_of(text):
    """With wrapped sentences joined, since a digit more or less moves their breaks."""
    lines = re.sub(r"\n {11}(?=\S)", " ", text).splitlines()
    return [" ".join(line.split()) for line in lines if line.strip()]


def agree(shown, printed):
    form = re.sub(NUMBER, "#", shown)
    if form != re.sub(NUMBER, "#", printed):
        return False
    texts = re.findall(NUMBER, shown)
    old, new = (
        [float(one.replace(",", "")) for one in re.findall(NUMBER, line)]
        for line in (shown, printed)
    )
    if re.fullmatch(ESTIMATE, form):
        moves = [abs(old[index] - new[index]) / old[1] for index in range(4)]
        mixed = len(new) == 4 or (new[4] <= 1.01 and new[5] >= 400)
        return max(moves) <= 0.5 and moves[1] <= 0.15 and mixed
    if "(p = #)" in form:
        return same_p_value(*old, *new)
    if re.fullmatch(RANKED, form):
        scores = np.allclose(old[:4], new[:4], rtol=0, atol=min(old[1], old[3] or math.inf) / 10)
        return scores and same_p_value(old[4], new[4])
    if form.endswith("fitted # ± #"):
        return old[0] == new[0] and max(abs(old[1] - new[1]), abs(old[2] - new[2])) <= old[2] / 2
    # Counts are exact. Other numbers may move by 2%, or by one in their last digit.
    return all(
        math.isclose(a, b, rel_tol=0.02, abs_tol=last_digit(text)) if "." in text else a == b
        for text, a, b in zip(texts, old, new, strict=True)
    )


def same_p_value(shown, printed):
    return max(shown, printed) < 1e-6 or math.isclose(shown, printed, rel_tol=0.3)


def last_digit(text):
    digits, _, power = text.partition(".")[2].partition("e")
    return 1.01 * 10.0 ** (int(power or 0) - len(digits))


def matches(shown, printed):
    if not shown:
        return not printed
    if shown[0] == "...":
        return any(matches(shown[1:], printed[skip:]) for skip in range(len(printed) + 1))
    return bool(printed) and agree(shown[0], printed[0]) and matches(shown[1:], printed[1:])


def run_command(words, monkeypatch):
    if words == ["make", "demo"]:
        recipe = re.search(r"^demo:.*\n((?:\t.*\n)+)", (ROOT / "Makefile").read_text(), re.M)[1]
        for line in recipe.splitlines():
            run_command(shlex.split(line.partition("$(BIN)/")[2]), monkeypatch)
    elif words[0] == "python":
        monkeypatch.setattr(sys, "argv", words[1:])
        runpy.run_path(words[1], run_name="__main__")
    else:
        assert words[0] == "jaxq"
        assert main(words[1:]) == 0


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_page_shows_what_its_commands_print(page, tmp_path, monkeypatch, capsys):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jaxq.inference.cli.commands._keep_compilations", lambda: None)
    blocks = re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)
    names, checked = {}, 0
    for (language, code), (following, shown) in zip(blocks, [*blocks[1:], ("", "")], strict=True):
        if following != "text":
            continue
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
        else:
            assert language == "sh"
            for line in code.replace("\\\n", "").splitlines():
                run_command(shlex.split(line, comments=True), monkeypatch)
        printed = capsys.readouterr().out
        assert matches(lines_of(shown), lines_of(printed)), f"{code}\nprints\n{printed}"
        checked += 1
    assert checked >= 2


def test_the_comparison_sees_a_wrong_page():
    printed = ["rate 0.0407 0.0008 0.0392 to 0.0422", "Read 1,502 rows.", "It fits (p = 0.4)."]
    assert matches(["rate 0.0408 0.0008 0.0393 to 0.0423", "..."], printed)
    for wrong in (
        ["rate 0.0417 0.0008 0.0392 to 0.0422", "..."],
        ["rate 0.0407 0.0006 0.0392 to 0.0422", "..."],
        ["...", "Read 1,503 rows.", "..."],
        ["...", "It fails (p = 0.4)."],
        ["...", "It fits (p = 0.04)."],
        printed[:2],
    ):
        assert not matches(wrong, printed)


def test_the_script_makes_the_committed_files(tmp_path, monkeypatch):
    folder = ROOT / "examples" / "data"
    run_command(["python", str(folder / "make.py"), str(tmp_path)], monkeypatch)
    made, kept = (
        {path.name: path.read_text(encoding="utf-8") for path in own.glob("*.csv")}
        for own in (tmp_path, folder)
    )
    assert len(made) == 2
    assert made == kept
    pictures = (np.asarray(Image.open(own / "chamber.png"), int) for own in (tmp_path, folder))
    assert np.abs(np.subtract(*pictures)).max() <= 1
