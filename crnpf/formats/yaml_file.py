"""Read a YAML model file into plain mappings, lists and text.

Every scalar stays text, and is parsed later as a name or a formula. YAML's own rules would take the species
`NO` for false, and would not take `1e-3` for a number. Each text is a `Located`, which remembers its line for
error messages. Duplicate keys and YAML's object tags are refused. `load` calls `read_yaml`.
"""

import re
from typing import Any

import yaml

from ..base.errors import InputError, quoted
from ..model.plain import Located
from ..model.subscripts import NAME, SUBSCRIPTS

_MAX_NODES = 1_000_000  # aliases can make a small file expand without bound
_MAX_DEPTH = 20  # far more than a model needs; an alias can also contain itself
_PLAIN_TAGS = {f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "map", "seq")}


def read_yaml(text: str) -> Any:
    """Return the content of a YAML document.

    Raise an InputError, with the line if known, if it is invalid.
    """
    # No-break and zero-width spaces come along when a model is copied from a web page or a PDF.
    text = text.replace("\u00a0", " ").replace("\u200b", "")
    try:
        root = yaml.compose(text, Loader=yaml.BaseLoader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        hint = (
            "; indent with spaces, not tabs" if "\\t" in str(error.problem) else _brackets_hint(text, error)
        )
        begun = f" ({error.context}, from line {error.context_mark.line + 1})" if error.context_mark else ""
        raise InputError(f"line {line}: not valid YAML: {error.problem}{begun}{hint}") from None
    except (yaml.YAMLError, ValueError, OverflowError) as error:
        raise InputError(f"not valid YAML: {str(error).splitlines()[0]}") from None
    except RecursionError:
        raise InputError("the file is nested too deeply") from None
    if root is None:
        raise InputError("the file is empty")
    return _Converter().convert(root, 0)


def _brackets_hint(text: str, error: yaml.MarkedYAMLError) -> str:
    """Return the end of a message, if YAML took the brackets of a name such as C[age] for a list."""
    if not (error.problem_mark and "flow" in str(error.context)):
        return ""
    line, column = [*text.splitlines(), ""][error.problem_mark.line], error.problem_mark.column
    for name in re.finditer(rf"{NAME}\s*{SUBSCRIPTS}", line):
        if name.start() < column <= name.end():
            return (
                f"; within [ ] or {{ }}, YAML takes the brackets of {name[0]} for another list, so put that "
                f'name or expression in quotes, as in "{name[0]}", or write each entry on a line of its own'
            )
    return ""


def _located(text: str, node: yaml.Node) -> Located:
    located = Located(text)
    located.line = node.start_mark.line + 1
    return located


def _has_open_parenthesis(item: object) -> bool:
    return isinstance(item, Located) and item.count("(") > item.count(")")


def _rejoined(start: Located, rest: str) -> Located:
    joined = Located(f"{start}, {rest}")
    joined.line = start.line
    return joined


class _Converter:
    """Converts PyYAML's nodes to plain data, counting them against the limit.

    Inside {} or [], YAML cuts a formula such as `uniform(1, 2)` at the comma. The pieces are joined again
    here.
    """

    def __init__(self) -> None:
        self.nodes = 0

    def convert(self, node: yaml.Node, depth: int) -> Any:
        """Return a node as a dict, a list, `Located` text, or None if it is empty or null."""
        self.nodes += 1
        line = node.start_mark.line + 1
        if self.nodes > _MAX_NODES or depth > _MAX_DEPTH:
            raise InputError(f"line {line}: the file is nested too deeply, or its aliases expand too far")
        if node.tag not in _PLAIN_TAGS:
            raise InputError(f"line {line}: the YAML tag {quoted(node.tag)} is not allowed")
        if isinstance(node, yaml.MappingNode):
            return self.mapping(node, depth + 1)
        if isinstance(node, yaml.SequenceNode):
            return self.sequence(node, depth + 1)
        empty = node.value in ("", "~", "null") and not getattr(node, "style", None)
        return None if empty else _located(node.value, node)

    def sequence(self, node: yaml.SequenceNode, depth: int) -> list[Any]:
        items: list[Any] = []
        for item in (self.convert(child, depth) for child in node.value):
            if node.flow_style and items and _has_open_parenthesis(items[-1]) and isinstance(item, str):
                items[-1] = _rejoined(items[-1], item)
            else:
                items.append(item)
        return items

    def mapping(self, node: yaml.MappingNode, depth: int) -> dict[Located, Any]:
        """Convert a mapping, applying YAML's merge key << and refusing duplicate keys."""
        entries: dict[Located, Any] = {}
        merged: dict[Located, Any] = {}
        for key_node, value_node in node.value:
            if not isinstance(key_node, yaml.ScalarNode):
                raise InputError(f"line {key_node.start_mark.line + 1}: a key must be a plain name")
            key = _located(key_node.value.strip(), key_node)
            value = self.convert(value_node, depth)
            last = next(reversed(entries), key)
            if node.flow_style and value is None and _has_open_parenthesis(entries.get(last)):
                entries[last] = _rejoined(entries[last], key)
            elif key == "<<" and isinstance(value, dict):
                merged |= value
            elif key in entries:
                first = next(earlier.line for earlier in entries if earlier == key)
                raise InputError(
                    f"line {key.line}: duplicate key {quoted(key)}, first given on line {first}; "
                    "remove or rename one"
                )
            else:
                entries[key] = value
        return merged | entries
