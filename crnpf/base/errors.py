"""What crnpf raises, and helpers for messages that name the cause."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class CrnpfError(Exception):
    """Base of every error that crnpf raises on purpose."""


class InputError(CrnpfError, ValueError):
    """A model, a data file or an option is wrong."""


class RunError(CrnpfError, RuntimeError):
    """The input was accepted, but the computation cannot finish."""


class FilterCollapse(RunError):
    """No particle, or no hidden state, can explain the data."""


class TooLarge(RunError):
    """The exact method cannot solve the problem within its limits, though particles may."""

    @classmethod
    def because(cls, cause: str, joint: str = ";") -> "TooLarge":
        """Return the error whose message is "the exact filter", the `cause`, the `joint` and the remedy."""
        return cls(f"the exact filter {cause}{joint} use the particle filter (--method particle)")


class CrnpfWarning(UserWarning):
    """A result should not be trusted as it stands."""


def quoted(text: object, width: int = 60) -> str:
    """Quote a user's text for a message: short, on one line, with no control characters."""
    whole = str(text)
    return repr(whole if len(whole) <= width else whole[: width - 3] + "...")


def suggestion(name: str, choices: Iterable[str]) -> str:
    """The tail of a message about an unknown name: the closest choice, or else the choices."""
    known = [str(choice) for choice in choices]
    folded = {choice.casefold(): choice for choice in known}
    if close := difflib.get_close_matches(name.casefold()[:100], folded, n=1):
        return f"; did you mean {quoted(folded[close[0]])}?"
    if not known:
        return ""
    return f"; choose from {', '.join(known[:15])}{', ...' if len(known) > 15 else ''}"


@contextmanager
def within(what: object) -> Iterator[None]:
    """Prefix an error of ours with what was being read or run, unless that is empty."""
    try:
        yield
    except CrnpfError as error:
        if not what:
            raise
        error.args = (f"{what}: {error}",)
        raise error from None
