"""A result as one HTML page that needs no other file, and as a notebook's table."""

import base64
from html import escape

from ..findings import Findings
from .files import png
from .text import POOR_FIT, group_table, table, title, verdict

MAX_RECORDS = 500
STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2530; max-width: 62rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.4rem; } h2 { font-size: 1.1rem; margin-top: 2rem; }
table { border-collapse: collapse; display: block; overflow-x: auto; overflow-wrap: normal;
        font-variant-numeric: tabular-nums; }
th, td { padding: .25rem .8rem; text-align: right; border-bottom: 1px solid #d5dbe1; }
th:first-child, td:first-child, .facts td { text-align: left; }
.facts { overflow-wrap: anywhere; } .facts td:first-child { white-space: nowrap; }
.verdict { padding: .7rem 1rem; border-left: .3rem solid #2d7a46; background: #eef7f0; }
.verdict.doubt { border-color: #b5341c; background: #fbefec; }
img { max-width: 100%; } figure { margin: 0; } figcaption { color: #55616e; font-size: .9rem; }
"""


def summary_html(result: Findings) -> str:
    heading = f"<p><b>{escape(title(result))}</b></p>"
    return (
        f"{heading}{_table(table(result))}<p>{escape(verdict(result))}</p>{_list(result.warnings)}"
    )


def report_html(result: Findings) -> str:
    p_value = 1 if result.fit_p_value is None else result.fit_p_value
    doubt = not result.converged or result.unidentified or p_value < POOR_FIT
    parts = [
        f"<h1>{escape(title(result))}</h1>",
        f'<div class="verdict{" doubt" * bool(doubt)}"><b>{escape(verdict(result))}</b>',
        f"{_list(result.warnings)}</div>",
        f"<h2>Estimates</h2>{_table(table(result))}",
        f"<h2>What was read and assumed</h2>{_list(result.assumptions)}",
        *_figures(result),
    ]
    if result.groups:
        more = len(result.groups) - MAX_RECORDS
        parts.append(f"<h2>Records</h2>{_table(group_table(result)[: MAX_RECORDS + 1])}")
        parts += [f"<p>{more:,} more are in result.json.</p>"] * (more > 0)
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


def _figures(result: Findings) -> list[str]:
    from . import figure

    sections = [
        (
            "Data against the model",
            figure.draw_fit,
            "About 95% of residuals should lie in the band.",
        ),
        ("Survival", figure.draw_survival, "The logarithmic scale shows the longest periods."),
        ("Q–Q plot", figure.draw_quantiles, "The points should follow the line."),
    ] * bool(result._curves())
    sections += [
        ("Joint posterior", figure.draw_joint, "A thin cloud means that parameters trade off.")
    ] * bool(result.draws)
    return [
        f'<h2>{heading}</h2><figure><img alt="{heading}" src="data:image/png;base64,'
        f'{base64.b64encode(png(draw(result))).decode()}"><figcaption>{caption}</figcaption></figure>'
        for heading, draw, caption in sections
    ]


def _diagnostics(result: Findings) -> dict[str, object]:
    def shown(value: object) -> str:
        if isinstance(value, dict):
            return ", ".join(f"{name} {shown(one)}" for name, one in value.items())
        return f"{value:.4g}" if isinstance(value, float) else str(value)

    facts = {"converged": "yes" if result.converged else "no", "fit_p_value": result.fit_p_value}
    return {
        name: shown(one) for name, one in (facts | result.diagnostics).items() if one is not None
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
