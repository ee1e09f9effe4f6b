"""Reads any source into a table. A file's format is told by its bytes, not by its name."""

import copy
import hashlib
import io
import os
import sys
import zipfile
from pathlib import Path
from typing import Any

from ...common.errors import InputError
from .. import limits
from ..options import Options, numbered
from ..table import Table
from .archives import choose_member, decompress, drain, extract
from .arrays import read_arrays, read_npy, read_npz
from .asides import drop_summaries
from .delimited import read_delimited
from .excel import read_xls, read_xlsx
from .fits import read_fits, read_records
from .hdf5 import is_hdf5, read_hdf5
from .libraries import damage
from .ods import read_ods
from .parquet import read_parquet
from .ptu import PTU_SIGNATURE, read_ptu
from .text import plain_text

MAX_LAYERS = 3  # of compression or archives, one within another
UNREADABLE: dict[tuple[Any, int], str] = {
    (b"%PDF", 0): "a PDF file; save its table as CSV",
    (b"\x28\xb5\x2f\xfd", 0): "compressed with zstd; unpack it, or pipe it to standard input (-)",
    (b"7z\xbc\xaf", 0): "a 7z archive; unpack it",
    (b"MATLAB 5", 0): "in MATLAB's older format; save it with -v7.3",
    ((b"CDF\x01", b"CDF\x02"), 0): "classic netCDF; save it as netCDF-4",
    ((b"ustar\0", b"ustar  \0"), 257): "a tar archive; unpack it",
}


def read_table(source: Any, options: Options) -> tuple[Table, str | None]:
    """Return the table, and the SHA-256 of its bytes if it came from one file or a pipe."""
    if type(source).__name__ == "FITS_rec":  # from astropy, which may not be installed
        return read_records(source, options, []), None
    if not isinstance(source, str | os.PathLike):
        return read_arrays(source, options), None
    if os.path.isdir(source) and any(Path(source).rglob("*.parq*")):
        return read_parquet(Path(source), options), None
    try:
        if source != "-":
            with open(source, "rb") as file:
                size = os.fstat(file.fileno()).st_size
                limits.check_bytes(size)
                raw = file.read(size + 1) if size else drain(file)
        elif sys.stdin is None or sys.stdin.isatty():
            raise InputError("nothing is piped to it; give a file in place of -")
        else:
            raw = drain(getattr(sys.stdin, "buffer", sys.stdin))
    except FileNotFoundError:
        raise InputError("no such file") from None
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    return _parse(raw, options), hashlib.sha256(raw).hexdigest()


def _parse(raw: bytes, options: Options, layers: int = 0) -> Table:
    """Detect the format of the bytes and read them. `layers` counts the unpackings so far."""
    if layers > MAX_LAYERS:
        raise InputError(f"is packed more than {MAX_LAYERS} times over; unpack it")
    if (unpacked := decompress(raw)) is not None:
        return _parse(unpacked, options, layers + 1)
    if raw.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _parse_zip(raw, options, layers)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        limits.check_bytes(len(raw), workbook=True)
        return read_xls(raw, options)
    if raw.startswith(b"SIMPLE  ="):
        return read_fits(raw, options)
    if raw.startswith(PTU_SIGNATURE):
        return read_ptu(raw, options)
    if is_hdf5(raw):
        return read_hdf5(raw, options)
    for (magic, start), what in UNREADABLE.items():
        if raw.startswith(magic, start):
            raise InputError(f"is {what}")
    _refuse_sheet(options)
    if raw.startswith(b"\x93NUMPY"):
        return read_npy(raw, options)
    if raw.startswith(b"PAR1") and b"\0" in raw[:1000]:
        return read_parquet(raw, options)
    notes: list[str] = []
    table = read_delimited(plain_text(raw, options.encoding, notes), options, notes)
    drop_summaries(table)
    return table


def _parse_zip(raw: bytes, options: Options, layers: int) -> Table:
    """Read a zip file: an xlsx or ods workbook, an npz file, or an archive of other files."""
    with damage("workbook or zip archive"):
        archive = zipfile.ZipFile(io.BytesIO(raw))
    names = archive.namelist()
    if "xl/workbook.bin" in names:
        raise InputError("is an xlsb workbook; save it as xlsx")
    is_xlsx, is_ods = any(name.startswith("xl/") for name in names), "content.xml" in names
    is_npz = bool(names) and all(name.endswith(".npy") for name in names)
    if is_xlsx or is_ods or is_npz:
        # Python never unpacks more than a member declares.
        size = sum(member.file_size for member in archive.infolist())
        limits.check_bytes(size, workbook=not is_npz)
    if is_xlsx or is_ods:
        return (read_xlsx if is_xlsx else read_ods)(raw, options)
    if is_npz:
        _refuse_sheet(options)
        return read_npz(archive, options)
    name, by_sheet = choose_member(archive, options)
    if by_sheet:
        options = copy.copy(options)
        options.sheet = None
    table = _parse(extract(archive, name), options, layers + 1)
    table.notes.insert(0, f"Read {name[:80]!r} in the archive, of {numbered(names)}.")
    return table


def _refuse_sheet(options: Options) -> None:
    if options.sheet is not None:
        raise InputError("not a workbook, so --sheet does not apply")
