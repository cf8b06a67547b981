"""Read TPS files, as tpsDig writes them: for each specimen LM= or LM3=, its points, and then keyword lines."""

import re
from dataclasses import dataclass, field, replace
from itertools import pairwise, starmap

import numpy as np

from ...core.arrays import Array
from ...core.model import radius
from ...errors import InputError
from ...notices import note
from ..landmarks import OUTLINE, Landmarks, NoCorrespondence, NoLandmarks, ReadOptions, distinct_names, listing, usable
from ..origins import UP, Origin
from .combine import combine
from .curves import DIFFERING, with_curves
from .gaps import warn_of_marks, without
from .text import cells_of, lines_of, parse_cells, parse_count, parse_numbers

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


def read(text: str, stem: str, options: ReadOptions) -> Landmarks:
    specimens = _parse(text)
    names = _names(specimens, stem)
    values = parse_cells([(line, cell) for x in specimens for line, row in x.rows for cell in row], options.decimal)
    pieces = np.split(values, np.cumsum([len(x.rows) * x.d for x in specimens])[:-1])
    parts = []
    first = None
    for specimen, name, piece in zip(specimens, names, pieces, strict=True):
        points = piece.reshape(1, -1, specimen.d)[:, : None if options.curves else specimen.blocks[0]]
        ends = np.cumsum(specimen.blocks if options.curves else []).tolist()
        part = Landmarks(without(without(points, -1), options.missing), [name])
        parts.append(with_curves(part, starmap(range, pairwise(ends)), options))
        if np.isnan(parts[-1].shapes).all():
            specimen.keys.pop("SCALE", None)  # A skipped specimen may have 0.
            continue
        first = first or (name, specimen.blocks)
        if options.curves is True and not options.ragged and specimen.blocks != first[1]:
            own, other = (" + ".join(map(str, blocks)) for blocks in (specimen.blocks, first[1]))
            fixed = specimen.blocks[0] == first[1][0] > 0
            raise (InputError if fixed or sum(specimen.blocks) < OUTLINE else NoCorrespondence)(
                f"line {specimen.line}: specimen {name} has {own} points, but {first[0]} has {other}. Mark missing "
                f"landmarks NA NA; or, if the curves differ, {DIFFERING if fixed else 'set data.resample'}"
            )
    whole = combine(parts, options)
    scales = [_scale(specimen) for specimen in specimens] if options.use_scale else []
    shapes = np.clip(whole.shapes, -1e99, 1e99)
    factors = np.ones(len(names))
    if any(scales):
        warn_of_marks(shapes, names)  # Scaling would disguise them.
        factors = _factors(shapes, scales, names, options)
    origins = {
        name: Origin(image=x.value("IMAGE"), pixel_size=factor, y_axis=UP if x.d == 2 else "")
        for name, x, factor in zip(names, specimens, factors.tolist(), strict=True)
    }
    return replace(whole, shapes=shapes * factors[:, None, None], origins=origins)


def _parse(text: str) -> list[_Specimen]:
    specimens: list[_Specimen] = []
    for number, line in lines_of(text, "#"):
        keyword = _KEYWORD.fullmatch(line)
        last = specimens[-1] if specimens else None
        key, value = (keyword[1].upper(), keyword[2].strip()) if keyword else ("", "")
        if last and keyword and last.owed:
            raise InputError(f"line {number}: the specimen from line {last.line} is {last.owed} points short")
        if key in ("LM", "LM3"):
            count, *name = value.split(maxsplit=1) or [""]  # Some programs put the name after the count.
            specimens.append(_Specimen(number, 3 if key == "LM3" else 2, [parse_count(count, number)]))
            specimens[-1].keys["ID"] = number, "".join(name)
        elif last is None:
            raise InputError(f"line {number}: a TPS file starts with LM= or LM3=, not {line[:30]!r}")
        elif key == "POINTS":
            last.blocks.append(parse_count(value, number))
        elif key in ("CURVES", "OUTLINES"):
            last.curves += parse_count(value, number)
        elif keyword:
            last.keys[key] = number, value
        else:
            cells = cells_of(line)
            if not last.rows and len(cells) == 3:  # Not every program writes LM3.
                last.d = 3
            if not last.owed or len(cells) != last.d:
                expected = f"{last.d} coordinates" if last.owed else "a keyword, as all points have been read"
                raise InputError(f"line {number}: found {line[:30]!r}, but expected {expected}")
            last.rows.append((number, cells))
    for specimen in specimens:
        if specimen.owed or specimen.curves > len(specimen.blocks) - 1:
            raise InputError(f"the specimen from line {specimen.line} lacks points or curves: is the file cut short?")
    if not specimens:
        raise NoLandmarks
    return specimens


def _names(specimens: list[_Specimen], stem: str) -> list[str]:
    """Return the IDs; or the images, where the IDs are lacking or repeat."""
    ids, images = ([specimen.value(key) for specimen in specimens] for key in ("ID", "IMAGE"))
    files = [re.split(r"[/\\]", image)[-1] for image in images]  # Their folders are kept only to tell them apart.
    return usable(ids) or usable(files) or usable(images) or distinct_names(ids, stem)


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


def _factors(shapes: Array, scales: list[float | None], names: list[str], options: ReadOptions) -> Array:
    """Give each specimen its SCALE, or a factor that stands in for one."""
    factors = np.array([scale or 1.0 for scale in scales])
    lacking = [i for i, scale in enumerate(scales) if not scale and not np.isnan(shapes[i]).all()]
    if not lacking:
        return factors
    which = listing(names[i] for i in lacking)
    if not options.mixed_scales:
        raise InputError(
            f"some specimens have a SCALE and others ({which}) have none, so their units differ. "
            "Add it, or set data.align: similarity, or data.use_scale: false"
        )
    # Left in pixels, they would distort the mean size that alignment gives to all.
    note(f"{len(lacking)} specimens have no SCALE and take the mean size of the others: {which}")
    complete = [shape[~np.isnan(shape).any(1)] for shape in shapes * factors[:, None, None]]
    sizes = [radius(points) if len(points) else 0 for points in complete]
    size = np.mean([size for size, scale in zip(sizes, scales, strict=True) if scale])
    factors[lacking] = [size / sizes[i] if sizes[i] else 1 for i in lacking]
    return factors
