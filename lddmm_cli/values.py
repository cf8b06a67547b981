"""Define the small parsers from which the config's schema and the option classes are built.

A *parser* takes a value as YAML gives it, and the `ConfigPlace` in the config where it stands. It returns the value in
the form that the code uses, or raises a `ConfigKeyError` that names the key and says what it must be.

Some of the functions here are parsers, such as `boolean` and `text`. Others make one, such as `integer` and `list_of`.
A dataclass declares a parser for each field with `setting`, and `section` then makes the parser of the whole.
"""

import difflib
import os
import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, fields, is_dataclass, replace
from pathlib import Path
from typing import Any, TypeGuard

import numpy as np
from numpy.typing import NDArray

from .errors import InputError

# Every number must be smaller than this in size, which also keeps out infinity and NaN. A round bound, far beyond any
# use.
_MAX_MAGNITUDE = 1e30

# A positive number must be larger than this. The same bound, inverted.
_MIN_POSITIVE = 1e-30

# A message cuts a value short if it has this many characters or more. A round number.
_LONG_VALUE_LENGTH = 60

# How alike, from 0 to 1, a known word must be to be suggested. A judgement, a little laxer than difflib's own 0.6.
_MIN_SIMILARITY = 0.5

# How many of a section's keys a message gives as examples
_EXAMPLE_KEY_COUNT = 3

_BOOLEAN_WORDS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


class ConfigKeyError(InputError):
    """Report a fault that belongs to one dotted key of the config. The loader adds the file and the line.

    The message is the `key` and then the `problem`, such as "must be text, not 1.5". An empty key is the whole config.
    """

    def __init__(self, key: str, problem: str) -> None:
        subject = key or "the config"
        super().__init__(f"{subject} {problem}")
        self.key = key


class CommandLineText(str):
    """Mark text that was typed on the command line, where a path is relative to the working directory."""


@dataclass(frozen=True)
class ConfigPlace:
    """Say where in a config a value stands. `place / name` is the place of a key or an item within that value."""

    key: str  # Dotted, such as "model.noise.0.scale". It is empty for the whole config.
    folder: Path  # The folder from which the config's relative paths start

    def __truediv__(self, name: object) -> "ConfigPlace":
        inner_key = f"{self.key}.{name}".lstrip(".")
        return replace(self, key=inner_key)

    def value_error(self, value: object, requirement: str) -> ConfigKeyError:
        """Return, for the caller to raise, the error "<key> must be <requirement>, not <value>"."""
        value_text = repr(value)
        if len(value_text) >= _LONG_VALUE_LENGTH:
            ellipsis = " ..."
            value_text = value_text[: _LONG_VALUE_LENGTH - len(ellipsis)] + ellipsis
        return ConfigKeyError(self.key, f"must be {requirement}, not {value_text}")


Parser = Callable[[Any, ConfigPlace], Any]


def did_you_mean(word: object, known: Iterable[str]) -> str:
    """Return " Did you mean X?" for the `known` word X that is most like `word`, or "" if none is much like it."""
    matches = difflib.get_close_matches(str(word).lower(), list(known), n=1, cutoff=_MIN_SIMILARITY)
    if not matches:
        return ""
    return f" Did you mean {matches[0]}?"


def _is_number(value: object) -> TypeGuard[float]:
    """Tell whether a value is an integer or a float of a reasonable size. True and false are not numbers."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return False
    return abs(value) < _MAX_MAGNITUDE


def number_where(requirement: str, is_valid: Callable[[float], bool]) -> Parser:
    """Make a parser of the finite numbers for which `is_valid` holds. It returns a float.

    `requirement` says in words what the number must be, such as "a positive number", for the error.
    """

    def parse(value: object, place: ConfigPlace) -> float:
        if not (_is_number(value) and is_valid(value)):
            raise place.value_error(value, requirement)
        return float(value)

    return parse


number = number_where("a number", lambda value: True)
positive = number_where("a positive number", lambda value: value > _MIN_POSITIVE)
not_negative = number_where("zero or a positive number", lambda value: value == 0 or value > _MIN_POSITIVE)


def integer(minimum: int, maximum: float = 10**9) -> Parser:
    """Make a parser of the whole numbers from `minimum` to `maximum`, both included. It takes 3.0 for 3."""

    def parse(value: object, place: ConfigPlace) -> int:
        if not (_is_number(value) and value == int(value) and value >= minimum):
            raise place.value_error(value, f"a whole number, {minimum} or more")
        if value > maximum:
            raise place.value_error(value, f"at most {maximum:,}")
        return int(value)

    return parse


# Counts of work stop far beyond any use, so that a slip of the exponent is refused and does not run for ever.
steps = integer(minimum=1, maximum=10**6)
bridges = integer(minimum=2, maximum=10**7)

seed = integer(minimum=0, maximum=float("inf"))


def boolean(value: object, place: ConfigPlace) -> bool:
    """Parse true, yes or on as True, and false, no or off as False. Capitals do not matter."""
    word = str(value).lower()
    if word not in _BOOLEAN_WORDS:
        raise place.value_error(value, "true or false")
    return _BOOLEAN_WORDS[word]


def text(value: object, place: ConfigPlace) -> str:
    """Parse text that is not empty and has no NUL character. An integer is taken as its digits."""
    is_text_or_integer = isinstance(value, str | int) and not isinstance(value, bool)
    if not is_text_or_integer or value == "" or "\0" in str(value):
        raise place.value_error(value, "text")
    return str(value)


def cell(value: object, place: ConfigPlace) -> str:
    """Parse a number, a boolean or a word into the text that a cell of a table would have.

    Words are put in Unicode's composed form, so that an accent matches however it was typed.
    """
    if _is_number(value) or isinstance(value, bool):
        return str(value)
    return unicodedata.normalize("NFC", text(value, place))


def path(value: object, place: ConfigPlace) -> str:
    """Parse a path, and return it as text, with `~` expanded. The file need not exist.

    A relative path is joined to the config's folder, or to the working directory if it came from the command line.
    """
    folder = Path.cwd() if isinstance(value, CommandLineText) else place.folder
    expanded = os.path.expanduser(text(value, place))
    return str(folder / expanded)


def name_or_position(value: object, place: ConfigPlace) -> str | int:
    """Parse an integer as a position, which is counted from 1, and anything else as the text of a name."""
    if isinstance(value, int):
        parse_position = integer(minimum=1, maximum=np.inf)
        return parse_position(value, place)
    return text(value, place)


def choice(*options: object) -> Parser:
    """Make a parser that returns the one of the `options` that a value spells, with or without capitals.

    The options are words in lower case, or numbers. The error lists them, and suggests the nearest.
    """

    def parse(value: object, place: ConfigPlace) -> object:
        word = str(value).lower()
        for option in options:
            if word == str(option):
                return option

        listing = ", ".join(repr(option) for option in options).replace("'", "")
        error = place.value_error(value, f"one of {listing}")
        hint = did_you_mean(value, [str(option) for option in options])
        error.args = (f"{error}.{hint}",)
        raise error

    return parse


def words_or(parser: Parser, **meanings: object) -> Parser:
    """Make a parser that gives some words their `meanings`, and passes any other value to `parser`.

    For instance, `words_or(positive, auto=None)` parses "auto" as None. Capitals do not matter, and True, False and
    None count as the words true, false and none.
    """

    def parse(value: object, place: ConfigPlace) -> object:
        if isinstance(value, str | bool | None):
            word = str(value).lower()
            if word in meanings:
                return meanings[word]
        return parser(value, place)

    return parse


# The width of a prior, or None for no prior
prior = words_or(positive, off=None, none=None, false=None)


def list_of(parser: Parser, length: int | None = None) -> Parser:
    """Make a parser of a list that is not empty. It returns a tuple of the items, each parsed by `parser`.

    With a `length`, the value must be a list of just so many items. Without, a single value serves as a list of one.
    """

    def parse(value: object, place: ConfigPlace) -> tuple[object, ...]:
        if length and not (isinstance(value, list) and len(value) == length):
            raise place.value_error(value, f"a list of {length}")
        if value == []:
            raise place.value_error(value, "a list of one or more")

        if not isinstance(value, list):
            return (parser(value, place),)
        return tuple(parser(item, place / index) for index, item in enumerate(value))

    return parse


def array(value: object, place: ConfigPlace) -> NDArray[np.float64]:
    """Parse a number, or nested lists of numbers in rows of equal length, into an array of floats that is not empty."""
    cells = np.array(value, object)
    if not cells.size or not all(_is_number(item) for item in cells.ravel()):
        raise place.value_error(value, "numbers, in rows of equal length")
    return cells.astype(float)


def setting(parser: Parser, default: object = None) -> Any:
    """Return a dataclass field with this `default`, whose values `section` and `Options` check by the `parser`."""
    return field(default=default, metadata={"parser": parser})


@dataclass(frozen=True)
class Options:
    """Serve as the base of a dataclass whose fields are checked when it is made, as a config's keys would be.

    Each field that was declared with `setting`, and is not left at its default, is replaced by its parsed value. So
    Python has the same limits as a config.
    """

    def __post_init__(self) -> None:
        for declaration in fields(self):
            value = getattr(self, declaration.name)
            parser = declaration.metadata.get("parser")
            if parser and value is not declaration.default:
                key = f"{type(self).__name__}.{declaration.name}"
                object.__setattr__(self, declaration.name, parse_python_value(value, parser, key))


def parse_python_value(value: object, parser: Parser, key: str) -> Any:
    """Parse a value that was given in Python, and not in a config. An error calls the value by the name `key`.

    NumPy arrays and tuples count as lists. Text is refused unless the parser returns it unchanged, since only a config
    may spell a word in other ways.
    """
    plain_value = value
    if isinstance(value, np.ndarray | np.generic):
        plain_value = np.asarray(value).tolist()
    if isinstance(plain_value, tuple):
        plain_value = list(plain_value)

    parsed = parser(plain_value, ConfigPlace(key, Path()))
    if isinstance(value, str) and parsed != value:
        raise ConfigKeyError(key, f"must be written {parsed!r}, not {value!r}")
    return parsed


def section(kind: Callable[..., object], **parsers: Parser) -> Parser:
    """Make a parser of a mapping. It parses the value of each key, and returns `kind` called with those as keywords.

    The keys are the names of the `parsers` and, if `kind` is a dataclass, of its fields that were declared with
    `setting`. A last underscore is dropped, so that `from_` is the key `from`. Any other key is refused. One that is
    absent or empty is left to the default of `kind`.
    """
    if is_dataclass(kind):
        for declaration in fields(kind):
            if declaration.metadata:
                parsers[declaration.name] = declaration.metadata["parser"]
    name_by_key = {name.rstrip("_"): name for name in parsers}
    known_keys = list(name_by_key)

    def parse(value: object, place: ConfigPlace) -> object:
        if not isinstance(value, dict):
            examples = ", ".join(known_keys[:_EXAMPLE_KEY_COUNT])
            raise place.value_error(value, f"a mapping with keys such as {examples}")
        _require_known_keys(value, known_keys, place)

        arguments = {}
        for key, item in value.items():
            # An empty prior means none, where an empty anything else means the default.
            if item is None and not key.endswith("_prior"):
                continue
            name = name_by_key[key]
            arguments[name] = parsers[name](item, place / key)
        return kind(**arguments)

    return parse


def _require_known_keys(keys: Iterable[object], known_keys: list[str], place: ConfigPlace) -> None:
    """Refuse the first of a mapping's keys that is not known. The error suggests the nearest, and lists them all."""
    for key in keys:
        if key not in known_keys:
            hint = did_you_mean(key, known_keys)
            raise ConfigKeyError((place / key).key, f"is not a key.{hint} Here they are: {', '.join(known_keys)}")
