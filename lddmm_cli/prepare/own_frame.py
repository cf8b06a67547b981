"""Define one specimen's landmarks in its own coordinates, and the way from those to a result's frame."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import Any, cast

import numpy as np

from ..config.loader import stored_data
from ..config.schema import Data, Settings
from ..core.arrays import Array
from ..core.model import radius
from ..errors import InputError
from ..io.landmarks import Landmarks, listing
from ..io.lookup import row_of
from ..io.origins import UP, Origin
from ..io.results.file import ResultFile, is_result
from ..model_setup.layers import conformed
from ..model_setup.plan import Given, Plan
from ..notices import muted, warn
from ..shapes.alignment.motion import Motion, x_reflection
from ..shapes.alignment.procrustes import Alignment
from ..shapes.topology import Topology
from ..values import suggestion
from .data import PreparedData
from .reading import load_data
from .requirements import require_alignable
from .steps import Screen


@dataclass(frozen=True)
class Specimen:
    name: str
    own: Array  # (N, d), NaN where missing
    aligning: Motion
    shift: Array  # (N, d): how far its covariates and its time move it, if they are known
    origin: Origin | None = None  # Of one that is read from a file which speaks of its photograph


def alignment_of(result: ResultFile) -> Alignment:
    return result.frame or Alignment("none", result.model.template)


def specimen(result: ResultFile, choice: str, option: str) -> Specimen:
    """Find a specimen among the result's shapes, or else read it from a landmark file."""
    names = result.names
    if (row := row_of(names, choice)) is None:
        if Path(choice).is_file():
            return _from_file(result, Path(choice), option)
        hint = suggestion(choice, names[:2000])
        raise InputError(f"{option} {choice} is no file, no position, and none of {listing(names)}.{hint}")
    alignment = alignment_of(result)
    aligned = result.shapes.read(row)
    if np.isnan(aligned).all():
        raise InputError(f"{option} {names[row]} is a visit without landmarks. Give a file of its forecast instead")
    shift = np.zeros(aligned.shape) if result.shift is None else result.shift[row]
    if result.trend:
        shift = shift + result.trend.at(result.times[row]) - result.model.template
    if result.samples:
        return Specimen(names[row], aligned, Motion.of(np.eye(aligned.shape[1])), shift)
    own = result.unaligned.read(row) if result.unaligned else _read_again(result, row, option)
    if not (found := _traced(alignment, result.topology, own, aligned)):
        raise InputError(f"{names[row]} has changed in its file since {result.name} was made. Run that again")
    return Specimen(names[row], *found, shift)


def origins_of(result: ResultFile) -> Mapping[str, Origin]:
    """Find how a result's shapes lay on their photographs. Earlier releases did not store that, so it is read again."""
    spec = stored_data(result.config)
    if result.origins or not spec.path or is_result(spec.path[0]):
        return result.origins
    with suppress(InputError), muted():
        return {name: x for name, x in _as_in(result, spec).origins.items() if x.y_axis}
    if not spec.path[0].lower().endswith(".tps"):
        return {}
    warn(f"{spec.path[0]} cannot be read again. If it has a SCALE, give the specimen's as --pixel-size")
    return {"": Origin(y_axis=UP)}


def mirrored_names(result: ResultFile) -> list[str]:
    """Find which of a result's shapes were reflected after they were read."""
    rows = zip(result.names, result.unaligned.read(), result.shapes.read(), strict=True) if result.unaligned else ()
    alignment = alignment_of(result)
    seen = (row for row in rows if not np.isnan(row[1]).all())
    return [name for name, *pair in seen if (x := _traced(alignment, result.topology, *pair)) and x[1].determinant < 0]


def _traced(alignment: Alignment, topology: Topology, own: Array, aligned: Array) -> tuple[Array, Motion] | None:
    """Find how a shape that was read became the aligned one: its landmarks once slid and swapped, and its motion."""
    tolerance = 1e-6 * radius(aligned[~np.isnan(aligned[:, 0])]) + 1e-12 * np.nanmax(np.abs(own))
    ways = [(own, False), (own, True), *([(own[topology.partners(len(own))], True)] if topology.pairs else [])]
    tried = chain(
        ((shape, alignment.onto(aligned).motion(shape, mirrored)) for shape, mirrored in ways),
        (_placed(alignment, shape, mirrored) for shape, mirrored in ways if alignment.reshapes),
    )
    found = (x for x in tried if np.allclose(alignment.take_part(x[1](x[0])), aligned, 0, tolerance, equal_nan=True))
    return next(found, None)


def _placed(alignment: Alignment, shape: Array, mirrored: bool) -> tuple[Array, Motion]:
    hand = x_reflection(shape.shape[1], mirrored)
    return (slid := hand(alignment.slide(hand(shape)[None])[0])), alignment.motion(slid, mirrored)


def _as_in(result: ResultFile, spec: Data) -> Landmarks:
    """Read the shapes that `spec` names, with the result's landmarks."""
    unused = "reflect links faces sliders surface pairs covariates from_names subject select"
    data = load_data(replace(spec, **dict.fromkeys(unused.split(), cast(Any, None))))
    return conformed(data, result.template, "it", result.name, spec.match == "label")


def _from_file(result: ResultFile, path: Path, option: str) -> Specimen:
    spec = stored_data(result.config)
    alignment = alignment_of(result)
    spec = replace(spec, path=(str(path),), shapes=None, exclude=None, time=None, align=alignment.method)
    spec = replace(spec, side=None, reflect="auto") if spec.side else spec
    try:
        data = _as_in(result, spec)
        if len(data.names) > 1:
            raise InputError(f"it has {len(data.names)} shapes. For one of many, give warp the result of `bridge`")
        require_alignable(data, spec)
        plan = replace(Plan.of(Settings(), given=Given(result=result)), data=spec)
        mirrored = bool(Screen(plan).apply(PreparedData.of(data, result.template)).raw.mirrored)
    except InputError as error:
        raise InputError(f"{option} {path}: {error}") from None
    (name,) = data.names
    (shape,) = data.shapes
    origin = data.origin(name) if data.origin(name).y_axis else None
    return Specimen(name, *_placed(alignment, shape, mirrored), np.zeros(shape.shape), origin)


def _read_again(result: ResultFile, row: int, option: str) -> Array:
    """The first release stored only the aligned shapes."""
    spec = stored_data(result.config)
    name = result.names[row]
    if alignment_of(result).method == "none" and not spec.reflect:
        return result.shapes.read(row)
    try:
        data = _as_in(result, spec)
        if name not in data.names:
            raise InputError("they no longer hold it")
    except InputError as error:
        raise InputError(
            f"{result.name} does not store where {name} lay before it was aligned, and its data cannot be read again "
            f"({error}). Give {option} a file with that specimen's landmarks"
        ) from None
    return data.shapes[data.names.index(name)]
