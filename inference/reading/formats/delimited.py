"""From text to a table, block by block through pandas' C parser."""

import io
import re
from collections import Counter
from collections.abc import Iterator

import numpy as np

from ...errors import InputError
from ..column import Column
from ..limits import check_rows
from ..options import Options, find_all
from ..table import Table
from .layout import COMMENT, HEAD_BYTES, HEAD_LINES, SEPARATORS, Layout, find_layout

BLOCK = 2**22
NEWLINE, QUOTE = b'\n"'
COMMENT_LINE = re.compile(f"^{COMMENT}.*".encode(), re.MULTILINE)
END_COMMENT = re.compile(rb"(?<=[^\s])[ \t]+#(?!N/A\b|[A-Z/0]+[!?]).*")
TOTAL_LINE = re.compile(rb'(?im)^[ \t,;|"]*(?:sub|grand )?totals?:?"?(?:[ \t,;|].*)?$')
FOOTER = re.compile(
    rb'(?i)(?:^[ \t,;|"]*(?:sum|mean|average|median|min|max|count|std|stdev|sd)|\btotals?):?"?'
    rb"(?:[ \t,;|]|$)"
)


def read_delimited(
    text: bytes, options: Options, source: str, notes: list[str], separators: str = SEPARATORS
) -> Table:
    check_rows(text.count(b"\n") - HEAD_LINES, source)
    head, breaks = _join_quoted(text[:HEAD_BYTES], separators.strip(" "))
    text = head + text[HEAD_BYTES:] if breaks else text
    layout = find_layout(text, options, source, separators)
    start, above = 0, []
    for _ in range(layout.body):
        end = text.find(b"\n", start) + 1 or len(text)
        above.append(text[start:end].rstrip(b"\n"))
        start = end
    filled = sum(bool(line.strip(b' \t,;|"')) for line in above)
    if skipped := filled - (layout.header is not None) - (layout.units is not None):
        below = "data" if layout.header is None else "header"
        notes.append(f"Skipped {skipped} row(s) above the {below}.")
    reader = _Reader(layout, source, find_all(layout.names, options.group, "group", source))
    if layout.header is not None and len(layout.names) > 1:
        reader.header = re.compile(b"^" + re.escape(above[layout.header]) + b"$", re.MULTILINE)
    end, footer = _end_of_data(text, start)
    for block in _blocks(text, start, end):
        reader.add(block)
    if not reader.rows:
        place = (
            "in the file"
            if layout.header is None
            else f"below the header in row {layout.header + 1}"
        )
        raise InputError(f"{source}: no lengths {place}")
    rows = np.concatenate(reader.rows)
    check_rows(rows.size, source)
    if layout.doubtful_number:
        row, cell = layout.doubtful_number
        raise InputError(
            f"{source}, row {row}: beside semicolons, the point in {cell!r} may mark decimals or "
            "thousands; give --decimal point or --decimal comma"
        )
    reader.skipped["row(s) of totals"] += footer
    notes += [f"Skipped {count:,} {what}." for what, count in reader.skipped.items() if count > 0]
    if breaks := breaks + reader.joined:
        notes.append(f"Read {breaks:,} line break(s) between quotes as part of a cell.")
    # Each column's blocks are released as soon as they are joined.
    columns = [Column.join(reader.parts.pop(0)) for _ in layout.names]
    units = layout.units or {}
    return Table(source, layout.names, columns, rows, options, layout.decimal, notes, units)


def _join_quoted(block: bytes, separators: str) -> tuple[bytes, int]:
    """Turn the line breaks within quoted cells into spaces, so that each line is a row."""
    data = np.frombuffer(block, np.uint8)
    if b'"' not in block or not np.logical_xor.accumulate(data == QUOTE)[data == NEWLINE].any():
        return block, 0
    edge = b"[%b\n]" % re.escape(separators).encode()
    quoted = rb'(?:^|(?<=%b)) ?"(?:[^"]|"")*+"(?= ?%b)' % (edge, edge)
    joined = re.sub(quoted, lambda cell: cell[0].replace(b"\n", b" "), block)
    return joined, block.count(b"\n") - joined.count(b"\n")


def _end_of_data(text: bytes, start: int) -> tuple[int, int]:
    """Where the rows of totals at the bottom begin, and how many there are."""
    end, footer = len(text), 0
    for _ in range(HEAD_LINES):
        begin = max(text.rfind(b"\n", start, end), start)
        line = text[begin:end].strip(b'\n \t,;|"')
        label = None if COMMENT_LINE.match(line) else FOOTER.search(line)
        # A label that also occurs higher up, such as the name Max, belongs to the data.
        if begin == start or (line and (not label or text.find(label[0], start, begin) >= 0)):
            break
        end, footer = begin, footer + bool(line)
    return end, footer


def _blocks(text: bytes, start: int, end: int) -> Iterator[bytes]:
    while start < end:
        stop = text.find(b"\n", start + BLOCK, end) + 1 or end
        if text.count(b'"', start, stop) % 2:  # the cut may be within a cell
            closing = text.find(b'"', stop, min(stop + BLOCK, end))
            stop = stop if closing < 0 else text.find(b"\n", closing, end) + 1 or end
        block = text[start:stop]
        yield block if block.endswith(b"\n") else block + b"\n"
        start = stop


class _Reader:
    """Collects the blocks' cells and row numbers, and counts what it skips."""

    def __init__(self, layout: Layout, source: str, verbatim: list[int]) -> None:
        self.layout, self.source, self.verbatim = layout, source, verbatim
        self.header: re.Pattern[bytes] | None = None
        self.parts: list[list[Column]] = [[] for _ in layout.names]
        self.rows: list[np.ndarray] = []
        self.skipped: Counter[str] = Counter()
        self.joined = self.first_cell_end = 0
        self.next_row = layout.body + 1
        self.is_content = np.ones(256, bool)
        self.is_content[list(b' \t\n"' + layout.separator.encode())] = False

    def add(self, block: bytes) -> None:
        block, breaks = _join_quoted(self._blank(block), self.layout.separator)
        self.joined += breaks
        data = np.frombuffer(block, np.uint8)
        ends = np.flatnonzero(data == NEWLINE) + 1
        starts = np.append(0, ends[:-1])
        content = self.is_content[data]
        filled = np.logical_or.reduceat(content, starts)
        rows = self.next_row + np.flatnonzero(filled).astype(np.int32)
        self.next_row += starts.size
        self.skipped["empty row(s)"] += starts.size - rows.size
        if not rows.size:
            return
        if self.layout.separator == " ":
            marks = content & ~np.roll(content, 1) | (data == QUOTE)
        else:
            marks = (data == ord(self.layout.separator)) | (data == NEWLINE)
        widths = np.add.reduceat(marks, starts, dtype=np.int32)[filled]  # at most so many cells
        width = max(int(widths.max()), len(self.parts))
        # The parser pads every row to the longest, which one wild row must not make huge.
        if width * rows.size > 8 * max(BLOCK, data.size):
            raise InputError(
                f"{self.source}, row {rows[widths.argmax()]}: the rows here have far fewer cells "
                f"than the {width:,} of the longest or of the header"
            )
        if rows.size < starts.size:
            data = data[np.repeat(filled, ends - starts)]
        columns = self._parse(data.tobytes(), width, rows)
        for index in range(width - 1, len(self.parts) - 1, -1):
            if (extra := ~columns[index].empty).any():
                raise InputError(
                    f"{self.source}, row {rows[extra.argmax()]}: {index + 1} cells, but the table "
                    f"has {len(self.parts)} column(s); name each, and quote cells with separators"
                )
        if self.layout.separator == " ":
            self._check_indents(data.tobytes(), columns[len(self.parts) - 1].empty, rows)
        for parts, column in zip(self.parts, columns, strict=False):
            parts.append(column)
        self.rows.append(rows)

    def _blank(self, block: bytes) -> bytes:
        """Empty the lines that hold no data. They stay, so that rows keep their numbers."""
        patterns = []
        if any(sign in block for sign in (b"#", b"%", b"`", b"---", b"=")):
            patterns.append(("comment row(s)", COMMENT_LINE))
        if (b"t" in block or b"T" in block) and b"total" in block.lower():
            patterns.append(("row(s) of totals", TOTAL_LINE))
        if self.header and self.header.search(block):
            patterns.append(("repeat(s) of the header", self.header))
        for what, pattern in patterns:
            block, count = pattern.subn(b"", block)
            self.skipped[what] += count
            self.skipped["empty row(s)"] -= count
        if b"#" in block and (self.layout.separator == " " or len(self.parts) == 1):
            block = END_COMMENT.sub(b"", block)
        return block

    def _check_indents(self, block: bytes, short: np.ndarray, rows: np.ndarray) -> None:
        """Spaces cannot show an empty first cell, so its neighbour would pass for it."""
        if not short.any():
            return
        lines = block.expandtabs().split(b"\n")
        if not short.all():
            whole = lines[short.argmin()]
            self.first_cell_end = len(whole) - len(whole.lstrip()) + len(whole.split()[0])
        for place in np.flatnonzero(short).tolist():
            if self.first_cell_end and lines[place][: self.first_cell_end + 1].isspace():
                raise InputError(
                    f"{self.source}, row {rows[place]}: the first cell seems to be empty; "
                    "write NA there, or separate the cells with commas or tabs"
                )

    def _parse(self, block: bytes, width: int, rows: np.ndarray) -> list[Column]:
        import pandas as pd

        # Before 3.1 the default parser may miss the last bit, which moves a length off an atom.
        version = tuple(map(int, pd.__version__.split(".")[:2]))
        exact = {"float_precision": "round_trip"} if version < (3, 1) else {}
        try:
            frame = pd.read_csv(
                io.BytesIO(block),
                sep=r"\s+" if self.layout.separator == " " else self.layout.separator,
                names=range(width),
                header=None,
                dtype=dict.fromkeys(self.verbatim, object),
                decimal=self.layout.decimal,
                keep_default_na=False,
                na_values=[""],
                skipinitialspace=True,
                skip_blank_lines=False,
                low_memory=False,
                **exact,
            )
        except (ValueError, OverflowError):
            frame = None
        if frame is None or len(frame) != rows.size:
            odd = (k for k, line in enumerate(block.split(b"\n")) if line.count(b'"') % 2)
            place = next(odd, None)
            cause = (
                "the rows from here cannot be read" if place is None else "a quote is not closed"
            )
            raise InputError(f"{self.source}, row {rows[place or 0]}: {cause}")
        cells = (frame[index].to_numpy() for index in range(width))
        # TRUE is a word, and must not pass for a length of 1.
        return [Column.of(one.astype(object) if one.dtype == bool else one) for one in cells]
