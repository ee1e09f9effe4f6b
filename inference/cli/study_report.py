"""Show the study of `jaxq sensitivity` as a table and as a figure."""

from typing import TYPE_CHECKING

import numpy as np

from ..results.report.text import aligned

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .studying import Study

MEANING = "An elasticity is the change in % when the parameter rises by 1%."
NEGLIGIBLE_ERROR = 1e-6  # below this relative error, all the digits that are shown hold
WIDE = 30  # values that differ by a larger factor get a logarithmic axis


def render_study(study: "Study") -> str:
    result, lines = study.result, [_title(study), ""]
    if study.varied:
        rows = [[study.varied, "value", *(f"{name} elasticity" for name in study.parameters)]]
        for index, point in enumerate(study.parameters[study.varied]):
            cells = [_cell(*pair, index) for pair in _columns(study)]
            rows.append([f"{point:.6g}", *cells])
    else:
        value, *elasticities = (_cell(*pair, 0) for pair in _columns(study))
        lines[0] += f": {value}"
        rows = [["parameter", "value", "derivative", "elasticity"]]
        for (name, given), elasticity in zip(study.parameters.items(), elasticities, strict=True):
            slope = _cell(result.derivatives[name], result.errors and result.errors[name], 0)
            rows.append([name, f"{given[0]:.6g}", slope, elasticity])
    lines += [*aligned(rows), "", MEANING]
    if (worst := np.fmax.reduce(study.law_error)) > NEGLIGIBLE_ERROR:
        lines.append(f"The law's estimated relative error is up to {worst:.1g}.")
    return "\n".join([*lines, *(f"Warning: {warning}" for warning in study.warnings)])


def draw_study(study: "Study") -> "Figure":
    """Draw the value and the elasticities along the grid, or without a grid as bars."""
    from matplotlib.figure import Figure

    (value, error), *elasticities = _columns(study)
    figure = Figure(
        figsize=(10, 4) if study.varied else (7, 1.6 + 0.45 * len(elasticities)),
        dpi=130,
        layout="constrained",
    )
    if study.varied:
        (left, right), x = figure.subplots(1, 2, sharex=True), study.parameters[study.varied]
        left.errorbar(x, value, error, marker=".")
        for name, (elasticity, spread) in zip(study.parameters, elasticities, strict=True):
            right.errorbar(x, elasticity, spread, marker=".", label=name)
        finite = value[np.isfinite(value)]
        wide = finite.size and 0 < WIDE * finite.min() < finite.max()
        left.set(xlabel=study.varied, ylabel=study.quantity, yscale="log" if wide else "linear")
        right.set(xlabel=study.varied, ylabel="elasticity (% for 1%)")
        right.axhline(0, color="0.6", linewidth=0.8)
        right.legend(frameon=False)
        figure.suptitle(_title(study), fontsize=10)
        return figure
    axes = figure.subplots()
    widths = np.nan_to_num([column[0] for column, _ in elasticities], posinf=0, neginf=0)
    spreads = [0 if errors is None else np.nan_to_num(errors[0]) for _, errors in elasticities]
    bars = axes.barh(
        list(study.parameters), widths, xerr=spreads if study.periods else None, color="#a9c4de"
    )
    axes.bar_label(bars, [f"{column[0]:.3g}" for column, _ in elasticities], padding=4)
    axes.axvline(0, color="0.3", linewidth=0.8)
    axes.use_sticky_edges = False
    axes.margins(x=0.15)
    axes.invert_yaxis()
    axes.set_xlabel("elasticity (% for 1%)")
    figure.suptitle(f"{_title(study)}: {value[0]:.4g}", fontsize=10)
    return figure


def _title(study: "Study") -> str:
    simulated = f" (from {study.periods:,} simulated periods)" if study.periods else ""
    return f"{study.model}, {study.quantity}{simulated}"


def _columns(study: "Study") -> list[tuple[np.ndarray, np.ndarray | None]]:
    """Return (values, standard errors or None) for the quantity, and then for each elasticity."""
    result, columns = study.result, [(study.result.value, study.result.value_error)]
    for name, given in study.parameters.items():
        with np.errstate(all="ignore"):
            error = result.errors and np.abs(result.errors[name] * given / result.value)
        columns.append((result.elasticities[name], error))
    return columns


def _cell(values: np.ndarray, errors: np.ndarray | None, index: int) -> str:
    """Format one value, with its standard error to two digits if it has one."""
    value, error = values[index], 0 if errors is None else errors[index]
    if not 0 < error < np.inf:
        return f"{value:.6g}"
    places = max(0, 1 - int(np.floor(np.log10(error))))
    return f"{value:.{places}f} ± {error:.{places}f}"
