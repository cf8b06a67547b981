"""Read the data that a config names, and prepare it: choose, tidy, resample and look it over."""

import re
from collections.abc import Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np

from ...config.loader import Config, data_config
from ...config.schema import Bridge, Choice, Data
from ...config.values import BadKey, suggestion
from ...core.model import Array
from ...errors import InputError
from ...io.landmarks import Landmarks, listing
from ...io.memory import require_memory
from ...io.readers import as_landmarks, read_landmarks
from ...notices import warn
from ...shapes.outlines import repeats_first_point, resample
from ...shapes.screening import pose_share, suspects

_FEWEST_TO_SCREEN = 4  # Shapes, and landmarks: with fewer, none can be told from the rest.
_MOSTLY_POSE = 0.5  # Of the variance. Beyond it, a fit would say more of pose than of shape.


def positions(choice: Choice, names: list[str], key: str) -> list[int]:
    """Where the chosen stand among `names`. Text is a name, a pattern with *, or a range `3..9` of positions."""
    place, found = {name: i for i, name in enumerate(names)}, []
    for item in choice:
        if item in place:
            found.append(place[str(item)])
        elif span := re.fullmatch(r"(\d{1,18})(?:\.\.(\d{1,18}))?", str(item)):
            first, last = int(span[1]), int(span[2] or span[1])
            if not (1 <= first <= last <= len(names) and (span[2] or isinstance(item, int))):
                hint = " To choose by name, put it in quotes" if str(item) in place else ""
                raise BadKey(key, f"has {item!r}, which is no name, nor a position from 1 to {len(names)}.{hint}")
            if place.get(str(item), first - 1) != first - 1:
                warn(f"{key}: {item} is taken as a position. For the one of that name, put it in quotes")
            found += range(first - 1, last)
        elif matches := [i for i, name in enumerate(names) if fnmatchcase(name, str(item))]:
            found += matches
        else:
            raise BadKey(key, f"has {item!r}, which is not among {listing(names)}.{suggestion(item, names[:2000])}")
    return list(dict.fromkeys(found))


def load_data(spec: Data, shapes: Any = None) -> Landmarks:
    """The shapes, ready to be aligned. Those given, as an array or as `Landmarks`, stand in for the files."""
    options = replace(spec, mixed_scales=spec.align == "similarity", ragged=bool(spec.resample))
    data = read_landmarks(spec.path, options) if shapes is None else as_landmarks(shapes, options)
    if spec.shapes or spec.exclude:
        rows = positions(spec.shapes, data.names, "data.shapes") if spec.shapes else range(len(data.names))
        excluded = set(positions(spec.exclude or (), data.names, "data.exclude"))
        data = data.take([row for row in rows if row not in excluded])
        if not data.names:
            raise BadKey("data.exclude", "leaves no shapes")
    if spec.landmarks:
        data = data.take_landmarks(positions(spec.landmarks, data.landmark_names, "data.landmarks"))
    closed = spec.closed
    if spec.drop_closing_point and repeats_first_point(data.shapes):
        warn("the last point repeats the first and is dropped (data.drop_closing_point: false keeps it)")
        data, closed = data.take_landmarks(range(data.shapes.shape[1] - 1)), closed is not False
    least = 2 if spec.resample else data.shapes.shape[2] if spec.align in ("rigid", "similarity") else 1
    if (sparse := np.sum(~np.isnan(data.shapes[..., 0]), axis=1) < least).any():
        names = listing(np.array(data.names)[sparse])
        raise BadKey("data.path", f"has shapes with under {least} landmarks: {names}. Name them in data.exclude")
    return _resampled(data, spec.resample, closed) if spec.resample else data


def read_alone(path: Path, overrides: Sequence[str]) -> tuple[Config, Landmarks]:
    """Landmarks that are named on the command line, where `--set` stands in for a config."""
    config = data_config(path, overrides)
    spec = config.settings.data
    try:
        with config.blame():
            data = load_data(spec)
    except InputError as error:
        hint = ". Here, a key is given as --set KEY=VALUE" if " data." in str(error) else ""
        raise InputError(f"{error}{hint}") from None
    look_over(data, "rigid" if spec.align == "none" else spec.align)
    return config, data


def _resampled(data: Landmarks, count: int, closed: bool | None) -> Landmarks:
    require_memory(96.0 * count * len(data.names), f"resampling to {count} points", "Lower data.resample")
    present = ~np.isnan(data.shapes[..., 0])
    outlines = [shape[seen] for shape, seen in zip(data.shapes, present, strict=True)]
    if closed is None:
        if not all(np.array_equal(points[0], points[-1]) for points in outlines):
            raise BadKey("data.resample", "needs data.closed: true for a closed outline, or false for an open one")
        closed = True
    if (gapped := (present[:, 1:] & ~present[:, :-1]).any(1)).any():
        warn(f"resampling runs straight across the missing points of {listing(np.array(data.names)[gapped])}")
    return replace(data, shapes=np.array([resample(points, count, closed) for points in outlines]), labels=None)


def look_over(data: Landmarks, align: str) -> None:
    """Warn of what would spoil a fit."""
    shapes: Array = data.shapes[:, ~np.isnan(data.shapes[..., 0]).all(0)]
    if min(shapes.shape[:2]) < _FEWEST_TO_SCREEN:
        return
    if align == "none" and (share := pose_share(shapes)) > _MOSTLY_POSE:
        warn(
            f"{share:.0%} of the variance between the shapes is position and rotation. Unless that is what "
            "you mean to model, set data.align: rigid"
        )
    mirrored, outlying = suspects(shapes, "similarity" if align == "similarity" else "rigid")
    for rows, fault in (mirrored, "look mirrored"), (outlying, "lie grossly far from the rest"):
        if len(rows):
            names = listing((data.names[row] for row in rows), 10)
            warn(f"these shapes {fault}: {names}. Correct them, or name them in data.exclude")


def bridge_ends(section: Bridge, data: Landmarks) -> tuple[Array | None, Landmarks]:
    """The shape that bridges start from, if it is not the template, and those that they lead to."""
    rows = positions(section.target, data.names, "bridge.target") if section.target else range(len(data.names))
    if section.source is None:
        return None, data.take(rows)
    source, *others = positions((section.source,), data.names, "bridge.source")
    if others or np.isnan(data.shapes[source]).any():
        raise BadKey("bridge.source", "must be one shape, with no missing landmarks")
    if not section.target:
        rows = [row for row in rows if row != source] or rows
    return data.shapes[source], data.take(rows)
