"""A table, and its forms as CSV, Markdown and LaTeX. Text stays text in each."""

import csv
import io
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

from crnpf.measures import Estimate

Cell = str | int | float | Estimate | None

_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
}
_LATEX |= {">": r"\textgreater{}", "|": r"\textbar{}"} | {mark: "\\" + mark for mark in "&%$#_{}"}


def number(value: float, digits: int = 4) -> str:
    return (
        "n/a"
        if not math.isfinite(value)
        else f"{value:.0f}"
        if 10**digits <= abs(value) < 1e9
        else f"{value + 0:.{digits}g}"
    )


def as_text(cell: Cell, digits: int = 4) -> str:
    if isinstance(cell, Estimate):
        value, low, high = (number(each, digits) for each in cell)
        return f"{value} [{low}, {high}]" if math.isfinite(cell.low) else value
    if isinstance(cell, float):
        return number(cell, digits)
    return "" if cell is None else " ".join(str(cell).split())


def markdown(text: object) -> str:
    """Escape what Markdown could take for markup. An underscore inside a word is not."""
    line = " ".join(str(text).split())
    line = re.sub(
        r"[\\`*|$~#@]|(?<![^\W_])_|_(?![^\W_])|(?<=\])[(\[:]|:(?=//)|(?<=www)\.",
        lambda found: "\\" + found[0],
        line,
    )
    return line.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def _csv_value(cell: Cell) -> str:
    if isinstance(cell, float):
        return f"{cell:.8g}" if math.isfinite(cell) else ""
    return spreadsheet_text(as_text(cell)) if isinstance(cell, str) else as_text(cell)


def spreadsheet_text(text: str) -> str:
    """Mark what a spreadsheet would take for the start of a formula."""
    return f"'{text}" if text.startswith(("=", "+", "-", "@")) else text


@dataclass
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    suffix: str = ""  # tells an experiment's further tables from its first
    digits: int = 4

    def text_rows(self) -> list[list[str]]:
        return [[as_text(cell, self.digits) for cell in row] for row in self.rows]

    def to_csv(self) -> str:
        """An estimate takes three columns: its value, and the ends of its interval."""
        wide = [
            any(isinstance(row[column], Estimate) for row in self.rows) for column in range(len(self.header))
        ]
        lines: list[list[Cell]] = [[], *([] for _ in self.rows)]
        for column, name in enumerate(self.header):
            lines[0] += [name, f"{name} low", f"{name} high"] if wide[column] else [name]
            for line, row in zip(lines[1:], self.rows, strict=True):
                cell = row[column]
                line += (
                    list(cell)
                    if isinstance(cell, Estimate)
                    else [cell, None, None]
                    if wide[column]
                    else [cell]
                )
        file = io.StringIO()
        csv.writer(file, lineterminator="\n").writerows([map(_csv_value, line) for line in lines])
        return file.getvalue()

    def to_markdown(self) -> str:
        header, *rows = (
            "| " + " | ".join(map(markdown, row)) + " |\n" for row in (self.header, *self.text_rows())
        )
        return header + "|" + "---|" * len(self.header) + "\n" + "".join(rows)

    def to_latex(self) -> str:
        def line(cells: Sequence[str]) -> str:
            text = " & ".join("".join(_LATEX.get(letter, letter) for letter in cell) for cell in cells)
            return ("{}" if text.startswith(("[", "*")) else "") + text + " \\\\\n"

        body = "".join(map(line, self.text_rows()))
        columns = "l" * len(self.header)
        parts = f"\\begin{{tabular}}{{{columns}}}\n", line(self.header), body, "\\end{tabular}\n"
        return "\\hline\n".join(parts)
