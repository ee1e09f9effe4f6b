"""Unpacks compressed streams and zip archives, within the limits on size."""

import bz2
import gzip
import io
import lzma
import math
import posixpath
import re
import zipfile
from collections.abc import Callable
from typing import IO, Any

from ...common.errors import InputError
from .. import limits
from ..options import Options, find, numbered
from .libraries import damage

CHUNK = 2**22
# Data that unpacks to more bytes than this is first read without being kept, to check its size
# before it can fill the memory.
KEPT_BYTES = 2**26
PACKED: dict[str, tuple[re.Pattern[bytes], Callable[..., Any]]] = {
    "gzip": (re.compile(rb"\x1f\x8b"), gzip.open),
    "bzip2": (re.compile(rb"BZh[1-9](?:1AY&SY|\x17rE8P\x90)"), bz2.open),
    "xz": (re.compile(rb"\xfd7zXZ"), lzma.open),
}
NO_DATA = re.compile(
    r"\.|(?:readme|licen[cs]e)(?:\.txt)?$|thumbs\.db|desktop\.ini|.*\.(?:md|pdf|png|jpe?g)$", re.I
)


def decompress(raw: bytes) -> bytes | None:
    """Return the unpacked bytes, or None if they are not a gzip, bzip2 or xz stream."""
    for name, (magic, opener) in PACKED.items():
        if magic.match(raw):
            with damage(f"{name} file"), opener(io.BytesIO(raw)) as stream:
                return drain(stream, KEPT_BYTES)
    return None


def choose_member(archive: zipfile.ZipFile, options: Options) -> tuple[str, bool]:
    """Return the name of the archive's member to read, and whether --sheet chose it."""
    files = [name for name in archive.namelist() if not re.search("^__MACOSX/|/$", name)]
    names = [name for name in files if not NO_DATA.match(posixpath.basename(name))] or files
    names = [name for name in files if name == options.sheet] or names
    if not names:
        raise InputError("the archive is empty")
    if len(names) == 1:
        return names[0], options.sheet in (names[0], posixpath.basename(names[0]))
    if options.sheet is None:
        raise InputError(f"choose a file in the archive with --sheet: {numbered(names)}")
    short = names if options.sheet in names else list(map(posixpath.basename, names))
    return names[find(short, options.sheet, "sheet")], True


def extract(archive: zipfile.ZipFile, name: str) -> bytes:
    limits.check_bytes(archive.getinfo(name).file_size)
    with damage("zip archive", "damaged or encrypted"), archive.open(name) as stream:
        return drain(stream, KEPT_BYTES)


def drain(stream: IO[Any], kept: float = math.inf) -> bytes:
    """Return all bytes of a stream, and raise as soon as they exceed the limits on size.

    A stream of more than `kept` bytes is read twice: once to check its size, and once to keep it.
    """
    whole, size, lines, is_text = io.BytesIO(), 0, 0, None
    while chunk := stream.read(CHUNK):
        chunk = chunk.encode() if isinstance(chunk, str) else chunk
        size += len(chunk)
        is_text = b"\0" not in chunk if is_text is None else is_text
        lines += chunk.count(b"\n") if is_text else 0
        limits.check_bytes(size)
        limits.check_rows(lines - 1000)  # roughly: the reader of text counts exactly
        if size <= kept:
            whole.write(chunk)
    if size <= kept:
        return whole.getvalue()
    stream.seek(0)
    return drain(stream)
