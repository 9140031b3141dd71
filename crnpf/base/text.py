"""The one place where a user's file becomes text."""

import codecs
from pathlib import Path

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


def decode(content: bytes, encoding: str | None = None) -> str:
    """Decode Unicode in any form, or else Windows-1252. Every line end becomes a newline."""
    chosen = encoding or _unicode_form(content)
    try:
        text = content.decode(chosen)
    except LookupError:
        raise InputError(f"unknown encoding {chosen!r}") from None
    except UnicodeError as error:
        if encoding or chosen != "utf-8":
            raise InputError(f"the file is not valid {chosen}: {error}") from None
        # Digits and separators are the same in every code page; a wrong letter fails a name's match.
        text = content.decode("cp1252", errors="replace")
    text = text.lstrip("\ufeff").rstrip("\x00\x1a")
    if "\x00" in text:
        raise InputError("this is not a text file")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def is_unicode(content: bytes) -> bool:
    """If not, `decode` can only guess at letters outside ASCII."""
    try:
        content.decode(_unicode_form(content))
    except UnicodeError:
        return False
    return True


def _unicode_form(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:400]
    if head[1::2].count(0) > len(head) // 4:
        return "utf-16-le"
    return "utf-16-be" if head[::2].count(0) > len(head) // 4 else "utf-8"
