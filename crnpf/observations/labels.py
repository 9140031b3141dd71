"""Match the cells of a file to the labels of one of the model's indices.

A cell may differ from its label in case, in spacing and in the kind of dash, and a whole number may have been
saved as 1.0 or 01. Data in long form (`long_form.py`) and the tables of a model file are matched here.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..base.errors import InputError, quoted, suggestion
from .numerals import unquoted
from .table import label_of

_DASHES = str.maketrans(dict.fromkeys("‐‑‒–—−", "-"))
_WHOLE_NUMBER = re.compile(r"(-?[0-9]{1,15})(?:[.,]0{1,2})?")
# What a spreadsheet makes of a label such as 5-14: a date, or a month's name beside a number.
_MANGLED = re.compile(r"\d{4}-\d\d-\d\d.*|\d+[-/. ][^\W\d]{3}|[^\W\d]{3}[-/. ]\d+|\d+[/.]\d+[/.]\d+")


def folded(label: str) -> str:
    """Return a label in the form in which two spellings of it are equal."""
    text = "".join(unicodedata.normalize("NFKC", unquoted(label)).translate(_DASHES).casefold().split())
    text = text.strip("\ufeff\u200b")
    return str(int(found[1])) if (found := _WHOLE_NUMBER.fullmatch(text)) else text


class LabelMatcher:
    """Finds the `labels` of the `index` in cells."""

    def __init__(self, index: str, labels: Sequence[str]) -> None:
        self.index, self.labels = index, labels
        self._exact = {label: position for position, label in enumerate(labels)}
        alike = Counter(map(folded, labels))
        self._folded = {folded(label): at for label, at in self._exact.items() if alike[folded(label)] == 1}

    def position(self, cell: Any) -> int | None:
        """Return the position of the cell's label, or None if it holds none."""
        text = label_of(cell)
        return self._exact[text] if text in self._exact else self._folded.get(folded(text))

    def positions(self, cells: Sequence[Any], rows: Sequence[int] | np.ndarray) -> np.ndarray:
        """Return the position of each cell's label, or -1 for an empty cell. `rows` are for the error."""
        found = {"": -1}
        texts = list(map(label_of, cells))
        for row, text in zip(rows, texts, strict=True):
            if text not in found:
                if (position := self.position(text)) is None:
                    hint = suggestion(text, self.labels)
                    if _MANGLED.fullmatch(text):
                        hint = (
                            "; a spreadsheet may have taken a label for a date, so format its cells as text"
                        )
                    raise InputError(f"row {row}: {quoted(text)} is no label of the index {self.index}{hint}")
                found[text] = position
        return np.array([found[text] for text in texts], np.int64)
