"""YAML as people type it: every scalar stays text, so `NO` is a name and `1e-3` a number."""

from typing import Any

import yaml

from ..base.errors import InputError, quoted
from ..model.plain import Located

_NODES = 1_000_000  # aliases can make a small file expand without bound
_DEPTH = 20
_PLAIN_TAGS = {f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "map", "seq")}


def read_yaml(text: str) -> Any:
    text = text.replace("\u00a0", " ").replace("\u200b", "")
    try:
        root = yaml.compose(text, Loader=yaml.BaseLoader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        hint = "; indent with spaces, not tabs" if "\\t" in str(error.problem) else ""
        begun = f" ({error.context}, from line {error.context_mark.line + 1})" if error.context_mark else ""
        raise InputError(f"line {line}: not valid YAML: {error.problem}{begun}{hint}") from None
    except (yaml.YAMLError, ValueError, OverflowError) as error:
        raise InputError(f"not valid YAML: {str(error).splitlines()[0]}") from None
    except RecursionError:
        raise InputError("the file is nested too deeply") from None
    if root is None:
        raise InputError("the file is empty")
    return _Converter().convert(root, 0)


def _located(text: str, node: yaml.Node) -> Located:
    located = Located(text)
    located.line = node.start_mark.line + 1
    return located


def _unclosed(item: object) -> bool:
    return isinstance(item, Located) and item.count("(") > item.count(")")


def _extended(start: Located, rest: str) -> Located:
    joined = Located(f"{start}, {rest}")
    joined.line = start.line
    return joined


class _Converter:
    """Inside {} or [], YAML cuts `uniform(1, 2)` at the comma; the pieces are joined again here."""

    def __init__(self) -> None:
        self.nodes = 0

    def convert(self, node: yaml.Node, depth: int) -> Any:
        self.nodes += 1
        line = node.start_mark.line + 1
        if self.nodes > _NODES or depth > _DEPTH:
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
            if node.flow_style and items and _unclosed(items[-1]) and isinstance(item, str):
                items[-1] = _extended(items[-1], item)
            else:
                items.append(item)
        return items

    def mapping(self, node: yaml.MappingNode, depth: int) -> dict[Located, Any]:
        entries: dict[Located, Any] = {}
        merged: dict[Located, Any] = {}
        for key_node, value_node in node.value:
            if not isinstance(key_node, yaml.ScalarNode):
                raise InputError(f"line {key_node.start_mark.line + 1}: a key must be a plain name")
            key, value = _located(key_node.value.strip(), key_node), self.convert(value_node, depth)
            last = next(reversed(entries), key)
            if node.flow_style and value is None and _unclosed(entries.get(last)):
                entries[last] = _extended(entries[last], key)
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
