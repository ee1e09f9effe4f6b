"""Render a result as text: a short table with a verdict."""

import math
import textwrap

from ...common.wording import counted, counted_periods, option_text, printable
from ...estimate.outputs import Estimate
from ..findings import Findings

POOR_FIT = 0.01  # below this p-value, a model is said not to fit
WIDTH = 88  # columns of wrapped remarks
MAX_GROUPS = 20  # records that are printed
MODEL_OPTIONS = ("order", "batch", "warmup", "afterpulses", "recovery", "extending")
# The quantities whose unit is that of the lengths, or its inverse.
LENGTHS = (
    "duration",
    "noise",
    "service_mean",
    "warmup_mean",
    "afterpulse_time",
    "slow_afterpulse_time",
    "recovery_time",
    "mean wait",
)
PER_LENGTH = (
    "rate",
    "beta",
    "rate_slope",
    "recorded_rate",
    "other_rate",
    "gap_slope",
    "blob_density",
)


def render(result: Findings) -> str:
    lines = [title(result), "", *aligned(table(result)), ""]
    remarks = [("Verdict", verdict(result)), *(("Warning", warning) for warning in result.warnings)]
    if result.groups:
        lines += [*aligned(group_table(result)[: MAX_GROUPS + 1]), ""]
        if len(result.groups) > MAX_GROUPS:
            lines[-1:-1] = [f"... and {len(result.groups) - MAX_GROUPS:,} more, in the JSON"]
    return "\n".join(lines + wrapped(remarks + assumed(result)))


def assumed(result: Findings) -> list[tuple[str, str]]:
    """Return the assumptions as (label, text) pairs for `wrapped`. Only the first has a label."""
    return [("" if index else "Assumed", remark) for index, remark in enumerate(result.assumptions)]


def wrapped(remarks: list[tuple[str, str]]) -> list[str]:
    """Wrap (label, text) pairs into lines with a hanging indent."""
    return [
        line
        for label, remark in remarks
        for line in textwrap.wrap(
            printable(remark),
            WIDTH,
            initial_indent=f"{label}: " if label else " " * 9,
            subsequent_indent=" " * 11,
        )
    ]


def model_name(result: Findings) -> str:
    shape = (name for name in MODEL_OPTIONS if name in result.options)
    return ", ".join([result.model, *(option_text(name, result.options[name]) for name in shape)])


def title(result: Findings) -> str:
    unit = f", lengths in {printable(result.unit)}" if result.unit else ""
    counts = counted_periods(result.counts)
    if result.measurement.get("rows"):
        counts = counted(result.counts["busy"], "customer")
    return f"{model_name(result)} fitted to {counts} ({what_ran(result)}{unit})"


def what_ran(result: Findings) -> str:
    """Name the method, or the sampler that ran in place of NUTS."""
    ridge = result.diagnostics.get("intervals") == "ridge"
    sampler = "importance sampling along a ridge" if ridge else result.diagnostics.get("sampler")
    if sampler in (None, "nuts"):
        return result.method
    name = sampler if ridge else f"{sampler} MCMC"
    return f"{result.method} by {name}" if result.method in ("moments", "simulation") else name


def verdict(result: Findings) -> str:
    """Say whether the fit converged, whether the model fits, and what is unidentified."""
    if not result.converged:
        return "Do not trust these numbers: the fit did not converge."
    if result.diagnostics.get("sampler", "nuts") != "nuts":
        search = "The chains agree"
    elif "divergences" in result.diagnostics:
        count = result.diagnostics["divergences"]
        told = counted(count, "divergence") if count else "no divergences"
        search = f"The chains agree, with {told}"
    elif result.diagnostics.get("intervals") == "ridge":
        search = "The posterior is a ridge, which was followed"
    else:
        search = "The mode was found"
    unidentified = (
        f" Unidentified: {', '.join(result.unidentified)}." if result.unidentified else ""
    )
    if result.fit_p_value is None:
        return f"{search}; the fit could not be tested.{unidentified}"
    outcome = (
        "but the model does not fit" if result.fit_p_value < POOR_FIT else "and the model fits"
    )
    return f"{search}, {outcome} (p = {result.fit_p_value:.2g}).{unidentified}"


def unit_of(name: str, unit: str | None) -> str:
    """Return a quantity's unit, given that of the lengths; or "" if it has none."""
    if not unit or name not in (*PER_LENGTH, *LENGTHS):
        return ""
    return f"1/{printable(unit)[:30]}" if name in PER_LENGTH else printable(unit)[:30]


def with_unit(name: str, unit: str | None) -> str:
    return f"{printable(name)} [{label}]" if (label := unit_of(name, unit)) else printable(name)


def digits(value: float, estimate: Estimate) -> str:
    """Format a number as far as the second digit of the estimate's sd."""
    if not (0 < estimate.sd < math.inf and 0 < abs(value) < math.inf):
        return f"{value:.10g}"
    last, first = math.floor(math.log10(estimate.sd)) - 1, math.floor(math.log10(abs(value)))
    if first < last:
        return f"{value:.2g}"
    if -7 <= last <= 3:
        return f"{value:.{max(0, -last)}f}"
    return f"{value:.{max(1, first - last)}e}"


def table(result: Findings) -> list[list[str]]:
    """Return the rows of the estimates. There is a column of units if the lengths have one."""
    sampled, labelled = result.diagnostics.get("r_hat", {}), []
    for name, estimate in result.parameters.items():
        labelled.append(
            (name, "{} (unidentified)" if name in result.unidentified else "{}", estimate)
        )
    labelled += [(name, "{} (derived)", estimate) for name, estimate in result.derived.items()]
    for number, population in enumerate(result.populations or (), 1):
        labelled += [
            (name, f"population {number}: {{}}", estimate) for name, estimate in population.items()
        ]
    labelled += [
        (name, "{} (classical)", estimate) for name, estimate in (result.classical or {}).items()
    ]
    rows = [["parameter", "estimate", "sd", "95% interval"]]
    rows[0] += (["unit"] if result.unit else []) + (["R-hat", "ESS"] if sampled else [])
    for place, (name, label, estimate) in enumerate(labelled):
        row, is_parameter = (
            estimate_row(label.format(printable(name)), estimate),
            place < len(result.parameters),
        )
        if is_parameter and not estimate.sd:
            row[2:] = ["", "fixed" if name in result.fixed else "exact"]
        row += [unit_of(name, result.unit)] if result.unit else []
        if is_parameter and name in sampled:
            row += [f"{sampled[name]:.3f}", f"{result.diagnostics['ess'][name]:.0f}"]
        rows.append(row)
    return rows


def group_table(result: Findings) -> list[list[str]]:
    """Return the rows of the records' own values, with each one's likeliest population."""
    name = result.options["vary"]
    rows = [estimate_row(printable(label), group[name]) for label, group in result.groups.items()]
    heading = ["record", with_unit(name, result.unit), "sd", "95% interval"]
    if not result.membership:
        return [heading, *rows]
    for row, chances in zip(rows, result.membership.values(), strict=True):
        row.append(f"{chances.index(max(chances)) + 1} ({max(chances):.0%})")
    return [[*heading, "population"], *rows]


def estimate_row(label: str, fitted: Estimate) -> list[str]:
    estimate, sd, low, high = (
        digits(x, fitted) for x in (fitted.estimate, fitted.sd, fitted.low, fitted.high)
    )
    return [label, estimate, sd, f"{low} to {high}"]


def aligned(rows: list[list[str]]) -> list[str]:
    """Return rows of cells as lines, with the first column flush left and the rest flush right."""
    widths = [
        max(len(row[index]) for row in rows if index < len(row)) for index in range(len(rows[0]))
    ]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    ]
