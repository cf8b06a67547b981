"""Define small parsers, from which the schema and the option classes are built. Each checks a value at its place."""

import difflib
import os
import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, fields, is_dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from .errors import InputError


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


# Counts of work stop far beyond any use, so that a slip of the exponent is refused and does not run for ever.
steps = integer(1, 10**6)
bridges = integer(2, 10**7)
seed = integer(0, float("inf"))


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
    if _is_number(value) or isinstance(value, bool):
        return str(value)
    return unicodedata.normalize("NFC", text(value, at))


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


prior = words_or(positive, off=None, none=None, false=None)


def list_of(parser: Parser, length: int | None = None) -> Parser:
    """A single value serves as a list of one."""

    def parse(value: Any, at: Place) -> tuple[Any, ...]:
        if value == [] or (length and not (isinstance(value, list) and len(value) == length)):
            raise at.wrong(value, f"a list of {length or 'one or more'}")
        if not isinstance(value, list):
            return (parser(value, at),)
        return tuple(parser(item, at / index) for index, item in enumerate(value))

    return parse


def array(value: Any, at: Place) -> np.ndarray:
    cells = np.array(value, object)
    if not cells.size or not all(map(_is_number, cells.ravel())):
        raise at.wrong(value, "numbers, in rows of equal length")
    return cells.astype(float)


def setting(parser: Parser, default: Any = None) -> Any:
    """Declare a field of a section, with its parser."""
    return field(default=default, metadata={"parser": parser})


@dataclass(frozen=True)
class Options:
    """Check each `setting` when the options are made, so that Python has the same limits as a config."""

    def __post_init__(self) -> None:
        for declared in fields(self):
            given = getattr(self, declared.name)
            parser = declared.metadata.get("parser")
            if parser and given is not declared.default:
                key = f"{type(self).__name__}.{declared.name}"
                object.__setattr__(self, declared.name, checked(given, parser, key))


def checked(value: Any, parser: Parser, key: str) -> Any:
    """Return a value from Python as the `parser` gives it. Only a config may spell a word in other ways."""
    plain = np.asarray(value).tolist() if isinstance(value, np.ndarray | np.generic) else value
    parsed = parser(list(plain) if isinstance(plain, tuple) else plain, Place(key, Path()))
    if isinstance(value, str) and parsed != value:
        raise BadKey(key, f"must be written {parsed!r}, not {value!r}")
    return parsed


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
