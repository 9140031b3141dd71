"""The one place where a user's file becomes text."""

import codecs
from pathlib import Path
from typing import NamedTuple

from .errors import InputError

# UTF-32's marks begin with UTF-16's, so they come first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, most: int) -> bytes:
    try:
        with path.open("rb") as file:
            too_large = path.stat().st_size > most
            content = b"" if too_large else file.read(most + 1 if not path.is_file() else -1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if too_large or len(content) > most:
        raise InputError(f"{path} is larger than the limit of {most // 1_000_000:,} MB")
    return content


class Decoded(NamedTuple):
    text: str
    is_guess: bool  # at the letters outside ASCII; digits and separators are the same in every code page


def decode(content: bytes, encoding: str | None = None) -> Decoded:
    """Decode Unicode in any form, or else Windows-1252. Every line end becomes a newline."""
    chosen, is_guess = encoding or _unicode_form(content), False
    try:
        text = content.decode(chosen)
    except LookupError:
        raise InputError(f"unknown encoding {chosen!r}") from None
    except UnicodeError as error:
        if encoding or chosen != "utf-8":
            raise InputError(f"the file is not valid {chosen}: {error}") from None
        text, is_guess = content.decode("cp1252", errors="replace"), True
    text = text.lstrip("\ufeff").rstrip("\x00\x1a")
    if "\x00" in text:
        raise InputError("this is not a text file")
    return Decoded(text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n"), is_guess)


def _unicode_form(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:400]
    if head[1::2].count(0) > len(head) // 4:
        return "utf-16-le"
    return "utf-16-be" if head[::2].count(0) > len(head) // 4 else "utf-8"
