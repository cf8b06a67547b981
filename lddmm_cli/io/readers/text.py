"""Convert bytes to text, and text to numbers, however they were saved."""

import math
import re
from collections.abc import Callable, Sequence

import numpy as np
from charset_normalizer import CharsetMatch, from_bytes

from ...core.arrays import Array
from ...errors import InputError
from ...notices import note
from ..landmarks import NoLandmarks

_UNICODE = "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32"
WESTERN = "cp1252"  # Among all code pages, the library often takes what Excel saves in this one for another.
_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "missing", "?", ".", "-", "\N{EN DASH}"}
ERROR_VALUE = re.compile(r"#(N/A|[A-Z/0]+[!?])")  # A spreadsheet's, which is no remark
_FOREIGN_WORD = re.compile(r"\w{0,20}[^\x00-\x7f](?:\w|[^\x00-\x7f]){0,20}")
_SPELLING = str.maketrans({"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "_": "#"})
_SPACED = re.compile(r"[+-]?\d{1,3}([\s'\N{RIGHT SINGLE QUOTATION MARK}]\d{3})+([.,]\d*)?")
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_DECIMAL = r"[+-]?(\d+\.\d*|\.\d+)([eE][+-]?\d+)?"
_TWO_POINTS = re.compile(r"\.[\deE+-]++\.")
_RUN_TOGETHER = re.compile(r"(?<!\S)[\d+-]*+\.[\deE+-]++\.[\d.eE+-]*+(?!\S)")

UNCOMPUTED = "=formula\0"  # Stands for a workbook's cell whose value was never stored.
Line = tuple[int, str]  # Its number, and its text


class NotText(InputError):
    pass


def _decode(raw: bytes, candidates: Sequence[str]) -> CharsetMatch:
    """Return the bytes as the likeliest of some encodings reads them."""
    # The library expects prose, so a table must not be refused, nor valid UTF-8 passed over, for looking untidy.
    matches = from_bytes(raw, cp_isolation=list(candidates), threshold=math.inf)
    best = next(filter(_is_utf8_text, matches), matches.best())
    if best is None:
        raise NotText(f"it is not text in Unicode or {candidates[-1]}. For another encoding, set data.encoding")
    return best


def _is_utf8_text(match: CharsetMatch) -> bool:
    """Tell whether a match is UTF-8, and not UTF-16 whose zero bytes merely pass as UTF-8."""
    return match.encoding == "utf_8" and "\0" not in str(match).rstrip("\0")


def decode_name(name: bytes) -> str:
    """Decode a name within a binary file, which states no encoding."""
    return str(_decode(name, ["utf_8", WESTERN]))


def text_of(
    raw: bytes, name: object, encoding: str | None = None, code_page: str = WESTERN, remedy: str = "save it as UTF-8"
) -> str:
    """Return the text of the file of this `name`, with plain newlines. A note says if its encoding was a guess."""
    guess = None
    if encoding:
        try:
            text = raw.decode(encoding)
        except (UnicodeError, LookupError):
            raise InputError(f"it is not {encoding} text. Correct data.encoding") from None
    else:
        match = _decode(raw, [*_UNICODE, code_page])
        text = str(match)
        if not match.bom and match.encoding != "utf_8":
            guess = match.encoding
    text = text.rstrip("\0\x1a")
    if "\0" in text:
        raise NotText("it is not a text file, or is damaged")
    if guess and (word := _foreign_word(text)):
        note(f"{name} was read as {guess}. If {word!r} is misspelt, {remedy}", topic=remedy)
    if re.match(r"[^\r\n]*\r?\n", text):  # Lines end in a line feed, so a bare return is a stray within a cell.
        text = text.replace("\r,", ",").replace('\r",', '",')
    for old, new in ("\ufeff", ""), ("\u200b", ""), ("\r\r\n", "\n"), ("\r\n", "\n"), ("\r", "\n"):
        text = text.replace(old, new)
    return text


def _foreign_word(text: str) -> str:
    """Return the first word that is not all ASCII, or nothing."""
    if not (first := re.search(r"[^\x00-\x7f]", text)):
        return ""
    word = _FOREIGN_WORD.search(text, max(first.start() - 20, 0))
    return word[0] if word else ""


def lines_of(text: str, remarks: str = "") -> list[Line]:
    """Keep the lines that are not blank, and do not start with one of the characters that mark `remarks`."""
    lines = enumerate(map(str.strip, text.split("\n")), 1)
    return [(number, line) for number, line in lines if line and line[0] not in remarks]


def cells_of(line: str) -> list[str]:
    """Split at blanks; or, where there are none, at commas."""
    line = parted(line)
    return re.split(r",?\s+" if re.search(r"\s", line) else ",", line)


def parted(text: str) -> str:
    """Put blanks between numbers that fill their fixed-width columns, such as 0.50-0.25 and 123.4567234.5678."""

    def apart(match: re.Match[str]) -> str:
        decimals = len(re.findall(r"\.(\d*)", match[0])[-1])
        signed = re.sub(r"(?<=[\d.])(?=[+-])", " ", match[0])
        cells = re.sub(rf"(\.\d{{{decimals}}})(?=\d+\.)", r"\1 ", signed) if decimals > 2 else signed
        return cells if all(re.fullmatch(_DECIMAL, cell) for cell in cells.split()) else match[0]

    return _RUN_TOGETHER.sub(apart, text) if _TWO_POINTS.search(text) else text


def parse_count(text: str, line: int) -> int:
    if not re.fullmatch(r"[0-9]{1,9}", text):
        raise InputError(f"line {line}: {text[:30]!r} is not a count")
    return int(text)


def parse_cells(cells: Sequence[Line], decimal: str | None) -> Array:
    """Parse numbers that a program wrote: with the decimal mark of its locale, and no digits grouped."""
    texts = [cell for _, cell in cells]
    return parse_numbers(texts, lambda i: f"line {cells[i][0]}", decimal or ("," if "," in "".join(texts) else "."))


def parse_points(rows: Sequence[tuple[int, list[str]]], decimal: str | None, d: int | None = None) -> Array:
    """Parse points `(rows, d)` from each line's number and cells. The first row shows `d`, unless it is given."""
    if not rows:
        raise NoLandmarks
    d = d or min(max(len(rows[0][1]), 2), 3)
    for line, cells in rows:
        if len(cells) != d:
            raise InputError(f"line {line}: found {' '.join(cells)[:40]!r}, but expected {d} coordinates")
    return parse_cells([(line, cell) for line, cells in rows for cell in cells], decimal).reshape(-1, d)


def _plain(cell: str) -> str:
    """Return a number without its spreadsheet dress, or `nan`."""
    cell = cell.strip().lstrip("'")
    if cell.casefold() in _MISSING:
        return "nan"
    cell = cell.translate(_SPELLING)
    return re.sub(r"[^\d.,+-]", "", cell) if _SPACED.fullmatch(cell) else cell


def is_number(cell: str) -> bool:
    """Tell whether a cell could be a coordinate, under either decimal mark."""
    return cell == UNCOMPUTED or bool(re.fullmatch(r"[+-]?(\d[\d.,]*|[.,]\d+)([eE][+-]?\d+)?|nan", _plain(cell)))


def parse_numbers(
    cells: Sequence[str], where: Callable[[int], str], decimal: str | None = None, likely: str | None = None
) -> Array:
    """Parse all the coordinates of a file at once, since together they show the decimal mark.

    `where` names a cell's place. `likely` is the mark that the format suggests.
    """
    if decimal != "," and likely != "," and "_" not in "".join(cells):
        try:
            return np.array(cells, float)
        except ValueError:
            pass
    plain = [
        cell if cell[-1:].isdigit() and cell.isascii() and " " not in cell and "'" not in cell else _plain(cell)
        for cell in cells
    ]
    decimal = decimal or decimal_mark(plain, where, likely)
    grouping = "." if decimal == "," else ","
    values = np.empty(len(plain))
    for index, cell in enumerate(plain):
        try:
            if "_" in cell or (grouping in cell and not _GROUPED[grouping].fullmatch(cell.partition(decimal)[0])):
                raise ValueError
            values[index] = float(cell.replace(grouping, "").replace(decimal, "."))
        except ValueError:
            hint = f" with the decimal mark {decimal!r} (data.decimal)" if is_number(cell) else ""
            raise InputError(
                f"{where(index)}: {cells[index].strip()[:40]!r} is not a number{hint}. Correct it, or write NA"
            ) from None
    return values


def decimal_mark(cells: list[str], where: Callable[[int], str], likely: str | None) -> str:
    doubtful: dict[str, int] = {}
    for index, cell in enumerate(cells):
        mark = "." if cell.rfind(".") > cell.rfind(",") else ","
        if mark in cell and _GROUPED[mark].fullmatch(cell):
            doubtful.setdefault(mark, index)
        elif mark in cell and is_number(cell):
            return mark
    # Every mark could be a thousands separator. A column of such values is no doubt three decimals of the
    # usual mark, but among whole numbers it may not be.
    whole = sum(cell.lstrip("+-").isdigit() for cell in cells) > len(cells) / 4
    if not doubtful or (list(doubtful) == ["."] and not (likely == "," and whole)):
        return "."
    if list(doubtful) == [","] and (likely == "," or (likely is None and not whole)):
        return ","
    index = min(doubtful.values())
    raise InputError(
        f"{where(index)}: in {cells[index]!r} the mark could be a decimal mark or a thousands separator. "
        "Set data.decimal to '.' or ','"
    )
