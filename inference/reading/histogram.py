"""Reads a histogram of lengths, whose bins are given by edges, centres or ranges such as 1-2."""

import re
from typing import Any

import numpy as np

from ..common.errors import InputError
from ..common.wording import counted
from ..periods import KINDS
from ..periods.summaries import Histogram
from . import cells
from .bins import refuse_light_curve
from .clues import Roles
from .groups import Groups
from .names import BLANK, plain
from .precision import Precision
from .spelling import decimal_mark, narrow, parse_number
from .states import states
from .table import Table

Counted = tuple[np.ndarray, np.ndarray]
MAX_BINS = 100_000
NUMBER = r"(-?[\d.,]*\d(?:e[-+]?\d+)?|inf)"
ABOVE = re.compile(rf"(?:>=?|≥|over|above) ?{NUMBER}|{NUMBER} ?(?:\+|or more|and over|[-–])")
BELOW = re.compile(rf"(?:<=?|≤|under|below) ?{NUMBER}")
BETWEEN = re.compile(rf"(?:>=?|≥)? ?{NUMBER} ?(?:[-–—]|to|\.\.) ?(?:<=?|≤)? ?{NUMBER}")
BRACKETS = re.compile(rf"[(\[\]] ?{NUMBER}(?:, |; ?|,){NUMBER} ?[)\]\[]")
COMPARED = re.compile(rf"{NUMBER} ?(?:<=?|≤) ?[^\W\d]+ ?(?:<=?|≤) ?{NUMBER}")
# The spellings that tell which of its edges a bin holds.
SIDES = {
    "right": re.compile(r"[(\]].*\]|.*(?:<=|≤) ?[\d.,]+|> ?[\d.,]+ ?(?:[-–—]|to) ?\d.*|right"),
    "left": re.compile(r"\[.*[\d ][)\[]|.+< ?[\d.,]+|left"),
}
OTHERWISE = "if the rows are not bins, leave the counts out with --ignore"
EDGE_RTOL = 1e-9  # edges that differ by at most this share are the same edge
CENTRE_TOLERANCE = 0.05  # a centre may be off the even grid by this share of a bin


def read_histogram(table: Table, roles: Roles, groups: Groups) -> dict[str, Any]:
    """Return the fields of `Periods`, with a `Histogram` for each kind that has counts."""
    if groups.labels is not None:
        raise table.error("a histogram cannot be split by --group; give each its own file")
    if table.rows.size > MAX_BINS:
        raise table.error(f"a histogram may have {MAX_BINS:,} bins at most; {OTHERWISE}")
    lower, upper = roles.get("low", roles.get("start")), roles.get("high", roles.get("end"))
    centre = next((roles[role] for role in ("bin", "length", *KINDS) if role in roles), None)
    edges = [index for index in (lower, upper, centre) if index is not None]
    fields: dict[str, Any] = {"unit": table.unit(*edges)}
    if by_excel := centre is not None and plain(table.columns[centre].cell(-1)) == "more":
        # Excel's histogram tool lists each bin's upper edge, which belongs to that bin.
        table.columns[edges[0]] = table.columns[edges[0]].blanked(table.rows == table.rows[-1])
        high = np.append(cells.numbers(table, edges[0])[:-1], np.inf)
        low, centre = np.append(0 if high[0] > 0 else -1, high[:-1]), None
    else:
        low, high = _bounds(table, lower, upper, centre)
    closed = "right" if by_excel else _closed_side(table, lower, upper, edges)
    for kind, (index, is_kind) in _count_columns(table, roles).items():
        counts = cells.numbers(table, index)
        table.note_rows(is_kind & np.isnan(counts), f"Took {{empty {kind} count}} as 0")
        counts = np.where(np.isnan(counts), 0, counts)
        table.refuse(
            is_kind & ~(np.isfinite(counts) & (counts >= 0) & (counts == np.round(counts))),
            index,
            f"is not a whole count, as a histogram needs; {OTHERWISE}",
        )
        if not counts[is_kind].any():
            continue
        refuse_light_curve(table, edges[0], counts[is_kind])
        rows = np.flatnonzero(is_kind)
        rows = rows[np.argsort(np.where(np.isnan(low), high, low)[rows], kind="stable")]
        make = _around_centres if centre is not None and (low == high)[rows].any() else _between
        bins = make(table, edges[0], rows, np.stack([low, high, counts])[:, rows])
        try:
            fields[kind] = Histogram(*bins, closed=closed)
        except InputError as error:
            raise table.error(f"{error}; {OTHERWISE}") from None
    table.notes[:] = dict.fromkeys(table.notes)
    return fields


def _closed_side(table: Table, lower: int | None, upper: int | None, edges: list[int]) -> str:
    """Return the edge that each bin includes, "left" or "right".

    The side matters where many lengths lie on an edge, as blobs of a fixed duration may.
    """
    told = [k for k in table.unused if plain(table.names[k]) == "closed"]
    texts = {plain(text)[:100] for k in (*edges, *told) for text in table.columns[k].texts}
    sides = {side for side, spelled in SIDES.items() if any(map(spelled.fullmatch, texts))}
    for index, held, excluded in ((lower, "left", "right"), (upper, "right", "left")):
        name = "" if index is None else plain(table.names[index])
        sides |= {side for stem, side in (("incl", held), ("excl", excluded)) if stem in name}
    if len(sides) > 1:
        raise table.error(
            "some bins hold their lower edge and some their upper; write all as (1, 2] or as [1, 2)"
        )
    if sides == {"right"}:
        table.notes.append("Took each bin to hold its upper edge, and not its lower.")
    return sides.pop() if sides else "left"


def _count_columns(table: Table, roles: Roles) -> dict[str, tuple[int, np.ndarray]]:
    """Return, for each kind, the column of its counts and a mask of its rows."""
    every = np.ones(table.rows.size, bool)
    if named := {k: (roles[f"{k}_count"], every) for k in KINDS if f"{k}_count" in roles}:
        if extra := [roles[role] for role in ("count", "state") if role in roles]:
            raise table.error(f"cannot use the column {table.title(extra[0])} too; --ignore it")
        return named
    if "state" in roles:
        busy, outage, empty = states(table, roles["state"])
        table.refuse(empty, roles["state"], cells.EMPTY)
        table.note_rows(outage, "Skipped {bin} of outages")
        return {"busy": (roles["count"], busy), "idle": (roles["count"], ~busy & ~outage)}
    named_for = {*roles, *(table.role(index) for index in roles.values())}
    if not named_for & set(KINDS):
        table.notes.append(
            "Took the counts as those of busy periods; if idle, name their column with --idle."
        )
    return {"idle" if "idle" in named_for else "busy": (roles["count"], every)}


def _bounds(
    table: Table, lower: int | None, upper: int | None, centre: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's lower and upper edge, from the columns `lower` and `upper`, or `centre`.

    An edge is NaN if it must come from the neighbouring bin. Where a row gives only its bin's
    centre, both edges equal that centre.
    """
    if centre is not None:
        low, high = _ranges(table, centre)
        table.refuse(np.isnan(low), centre, cells.EMPTY)
        return low, high
    unknown = np.full((2, table.rows.size), np.nan)
    left, right = (unknown if index is None else _ranges(table, index) for index in (lower, upper))
    # An open bin may be written in either column: as >5 or 5+, or as <1.
    low = np.where(np.isnan(left[0]) & (right[0] < right[1]), right[0], left[0])
    high = np.where(left[0] < left[1], left[1], right[1])
    table.refuse(np.isnan(low) & np.isnan(high), lower or upper or 0, cells.EMPTY)
    return low, high


def _ranges(table: Table, index: int) -> np.ndarray:
    """Return the ends, shape (2, rows), of cells such as 1-2, [1, 2) or >5.

    A cell with a single number has that number as both ends.
    """
    column = table.columns[index]
    spelled = [_ends(narrow(plain(text))) for text in column.texts]
    mark = table.decimal
    if not table.options.decimal and any(low != high for low, high in spelled):
        marked = [end for ends in spelled for end in ends if "," in end or "." in end]
        mark = decimal_mark(marked) if marked and mark == "." else mark
    ends = np.full((len(spelled), 2), np.nan)
    for code, pair in enumerate(spelled):
        try:
            if pair[0] not in BLANK:
                ends[code] = [parse_number(end, mark, bool(table.options.decimal)) for end in pair]
        except ValueError as error:
            table.refuse(column.codes == code, index, f"{error}; a bin is written as 1-2 or >5")
    return np.array([column.spread(side, column.numbers) for side in ends.T], float)


def _ends(text: str) -> tuple[str, str]:
    """Split a range into the texts of its ends. Any other text is returned twice."""
    if len(text) > 100:
        return text, text
    if match := ABOVE.fullmatch(text):
        return match[1] or match[2], "inf"
    if match := BELOW.fullmatch(text):
        return "0", match[1]
    if match := BETWEEN.fullmatch(text) or BRACKETS.fullmatch(text) or COMPARED.fullmatch(text):
        return match[1], match[2]
    return text, text


def _between(table: Table, index: int, rows: np.ndarray, bins: np.ndarray) -> Counted:
    """Return the edges and counts of sorted bins with given ends, filling any spaces between."""
    low, high, counts = bins
    if np.isnan(high).all():
        table.notes.append("With no upper edges given, the last bin was taken as open.")
    low = np.where(np.isnan(low), np.append(0, high[:-1]), low)
    high = np.where(np.isnan(high), np.append(low[1:], np.inf), high)
    table.refuse(~(low < high), index, f"gives a bin no width; {OTHERWISE}", rows)
    spaces = low[1:] - high[:-1]
    spaces[np.abs(spaces) <= EDGE_RTOL * low[1:]] = 0
    table.refuse(spaces < 0, index, f"overlaps another bin; {OTHERWISE}", rows[1:])
    narrowest = (high - low).min()
    if spaces.size > 1 and high[-1] == np.inf and not spaces[-1]:  # 6-10, then >10
        low, spaces = np.append(low[:-1], low[-1] + spaces[0]), np.append(spaces[:-1], spaces[0])
        if not (0 < spaces[0] <= narrowest and np.allclose(spaces, spaces[0], atol=0)):
            low[-1], spaces[-1] = high[-2], 0
    if spaces.size and 0 < spaces[0] <= narrowest and np.allclose(spaces, spaces[0], atol=0):
        table.notes.append(
            "Took bins such as 1-5 and 6-10 to hold rounded lengths, and to meet halfway."
        )
        return np.append(low, high[-1] + spaces[0]) - spaces[0] / 2, counts
    holes = np.flatnonzero(spaces > 0)
    if holes.size:
        table.notes.append(
            f"Took {counted(holes.size, 'range')} between the bins to hold no periods."
        )
    edges = np.insert(np.append(low, high[-1]), holes + 1, high[holes])
    return edges, np.insert(counts, holes + 1, 0)


def _around_centres(table: Table, index: int, rows: np.ndarray, bins: np.ndarray) -> Counted:
    """Return the edges and counts of equal bins around centres. Empty bins may be absent."""
    low, high, counts = bins
    is_open = bool(np.isinf(high[-1]) and np.isfinite(low[-1]))
    size = low.size - is_open
    centres = low[:size]
    wrong = (low != high)[:size] | (centres < 0) | np.isinf(centres)
    table.refuse(wrong, index, "is not a single length like the rest", rows)
    steps = Precision(centres).tidy(np.diff(centres))
    table.refuse(steps == 0, index, f"is counted twice; {OTHERWISE} or use --customers", rows[1:])
    if not steps.size:
        raise table.error(f"a histogram needs at least 2 bins; {OTHERWISE}")
    # Printed centres round a step such as 1/3, so the step is measured over the whole range.
    places = np.append(0, np.cumsum(np.round(steps / np.mean(steps[steps < 1.5 * steps.min()]))))
    step = (centres[-1] - centres[0]) / places[-1]
    uneven = np.abs(centres - centres[0] - step * places).max() > CENTRE_TOLERANCE * step
    if uneven or places[-1] > MAX_BINS:
        raise table.error(
            f"the lengths in column {table.title(index)} are not evenly spaced, so their bins are "
            f"unknown; name the edges with --start or --end; {OTHERWISE}"
        )
    table.notes.append(
        f"Took each length as the centre of a bin {step:.6g} wide; "
        "if it is the lower edge, name its column with --start."
    )
    filled = np.bincount(places.astype(int), counts[:size])
    edges = centres[0] + step * (np.arange(filled.size + 1) - 0.5)
    if not is_open:
        return edges, filled
    if low[-1] - step / 2 > edges[-1] + CENTRE_TOLERANCE * step:
        edges, filled = np.append(edges, low[-1] - step / 2), np.append(filled, 0)
    return np.append(edges, np.inf), np.append(filled, counts[-1])
