"""Keep a report from replacing what it must not."""

from pathlib import Path

from crnpf import InputError

_MARK = "<!-- Made by crnpf report"


def first_line(reduced: bool) -> str:
    return f"{_MARK}{', from a small run' if reduced else ''}. Edits will be lost. -->"


def check_report_folder(out: Path, reduced: bool) -> None:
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
