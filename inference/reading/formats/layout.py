"""Detects where a text's header and data are, and what separates their cells."""

import csv
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

from ..durations import duration
from ..limits import check_columns
from ..names import NO_VALUE, STATES, is_unit, parse_heading, plain, split_unit
from ..options import Choice, Options
from ..spelling import BARE, EITHER, decimal_mark, is_number
from ..timestamps import is_timestamp

SEPARATORS = "\t;|, "
HEAD_BYTES = 2**20
HEAD_LINES = 1000
HEAD_NUMERIC_LINES = 200
# A spreadsheet's errors, such as #N/A and #DIV/0!, are no comments.
COMMENT = r"[ \t]*(?:```|[|+: ]*[-=]{3}[-=|+: \t]*$|(?:#(?!N/A\b|[A-Z/0]+[!?])|%[ %]))"
BIN = re.compile(r"(?!\(\d+ \w{3})[<>≤≥(\[\]]=? ?-?\d.*|\d[\d.,]* ?(?:\+|(?:-|–|to) ?\d[\d.,]*)")
# Such as `Printed:`, `End of report` or `(400 rows)`, but not a lone word, which may be a typo.
PHRASE = re.compile(r"[^\t;|,]{0,80}?(?:[^\W\d_]{3}[^\t;|,]{0,80}[ :]| [^\W\d_]{3})")
SPACED_CELL = re.compile(r'"[^"]*"|\S+')
SPACED_NAME = re.compile(r'"[^"]*"|\S+(?: [(\[][^)\]]*[)\]])?')
# A first row 0, 1, 2 may be a header if at least this share of a column below are not integers.
NON_INTEGER_SHARE = 0.8
# A leading 0 counts as a time, not a header, if the next time is within this many mean steps of it.
MAX_FIRST_STEPS = 20
HEADER_SEARCH_ROWS = 3  # the search for a header ends after this many rows of values


@dataclass
class Layout:
    """How a text is laid out, assuming one separator."""

    separator: str
    names: list[str]
    header: int | None  # lines count from 0
    body: int  # the line at which the data begin
    decimal: str = "."
    units: dict[int, str] | None = None
    doubtful_number: tuple[int, str] | None = None  # the row and text of an ambiguous 1.234
    names_fit: bool = False  # there is a header, as wide as the usual row
    numbered_header: bool = False
    hashed_rows: str | None = None  # the pattern of lines that begin with # and may yet be data
    # A score, compared as a tuple. The separator whose layout scores highest is chosen.
    merit: tuple[int, ...] = ()


@dataclass
class _Line:
    number: int
    text: str
    cells: list[str]
    comment: bool

    @cached_property
    def values(self) -> list[str]:
        return [cell for cell in self.cells if len(cell) < 80 and is_value(cell)]

    @cached_property
    def is_data(self) -> bool:
        words = {plain(cell) for cell in self.cells if cell}
        states = len(words) == 1 and words <= STATES - {"t", "n", "f", "y"}
        return not self.comment and bool(self.values or states)

    @property
    def only_values(self) -> bool:
        return not self.comment and len(self.values) == sum(map(bool, self.cells)) > 0


def is_value(cell: str) -> bool:
    """Tell whether a cell is a number, a timestamp, a bin's range or a duration."""
    if is_number(split_unit(cell)[0]) or is_timestamp(cell):
        return True
    return bool(BIN.fullmatch(cell)) or duration(cell) is not None


def find_layout(text: bytes, options: Options, separators: str = SEPARATORS) -> Layout:
    """Try each separator, and keep the one that explains the most names and values."""
    head: list[tuple[int, str]] = []
    numeric = 0
    for number, line in enumerate(text[:HEAD_BYTES].decode(errors="replace").split("\n")):
        if line.strip(' \t,;|"'):
            head.append((number, line))
            numeric += line.lstrip(' \t"')[0].isdigit()
        if numeric == HEAD_NUMERIC_LINES or len(head) == HEAD_LINES:
            break
    while head and PHRASE.match(head[-1][1]) and not PHRASE.match(head[len(head) // 2][1]):
        head.pop()  # remarks below the data say nothing of its separator
    layouts = [_layout(head, separator, options) for separator in separators]
    best = max(layouts, key=lambda layout: layout.merit)
    check_columns(len(best.names))
    return best


def _layout(head: list[tuple[int, str]], separator: str, options: Options) -> Layout:
    """Return the layout that one separator gives the numbered lines of `head`, with its merit."""
    lines = []
    for number, text in head:
        comment = bool(re.match(COMMENT, text))
        if comment:
            text = re.sub(r"^[\s#%]*(?:columns?:)? *", "", text, flags=re.IGNORECASE)
        elif separator == " ":
            text = re.split(r"\s#", text, maxsplit=1)[0]
        lines.append(_Line(number, text, _split(text, separator), comment))
    only_hashed = not any(line.is_data and len(line.cells) > 1 for line in lines)
    hashed = _hashed_row(separator, spaced=only_hashed)
    if only_hashed or "1" in map(str, options.labels):
        for place, (number, text) in enumerate(head):
            if lines[place].comment and re.match(hashed, text):
                lines[place] = _Line(number, text, _split(text, separator), False)
    data = [line for line in lines if line.is_data]
    widths = Counter(len(line.cells) for line in data)
    width = max(widths, key=lambda size: (widths[size], size), default=1)
    if separator == " ":  # the rows of unequal columns lose their empty cells
        width = max(width, next((len(line.cells) for line in data if line.only_values), 0))
    header, names, known = _header(lines, width, separator, options)
    first = data[0].number if data else 0
    if numbered := header is None and _is_numbered_header(data, options):
        header, names = first, ["" if cell else "index" for cell in data[0].cells]
    layout = Layout(separator, names, header, first if header is None else header + 1)
    layout.numbered_header = numbered
    below = [line for line in lines if line.number >= layout.body and not line.comment]
    if header is None:
        layout.names = [""] * max(widths, default=1)
    elif below and _is_units(below[0]):
        units = below.pop(0)
        layout.body = units.number + 1
        cells = (cell.strip("[]()- ") for cell in units.cells)
        layout.units = {index: cell for index, cell in enumerate(cells) if cell}
    elif below and not below[0].is_data and re.match(COMMENT, dict(head)[header]):
        layout.body = next(line.number for line in below if line.is_data)
    if _has_row_names(below, len(layout.names)):
        layout.names = ["", *names]
    if len(layout.names) > 1 and _may_hold_labels(layout.names[0], options):
        layout.hashed_rows = hashed
    values = [cell for line in below for cell in line.values]
    layout.decimal = options.decimal or decimal_mark(split_unit(cell)[0] for cell in values)
    pointed = [(line.number + 1, cell) for line in below for cell in line.values if "." in cell]
    if separator == ";" and layout.decimal == "." and not options.decimal:
        numbers = [place for place in pointed if is_number(place[1])]
        if numbers and all(EITHER.fullmatch(cell) for _, cell in numbers):
            layout.doubtful_number = numbers[0]
    layout.names_fit = header is not None and len(layout.names) == width
    # `1,5` is one number under a header of one name. With no header, or one such as `a,b`, it is
    # two numbers, so a layout that does not split at commas is doubtful.
    unsplit = len(layout.names) == 1 and separator != "," and options.decimal != ","
    doubtful = unsplit and any("," in cell for cell in values)
    if doubtful and header is not None:
        doubtful = "," in names[0] and not (known and re.fullmatch(r"[^,]+, \w+", names[0]))
    # A name that begins or ends with another separator, as in `bin ,count`, shows that spaces are
    # not the separator.
    if separator == " ":
        doubtful |= any(name != name.strip(",;|") for name in names)
        # Where tabs give every named column, a space lies within a label such as `run 1`.
        tabs = min((line.text.count("\t") for line in data), default=0)
        doubtful |= 1 < len(layout.names) < min(width, tabs + 2)
    explained = sum(len(cell) for line in data for cell in line.values)
    layout.merit = (not doubtful, known, explained, len(layout.names) == width, len(layout.names))
    return layout


def _hashed_row(separator: str, spaced: bool) -> str:
    """Return the pattern of a data row with a short first cell that begins with #.

    With `spaced`, a space may follow the #, unless spaces are the separator.
    """
    if separator == " ":
        return r"#[^\s#]\S{0,40}[ \t](?:[^\n]*[ \t])?[-+.]?\d"
    mark = re.escape(separator)
    first = "" if spaced else "(?! )"
    return rf'#{first}[^#{mark}\n"]{{1,40}}{mark}(?:[^\n]*{mark})?[ "]*[-+.]?\d'


def _may_hold_labels(name: str, options: Options) -> bool:
    """Tell whether the first column, which has this name, may hold labels and not values."""

    def among(choices: Iterable[Choice]) -> bool:
        return bool({plain(str(choice)) for choice in choices} & {"1", plain(name)})

    has_role = parse_heading(name[:200]).role not in (None, "number")
    return among(options.labels) or not (has_role or among(options.columns.values()))


def _is_numbered_header(data: list[_Line], options: Options) -> bool:
    """Tell whether the first row is the header 0, 1, 2 that pandas gives unnamed columns.

    pandas writes every float with a point, so whole numbers above floats are a sign of it.
    """
    if len(data) < 2:
        return False
    first = data[0].cells
    indexed = first[0] == ""
    if first[indexed:] != list(map(str, range(len(first) - indexed))):
        return False
    if indexed:
        return all(line.cells[0] for line in data[1:]) and len(data[1].cells) == len(first)
    columns = [[line.cells[k] for line in data[1:] if line.cells[k:]] for k in range(len(first))]
    unlike = [
        cells
        for cells in columns
        if NON_INTEGER_SHARE * len(cells) <= sum(not cell.isdecimal() for cell in cells) > 0
    ]
    if options.sample_interval:
        return bool(unlike)
    if options.has_events or options.columns.keys() & {"start", "time"}:
        # Times may well begin at 0, so more evidence is needed to call that row a header.
        spelled = any(cell.endswith(".0") or len(cell) > 14 for cells in unlike for cell in cells)
        return spelled or _begins_elsewhere(columns[0])
    return bool(unlike) or (len(first) == 1 and "0" not in columns[0])


def _begins_elsewhere(cells: list[str]) -> bool:
    """Tell whether 0 lies too far from these times to be the first of them."""
    if len(cells) < 5 or not all(map(BARE.fullmatch, cells)):
        return not any(map(is_number, cells))
    first, last = float(cells[0]), float(cells[-1])
    return last > first and not 0 <= first <= MAX_FIRST_STEPS * (last - first) / (len(cells) - 1)


def _split(text: str, separator: str) -> list[str]:
    if separator == " ":
        return [cell.strip('"') for cell in SPACED_CELL.findall(text)]
    try:
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:  # a cell too long to be a name or a value
        cells = text.split(separator)
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _header(
    lines: list[_Line], width: int, separator: str, options: Options
) -> tuple[int | None, list[str], int]:
    """Return the likeliest header's line number, its names, and how many of them are known.

    A name is known if it suggests a role or an option mentions it. `width` is the usual number of
    cells in a row. With no header, the line number is None.
    """
    best: tuple[int | None, list[str], int] = (None, [], 0)
    best_merit: tuple[int, ...] = ()
    wanted, rows_above = options.names, 0
    for place, line in enumerate(lines):
        rows_above += line.only_values
        if rows_above >= HEADER_SEARCH_ROWS:
            break
        names = _names(line, width, separator)
        if not names or line.only_values:
            continue
        below = _next_row(lines, place, width)
        above_data = bool(below and below.is_data)
        headings = {name: parse_heading(name[:200]) for name in names if not is_number(name)}
        known = len(
            {
                name if {plain(name), heading.stem} & wanted else heading.role
                for name, heading in headings.items()
            }
            - {None}
        )
        fits = len(names) == width
        unnamed_series = known == 1 and line.values == ["0"]
        if line.values and not ((known > 1 or unnamed_series) and below and below.only_values):
            continue
        if _is_data_without_values(line, lines):
            continue
        if (line.comment or separator == " ") and not (above_data and len(names) >= width - 1):
            continue
        if not known and (
            rows_above or line.is_data or not above_data or (line.comment and not fits)
        ):
            continue
        known *= len(names) >= width or above_data
        merit = (known, above_data, fits, not line.comment, line.comment * line.number)
        if merit > best_merit:
            best, best_merit = (line.number, names, known), merit
    return best


def _is_data_without_values(line: _Line, lines: list[_Line]) -> bool:
    """Tell whether a line is a row such as `gap,NA`, which has no number but is no header."""
    if line.comment or not {plain(cell) for cell in line.cells} & NO_VALUE - {"-", "?", "missing"}:
        return False
    return any(row.is_data and row.number < line.number for row in lines) or any(
        row.is_data and row.cells[0] == line.cells[0] for row in lines
    )


def _next_row(lines: list[_Line], place: int, width: int) -> _Line | None:
    """Return the next line that is no comment, row of units, or title below a commented header."""
    for below in lines[place + 1 :]:
        title = lines[place].comment and len(below.cells) == 1 < width and not below.is_data
        if not (below.comment or title or _is_units(below)):
            return below
    return None


def _names(line: _Line, width: int, separator: str) -> list[str]:
    """Return the column names that a line would give if it were the header."""
    names = line.cells
    if separator == " " or (line.comment and len(names) == 1 < width):
        spaced = [name.strip('"') for name in SPACED_NAME.findall(line.text)]
        aligned = re.split(r"\s{2,}|\t|, ?" if line.comment else r"\s{2,}|\t", line.text.strip())
        names = aligned if len(aligned) == width != len(spaced) else spaced
    for ellipsis in ("...", "…"):
        if ellipsis in names:
            return (names[: names.index(ellipsis)] + [""] * width)[:width]
    # Spaces also separate the words of a title, or of a single name.
    return [] if separator == " " and len(names) > width else names


def _is_units(line: _Line) -> bool:
    """Tell whether a line is a row of units."""
    words = {plain(cell) for cell in line.cells}
    named = any(parse_heading(cell[:200]).role for cell in line.cells if not is_unit(cell))
    if line.values or named or words & NO_VALUE - {"-"}:
        return False
    return "-" in words or any(map(is_unit, line.cells))


def _has_row_names(lines: list[_Line], names: int) -> bool:
    """Tell whether the rows begin with R's row numbers, which the header leaves out."""
    return len(lines) > 1 and all(
        len(line.cells) == names + 1 and line.text.startswith(f'"{number}"')
        for number, line in enumerate(lines[:20], 1)
    )
