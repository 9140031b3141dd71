"""Keep a report from overwriting a README that it must not.

The first line of a report's README is a comment that marks it as generated, and says whether the run was
reduced in size. `crnpf run` checks that line before it runs any trial, and `build` checks it before writing.
"""

from pathlib import Path

from crnpf import InputError

_MARK = "<!-- Made by crnpf report"


def first_line(reduced: bool) -> str:
    """Return the comment with which a report's README begins."""
    return f"{_MARK}{', from a small run' if reduced else ''}. Edits will be lost. -->"


def check_report_folder(out: Path, reduced: bool) -> None:
    """Raise an InputError if `out` has a user's README, or a full-size report while this run is reduced."""
    page = out / "README.md"
    if not page.exists():
        return
    with page.open(encoding="utf-8", errors="replace") as file:
        found = file.readline().strip()
    if not found.startswith(_MARK):
        raise InputError(f"{page} is not a crnpf report and would be overwritten; choose another out=")
    if reduced and found == first_line(False):
        raise InputError(
            f"{out} holds full-size results, which a reduced run never overwrites; choose another out="
        )
