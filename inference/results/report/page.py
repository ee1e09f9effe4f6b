"""Render a result as one HTML page that needs no other file, or as a notebook's table."""

import base64
import io
from collections.abc import Callable
from dataclasses import replace
from html import escape
from typing import TYPE_CHECKING

import numpy as np

from ...common.files import any_script
from ..findings import Findings
from .records import RecordTable
from .text import POOR_FIT, group_table, table, title, verdict

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_RECORDS = 500  # rows in the page's table of records
# A panel's width in inches, small enough for its labels to be read on a phone, and its resolution.
PANEL, DPI = 4.6, 130
LEAST_SCALE = 62  # a figure never shrinks below this many CSS pixels per inch
STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2530; max-width: 62rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.4rem; } h2 { font-size: 1.1rem; margin-top: 2rem; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .25rem .8rem; text-align: right; border-bottom: 1px solid #d5dbe1;
         white-space: nowrap; }
th:first-child, td:first-child, .facts td { text-align: left; white-space: normal; }
.facts td:first-child { width: 14rem; color: #55616e; }
.verdict { padding: .7rem 1rem; border-left: .3rem solid #2d7a46; background: #eef7f0; }
.verdict.doubt { border-color: #b5341c; background: #fbefec; }
figure { margin: 0; } figcaption { color: #55616e; font-size: .9rem; }
picture { display: block; overflow-x: auto; }
img { display: block; width: 100%; } .hint { display: none; }
/* Each name gets a line above its numbers. R-hat and ESS stand under Diagnostics too. */
@media (max-width: 44rem) {
  table, tbody { display: block; }
  tr { display: grid; grid-template-columns: 5fr 4fr 11fr; gap: 0 .5rem; padding: .3rem 0;
       border-bottom: 1px solid #d5dbe1; font-size: .9rem; }
  th, td { padding: 0; border: 0; white-space: normal; }
  td:first-child, .facts td, .facts td:first-child { grid-column: 1 / -1; width: auto; }
  td:first-child { color: #55616e; } th:first-child, tr > :nth-child(n+5) { display: none; }
  ul { padding-left: 1.2rem; } .hint { display: inline; } .stacks { width: min(100%, 30rem); }
}
"""


def summary_html(result: Findings) -> str:
    """Return the short HTML that a notebook shows: estimates, verdict and warnings."""
    heading = f"<p><b>{escape(title(result))}</b></p>"
    estimates = _table(_estimates(result))
    return f"{heading}{estimates}<p>{escape(verdict(result))}</p>{_list(result.warnings)}"


def report_html(result: Findings) -> str:
    """Return the text of report.html, with its figures embedded."""
    p_value = 1 if result.fit_p_value is None else result.fit_p_value
    is_doubtful = not result.converged or result.unidentified or p_value < POOR_FIT
    parts = [
        f"<h1>{escape(title(result))}</h1>",
        f'<div class="verdict{" doubt" if is_doubtful else ""}"><b>{escape(verdict(result))}</b>',
        f"{_list(result.warnings)}</div>",
        f"<h2>Estimates</h2>{_table(_estimates(result))}",
        _what_if(result),
        f"<h2>What was read and assumed</h2>{_list(result.assumptions)}",
        *_figures(result),
    ]
    if result.groups:
        more = len(result.groups) - MAX_RECORDS
        parts.append(f"<h2>Records</h2>{_table(group_table(result)[: MAX_RECORDS + 1])}")
        if more > 0:
            parts.append(f"<p>{more:,} more are in result.json.</p>")
    parts.append(f"<h2>Diagnostics</h2>{_facts(_diagnostics(result))}")
    parts.append(f"<h2>To repeat this fit</h2>{_facts(_provenance(result))}")
    policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
    return "\n".join(
        [
            '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{policy}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{escape(title(result))}</title><style>{STYLE}</style></head><body>",
            *parts,
            "</body></html>\n",
        ]
    )


def _estimates(result: Findings) -> list[list[str]]:
    """Return the table of estimates, with each unit beside its name to suit a narrow screen."""
    heading, *rows = table(result)
    if not result.unit:
        return [heading, *rows]
    named = [[f"{row[0]} [{row[4]}]" if row[4] else row[0], *row[1:4], *row[5:]] for row in rows]
    return [heading[:4] + heading[5:], *named]


def _what_if(result: Findings) -> str:
    from ..predicting.what_if import what_if

    if not (rows := what_if(result)):
        return ""
    observed = result.measurement.get("observed_wait")
    remark = "" if observed is None else f"The mean wait in the log was {observed:.3g}. "
    return (
        f"<h2>Load and waits</h2>{_table(rows)}<p>{remark}The load is that of one server. "
        "<code>jaxq predict</code> gives other cases and quantities.</p>"
    )


def _figures(result: Findings) -> list[str]:
    """Return an HTML section for each figure that this result has."""
    from matplotlib.figure import Figure

    from . import bands, counters, figure, species

    def band(draw: Callable[..., None]) -> list[Figure]:
        drawn = Figure(layout="constrained")
        draw(axes := drawn.subplots(), result)
        axes.locator_params(axis="y", nbins=5)
        return [_sized(drawn, PANEL, 3.4)]

    def each_kind(draw: Callable[[Findings], Figure], height: float) -> list[Figure]:
        """Return a figure for each kind of period, so that a narrow screen can stack them."""
        plain = replace(result, rate_curve=None, service_curve=None, _curve_draws={})
        alone = (
            replace(plain, _curves={kind: kind_curves}.copy) for kind, kind_curves in curves.items()
        )
        return [_sized(draw(single), PANEL, height) for single in alone]

    curves, sections = result._curves(), []
    if result.rate_curve:
        caption = "The estimated rate of arrivals, with a 95% band at each place."
        sections.append(_section("The rate", band(bands.draw_rate), caption))
    if result.service_curve:
        caption = "The share of single services that are longer, with a 95% band at each length."
        sections.append(_section("The service law", band(bands.draw_service), caption))
    if result.populations and "free_logs" in result._curve_draws:
        caption = "The curves include each record's own error, so they should follow the histogram."
        sections.append(_section("The populations", band(species.draw_populations), caption))
    if "hazard_edges" in result._curve_draws:
        caption = (
            "Afterpulses raise the hazard at first. A recovery, jitter or an extending dead time "
            "lowers it, and several detectors in one list give it a step."
        )
        sections.append(_section("The hazard", band(counters.draw_hazard), caption))
    if "bins" in result._curve_draws:
        caption = "Each count is corrected by itself. bins.csv has the intervals."
        sections.append(_section("The bins", band(counters.draw_bin_rates), caption))
    if result.threshold_curve:
        caption = "The rate can be trusted where it hardly depends on the threshold."
        sections.append(_section("The threshold", band(bands.draw_thresholds), caption))
    if curves:
        caption = "About 95% of the residuals should lie in the grey band."
        if result.rate_curve:
            caption = f"The fitted law is averaged over the record's rates. {caption}"
        sections += [
            _section("Data against the model", each_kind(figure.draw_fit, 4.2), caption),
            _section(
                "Survival",
                each_kind(figure.draw_survival, 3.4),
                "The logarithmic scale shows the longest periods.",
            ),
            _section(
                "Q–Q plot",
                each_kind(figure.draw_quantiles, 3.4),
                "The points should follow the line.",
            ),
        ]
    if result.groups:
        records = _sized(RecordTable.of_groups(result).plot(), 2 * PANEL, 3.4)
        caption = "Each record's own value with its 95% interval, and a histogram of the values."
        sections.append(_section("The records' values", [records], caption))
    if result.draws:
        width = max(PANEL, 1.5 * min(len(result.draws), figure.MAX_IN_JOINT))
        joint = _sized(figure.draw_joint(result), width, 0.9 * width)
        sections.append(
            _section("Joint posterior", [joint], "A thin cloud means that parameters trade off.")
        )
    return sections


def _sized(figure: "Figure", width: float, height: float) -> "Figure":
    figure.set(size_inches=(width, height), dpi=DPI)
    if figure.get_suptitle():
        figure.suptitle("")  # The page has the estimates.
    return figure


def _section(heading: str, figures: list["Figure"], caption: str) -> str:
    """Return a section whose equal panels stand side by side, or on a narrow screen in a stack."""
    panels, width = list(map(_pixels, figures)), figures[0].get_figwidth()
    limits = f"min-width: {LEAST_SCALE * width:.0f}px; max-width: {DPI * width * len(panels):.0f}px"
    stacked = ""
    if len(panels) > 1:
        stacked = f'<source media="(max-width: 44rem)" srcset="{_address(np.vstack(panels))}">'
    if width > PANEL:
        caption += '<span class="hint"> Scroll sideways if a part is hidden.</span>'
    return (
        f'<h2>{heading}</h2><figure><picture>{stacked}<img alt="{heading}" style="{limits}" '
        f'class="{"stacks" if stacked else ""}" src="{_address(np.hstack(panels))}"></picture>'
        f"<figcaption>{caption}</figcaption></figure>"
    )


def _pixels(figure: "Figure") -> np.ndarray:
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    canvas = FigureCanvasAgg(figure)
    with any_script():
        canvas.draw()
    return np.array(canvas.buffer_rgba())


def _address(pixels: np.ndarray) -> str:
    """Return an image as a PNG data URL."""
    from matplotlib.image import imsave

    imsave(picture := io.BytesIO(), pixels, format="png")
    return f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"


def _diagnostics(result: Findings) -> dict[str, object]:
    def shown(value: object) -> str:
        if isinstance(value, dict):
            return ", ".join(f"{name} {shown(item)}" for name, item in value.items())
        return f"{value:.4g}" if isinstance(value, float) else str(value)

    facts = {"converged": "yes" if result.converged else "no", "fit_p_value": result.fit_p_value}
    return {
        name: shown(item) for name, item in (facts | result.diagnostics).items() if item is not None
    }


def _provenance(result: Findings) -> dict[str, object]:
    origin = result.provenance
    call = {"model": result.model, "method": result.method, **result.options}
    return {
        "command": origin.command or f"fit, with {', '.join(f'{k}={v}' for k, v in call.items())}",
        "seed": result.seed,
        "input": origin.source,
        "SHA-256 of the input": origin.checksum,
        "versions": ", ".join(f"{name} {number}" for name, number in origin.versions.items()),
    }


def _facts(facts: dict[str, object]) -> str:
    rows = [_row("td", [name, str(value)]) for name, value in facts.items() if value is not None]
    return f'<table class="facts">{"".join(rows)}</table>'


def _table(rows: list[list[str]]) -> str:
    body = (_row("td", row + [""] * (len(rows[0]) - len(row))) for row in rows[1:])
    return f"<table>{_row('th', rows[0])}{''.join(body)}</table>"


def _row(tag: str, cells: list[str]) -> str:
    return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"


def _list(items: list[str]) -> str:
    return f"<ul>{''.join(f'<li>{escape(item)}</li>' for item in items)}</ul>" if items else ""
