"""The results of many records as one table."""

import csv
import io
import re
from dataclasses import astuple
from typing import Any

from ..findings import FORMAT, Findings
from .text import printable


class RecordTable:
    def __init__(self, column: str, results: dict[str, Findings]) -> None:
        self._column, self._results = column, results

    def to_dict(self) -> dict[str, Any]:
        rows = [{"group": label} | result.to_dict() for label, result in self._results.items()]
        return {"format": FORMAT, "results": rows}

    def to_csv(self) -> str:
        names = list(
            dict.fromkeys(name for one in self._results.values() for name in one.parameters)
        )
        header = [name + suffix for name in names for suffix in ("", "_sd", "_low", "_high")]
        kinds = list(dict.fromkeys(kind for one in self._results.values() for kind in one.counts))
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(
            map(
                _as_text,
                [self._column, "status", *kinds, *header, "fit_p_value", "warnings"],
            )
        )
        for label, result in self._results.items():
            found = [result.parameters.get(name) for name in names]
            numbers = [cell for one in found for cell in (astuple(one) if one else [None] * 4)]
            start = [
                _as_text(label),
                result.status,
                *(result.counts.get(kind, 0) for kind in kinds),
            ]
            writer.writerow(
                [*start, *numbers, result.fit_p_value, _as_text(" ".join(result.warnings))]
            )
        return text.getvalue()


def _as_text(cell: str) -> str:
    """A spreadsheet would run a cell that begins like a formula. A plain number is none.

    Some take a semicolon for the separator, so what follows one may become a cell as well.
    """
    if re.fullmatch(r"[+-]\d*\.?\d+", cell):
        return cell
    return re.sub(r"""(^|;)(?=[ "]*[=+@-])""", r"\1'", printable(cell))
