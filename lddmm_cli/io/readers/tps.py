"""TPS files, as tpsDig writes them: for each specimen LM= or LM3=, its points, and then keyword lines."""

import logging
import re
from dataclasses import dataclass, field

import numpy as np

from ...core.model import Array, radius
from ...errors import InputError
from ...notices import warn
from ..landmarks import Landmarks, ReadOptions, combine, listing, numbered, repeated
from .text import parse_numbers

log = logging.getLogger(__name__)

_KEYWORD = re.compile(r"([A-Za-z][A-Za-z0-9]*)\s*=(.*)")


@dataclass
class _Specimen:
    line: int
    d: int
    blocks: list[int]  # The number of landmarks, then of each curve's points.
    rows: list[tuple[int, list[str]]] = field(default_factory=list)
    keys: dict[str, tuple[int, str]] = field(default_factory=dict)
    curves: int = 0

    @property
    def owed(self) -> int:
        return sum(self.blocks) - len(self.rows)

    def value(self, key: str) -> str:
        return self.keys.get(key, (0, ""))[1]


def is_tps(text: str) -> bool:
    return bool(re.match(r"\s*LM3?\s*=", text, re.IGNORECASE))


def read(text: str, stem: str, options: ReadOptions) -> Landmarks:
    specimens = _parse(text)
    names = _names(specimens, stem)
    cells = [(line, cell) for specimen in specimens for line, row in specimen.rows for cell in row]
    values = parse_numbers(
        [cell for _, cell in cells], lambda i: f"line {cells[i][0]}", options.decimal or _mark(cells)
    )
    shapes = []
    pieces = np.split(values, np.cumsum([len(x.rows) * x.d for x in specimens])[:-1])
    for specimen, name, piece in zip(specimens, names, pieces, strict=True):
        points = piece.reshape(-1, specimen.d)[: None if options.curves else specimen.blocks[0]]
        if not len(points):
            raise InputError(f"line {specimen.line}: specimen {name} has no landmarks")
        if options.curves and not options.ragged and specimen.blocks != specimens[0].blocks:
            raise InputError(
                f"line {specimen.line}: specimen {name} has {' + '.join(map(str, specimen.blocks))} points, but "
                f"{names[0]} has {' + '.join(map(str, specimens[0].blocks))}. Mark missing landmarks -1 -1; "
                "or, if the curves differ, set data.curves: false or data.resample"
            )
        shapes.append(np.where((points == -1).all(1, keepdims=True), np.nan, points))
        if options.missing is not None:
            shapes[-1][(points == options.missing).all(1)] = np.nan
    if options.use_scale:
        shapes = _scaled(shapes, [_scale(specimen) for specimen in specimens], names, options)
    return combine([Landmarks(x[None], [name]) for x, name in zip(shapes, names, strict=True)], options)


def _mark(cells: list[tuple[int, str]]) -> str:
    """tpsDig writes the decimal mark of its locale, and never groups digits."""
    return "," if any("," in cell for _, cell in cells) else "."


def _parse(text: str) -> list[_Specimen]:
    specimens: list[_Specimen] = []
    for number, line in enumerate(text.split("\n"), 1):
        line = line.strip()
        keyword, last = _KEYWORD.fullmatch(line), specimens[-1] if specimens else None
        key, value = (keyword[1].upper(), keyword[2].strip()) if keyword else ("", "")
        if not line or line.startswith("#"):
            continue
        if last and keyword and last.owed:
            raise InputError(f"line {number}: the specimen from line {last.line} is {last.owed} points short")
        if key in ("LM", "LM3"):
            specimens.append(_Specimen(number, 3 if key == "LM3" else 2, [_count(value, number)]))
        elif last is None:
            raise InputError(f"line {number}: a TPS file starts with LM= or LM3=, not {line[:30]!r}")
        elif key == "POINTS":
            last.blocks.append(_count(value, number))
        elif key in ("CURVES", "OUTLINES"):
            last.curves += _count(value, number)
        elif keyword:
            last.keys[key] = number, value
        else:
            cells = re.split(r",?\s+" if re.search(r"\s", line) else ",", line)
            if not last.owed or len(cells) != last.d:
                expected = f"{last.d} coordinates" if last.owed else "a keyword, as all points have been read"
                raise InputError(f"line {number}: found {line[:30]!r}, but expected {expected}")
            last.rows.append((number, cells))
    for specimen in specimens:
        if specimen.owed or specimen.curves > len(specimen.blocks) - 1:
            raise InputError(f"the specimen from line {specimen.line} lacks points or curves: is the file cut short?")
    if not specimens:
        raise InputError("it holds no specimen")
    return specimens


def _count(value: str, line: int) -> int:
    if not re.fullmatch(r"[0-9]{1,9}", value):
        raise InputError(f"line {line}: {value[:30]!r} is not a count")
    return int(value)


def _names(specimens: list[_Specimen], stem: str) -> list[str]:
    """The IDs; or the images, where the IDs are lacking or repeat."""
    ids, images = ([specimen.value(key) for specimen in specimens] for key in ("ID", "IMAGE"))
    for names in ids, images:
        if all(names) and not repeated(names):
            return names
    if len(specimens) == 1:
        return [stem]
    if any(ids):
        warn(f"the IDs in {stem} are not all given and distinct, so each name starts with its position")
    return [f"{n}:{name}" if name else n for n, name in zip(numbered(len(ids)), ids, strict=True)]


def _scale(specimen: _Specimen) -> float | None:
    line, text = specimen.keys.get("SCALE", (0, ""))
    if not text:
        return None
    scale = parse_numbers([text.replace(",", ".")], lambda _: f"line {line}")[0]
    if not 1e-30 < scale < 1e30:
        raise InputError(
            f"line {line}: SCALE={text} is not a positive number. Correct it, or set data.use_scale: false"
        )
    return float(scale)


def _scaled(shapes: list[Array], scales: list[float | None], names: list[str], options: ReadOptions) -> list[Array]:
    shapes = [np.clip(shape, -1e99, 1e99) * (scale or 1) for shape, scale in zip(shapes, scales, strict=True)]
    lacking = [i for i, scale in enumerate(scales) if not scale]
    if len(lacking) in (0, len(scales)):
        return shapes
    which = listing(names[i] for i in lacking)
    if not options.mixed_scales:
        raise InputError(
            f"some specimens have a SCALE and others ({which}) have none, so their units differ. "
            "Add it, or set data.align: similarity, or data.use_scale: false"
        )
    # Left in pixels, they would distort the mean size that alignment gives to all.
    log.info("%d specimens have no SCALE and take the mean size of the others: %s", len(lacking), which)
    complete = [shape[~np.isnan(shape).any(1)] for shape in shapes]
    sizes = [radius(points) if len(points) else 0 for points in complete]
    size = np.delete(sizes, lacking).mean()
    return [x * size / sizes[i] if not scales[i] and sizes[i] else x for i, x in enumerate(shapes)]
