"""Tabulate the results of many records, as a data frame, CSV or JSON."""

import csv
import io
import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from ...common.wording import printable
from ...estimate.bin_rates import BIN_COLUMNS
from ..findings import FORMAT, Findings

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

SUFFIXES = ("", "_sd", "_low", "_high")


class Block(NamedTuple):
    """The results of some records, as rows of a `RecordTable`.

    `status`, `p_values`, `warnings` and each entry of `counts` and `estimates` hold either a value
    for each record, or one value that is broadcast to all.
    """

    status: Any
    counts: dict[str, Any]
    estimates: dict[str, Any]  # by parameter, with a last axis for the four `SUFFIXES`
    p_values: Any
    warnings: Any
    unit: str | None
    shared: Sequence[str]

    @classmethod
    def of(cls, result: Findings) -> "Block":
        return cls(
            result.status,
            result.counts,
            {name: [*vars(estimate).values()] for name, estimate in result.parameters.items()},
            result.fit_p_value,
            " ".join(result.warnings),
            result.unit,
            result.options.get("share", ()),
        )


class RecordSource(Protocol):
    """Arrays that hold the results of many records, a row for each."""

    def fields(self, row: int) -> dict[str, Any]: ...

    def block(self, rows: np.ndarray) -> Block: ...


@dataclass(frozen=True)
class RecordTable:
    """A table with a labelled row for each record or bin."""

    heading: str  # of the labels' column
    labels: Sequence[str]
    columns: dict[str, np.ndarray]
    drawn: list[str]  # the parameters of which the records have estimates of their own
    unit: str | None

    @classmethod
    def of_results(
        cls, heading: str, labels: Sequence[str], results: Sequence[Findings]
    ) -> "RecordTable":
        """Tabulate fits of single records.

        Lazy results (see `FitResult._pending`) are read straight from their arrays, which is faster
        than building their fields.
        """
        blocks, count = _blocks(results), len(results)
        kinds = dict.fromkeys(kind for _, block in blocks for kind in block.counts)
        names = dict.fromkeys(name for _, block in blocks for name in block.estimates)
        status, warnings = np.full((2, count), "", object)
        counts = {kind: np.zeros(count, int) for kind in kinds}
        estimates = {name: np.full((count, len(SUFFIXES)), np.nan) for name in names}
        p_values = np.full(count, np.nan)
        for places, block in blocks:
            status[places], warnings[places] = block.status, block.warnings
            p_values[places] = block.p_values
            for kind, values in block.counts.items():
                counts[kind][places] = values
            for name, values in block.estimates.items():
                estimates[name][places] = values
        columns = {"status": status, **counts, **_columns(estimates)}
        shared = {name for _, block in blocks for name in block.shared}
        drawn = [
            name for name, values in estimates.items() if name not in shared and _differ(values)
        ]
        units = {block.unit for _, block in blocks}
        columns |= {"fit_p_value": p_values, "warnings": warnings}
        return cls(heading, labels, columns, drawn, units.pop() if len(units) == 1 else None)

    @classmethod
    def of_groups(cls, result: Findings) -> "RecordTable":
        """Tabulate the records' own values in a fit with `vary`."""
        name = result.options["vary"]
        rows = np.array([[*vars(group[name]).values()] for group in result.groups.values()])
        chances = np.transpose(list((result.membership or {}).values()))
        columns = _columns({name: rows}) | {
            f"population_{k}": column for k, column in enumerate(chances, 1)
        }
        return cls("record", list(result.groups), columns, [name], result.unit)

    @classmethod
    def of_bins(cls, result: Findings) -> "RecordTable":
        """Tabulate each bin's corrected rate, labelled by its record or else by a number from 1."""
        kept = result._curve_draws
        columns = dict(zip(BIN_COLUMNS, kept["bins"].T, strict=True))
        columns["count"] = columns["count"].astype(int)
        if "labels" in kept:
            return cls(
                "record", kept["labels"][kept["bin_records"]].tolist(), columns, [], result.unit
            )
        return cls("bin", list(map(str, range(1, len(kept["bins"]) + 1))), columns, [], result.unit)

    def to_frame(self) -> "pandas.DataFrame":
        import pandas

        return pandas.DataFrame(self.columns, pandas.Index(self.labels, name=self.heading))

    def to_csv(self) -> str:
        cells = map(_cells, self.columns.values())
        writer = csv.writer(text := io.StringIO(), lineterminator="\n")
        writer.writerow(map(_as_text, [self.heading, *self.columns]))
        writer.writerows(zip(map(_as_text, self.labels), *cells, strict=True))
        return text.getvalue()

    def plot(self) -> "Figure":
        from .record_figure import draw_records  # Matplotlib is slow to import

        estimates = {
            name: np.column_stack([self.columns[name + suffix] for suffix in SUFFIXES])
            for name in self.drawn
        }
        return draw_records(self.heading, self.labels, estimates, self.unit)


def json_lines(labels: Sequence[str], results: Sequence[Findings]) -> Iterator[str]:
    """Yield the lines of one JSON object, in which each record has a line of its own."""
    encode = json.JSONEncoder(allow_nan=False, check_circular=False, default=vars).encode
    yield f'{{"format": {FORMAT}, "results": ['
    for place, (label, result) in enumerate(zip(labels, results, strict=True), 1):
        yield encode({"group": label} | result._stored()) + ("," if place < len(labels) else "")
    yield "]}"


def _blocks(results: Sequence[Findings]) -> list[tuple[Any, Block]]:
    """Group the results into blocks, and return (indices in `results`, block) pairs.

    Lazy results that share a `RecordSource` form one block. Any other result is a block by itself.
    """
    parts: dict[Any, list[tuple[int, int]]] = {}
    for place, result in enumerate(results):
        source, row = (result, 0) if "model" in (state := result.__dict__) else state["_source"]
        parts.setdefault(source, []).append((place, row))
    blocks = []
    for source, pairs in parts.items():
        places, rows = np.transpose(pairs)
        block = Block.of(source) if isinstance(source, Findings) else source.block(rows)
        blocks.append((places, block))
    return blocks


def _columns(estimates: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Split each (rows, 4) array of estimates into columns named with the `SUFFIXES`."""
    return {
        name + suffix: column
        for name, rows in estimates.items()
        for suffix, column in zip(SUFFIXES, rows.T, strict=True)
    }


def _differ(rows: np.ndarray) -> bool:
    """Tell whether the (records, 4) estimates differ between records, or any has a nonzero sd."""
    known = rows[~np.isnan(rows[:, 0])]
    return bool(known[:, 1].any() or np.ptp(known[:, 0]))


def _cells(column: np.ndarray) -> list:
    """Return a column's CSV cells, with NaN left empty."""
    if column.dtype == object:
        return list(map(_as_text, column))
    cells = column.astype(object)
    cells[np.isnan(column)] = None
    return cells.tolist()


def _as_text(cell: str) -> str:
    """Escape a cell that a spreadsheet would run as a formula. Plain numbers are left alone.

    Some spreadsheets take a semicolon for the separator, so what follows one is escaped as well.
    """
    if not cell or cell.isalnum() or re.fullmatch(r"[+-]\d*\.?\d+", cell):
        return cell
    return re.sub(r"""(^|;)(?=[ "]*[=+@-])""", r"\1'", printable(cell))
