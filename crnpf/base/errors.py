"""The exceptions and the warning that crnpf raises, and helpers for messages that name the cause.

A message says what is wrong, where, and what to do about it. The command line shows it without a traceback.
"""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

_MAX_NAME_COMPARED = 100  # characters of an unknown name; comparing a huge one would be slow
_MAX_CHOICES_SHOWN = 15


class CrnpfError(Exception):
    """The base class of every error that crnpf raises on purpose.

    Its message names the cause and, where there is one, a remedy.

    See Also
    --------
    InputError : A model, a data file or an option is wrong.
    RunError : The input was accepted, but the computation cannot finish.

    Examples
    --------
    >>> import crnpf
    >>> try:
    ...     crnpf.load_model({"species": {"X": 1}})
    ... except crnpf.CrnpfError as error:
    ...     print(error)
    the model has no reactions
    """


class InputError(CrnpfError, ValueError):
    """A model, a data file or an option is wrong.

    It is also a `ValueError`. If the fault is in a file, the message gives the line or the row.

    Examples
    --------
    >>> import crnpf
    >>> try:
    ...     crnpf.load_model("seir").replace(values={"kapa": 0.3})
    ... except crnpf.InputError as error:
    ...     print(error)
    the model has no 'kapa' to set; did you mean 'kappa'?
    """


class RunError(CrnpfError, RuntimeError):
    """The input was accepted, but the computation cannot finish.

    It is also a `RuntimeError`. The usual causes are a state in which a propensity or a reading is invalid, a
    network that explodes, and a problem beyond the limits of the exact method.

    See Also
    --------
    FilterCollapse : The special case of data that nothing can explain.

    Examples
    --------
    >>> import crnpf
    >>> reaction = {"equation": "0 -> X", "propensity": "1 - X"}
    >>> model = crnpf.load_model({"species": {"X": 2}, "reactions": [reaction]})
    >>> try:
    ...     crnpf.simulate(model, t_end=1, seed=1)
    ... except crnpf.RunError as error:
    ...     print(error)
    the propensity of reaction '0 -> X' is negative (-1) in the state X=2, at time 0
    """


class FilterCollapse(RunError):
    """No particle, or no hidden state, can explain the data.

    It is a `RunError`, and its message names the jump or the row at fault. From the exact filter it means
    that the data are impossible under the model, or too improbable for any state within its reach to explain;
    the message says which. From the particle filter it may only mean that there were too few particles.

    Examples
    --------
    A count that can only fall is seen to rise:

    >>> import crnpf
    >>> import pandas as pd
    >>> decay = {"equation": "X -> 0", "rate": 1}
    >>> model = crnpf.load_model({"species": {"X": 2}, "reactions": [decay], "readings": {"seen": "X"}})
    >>> try:
    ...     crnpf.exact_filter(model, pd.DataFrame({"time": [0, 1], "seen": [2, 3]}))
    ... except crnpf.FilterCollapse:
    ...     print("impossible")
    impossible
    """


class TooLarge(RunError):
    """The exact method cannot solve the problem within its limits, though particles may."""

    @classmethod
    def because(cls, cause: str, separator: str = ";") -> "TooLarge":
        """Return the error that says "the exact filter", the `cause`, the `separator` and the remedy."""
        return cls(f"the exact filter {cause}{separator} use the particle filter (--method particle)")


class CrnpfWarning(UserWarning):
    """A result should not be trusted as it stands, or a file may have been misread.

    It is a `UserWarning`. A result keeps the texts of its warnings in ``attrs["warnings"]``.

    Examples
    --------
    To treat every such warning as an error:

    >>> import warnings
    >>> import crnpf
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", crnpf.CrnpfWarning)
    ...     path = crnpf.simulate(crnpf.load_model("seir"), t_end=1, seed=1)
    """


def quoted(text: object, width: int = 60) -> str:
    """Quote a user's text for a message: short, on one line, with no control characters."""
    whole = str(text)
    return repr(whole if len(whole) <= width else whole[: width - 3] + "...")


def suggestion(name: str, choices: Iterable[str]) -> str:
    """Return the end of a message about an unknown name: the closest choice, or else the choices."""
    known = [str(choice) for choice in choices]
    folded = {choice.casefold(): choice for choice in known}
    if close := difflib.get_close_matches(name.casefold()[:_MAX_NAME_COMPARED], folded, n=1):
        return f"; did you mean {quoted(folded[close[0]])}?"
    if not known:
        return ""
    more = ", ..." if len(known) > _MAX_CHOICES_SHOWN else ""
    return f"; choose from {', '.join(known[:_MAX_CHOICES_SHOWN])}{more}"


@contextmanager
def within(what: object) -> Iterator[None]:
    """Prefix the message of any CrnpfError from the block with `what`, such as a file's name, if given."""
    try:
        yield
    except CrnpfError as error:
        if not what:
            raise
        error.args = (f"{what}: {error}",)
        raise error from None
