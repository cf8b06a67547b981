"""Read YAML as users mean it: `1e-3` is a number, `no` and `007` are text, and a repeated key is an error."""

import re
from typing import Any

import yaml

from ..errors import InputError

MAX_BYTES = 2_000_000
MAX_VALUES = 1_000_000  # With every alias written out.
MAX_DEPTH = 30

_TAG = "tag:yaml.org,2002:"
_SCALARS = {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?(0|[1-9][0-9_]{0,40})",
    "float": r"[-+]?(([0-9]+\.[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|[0-9]+[eE][-+]?[0-9]+|\.inf)|\.nan",
    "merge": "<<",
}
_RESOLVERS: dict[str | None, list[tuple[str, re.Pattern[str]]]] = {
    None: [(_TAG + name, re.compile(f"^({pattern})$")) for name, pattern in _SCALARS.items()]
}


class _Loader(yaml.SafeLoader):
    yaml_implicit_resolvers = _RESOLVERS


class _Dumper(yaml.SafeDumper):
    """Quote what either this loader or one of YAML 1.1 would take for something other than text."""

    def ignore_aliases(self, data: Any) -> bool:
        return True


_Dumper.add_implicit_resolver(*_RESOLVERS[None][3], None)


def dump(tree: Any, block: bool = False) -> str:
    """Unless `block`, the innermost lists and mappings each take one line."""
    style = False if block else None
    return yaml.dump(tree, Dumper=_Dumper, sort_keys=False, default_flow_style=style, allow_unicode=True, width=110)


def inline(values: list[Any] | dict[str, Any]) -> str:
    """Write a list or a mapping on one line."""
    return yaml.dump(
        values, Dumper=_Dumper, sort_keys=False, default_flow_style=True, allow_unicode=True, width=10**6
    ).strip()


def parse(text: str) -> tuple[Any, dict[str, int]]:
    """Return the value, and the line of each dotted key."""
    lines: dict[str, int] = {}
    try:
        loader = _Loader(text)
        node = loader.get_single_node()
        if node is None:
            return None, lines
        _survey(node, "", 0, lines, {})
        return loader.construct_document(node), lines
    except InputError:
        raise
    except yaml.MarkedYAMLError as error:
        place = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
        hint = ". Indent with spaces, not tabs" if "'\\t'" in str(error.problem) else ""
        if not hint and "\N{NO-BREAK SPACE}" in text:
            hint = ". It has a no-break space, as text from a web page may. Type that space again"
        raise InputError(f"{place}not valid YAML ({error.problem}){hint}") from None
    except RecursionError:
        raise InputError(f"it is nested more than {MAX_DEPTH} deep") from None
    except (yaml.YAMLError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise InputError(f"not valid YAML ({str(error).splitlines()[0]})") from None


def _survey(node: yaml.Node, key: str, depth: int, lines: dict[str, int], sizes: dict[int, int]) -> int:
    """Note the lines, and count the values that the node expands to without expanding it."""
    if depth > MAX_DEPTH:
        raise InputError(f"line {node.start_mark.line + 1}: nested more than {MAX_DEPTH} deep, or within itself")
    if isinstance(node, yaml.ScalarNode) or id(node) in sizes:
        return sizes.get(id(node), 1)
    size = 1
    for index, item in enumerate(node.value):
        name, child = item if isinstance(node, yaml.MappingNode) else (None, item)
        path = f"{key}.{name.value if isinstance(name, yaml.ScalarNode) else index}".lstrip(".")
        if name:
            line = name.start_mark.line + 1
            if path in lines:
                raise InputError(f"line {line}: {path} is given already on line {lines[path]}. Keep one")
            lines[path] = line
            size += _survey(name, path, depth + 1, lines, sizes)
        size += _survey(child, path, depth + 1, lines, sizes)
    if size > MAX_VALUES:
        raise InputError(f"its aliases expand to more than {MAX_VALUES:,} values. Put large arrays in files")
    sizes[id(node)] = size
    return size
