"""Read a user's file and decode it to text. The readers of models and of data both come here.

Spreadsheets and editors save in several encodings. Any form of Unicode is recognized, by its byte order mark
or by its zero bytes, and what is not valid UTF-8 is taken as Windows-1252.
"""

import codecs
from pathlib import Path
from typing import NamedTuple

from .errors import InputError

_SNIFFED_BYTES = 400  # at the start of a file, in which UTF-16 without a mark shows by its zero bytes

# UTF-32's byte order marks begin with UTF-16's, so they come first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, max_bytes: int) -> bytes:
    """Return a file's or a pipe's content. Raise an InputError if it cannot be read or is too large."""
    try:
        with path.open("rb") as file:
            too_large = path.stat().st_size > max_bytes
            content = b"" if too_large else file.read(max_bytes + 1 if not path.is_file() else -1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if too_large or len(content) > max_bytes:
        raise InputError(f"{path} is larger than the limit of {max_bytes // 1_000_000:,} MB")
    return content


class Decoded(NamedTuple):
    """A file's text, and whether its encoding had to be guessed."""

    text: str
    is_guess: bool  # that affects only letters outside ASCII, and no digit or separator


def decode(content: bytes, encoding: str | None = None) -> Decoded:
    """Decode Unicode in any form, or else Windows-1252. Every line end becomes a newline."""
    chosen = encoding or _unicode_form(content)
    is_guess = False
    try:
        text = content.decode(chosen)
    except LookupError:
        raise InputError(f"unknown encoding {chosen!r}") from None
    except UnicodeError as error:
        if encoding or chosen != "utf-8":
            raise InputError(f"the file is not valid {chosen}: {error}") from None
        text = content.decode("cp1252", errors="replace")
        is_guess = True
    text = text.lstrip("\ufeff").rstrip("\x00\x1a")
    if "\x00" in text:
        raise InputError("this is not a text file")
    return Decoded(text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n"), is_guess)


def _unicode_form(content: bytes) -> str:
    """Return the Unicode encoding that the content is in, if it is in any."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:_SNIFFED_BYTES]
    if head[1::2].count(0) > len(head) // 4:
        return "utf-16-le"
    return "utf-16-be" if head[::2].count(0) > len(head) // 4 else "utf-8"
