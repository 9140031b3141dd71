"""Decide which of several entries defines an indexed name, and in which order the names are defined.

An entry *overrides* another if it defines only some of the other's names, as `I[0-4]: 10` does `I[age]: 0`.
Their order in the file does not matter. `expansion.py` is the caller.
"""

import functools
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from ..base.errors import InputError
from .plain import as_written, at
from .subscripts import SUBSCRIPTED_NAME, by_stem, split_name


class Expanded(NamedTuple):
    """What one entry of the file became."""

    names: Sequence[str]  # of its copies
    index_count: int  # of the indices that it is repeated over


def winners(entries: Sequence[Expanded]) -> dict[str, list[int]]:
    """Return, for each name, the positions of the entries that define it and that no other overrides.

    The names come in the order of the most general entries, which is that of the labels.
    """
    sets = [set(entry.names) for entry in entries]

    @functools.cache
    def overrides(first: int, second: int) -> bool:
        if sets[first] == sets[second]:  # as with an index of one label
            return entries[first].index_count < entries[second].index_count
        return sets[first] < sets[second]

    candidates: dict[str, list[int]] = {}
    for position in sorted(range(len(entries)), key=lambda each: -len(sets[each])):
        for name in dict.fromkeys(entries[position].names):
            candidates.setdefault(name, []).append(position)
    return {
        name: [one for one in positions if not any(overrides(other, one) for other in positions)]
        for name, positions in candidates.items()
    }


def merged(entries: Sequence[tuple[Mapping[str, Any], int]]) -> dict[str, Any]:
    """Join the copies of a section's entries, each given with the number of its indices.

    The elements of one quantity stand together, where the first entry for it stood.
    """
    keys = [{name: name for name in copies} for copies, _ in entries]  # which know how they were written
    chosen = winners([Expanded(list(copies), index_count) for copies, index_count in entries])
    groups = by_stem(chosen)
    section = {}
    for stem in by_stem(name for copies, _ in entries for name in copies):
        for name in groups[stem]:
            first, *others = sorted(chosen[name])
            if others:
                with at(keys[others[0]][name]):
                    raise InputError(
                        f"{name} is also defined by {as_written(keys[first][name])}, and neither entry is "
                        "the more specific; remove one, or give that element an entry of its own"
                    )
            section[keys[first][name]] = entries[first][0][name]
    return section


def in_order_of_use(section: Mapping[str, Any]) -> dict[str, Any]:
    """Move ahead of each subscripted name the entries that its value uses.

    A value may use only the names above it. But an override has left its own place for that of its label.
    """
    keys = {name: name for name in section}

    def used_by(name: str) -> Iterator[str]:
        value = section[name]
        found = re.findall(SUBSCRIPTED_NAME, value) if isinstance(value, str) else []
        return (keys[each] for each in found if each in keys)

    ordered: dict[str, Any] = {}
    reached: set[str] = set()
    for start in section:
        if start in reached:
            continue
        reached.add(start)
        # A depth-first search. A cycle is left for `scope.py` to report.
        path = [(start, used_by(start) if split_name(start)[1] else iter(()))]
        while path:
            name, waiting = path[-1]
            if used := next((each for each in waiting if each not in reached), None):
                reached.add(used)
                path.append((used, used_by(used)))
            else:
                ordered[name] = section[name]
                path.pop()
    return ordered
