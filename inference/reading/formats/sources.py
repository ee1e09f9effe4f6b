"""From any source to a table. A file's format is told by its bytes, not by its name."""

import hashlib
import io
import os
import sys
import zipfile
from typing import IO, Any

from ...errors import InputError
from .. import limits
from ..options import Options
from ..table import Table
from .arrays import DAMAGED, read_arrays, read_npy, read_npz
from .delimited import read_delimited
from .text import plain_text
from .workbook import read_workbook

CHUNK = 2**24
UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file; save it as xlsx or CSV",
    b"\x1f\x8b": "compressed; unpack it, or pipe it to standard input (-)",
    b"\xfd7zXZ": "compressed; unpack it, or pipe it to standard input (-)",
    b"\x89HDF": "an HDF5 file; save its columns as CSV or npz",
    b"PAR1": "a Parquet file; save it as CSV, or pass a data frame to read_periods",
    b"%PDF": "a PDF file; save its table as CSV",
}


def read_table(source: Any, options: Options) -> tuple[Table, str | None]:
    """The table, and the checksum of its bytes if it has any."""
    if not isinstance(source, str | os.PathLike):
        return read_arrays(source, options, "the data"), None
    name = "standard input" if source == "-" else os.fsdecode(source)
    try:
        if source != "-":
            with open(source, "rb") as file:
                size = os.fstat(file.fileno()).st_size
                limits.check_bytes(size, name)
                raw = file.read(size + 1) if size else _drain(file, name)
        elif sys.stdin is None or sys.stdin.isatty():
            raise InputError("nothing is piped to standard input; give a file in place of -")
        else:
            raw = _drain(getattr(sys.stdin, "buffer", sys.stdin), name)
    except FileNotFoundError:
        raise InputError(f"{name}: no such file") from None
    except OSError as error:
        raise InputError(f"{name}: cannot be read: {error.strerror}") from None
    return _parse(raw, options, name), hashlib.sha256(raw).hexdigest()


def _drain(stream: IO[Any], source: str) -> bytes:
    """A pipe has no size to ask for, so it is measured as it comes."""
    whole, lines = io.BytesIO(), 0
    while chunk := stream.read(CHUNK):
        chunk = chunk.encode() if isinstance(chunk, str) else chunk
        whole.write(chunk)
        lines += chunk.count(b"\n")
        limits.check_bytes(whole.tell(), source)
        limits.check_rows(lines // 2, source)  # roughly: the reader of the format counts exactly
    return whole.getvalue()


def _parse(raw: bytes, options: Options, source: str) -> Table:
    if raw.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _unpack(raw, options, source)
    _refuse_sheet(options, source)
    if raw.startswith(b"\x93NUMPY"):
        return read_npy(raw, options, source)
    for magic, what in UNREADABLE.items():
        if raw.startswith(magic):
            raise InputError(f"{source}: is {what}")
    notes: list[str] = []
    return read_delimited(plain_text(raw, source, notes), options, source, notes)


def _unpack(raw: bytes, options: Options, source: str) -> Table:
    try:
        archive = zipfile.ZipFile(io.BytesIO(raw))
    except DAMAGED:
        raise InputError(f"{source}: not a text file, and damaged if it is xlsx or npz") from None
    names = archive.namelist()
    workbook = any(name.startswith("xl/") for name in names)
    # zipfile never unpacks more than a member declares.
    limits.check_bytes(sum(member.file_size for member in archive.infolist()), source, workbook)
    if workbook:
        return read_workbook(raw, options, source)
    if not names or not all(name.endswith(".npy") for name in names):
        raise InputError(f"{source}: an archive, but not xlsx or npz; save the table as CSV")
    _refuse_sheet(options, source)
    return read_npz(archive, options, source)


def _refuse_sheet(options: Options, source: str) -> None:
    if options.sheet is not None:
        raise InputError(f"{source}: not a workbook, so --sheet does not apply")
