"""From text to the header and rows of a table of lengths."""

import csv
import io
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass

from ..errors import InputError

KINDS = {"busy": "busy", "blob": "busy", "idle": "idle", "gap": "idle"}
SEPARATORS = ",;\t| "
HEADER_SEARCH_ROWS = 200
BRACKETED = re.compile(r"[(\[](.*?)[)\]]")
FILLER = {"length", "lengths", "len", "period", "periods", "time", "times", "duration", "size"}
UNITS = {
    "h", "min", "s", "sec", "seconds", "ms", "us", "µs", "μs", "ns",
    "m", "cm", "mm", "um", "µm", "μm", "nm", "px", "pixels",
}  # fmt: skip


@dataclass(frozen=True)
class Heading:
    kind: str
    unit: str | None


@dataclass(frozen=True)
class Table:
    names: list[str]
    header_row: int
    separator: str
    rows: Iterator[tuple[int, list[str]]]  # each with its line number


def parse_heading(name: str) -> Heading | None:
    """What a column such as `Blob (µm)` or `gap_length` holds, if it holds lengths."""
    bracketed = BRACKETED.search(name)
    plain = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", BRACKETED.sub(" ", name))
    words = re.findall(r"[^\W_]+", plain.lower())
    kinds = [KINDS[word.removesuffix("s")] for word in words if word.removesuffix("s") in KINDS]
    units = [word for word in words if word in UNITS]
    known = len(kinds) + len(units) + sum(word in FILLER or word == "in" for word in words)
    if len(set(kinds)) != 1 or len(units) > 1 or known < len(words):
        return None
    return Heading(kinds[0], bracketed[1].strip() if bracketed else next(iter(units), None))


def is_unit(cell: str) -> bool:
    """Whether a cell under the header could belong to a row of units."""
    return cell.strip("[]()").lower() in UNITS | {"", "-"}


def find_table(text: str, source: str) -> Table:
    """Find the header and the separator: those that name the most columns of lengths."""
    lines = io.StringIO(text)
    best: tuple[int, list[str], int, str] | None = None
    for number, line in enumerate(itertools.islice(lines, HEADER_SEARCH_ROWS), start=1):
        for separator in SEPARATORS:
            _, names = next(_rows(iter([line.lstrip("#").strip(" ")]), separator, 0, source))
            score = len({heading.kind for heading in map(parse_heading, names) if heading})
            # A sentence may hold the word "gap": spaces separate only above as many numbers.
            if separator == " " and score and not _numbers_follow(text, lines.tell(), len(names)):
                continue
            if score and (best is None or (score, number) > (best[0], best[2])):
                best, start = (score, names, number, separator), lines.tell()
        if best and re.match(r"\W*\d", line):
            break
    if best is None:
        found = text.lstrip().partition("\n")[0][:60]
        raise InputError(
            f"{source}: no column is named busy, blob, idle or gap; the first row is {found!r}"
        )
    _, names, number, separator = best
    lines.seek(start)
    return Table(names, number, separator, _rows(lines, separator, number, source))


def _numbers_follow(text: str, start: int, count: int) -> bool:
    cells = text[start : start + 10_000].lstrip().partition("\n")[0].split()
    return len(cells) == count > 1 and all(re.search(r"\d", cell) for cell in cells)


def _rows(
    lines: Iterator[str], separator: str, offset: int, source: str
) -> Iterator[tuple[int, list[str]]]:
    if separator == " ":
        lines = (line.strip() for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            yield offset + reader.line_num, [cell.strip() for cell in cells]
    except csv.Error as error:
        raise InputError(f"{source}, row {offset + reader.line_num}: {error}") from None
