"""The HTML report in a real browser, at a phone's width and a desktop's."""

import os
import shutil

import numpy as np
import pytest
from families import FAMILIES

from jaxq.inference import Periods, fit
from jaxq.inference.results.report.page import DPI

NAMES = ["chromium", "chromium-browser", "google-chrome", "google-chrome-stable", "microsoft-edge"]
BROWSER = os.environ.get("JAXQ_TEST_BROWSER") or next(filter(None, map(shutil.which, NAMES)), None)
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        BROWSER is None,
        reason="no browser: install Chromium or Chrome, or set JAXQ_TEST_BROWSER to its path",
    ),
]

# What reaches beyond the screen or is cut off, except within a box that the reader can scroll.
OVERFLOWING = """width => {
    const scrolls = box => ["auto", "scroll"].includes(getComputedStyle(box).overflowX);
    const inScroller = box => box && (scrolls(box) || inScroller(box.parentElement));
    return [...document.querySelectorAll("body, body *")].filter(box => {
        const {left, right} = box.getBoundingClientRect();
        const spills = !scrolls(box) && box.scrollWidth > box.clientWidth + 1;
        return !inScroller(box.parentElement) && (left < 0 || right > width + 0.5 || spills);
    }).map(box => box.outerHTML.slice(0, 80));
}"""
FIGURES = """() => Promise.all([...document.images].map(async image => {
    await image.decode();
    return [image.naturalWidth, image.naturalHeight, image.width, image.height];
}))"""
# For each cell: its text, its right edge and its width.
CELLS = """selector => [...document.querySelectorAll(selector)].map(cell => {
    const {right, width} = cell.getBoundingClientRect();
    return [cell.textContent, right, width];
})"""


@pytest.fixture(scope="module", params=["vary", "trend"])
def report(request, tmp_path_factory):
    """With every section, and with long words that have no place to break."""
    busy, idle, _ = FAMILIES["M/D/inf"].cycles(600)
    groups = np.repeat(["morning", "noon", "a_record_with_a_very_long_name_" * 3], 200)
    labels = {"source": "measurements_" * 12 + ".csv", "checksum": "0123456789abcdef" * 4}
    periods = Periods(busy, idle, busy_group=groups, idle_group=groups, unit="µm", **labels)
    folder = tmp_path_factory.mktemp("report")
    options = {"vary": "rate"} if request.param == "vary" else {"trend": "linear"}
    fit(periods, method="map", **options).save(folder)
    return folder / "report.html"


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api", reason="no Playwright: install .[test]")
    with api.sync_playwright() as playwright:
        # The report needs no network, so the browser gets none.
        offline = ["--host-resolver-rules=MAP * ~NOTFOUND"]
        yield playwright.chromium.launch(executable_path=BROWSER, args=offline)


@pytest.mark.parametrize(("width", "phone"), [(360, True), (1280, False)], ids=["phone", "desktop"])
def test_the_figures_load_and_nothing_overflows(browser, report, width, phone, tmp_path):
    page, faults = browser.new_page(viewport={"width": width, "height": 800}, is_mobile=phone), []
    page.on("console", lambda message: faults.append(message.text))
    page.on("requestfailed", lambda request: faults.append(request.url))
    page.goto(report.as_uri())
    page.screenshot(path=tmp_path / "report.png", full_page=True)

    figures = page.evaluate(FIGURES)
    assert len(figures) == page.locator("figure").count() >= 4
    for full_width, full_height, shown_width, shown_height in figures:
        assert shown_width >= min(full_width, width / 2)
        assert shown_width / shown_height == pytest.approx(full_width / full_height, rel=0.02)
        assert 10 / 72 * DPI * shown_width / full_width >= 8.5  # the pixels of a 10 pt label
    intervals = [cell for cell in page.evaluate(CELLS, "td") if " to " in cell[0]]
    assert len(intervals) >= 3
    assert all(size > 0 and right <= width for _, right, size in intervals)
    assert all(size > 300 for _, _, size in page.evaluate(CELLS, ".facts:last-of-type td + td"))
    assert ("The rate" in page.locator("h2").all_inner_texts()) == (
        "trend_p_value" in page.inner_text("body")
    )
    assert not faults
    assert page.locator(".verdict").bounding_box()["y"] < 400
    assert page.evaluate("document.documentElement.scrollWidth") == width
    assert page.evaluate(OVERFLOWING, width) == []

    # The same check does see a line that is too long.
    page.evaluate("document.querySelector('h1').style.cssText = 'white-space: pre; font-size: 9em'")
    assert page.evaluate(OVERFLOWING, width)
