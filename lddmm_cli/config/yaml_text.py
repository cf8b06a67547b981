"""Read YAML as users mean it, and write it so that it reads back the same.

So 1e-3 is a number, no and 007 are text, and a repeated key is an error. PyYAML by itself has each the other way.
"""

import re
from typing import Any

import yaml

from ..errors import InputError

# Round bounds, far beyond any real config, so that a wrong or malicious file cannot exhaust the memory or the stack
MAX_BYTES = 2_000_000
MAX_VALUES = 1_000_000  # With every alias written out
MAX_DEPTH = 30  # Of lists and mappings within one another

# The width in characters at which a long line is folded, and a width that no line reaches
_LINE_WIDTH = 110
_UNLIMITED_WIDTH = 10**6

_TAG_PREFIX = "tag:yaml.org,2002:"

# The patterns of the unquoted values that are not text
_SCALAR_PATTERNS = {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?(0|[1-9][0-9_]{0,40})",
    "float": r"[-+]?(([0-9]+\.[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|[0-9]+[eE][-+]?[0-9]+|\.inf)|\.nan",
    "merge": "<<",
}


def _make_resolver(type_name: str) -> tuple[str, re.Pattern[str]]:
    """Return the tag of a type of scalar, and the expression that recognises it, as PyYAML takes them."""
    return _TAG_PREFIX + type_name, re.compile(f"^({_SCALAR_PATTERNS[type_name]})$")


# PyYAML files its resolvers by a value's first character. Those under None are tried on every value.
_RESOLVERS: dict[str | None, list[tuple[str, re.Pattern[str]]]] = {
    None: [_make_resolver(type_name) for type_name in _SCALAR_PATTERNS]
}


class _Loader(yaml.SafeLoader):
    """Take every unquoted value as text, unless it fits one of the patterns above."""

    yaml_implicit_resolvers = _RESOLVERS


class _Dumper(yaml.SafeDumper):
    """Quote the text that either this module's loader or one of YAML 1.1 would take for something else."""

    def ignore_aliases(self, data: object) -> bool:
        """Return True, so that a value that occurs twice is written out both times."""
        return True


_Dumper.add_implicit_resolver(*_make_resolver("float"), None)


def dump(tree: object, block: bool = False) -> str:
    """Return nested mappings, lists and scalars as YAML text, with the keys in their own order.

    The innermost lists and mappings are written in brackets, unless `block` gives each of their items a line.
    """
    flow_style = False if block else None
    return yaml.dump(
        tree,
        Dumper=_Dumper,
        sort_keys=False,
        default_flow_style=flow_style,
        allow_unicode=True,
        width=_LINE_WIDTH,
    )


def dump_inline(values: list[Any] | dict[str, Any]) -> str:
    """Return a list or a mapping as YAML on one line, in brackets and without a line break at its end."""
    text = yaml.dump(
        values,
        Dumper=_Dumper,
        sort_keys=False,
        default_flow_style=True,
        allow_unicode=True,
        width=_UNLIMITED_WIDTH,
    )
    return text.strip()


def parse(text: str) -> tuple[Any, dict[str, int]]:
    """Parse YAML text. Raise an `InputError` if it is not valid, repeats a key, or is too deep or too large.

    Returns
    -------
    value
        What the text holds, as mappings, lists and scalars. It is None if the text is empty.
    lines
        The line, counted from 1, of each dotted key such as "model.noise.0.scale".
    """
    lines: dict[str, int] = {}
    try:
        loader = _Loader(text)
        root = loader.get_single_node()
        if root is None:
            return None, lines
        _survey_node(root, key="", depth=0, lines=lines, sizes={})
        return loader.construct_document(root), lines
    except InputError:
        raise
    except yaml.MarkedYAMLError as error:
        raise InputError(_describe_syntax_error(error, text)) from None
    except RecursionError:
        raise InputError(f"it is nested more than {MAX_DEPTH} deep") from None
    except (yaml.YAMLError, AttributeError, LookupError, TypeError, ValueError) as error:
        first_line = str(error).splitlines()[0]
        raise InputError(f"not valid YAML ({first_line})") from None


def _describe_syntax_error(error: yaml.MarkedYAMLError, text: str) -> str:
    """Return a message with the error's line, and a hint if the cause may be a character that cannot be seen."""
    location = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
    hint = ""
    if "'\\t'" in str(error.problem):
        hint = ". Indent with spaces, not tabs"
    elif "\N{NO-BREAK SPACE}" in text:
        hint = ". It has a no-break space, as text from a web page may. Type that space again"
    return f"{location}not valid YAML ({error.problem}){hint}"


def _survey_node(node: yaml.Node, *, key: str, depth: int, lines: dict[str, int], sizes: dict[int, int]) -> int:
    """Return how many values a node expands to, without expanding its aliases, and record the lines of its keys.

    Parameters
    ----------
    node, key, depth
        The node, its dotted key, and the number of lists and mappings that it lies within.
    lines
        The line of each dotted key so far. This node's keys are added, and one that is there already is refused.
    sizes
        The count for each list or mapping so far, by its `id`, so that an alias of it is not walked again.
    """
    if depth > MAX_DEPTH:
        raise InputError(f"line {node.start_mark.line + 1}: nested more than {MAX_DEPTH} deep, or within itself")
    if id(node) in sizes:
        return sizes[id(node)]
    if isinstance(node, yaml.ScalarNode):
        return 1

    size = 1
    for index, item in enumerate(node.value):
        if isinstance(node, yaml.MappingNode):
            key_node, child = item
        else:
            key_node = None
            child = item
        name = key_node.value if isinstance(key_node, yaml.ScalarNode) else index
        child_key = f"{key}.{name}".lstrip(".")

        if key_node:
            line = key_node.start_mark.line + 1
            if child_key in lines:
                raise InputError(f"line {line}: {child_key} is given already on line {lines[child_key]}. Keep one")
            lines[child_key] = line
            size += _survey_node(key_node, key=child_key, depth=depth + 1, lines=lines, sizes=sizes)
        size += _survey_node(child, key=child_key, depth=depth + 1, lines=lines, sizes=sizes)

    if size > MAX_VALUES:
        raise InputError(f"its aliases expand to more than {MAX_VALUES:,} values. Put large arrays in files")
    sizes[id(node)] = size
    return size
