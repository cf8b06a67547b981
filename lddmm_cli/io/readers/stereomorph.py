"""StereoMorph's shape files. They look like XML, but are not: a matrix is lines of tabs between two tags."""

import re

from ...errors import InputError
from ...notices import warn
from ..landmarks import Landmarks, NoLandmarks, ReadOptions, usable
from .text import lines_of, parse_points


def read(text: str, stem: str, options: ReadOptions) -> Landmarks:
    lines = lines_of(text)
    if not lines[-1][1].endswith("</shapes>"):
        raise InputError("it does not end in </shapes>: is it cut short?")
    tags = {match[1]: i for i, (_, line) in enumerate(lines) if (match := re.match(r"<(/?landmarks[.\w]*)", line))}
    # Plain `landmarks` are those reconstructed in 3-D.
    wanted = ["landmarks", *(["landmarks.scaled"] if options.use_scale else []), "landmarks.pixel", "landmarks.scaled"]
    name = next((name for name in wanted if name in tags), None)
    if not name:
        raise NoLandmarks
    number, tag = lines[tags[name]]
    settings = dict(re.findall(r" ([\w.]+)=(\w+)", tag))
    if settings.get("type", "matrix") != "matrix" or f"/{name}" not in tags:
        raise InputError(f"line {number}: <{name}> must be one matrix, and be closed")
    body = lines[tags[name] + 1 + (settings.get("colnames") == "TRUE") : tags[f"/{name}"]]
    rows = [(number, line.split("\t") if "\t" in line else line.split()) for number, line in body]
    if settings.get("nrow", str(len(rows))) != str(len(rows)):
        raise InputError(f"line {number} promises {settings['nrow']} landmarks, but {len(rows)} follow")
    labels = usable([row.pop(0) for _, row in rows]) if settings.get("rownames") != "FALSE" else None
    if name == "landmarks.pixel" and options.use_scale:
        warn(f"{stem} has no scale, so is in pixels with y downwards. To read all files so, set data.use_scale: false")
    return Landmarks(parse_points(rows, options.decimal)[None], [stem], labels)
