"""Converts a text file's bytes to UTF-8 with plain line ends."""

import codecs
import re

from ...common.errors import InputError

# UTF-32's byte order mark starts with UTF-16's, so UTF-32 is tried first.
WIDE_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19]")
COLOUR = re.compile(rb"\x1b\[[0-9;]*m")
NOT_UTF8 = re.compile("[\udc80-\udcff]")
CODE_PAGE = {
    chr(0xDC00 + byte): bytes([byte]).decode("cp1252", "ignore") or chr(byte)
    for byte in range(128, 256)
}
# Text with no byte order mark is UTF-16 if more than this share of its odd or even bytes are 0.
UTF16_ZERO_SHARE = 0.8


def plain_text(raw: bytes, encoding: str | None, notes: list[str]) -> bytes:
    """Return the text as clean UTF-8. It stays in bytes, so a large clean file is never copied."""
    text = _utf8(raw, notes) if encoding is None else _decoded(raw, encoding)
    text = text.rstrip(b"\0\x1a")
    if CONTROL.search(text, 0, 4096):
        raise InputError("not a text file, nor of another known format; save it as CSV")
    if b"\x1b" in text:
        text = COLOUR.sub(b"", text)
    for odd, usual in (
        (codecs.BOM_UTF8, b""),
        (b"\0", b" "),
        (b"\r\r\n", b"\n"),
        (b"\r\n", b"\n"),
        (b"\r", b"\n"),
    ):
        if odd[:1] in text:
            text = text.replace(odd, usual)
    if not text or text.isspace():
        raise InputError("the file is empty")
    return text


def _decoded(raw: bytes, encoding: str) -> bytes:
    try:
        return raw.decode(encoding).encode()
    except UnicodeError as error:
        row = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(f"row {row}: this is not --encoding {encoding}") from None


def _utf8(raw: bytes, notes: list[str]) -> bytes:
    """Convert bytes of unknown encoding to UTF-8: from UTF-16 or UTF-32, or else Windows-1252."""
    marked = [encoding for encoding in WIDE_ENCODINGS if raw.startswith("\ufeff".encode(encoding))]
    halves = {"utf-16-le": raw[1:400:2], "utf-16-be": raw[:400:2]}
    if wide := marked or [
        encoding
        for encoding, half in halves.items()
        if half.count(0) > UTF16_ZERO_SHARE * len(half) > 0
    ]:
        return raw.decode(wide[0], errors="replace").encode()
    if raw.isascii():
        return raw
    text, repairs = NOT_UTF8.subn(
        lambda byte: CODE_PAGE[byte[0]], raw.decode(errors="surrogateescape")
    )
    if not repairs:
        return raw
    # Code pages agree on digits and separators, so a wrong guess can only garble a label.
    # Detectors do worse on so few letters: charset-normalizer takes `Blob (µm)` for Big5.
    notes.append("The file is not UTF-8, so its labels were read as Windows-1252; see --encoding.")
    return text.encode()
