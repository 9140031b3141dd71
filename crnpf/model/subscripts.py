"""Write and take apart names with subscripts, such as `E[0-4,1]`.

Expanding a model's indices gives such names to its species, parameters and readings. To an engine they are
names like any other. The readers of data and the figures use this module to tell which belong together.
"""

import re
from collections.abc import Iterable

NAME = r"[^\W\d]\w*"
SUBSCRIPTS = r"\[[^\[\]]*\]"  # a label holds no bracket
SUBSCRIPTED_NAME = rf"{NAME}(?:\s*{SUBSCRIPTS})?"

_SUBSCRIPTED = re.compile(rf"([^\[\]]*[^\[\]\s])\s*({SUBSCRIPTS})")


def with_subscripts(stem: str, labels: Iterable[str]) -> str:
    """Return the name of one element, such as `E[0-4,1]`."""
    return f"{stem}[{','.join(labels)}]"


def split_name(name: str) -> tuple[str, tuple[str, ...]]:
    """Return a name's stem and its subscripts without any quotes. A plain name has no subscripts."""
    found = _SUBSCRIPTED.fullmatch(name.strip()) if "[" in name else None
    if not found:
        return name, ()
    return found[1], tuple(_unquoted(each.strip()) for each in found[2][1:-1].split(","))


def _unquoted(subscript: str) -> str:
    is_quoted = len(subscript) > 1 and subscript[0] == subscript[-1] and subscript[0] in "'\""
    return subscript[1:-1] if is_quoted else subscript


def usual_spelling(name: str) -> str:
    """Return a name without spaces and quotes around its subscripts: `E['0-4', 1]` is `E[0-4,1]`."""
    stem, subscripts = split_name(name)
    return with_subscripts(stem, subscripts) if subscripts else name


def split_outside_brackets(text: str, separator: str) -> list[str]:
    """Split text at a one-character `separator`, but not within subscripts, as in `S[65+] + I[65+]`."""
    return re.split(rf"{re.escape(separator)}(?![^\[\]]*\])", text)


def by_stem(names: Iterable[str]) -> dict[str, list[str]]:
    """Group the elements of each indexed quantity, in order. A plain name is a group of its own."""
    groups: dict[str, list[str]] = {}
    for name in names:
        groups.setdefault(split_name(name)[0], []).append(name)
    return groups
