"""A result as a short table with a verdict."""

import math
import textwrap
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ..result import Estimate, FitResult

POOR_FIT = 0.01
WIDTH = 88


def render(result: "FitResult") -> str:
    counts = " and ".join(f"{count:,} {kind}" for kind, count in result.counts.items() if count)
    unit = f", lengths in {result.unit}" if result.unit else ""
    lines = [
        f"{result.model} fitted to {counts} periods ({result.method}{unit})",
        "",
        *_table(result),
        "",
    ]
    remarks = [("Verdict", verdict(result)), ("Assumed", " ".join(result.assumptions))]
    for label, remark in remarks + [("Warning", warning) for warning in result.warnings]:
        lines += textwrap.wrap(
            remark, WIDTH, initial_indent=f"{label}: ", subsequent_indent=" " * 9
        )
    return "\n".join(lines)


def verdict(result: "FitResult") -> str:
    if not result.converged:
        return "Do not trust these numbers: the fit did not converge."
    if result.method == "nuts":
        search = f"The chains agree, with {result.diagnostics['divergences'] or 'no'} divergences"
    else:
        search = "The mode was found"
    if result.fit_p_value is None:
        return f"{search}; the fit could not be tested."
    outcome = (
        "but the model does not fit" if result.fit_p_value < POOR_FIT else "and the model fits"
    )
    return f"{search}, {outcome} (p = {result.fit_p_value:.2g})."


def digits(value: float, estimate: "Estimate") -> str:
    """A number written as far as the second digit of the estimate's sd."""
    if not (0 < estimate.sd < math.inf and 0 < value < math.inf):
        return f"{value:.10g}"
    last = math.floor(math.log10(estimate.sd)) - 1
    if -7 <= last <= 3:
        return f"{value:.{max(0, -last)}f}"
    return f"{value:.{max(1, math.floor(math.log10(value)) - last)}e}"


def _table(result: "FitResult") -> list[str]:
    sampled = result.diagnostics.get("r_hat", {})
    rows = [["parameter", "estimate", "sd", "95% interval", *["R-hat", "ESS"] * bool(sampled)]]
    for name, one in result.parameters.items():
        estimate, sd, low, high = (
            digits(value, one) for value in (one.estimate, one.sd, one.low, one.high)
        )
        row = [name, estimate, sd, f"{low} to {high}"]
        if not one.sd:
            row[2:] = ["", "fixed" if name in result.fixed else "exact"]
        if name in sampled:
            row += [f"{sampled[name]:.3f}", f"{result.diagnostics['ess'][name]:.0f}"]
        rows.append(row)
    return aligned(rows)


def aligned(rows: list[list[str]]) -> list[str]:
    widths = [
        max(len(row[index]) for row in rows if index < len(row)) for index in range(len(rows[0]))
    ]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    ]
