"""Reads delimited text into a table, block by block through pandas' C parser."""

import io
import re
from collections import Counter
from collections.abc import Iterator

import numpy as np

from ...common.errors import InputError
from ...common.wording import counted
from ..column import FileColumn, has_long_numbers
from ..limits import check_rows
from ..options import Options, find, find_all
from ..table import Overflow, Table
from .asides import drop_commented_rows
from .layout import COMMENT, HEAD_BYTES, HEAD_LINES, SEPARATORS, Layout, find_layout

BLOCK = 2**22
NEWLINE, QUOTE = b'\n"'
END_COMMENT = re.compile(rb"(?<=[^\s])[ \t]+#(?!N/A\b|[A-Z/0]+[!?]).*")
DATE_THEN_TIME = re.compile(rb"(\d[-/.]\d\d?[-/.]\d{1,4}) (?=\d\d?:\d\d)")
MISSING = ["", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "None"]
# pandas pads every row to the longest. A block is refused if it would then have more than this many
# cells for each byte of a full block.
MAX_PADDING = 8
LARGE = 1e8  # from this size on, as in clock readings, floats are checked for lost digits


def read_delimited(
    text: bytes, options: Options, notes: list[str], separators: str = SEPARATORS
) -> Table:
    """Read UTF-8 text into a table, with the layout that `find_layout` detects."""
    check_rows(text.count(b"\n") - HEAD_LINES)
    head, breaks = _join_quoted(text[:HEAD_BYTES], separators.strip(" "))
    text = head + text[HEAD_BYTES:] if breaks else text
    if options.sample_interval and b'\n""\n' in text:  # how pandas writes a missing sample
        text = re.sub(rb'(?m)^""$', b"NA", text)
    layout = find_layout(text, options, separators)
    if " " in separators and _splits_timestamps(text[:HEAD_BYTES], layout, options):
        text = DATE_THEN_TIME.sub(rb"\1T", text)
        layout = find_layout(text, options, " ")
    start, above = 0, []
    for _ in range(layout.body):
        end = text.find(b"\n", start) + 1 or len(text)
        above.append(text[start:end].rstrip(b"\n"))
        start = end
    filled = sum(bool(line.strip(b' \t,;|"')) for line in above)
    if skipped := filled - (layout.header is not None) - (layout.units is not None):
        below = "data" if layout.header is None else "header"
        notes.append(f"Skipped {counted(skipped, 'row')} above the {below}.")
    if layout.numbered_header:
        notes.append(f"Took row {layout.body} as a header of column numbers, as pandas writes one.")
    verbatim = find_all(layout.names, options.group, "group")
    verbatim += [find(layout.names, condition.column, "where") for condition in options.where]
    reader = _Reader(layout, verbatim)
    # Repeats of the header are skipped, except in a single column of samples: there a line `busy`
    # under the header `busy` is a state.
    is_samples = len(layout.names) == 1 and options.sample_interval
    if layout.header is not None and any(layout.names) and not is_samples:
        reader.header = re.compile(b"^" + re.escape(above[layout.header]) + b"$", re.MULTILINE)
    for block in _blocks(text, start):
        reader.add(block)
    if not reader.rows:
        place = (
            "in the file"
            if layout.header is None
            else f"below the header in row {layout.header + 1}"
        )
        raise InputError(f"no lengths {place}")
    rows = np.concatenate(reader.rows)
    check_rows(rows.size)
    if layout.doubtful_number:
        row, cell = layout.doubtful_number
        raise InputError(
            f"row {row}: beside semicolons, the point in {cell!r} may mark decimals or "
            "thousands; give --decimal point or --decimal comma"
        )
    # Each column's blocks are released as soon as they are joined.
    columns = [FileColumn.join(reader.parts.pop(0)) for _ in layout.names]
    units = layout.units or {}
    table = Table(layout.names, columns, rows, options, layout.decimal, notes, units)
    if any(overflow.widths.any() for overflow in reader.overflows):
        widths = np.concatenate([overflow.widths for overflow in reader.overflows])
        first = FileColumn.join([overflow.first for overflow in reader.overflows])
        table.overflow = Overflow(widths, first, layout.separator)
    reader.skipped["comment row"] += drop_commented_rows(table, np.concatenate(reader.hashed))
    notes += [f"Skipped {counted(count, what)}." for what, count in (+reader.skipped).items()]
    if breaks := breaks + reader.joined:
        notes.append(f"Read {counted(breaks, 'line break')} between quotes as part of a cell.")
    return table


def _splits_timestamps(head: bytes, layout: Layout, options: Options) -> bool:
    """Tell whether spaces separate the cells, yet the header has one name for a date and time."""
    if layout.separator == " " and layout.names_fit:
        return False
    if (layout.separator != " " and len(layout.names) > 1) or not DATE_THEN_TIME.search(head):
        return False
    joined = find_layout(DATE_THEN_TIME.sub(rb"\1T", head), options, " ")
    return joined.names_fit and len(joined.names) > 1


def _join_quoted(block: bytes, separators: str) -> tuple[bytes, int]:
    """Turn the line breaks within quoted cells into spaces, so that each line is a row.

    Return the new block, and the number of line breaks that were replaced.
    """
    data = np.frombuffer(block, np.uint8)
    if b'"' not in block or not np.logical_xor.accumulate(data == QUOTE)[data == NEWLINE].any():
        return block, 0
    edge = b"[%b\n]" % re.escape(separators).encode()
    quoted = rb'(?:^|(?<=%b)) ?"(?:[^"]|"")*+"(?= ?%b)' % (edge, edge)
    joined = re.sub(quoted, lambda cell: cell[0].replace(b"\n", b" "), block)
    return joined, block.count(b"\n") - joined.count(b"\n")


def _blocks(text: bytes, start: int) -> Iterator[bytes]:
    """Yield the text from `start` in blocks of whole lines, of about BLOCK bytes."""
    end = len(text)
    while start < end:
        stop = text.find(b"\n", start + BLOCK) + 1 or end
        if text.count(b'"', start, stop) % 2:  # the cut may be within a cell
            closing = text.find(b'"', stop, stop + BLOCK)
            stop = stop if closing < 0 else text.find(b"\n", closing) + 1 or end
        block = text[start:stop]
        yield block if block.endswith(b"\n") else block + b"\n"
        start = stop


class _Reader:
    """Collects the blocks' cells and row numbers, and counts what it skips."""

    def __init__(self, layout: Layout, verbatim: list[int]) -> None:
        self.layout, self.verbatim = layout, verbatim
        self.header: re.Pattern[bytes] | None = None
        self.parts: list[list[FileColumn]] = [[] for _ in layout.names]
        self.rows: list[np.ndarray] = []
        self.hashed: list[np.ndarray] = []
        self.overflows: list[Overflow] = []
        self.skipped: Counter[str] = Counter()
        data = f"(?!{layout.hashed_rows})" if layout.hashed_rows else ""
        self.comment = re.compile(f"^{data}{COMMENT}.*".encode(), re.MULTILINE)
        self.joined = self.first_cell_end = 0
        self.next_row = layout.body + 1
        self.is_content = np.ones(256, bool)
        self.is_content[list(b' \t\n"' + layout.separator.encode())] = False

    def add(self, block: bytes) -> None:
        """Parse one block of lines, and store its cells and row numbers."""
        block, breaks = _join_quoted(self._blank(block), self.layout.separator)
        self.joined += breaks
        data = np.frombuffer(block, np.uint8)
        ends = np.flatnonzero(data == NEWLINE) + 1
        starts = np.append(0, ends[:-1])
        content = self.is_content[data]
        filled = np.logical_or.reduceat(content, starts)
        rows = self.next_row + np.flatnonzero(filled).astype(np.int32)
        self.next_row += starts.size
        self.skipped["empty row"] += starts.size - rows.size
        if not rows.size:
            return
        if self.layout.separator == " ":
            marks = content & ~np.roll(content, 1) | (data == QUOTE)
        else:
            marks = (data == ord(self.layout.separator)) | (data == NEWLINE)
        # An upper bound on each row's number of cells, since quoted separators count too.
        widths = np.add.reduceat(marks, starts, dtype=np.int32)[filled]
        width = max(int(widths.max()), len(self.parts))
        # The parser pads every row to the longest, which one wild row must not make huge.
        if width * rows.size > MAX_PADDING * max(BLOCK, data.size):
            raise InputError(
                f"row {rows[widths.argmax()]}: the rows here have far fewer cells "
                f"than the {width:,} of the longest or of the header"
            )
        self.hashed.append((data[starts] == ord("#"))[filled] & bool(self.layout.hashed_rows))
        if rows.size < starts.size:
            data = data[np.repeat(filled, ends - starts)]
        columns = self._parse(data.tobytes(), width, rows)
        self._keep_overflow(columns[len(self.parts) :], rows.size)
        if self.layout.separator == " ":
            self._check_indents(data.tobytes(), columns[len(self.parts) - 1].empty, rows)
        for parts, column in zip(self.parts, columns, strict=False):
            parts.append(column)
        self.rows.append(rows)

    def _keep_overflow(self, extras: list[FileColumn], rows: int) -> None:
        """Store what lies beyond the named columns, for `check_overflow`."""
        widths: np.ndarray = np.broadcast_to(np.int32(0), rows)
        for width, column in enumerate(extras, len(self.parts) + 1):
            widths = np.where(column.empty, widths, np.int32(width))
        first = extras[0] if extras else FileColumn.of(np.broadcast_to(np.nan, rows))
        self.overflows.append(Overflow(widths, first, self.layout.separator))

    def _blank(self, block: bytes) -> bytes:
        """Empty the lines that hold no data. They stay, so that rows keep their numbers."""
        patterns = []
        if any(sign in block for sign in (b"#", b"%", b"`", b"---", b"=")):
            patterns.append(("comment row", self.comment))
        if self.header and self.header.search(block):
            patterns.append(("repeated header", self.header))
        for what, pattern in patterns:
            block, count = pattern.subn(b"", block)
            self.skipped[what] += count
            self.skipped["empty row"] -= count
        if b"#" in block and (self.layout.separator == " " or len(self.parts) == 1):
            block = END_COMMENT.sub(b"", block)
        return block

    def _check_indents(self, block: bytes, short: np.ndarray, rows: np.ndarray) -> None:
        """Refuse a short, indented row, as spaces cannot show that its first cell is empty."""
        if not short.any():
            return
        lines = block.expandtabs().split(b"\n")
        if not short.all():
            whole = lines[short.argmin()]
            self.first_cell_end = len(whole) - len(whole.lstrip()) + len(whole.split()[0])
        for place in np.flatnonzero(short).tolist():
            if self.first_cell_end and lines[place][: self.first_cell_end + 1].isspace():
                raise InputError(
                    f"row {rows[place]}: the first cell seems to be empty; "
                    "write NA there, or separate the cells with commas or tabs"
                )

    def _parse(self, block: bytes, width: int, rows: np.ndarray) -> list[FileColumn]:
        """Parse a block, and parse again as text any column that lost digits as floats."""
        columns = self._cells(block, width, rows, self.verbatim)
        long = [
            k for k, column in enumerate(columns) if self._has_lost_digits(column.numbers, block)
        ]
        return self._cells(block, width, rows, self.verbatim + long) if long else columns

    def _has_lost_digits(self, numbers: np.ndarray, block: bytes) -> bool:
        """Tell whether floats may have dropped digits, as of nanoseconds since 1970."""
        if numbers.dtype.kind != "f" or not (np.abs(numbers) >= LARGE).any():
            return False
        mark = re.escape(self.layout.decimal).encode()
        if has_long_numbers(numbers):
            return bool(re.search(rb"(?<![\d%b])\d{16}" % mark, block))
        return bool(re.search(rb"\d{10}%b\d{8}|\d{9}%b\d{9}" % (mark, mark), block[: 2**16]))

    def _cells(
        self, block: bytes, width: int, rows: np.ndarray, texts: list[int]
    ) -> list[FileColumn]:
        """Parse a block with pandas, keeping the columns listed in `texts` as text."""
        import pandas as pd

        # Before pandas 3.1, the default parser may get a float's last bit wrong. A length of
        # exactly one duration would then miss the law's atom.
        version = tuple(map(int, pd.__version__.split(".")[:2]))
        exact = {"float_precision": "round_trip"} if version < (3, 1) else {}
        try:
            frame = pd.read_csv(
                io.BytesIO(block),
                sep=r"\s+" if self.layout.separator == " " else self.layout.separator,
                names=range(width),
                header=None,
                dtype=dict.fromkeys(texts, object),
                decimal=self.layout.decimal,
                keep_default_na=False,
                na_values={k: [""] if k in self.verbatim else MISSING for k in range(width)},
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
            raise InputError(f"row {rows[place or 0]}: {cause}")
        cells = (frame[index].to_numpy() for index in range(width))
        # TRUE is a word, and must not pass for a length of 1.
        return [
            FileColumn.of(values.astype(object) if values.dtype == bool else values)
            for values in cells
        ]
