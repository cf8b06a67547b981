"""Read StereoMorph's shape files. They look like XML, but are not: a matrix is lines of tabs between two tags."""

import re
from dataclasses import replace
from itertools import pairwise, starmap, takewhile

import numpy as np

from ...errors import InputError
from ...notices import note, warn
from ..landmarks import Landmarks, NoLandmarks, ReadOptions, natural_key, usable
from ..origins import DOWN, NEGATED, Origin
from ..units import unit_of
from .curves import with_curves
from .text import Line, lines_of, parse_points

_PIXEL = "landmarks.pixel"
_SCALED = "landmarks.scaled"


def read(text: str, stem: str, options: ReadOptions) -> Landmarks:
    lines = lines_of(text)
    if not lines[-1][1].endswith("</shapes>"):
        raise InputError("it does not end in </shapes>: is it cut short?")
    tags = {match[1]: i for i, (_, line) in enumerate(lines) if (match := re.match(r"<(landmarks[.\w]*)", line))}
    # Plain `landmarks` are those reconstructed in 3-D.
    wanted = ["landmarks", *([_SCALED] if options.use_scale else []), _PIXEL, _SCALED]
    name = next((name for name in wanted if name in tags), None)
    if not name:
        raise NoLandmarks
    fixed = _matrix(lines, tags[name], stem, options)
    origin = Origin(image=_value(text, "image.name"))
    found = fixed
    if isinstance(options.curves, tuple):
        found = _with_traced(fixed, lines, name.replace("landmarks", "curves"), options)
    elif options.curves and re.search(r"<curves[. >]", text):
        # They are traced pixel by pixel, so no two specimens have as many points.
        note("StereoMorph's curves are left out. To read them, set data.curves to the number of points for each")
        found = replace(fixed, unread_curves=True)
    if name == _PIXEL:
        if options.use_scale:
            warn(f"{stem} has no scale, so is in pixels with y downwards. To read all so, set data.use_scale: false")
        return replace(found, origins={stem: origin._replace(y_axis=DOWN)})
    if name == _SCALED:
        pixels = _matrix(lines, tags[_PIXEL], stem, options) if _PIXEL in tags else None
        origin = _calibrated(origin, _value(text, "scaling"), fixed, pixels)
    return replace(found, unit=unit_of(_value(text, "scaling.units")) or None, origins={stem: origin})


def _value(text: str, tag: str) -> str:
    match = re.search(rf"<{re.escape(tag)}(?: [^>]*)?>([^<]*)<", text)
    return match[1].strip() if match and match[1].strip() != "NA" else ""


def _with_traced(fixed: Landmarks, lines: list[Line], name: str, options: ReadOptions) -> Landmarks:
    """Append the curves of the list with this name, in the order of their names."""
    first = next((i for i, (_, line) in enumerate(lines) if re.match(rf"<{re.escape(name)}[ >]", line)), len(lines))
    within = takewhile(lambda i: not lines[i][1].startswith(f"</{name}>"), range(first + 1, len(lines)))
    tags = {match[1]: i for i in within if (match := re.match(r"<([^/ >]+) .*type=matrix", lines[i][1]))}
    names = sorted(tags, key=natural_key)
    parts = [fixed.shapes, *(_matrix(lines, tags[x], x, options).shapes for x in names)]
    if len({x.shape[2] for x in parts}) > 1:
        raise InputError("its curves and its landmarks differ in their number of coordinates")
    ends = np.cumsum([x.shape[1] for x in parts]).tolist()
    labels = fixed.labels and fixed.labels + [""] * (ends[-1] - ends[0])
    whole = replace(fixed, shapes=np.concatenate(parts, axis=1), labels=labels)
    return with_curves(whole, starmap(range, pairwise(ends)), options, names)


def _matrix(lines: list[Line], first: int, stem: str, options: ReadOptions) -> Landmarks:
    number, tag = lines[first]
    name = re.split(r"[ >]", tag)[0][1:]
    last = next((i for i in range(first, len(lines)) if lines[i][1].startswith(f"</{name}>")), None)
    settings = dict(re.findall(r" ([\w.]+)=(\w+)", tag))
    if settings.get("type", "matrix") != "matrix" or last is None:
        raise InputError(f"line {number}: <{name}> must be one matrix, and be closed")
    body = lines[first + 1 + (settings.get("colnames") == "TRUE") : last]
    rows = [(number, line.split("\t") if "\t" in line else line.split()) for number, line in body]
    if settings.get("nrow", str(len(rows))) != str(len(rows)):
        raise InputError(f"line {number} promises {settings['nrow']} landmarks, but {len(rows)} follow")
    labels = usable([row.pop(0) for _, row in rows]) if settings.get("rownames") != "FALSE" else None
    return Landmarks(parse_points(rows, options.decimal)[None], [stem], labels)


def _calibrated(origin: Origin, scaling: str, scaled: Landmarks, pixels: Landmarks | None) -> Origin:
    """Find the pixel size and the sign of y from the two matrices, or else go by the stated `scaling`."""
    factors = np.array([1, -1]) * (float(scaling) if re.fullmatch(r"\d*\.?\d+([eE][+-]?\d+)?", scaling) else np.nan)
    if pixels and pixels.shapes.shape == scaled.shapes.shape:
        with np.errstate(all="ignore"):
            products = scaled.shapes * pixels.shapes
            factors = np.nansum(products, (0, 1)) / np.nansum(pixels.shapes**2 + 0 * products, (0, 1))
    if not 1e-30 < factors[0] < 1e30:
        return origin
    return origin._replace(pixel_size=float(factors[0]), y_axis=DOWN if factors[1] > 0 else NEGATED)
