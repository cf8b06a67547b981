"""Define small parsers, from which the schema is built. Each takes a YAML value and its place, and checks it."""

import difflib
import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, fields, is_dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..core.model import Array
from ..errors import InputError


class BadKey(InputError):
    """Report a fault that belongs to one dotted key. The loader adds the file and the line."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(f"{key or 'the config'} {problem}")
        self.key = key


class Typed(str):
    """Mark text from the command line, where a path is relative to the working directory."""


@dataclass(frozen=True)
class Place:
    key: str
    folder: Path

    def __truediv__(self, name: object) -> "Place":
        return replace(self, key=f"{self.key}.{name}".lstrip("."))

    def wrong(self, value: Any, wanted: str) -> BadKey:
        shown = repr(value)
        return BadKey(self.key, f"must be {wanted}, not {shown if len(shown) < 60 else shown[:56] + ' ...'}")


Parser = Callable[[Any, Place], Any]


def suggestion(word: object, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(str(word).lower(), list(known), 1, 0.5)
    return f" Did you mean {close[0]}?" if close else ""


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e30


def real(wanted: str, valid: Callable[[float], bool]) -> Parser:
    def parse(value: Any, at: Place) -> float:
        if not (_is_number(value) and valid(value)):
            raise at.wrong(value, wanted)
        return float(value)

    return parse


number = real("a number", lambda x: True)
positive = real("a positive number", lambda x: x > 1e-30)
not_negative = real("zero or a positive number", lambda x: x == 0 or x > 1e-30)


def integer(least: int, most: float = 10**9) -> Parser:
    def parse(value: Any, at: Place) -> int:
        if not (_is_number(value) and value == int(value) and value >= least):
            raise at.wrong(value, f"a whole number, {least} or more")
        if value > most:
            raise at.wrong(value, f"at most {most:,}")
        return int(value)

    return parse


def boolean(value: Any, at: Place) -> bool:
    meanings = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
    if str(value).lower() not in meanings:
        raise at.wrong(value, "true or false")
    return meanings[str(value).lower()]


def text(value: Any, at: Place) -> str:
    if not isinstance(value, str | int) or isinstance(value, bool) or value == "" or "\0" in str(value):
        raise at.wrong(value, "text")
    return str(value)


def cell(value: Any, at: Place) -> str:
    """Parse a number or a word, as a table would have it."""
    return str(value) if _is_number(value) or isinstance(value, bool) else text(value, at)


def path(value: Any, at: Place) -> str:
    folder = Path.cwd() if isinstance(value, Typed) else at.folder
    return str(folder / os.path.expanduser(text(value, at)))


def name_or_position(value: Any, at: Place) -> str | int:
    return integer(1, np.inf)(value, at) if isinstance(value, int) else text(value, at)


def choice(*options: Any) -> Parser:
    def parse(value: Any, at: Place) -> Any:
        for option in options:
            if str(value).lower() == str(option):
                return option
        wrong = at.wrong(value, "one of " + ", ".join(map(repr, options)).replace("'", ""))
        wrong.args = (f"{wrong}.{suggestion(value, map(str, options))}",)
        raise wrong

    return parse


def words_or(parser: Parser, **meanings: Any) -> Parser:
    """Parse some words, such as `auto`, or else what `parser` takes."""

    def parse(value: Any, at: Place) -> Any:
        word = str(value).lower() if isinstance(value, str | bool | None) else None
        return meanings[word] if word in meanings else parser(value, at)

    return parse


def list_of(parser: Parser, length: int | None = None) -> Parser:
    """A single value serves as a list of one."""

    def parse(value: Any, at: Place) -> tuple[Any, ...]:
        if value == [] or (length and not (isinstance(value, list) and len(value) == length)):
            raise at.wrong(value, f"a list of {length or 'one or more'}")
        if not isinstance(value, list):
            return (parser(value, at),)
        return tuple(parser(item, at / index) for index, item in enumerate(value))

    return parse


def array(value: Any, at: Place) -> Array:
    cells = np.array(value, object)
    if not cells.size or not all(map(_is_number, cells.ravel())):
        raise at.wrong(value, "numbers, in rows of equal length")
    return cells.astype(float)


def setting(parser: Parser, default: Any = None) -> Any:
    """Declare a field of a section, with its parser."""
    return field(default=default, metadata={"parser": parser})


def section(kind: Callable[..., Any], **parsers: Parser) -> Parser:
    """Parse a mapping, as a `kind` whose defaults fill the keys that are absent or empty. `from_` is the key `from`."""
    if is_dataclass(kind):
        parsers |= {x.name: x.metadata["parser"] for x in fields(kind) if x.metadata}
    known = {name.rstrip("_"): name for name in parsers}

    def parse(value: Any, at: Place) -> Any:
        if not isinstance(value, dict):
            raise at.wrong(value, f"a mapping with keys such as {', '.join(list(known)[:3])}")
        for key in value:
            if key not in known:
                raise BadKey((at / key).key, f"is not a key.{suggestion(key, known)} Here they are: {', '.join(known)}")
        # An empty prior means none, where an empty anything else means the default.
        given = {key: item for key, item in value.items() if item is not None or key.endswith("_prior")}
        return kind(**{known[key]: parsers[known[key]](item, at / key) for key, item in given.items()})

    return parse
