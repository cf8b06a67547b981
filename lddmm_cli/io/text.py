"""Turn a file's bytes into text, in whatever encoding it was saved, and cut the text into lines and cells."""

import math
import re
from collections.abc import Sequence

from charset_normalizer import CharsetMatch, from_bytes

from ..errors import InputError
from ..notices import note

Line = tuple[int, str]  # A line's number in its file, counted from 1, and its text or one of its cells
SplitLine = tuple[int, list[str]]  # A line's number, and all its cells

_UNICODE_ENCODINGS = ("utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32")

# The code page in which Excel saves CSV on Western systems. By default it is the only one that is tried, since among
# all code pages charset_normalizer often takes such a file for another.
WESTERN_CODE_PAGE = "cp1252"

# What is replaced in all text, in this order
_REPLACEMENTS = (
    ("\ufeff", ""),  # A byte order mark, which files that were joined have in the middle too
    ("\u200b", ""),  # A space of zero width
    ("\r\r\n", "\n"),
    ("\r\n", "\n"),
    ("\r", "\n"),
)
_FIRST_LINE_WITH_LINE_FEED = re.compile(r"[^\r\n]*\r?\n")

# A word with a character that is not ASCII, and up to 20 characters on either side of that
_NON_ASCII_WORD = re.compile(r"\w{0,20}[^\x00-\x7f](?:\w|[^\x00-\x7f]){0,20}")
_NON_ASCII_CHARACTER = re.compile(r"[^\x00-\x7f]")

_BLANK = re.compile(r"\s")
_BLANKS_AFTER_ANY_COMMA = re.compile(r",?\s+")

# One number with a decimal point
_DECIMAL_NUMBER = re.compile(r"[+-]?(\d+\.\d*|\.\d+)([eE][+-]?\d+)?")

# Two decimal points with only a number's characters between them: a quick sign that numbers touch somewhere
_TWO_DECIMAL_POINTS = re.compile(r"\.[\deE+-]++\.")

# A whole word of numbers that touch. The possessive quantifiers keep a long line from being searched again and again.
_TOUCHING_NUMBERS = re.compile(
    r"(?<!\S)[\d+-]*+"  # From the start of a word
    r"\.[\deE+-]++\."  # through two decimal points
    r"[\d.eE+-]*+(?!\S)"  # to its end
)
_BEFORE_TOUCHING_SIGN = re.compile(r"(?<=[\d.])(?=[+-])")
_DECIMAL_DIGITS = re.compile(r"\.(\d*)")

# Numbers with no sign between them are parted only if they have this many decimals. With fewer, the word could as well
# be a code such as 1.12.3.
_MIN_DECIMALS_TO_SEPARATE = 3


class NotTextError(InputError):
    """Report bytes that are not text in any of the encodings that were tried."""


def decode_text(
    raw: bytes,
    file_name: object,
    encoding: str | None = None,
    code_page: str = WESTERN_CODE_PAGE,
    remedy: str = "save it as UTF-8",
) -> str:
    """Decode a file's bytes, and return its text with plain newlines and no byte order mark.

    Raise `NotTextError` if the bytes are no text, and `InputError` if they are not in the stated `encoding`.

    Parameters
    ----------
    raw
        The file's content.
    file_name
        The file's name or path, for the note below.
    encoding
        The file's encoding. If it is None, the likeliest of the Unicode encodings and the `code_page` is used.
    code_page
        The encoding to try for text that is not Unicode.
    remedy
        What to do if the encoding was guessed wrongly. After a guess, a note shows a word as it was read, with this
        advice.
    """
    guessed_encoding = None
    if encoding:
        try:
            text = raw.decode(encoding)
        except (UnicodeError, LookupError):
            raise InputError(f"it is not {encoding} text. Correct data.encoding") from None
    else:
        decoding = _best_decoding(raw, [*_UNICODE_ENCODINGS, code_page])
        text = str(decoding)
        if not decoding.bom and decoding.encoding != "utf_8":
            guessed_encoding = decoding.encoding

    text = text.rstrip("\0\x1a")  # Padding, and the end-of-file character of DOS
    if "\0" in text:
        raise NotTextError("it is not a text file, or is damaged")

    if guessed_encoding:
        example = _first_non_ascii_word(text)
        if example:
            note(f"{file_name} was read as {guessed_encoding}. If {example!r} is misspelt, {remedy}", topic=remedy)

    return _clean_text(text)


def decode_name(name: bytes) -> str:
    """Decode a name within a binary file, which states no encoding: as UTF-8, or else as Windows-1252."""
    return str(_best_decoding(name, ["utf_8", WESTERN_CODE_PAGE]))


def _best_decoding(raw: bytes, encodings: Sequence[str]) -> CharsetMatch:
    """Return the bytes as UTF-8 reads them, if it can, and otherwise as the likeliest of the `encodings` does."""
    # The library expects prose, so a table must not be refused, nor valid UTF-8 passed over, for looking untidy.
    decodings = from_bytes(raw, cp_isolation=list(encodings), threshold=math.inf)
    for decoding in decodings:
        if _is_utf8_text(decoding):
            return decoding

    likeliest = decodings.best()
    if likeliest is None:
        raise NotTextError(f"it is not text in Unicode or {encodings[-1]}. For another encoding, set data.encoding")
    return likeliest


def _is_utf8_text(decoding: CharsetMatch) -> bool:
    """Tell whether a decoding is UTF-8, and not UTF-16 whose zero bytes merely pass as UTF-8."""
    return decoding.encoding == "utf_8" and "\0" not in str(decoding).rstrip("\0")


def _first_non_ascii_word(text: str) -> str:
    """Return the first word that is not all ASCII, or empty text if there is none."""
    character = _NON_ASCII_CHARACTER.search(text)
    if not character:
        return ""

    # The word's pattern is slow, so its search starts only as far before the character as the pattern reaches.
    match = _NON_ASCII_WORD.search(text, max(character.start() - 20, 0))
    return match[0] if match else ""


def _clean_text(text: str) -> str:
    """Make every line end in a plain line feed, and remove invisible characters."""
    if _FIRST_LINE_WITH_LINE_FEED.match(text):
        # Lines end in a line feed, so a bare return before a comma is a stray within a cell.
        text = text.replace("\r,", ",")
        text = text.replace('\r",', '",')

    for old, new in _REPLACEMENTS:
        text = text.replace(old, new)
    return text


def content_lines(text: str, comment_marks: str = "") -> list[Line]:
    """Return the number, counted from 1, and the stripped text of each line that is neither blank nor a comment.

    A comment is a line that starts with any of the characters in `comment_marks`.
    """
    lines = []
    for number, line in enumerate(text.split("\n"), start=1):
        line = line.strip()
        if line and line[0] not in comment_marks:
            lines.append((number, line))
    return lines


def split_coordinates(line: str) -> list[str]:
    """Split a line of coordinates into cells: at blanks, which a comma may precede, or at commas if it has no blanks.

    Numbers that touch, such as 0.50-0.25, are parted first.
    """
    line = separate_touching_numbers(line)
    if _BLANK.search(line):
        return _BLANKS_AFTER_ANY_COMMA.split(line)
    return line.split(",")


def separate_touching_numbers(text: str) -> str:
    """Return the text with a space between numbers that touch because they fill their fixed-width columns.

    So 0.50-0.25 becomes 0.50 -0.25, and 123.4567234.5678 becomes 123.4567 234.5678.
    """
    if not _TWO_DECIMAL_POINTS.search(text):
        return text
    return _TOUCHING_NUMBERS.sub(_separate_match, text)


def _separate_match(match: re.Match[str]) -> str:
    """Return a word of touching numbers with spaces put in, or as it is if the pieces would not all be numbers."""
    original = match[0]
    separated = _BEFORE_TOUCHING_SIGN.sub(" ", original)

    # Where no sign parts them, all the numbers are taken to have as many decimals as the last.
    decimal_count = len(_DECIMAL_DIGITS.findall(original)[-1])
    if decimal_count >= _MIN_DECIMALS_TO_SEPARATE:
        decimals_before_next_number = rf"(\.\d{{{decimal_count}}})(?=\d+\.)"
        separated = re.sub(decimals_before_next_number, r"\1 ", separated)

    if all(_DECIMAL_NUMBER.fullmatch(cell) for cell in separated.split()):
        return separated
    return original
