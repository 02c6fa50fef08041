"""Turning a user's file into text, however their editor saved it."""

from __future__ import annotations

import codecs
import os

from .errors import InputError

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A byte that is not UTF-8 is read as Windows-1252, and as Latin-1 where that has a gap.
LEGACY = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(0x80, 0x100)}


def decode(data: bytes) -> str:
    """Text with \\n line ends and no byte-order mark, from UTF-8, UTF-16, UTF-32 or a legacy code page."""
    encoding = next((encoding for mark, encoding in MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data:  # UTF-16 without its mark: every other byte of ASCII text is zero
        even, odd = data[::2].count(0), data[1::2].count(0)
        if max(even, odd) > len(data) / 4:
            encoding = "utf-16-le" if odd > even else "utf-16-be"
    try:
        text = data.decode(encoding) if encoding else data.decode("utf-8", "surrogateescape").translate(LEGACY)
    except UnicodeDecodeError:
        raise InputError("It starts as UTF-16 or UTF-32 but is damaged. Save it again as UTF-8.") from None
    if "\0" in text:
        raise InputError("It is not a text file. Save it as plain text, in UTF-8.")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: str | os.PathLike[str], limit: int | None = None) -> str:
    """The text of a file of at most `limit` bytes. A refusal names the file."""
    name = os.fspath(path)
    if os.path.isdir(name):
        raise InputError(f"{name} is a folder. Name a file in it.")
    try:
        with open(name, "rb") as file:
            data = file.read(-1 if limit is None else limit + 1)
    except FileNotFoundError:
        raise InputError(f"There is no file '{name}'. Check the path.") from None
    except OSError as error:
        raise InputError(f"{name} cannot be read: {error.strerror}.") from None
    if limit is not None and len(data) > limit:
        raise InputError(f"{name} is larger than the limit of {limit / 1e6:g} MB. Check that it is the right file.")
    try:
        return decode(data)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
