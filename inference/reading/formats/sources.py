"""From any source to a table. A file's format is told by its bytes, not by its name."""

import copy
import hashlib
import io
import os
import sys
import zipfile
from typing import IO, Any

from ...common.errors import InputError
from .. import limits
from ..options import Options
from ..table import Table
from .archives import choose_member, decompress, extract
from .arrays import read_arrays, read_npy, read_npz
from .asides import drop_summaries
from .delimited import read_delimited
from .excel import read_xls, read_xlsx
from .fits import read_fits
from .hdf5 import is_hdf5, read_hdf5
from .libraries import damage
from .ods import read_ods
from .parquet import read_parquet
from .text import plain_text

CHUNK = 2**24
MAX_LAYERS = 3
UNREADABLE = {
    (b"%PDF", 0): "a PDF file; save its table as CSV",
    (b"\x28\xb5\x2f\xfd", 0): "compressed with zstd; unpack it, or pipe it to standard input (-)",
    (b"7z\xbc\xaf", 0): "a 7z archive; unpack it",
    (b"ustar\0", 257): "a tar archive; unpack it",
    (b"ustar  \0", 257): "a tar archive; unpack it",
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


def _parse(raw: bytes, options: Options, source: str, layers: int = 0) -> Table:
    if layers > MAX_LAYERS:
        raise InputError(f"{source}: is packed more than {MAX_LAYERS} times over; unpack it")
    if (unpacked := decompress(raw, source)) is not None:
        return _parse(unpacked, options, source, layers + 1)
    if raw.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _parse_zip(raw, options, source, layers)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        limits.check_bytes(len(raw), source, workbook=True)
        return read_xls(raw, options, source)
    if raw.startswith(b"SIMPLE  ="):
        return read_fits(raw, options, source)
    if is_hdf5(raw):
        return read_hdf5(raw, options, source)
    for (magic, start), what in UNREADABLE.items():
        if raw.startswith(magic, start):
            raise InputError(f"{source}: is {what}")
    _refuse_sheet(options, source)
    if raw.startswith(b"\x93NUMPY"):
        return read_npy(raw, options, source)
    if raw.startswith(b"PAR1") and b"\0" in raw[:1000]:
        return read_parquet(raw, options, source)
    notes: list[str] = []
    table = read_delimited(plain_text(raw, options.encoding, source, notes), options, source, notes)
    drop_summaries(table)
    return table


def _parse_zip(raw: bytes, options: Options, source: str, layers: int) -> Table:
    with damage(source, "workbook or zip archive"):
        archive = zipfile.ZipFile(io.BytesIO(raw))
    names = archive.namelist()
    if "xl/workbook.bin" in names:
        raise InputError(f"{source}: is an xlsb workbook; save it as xlsx")
    is_xlsx, is_ods = any(name.startswith("xl/") for name in names), "content.xml" in names
    is_npz = bool(names) and all(name.endswith(".npy") for name in names)
    if is_xlsx or is_ods or is_npz:
        # Python never unpacks more than a member declares.
        size = sum(member.file_size for member in archive.infolist())
        limits.check_bytes(size, source, workbook=not is_npz)
    if is_xlsx or is_ods:
        return (read_xlsx if is_xlsx else read_ods)(raw, options, source)
    if is_npz:
        _refuse_sheet(options, source)
        return read_npz(archive, options, source)
    name, by_sheet = choose_member(archive, options, source)
    if by_sheet:
        options = copy.copy(options)
        options.sheet = None
    table = _parse(extract(archive, name, source), options, source, layers + 1)
    table.notes.insert(0, f"Read {name[:80]!r} in the archive.")
    return table


def _refuse_sheet(options: Options, source: str) -> None:
    if options.sheet is not None:
        raise InputError(f"{source}: not a workbook, so --sheet does not apply")
