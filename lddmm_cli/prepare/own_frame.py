"""Find a specimen's landmarks in its own coordinates, and the motion from those into a result's frame.

A specimen's *own* coordinates are those in which it was measured, and in which its photograph or scan lies. A result's
*frame* is that of its aligned shapes. There are N landmarks in d dimensions.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..config.loader import parse_stored_data_section
from ..config.schema import DataSpec, Settings
from ..core.arrays import Array
from ..core.model import radius
from ..errors import InputError
from ..io.landmarks import Landmarks, format_list
from ..io.lookup import find_shape_row
from ..io.origins import Y_UP, Origin
from ..io.results.file import ResultFile, is_result
from ..model_setup.layers import conform_landmarks
from ..model_setup.plan import InMemoryInputs, Plan
from ..notices import mute_notices, warn
from ..shapes.alignment.motion import Motion, x_reflection
from ..shapes.alignment.procrustes import Alignment
from ..shapes.topology import Topology
from ..values import did_you_mean
from .data import PreparedData
from .reading import load_data
from .requirements import require_alignable
from .steps import ScreenShapes

# The most names that are searched for one like a misspelt name. A round number, not tuned: it bounds the time taken.
_MAX_NAMES_FOR_HINT = 2000

# How near a motion must bring a shape to the stored one, as a share of that one's radius.
# A judgement: far above rounding error, and far below any real difference.
_MATCH_TOLERANCE = 1e-6

# What is allowed beside that for rounding, as a share of the largest coordinate, since a shape may lie far from 0.
_ROUNDING_TOLERANCE = 1e-12


@dataclass(frozen=True)
class Specimen:
    """Hold one specimen's landmarks in its own coordinates, with what relates them to a result's model."""

    name: str
    own_landmarks: Array  # (N, d): its landmarks, after any sliding, with NaN where one is missing
    motion_to_frame: Motion  # From its own coordinates into the result's frame
    shift: Array  # (N, d): how far its covariates and its time move it, if they are known, and otherwise 0
    origin: Origin | None = None  # Its photograph, if it was read from a file which speaks of one


class _Placement(NamedTuple):
    """Hold a shape's landmarks in its own coordinates, with the motion that aligns them."""

    landmarks: Array  # (N, d): after any sliding, and any swap of left and right
    motion: Motion


def alignment_of(result: ResultFile) -> Alignment:
    """Return the alignment into a result's frame. If the result has none, return one that moves nothing."""
    return result.frame or Alignment("none", result.model.template)


def find_specimen(result: ResultFile, choice: str, option: str) -> Specimen:
    """Return a specimen in its own coordinates, with the motion that takes it into the result's frame.

    `choice` is the name of one of the result's shapes, or its position from 1, or else the path of a landmark file
    with one shape. `option` is the command-line option that gave the choice, which errors name.
    """
    names = result.names
    row = find_shape_row(names, choice)
    if row is not None:
        return _stored_specimen(result, row, names[row], option)
    if Path(choice).is_file():
        return _specimen_from_file(result, Path(choice), option)

    hint = did_you_mean(choice, names[:_MAX_NAMES_FOR_HINT])
    raise InputError(f"{option} {choice} is no file, no position, and none of {format_list(names)}.{hint}")


def find_photograph_origins(result: ResultFile) -> Mapping[str, Origin]:
    """Return how each of a result's shapes lay on its photograph, by the shape's name. It is empty if that is unknown.

    Earlier releases did not store that, so for their results the data are read again. If a TPS file can no longer be
    read, there is a warning, and one entry under the name "" which says only that y points up.
    """
    spec = parse_stored_data_section(result.config)
    if result.origins or not spec.path or is_result(spec.path[0]):
        return result.origins

    with suppress(InputError), mute_notices():
        origins = _read_conforming_shapes(result, spec).origins
        return {name: origin for name, origin in origins.items() if origin.y_axis}

    if not spec.path[0].lower().endswith(".tps"):
        return {}
    warn(f"{spec.path[0]} cannot be read again. If it has a SCALE, give the specimen's as --pixel-size")
    return {"": Origin(y_axis=Y_UP)}


def find_reflected_names(result: ResultFile) -> list[str]:
    """Return the names of the result's shapes that were reflected after they were read.

    They are found by comparing the aligned shapes with the unaligned ones. A result that stores no unaligned shapes
    gives an empty list.
    """
    alignment = alignment_of(result)
    if not result.unaligned:
        return []

    reflected_names = []
    for name, unaligned, aligned in zip(result.names, result.unaligned.read(), result.shapes.read(), strict=True):
        if np.isnan(unaligned).all():
            continue
        placement = _trace_alignment(alignment, result.topology, unaligned, aligned)
        if placement is not None and placement.motion.determinant < 0:
            reflected_names.append(name)
    return reflected_names


def _stored_specimen(result: ResultFile, row: int, name: str, option: str) -> Specimen:
    """Return the specimen at a `row` of the result's shapes."""
    alignment = alignment_of(result)
    aligned = result.shapes.read(row)
    if np.isnan(aligned).all():
        raise InputError(f"{option} {name} is a visit without landmarks. Give a file of its forecast instead")

    shift = np.zeros(aligned.shape) if result.shift is None else result.shift[row]
    if result.trend:
        shift = shift + result.trend.shapes_at(result.times[row]) - result.model.template

    if result.samples:  # Simulated shapes have no frame but the model's.
        identity = Motion.of(np.eye(aligned.shape[1]))
        return Specimen(name=name, own_landmarks=aligned, motion_to_frame=identity, shift=shift)

    if result.unaligned:
        unaligned = result.unaligned.read(row)
    else:
        unaligned = _recover_unaligned_shape(result, row, option)

    placement = _trace_alignment(alignment, result.topology, unaligned, aligned)
    if placement is None:
        raise InputError(f"{name} has changed in its file since {result.name} was made. Run that again")
    return Specimen(name=name, own_landmarks=placement.landmarks, motion_to_frame=placement.motion, shift=shift)


def _specimen_from_file(result: ResultFile, path: Path, option: str) -> Specimen:
    """Return the one specimen of a landmark file, which is read, screened and aligned as the result's data were."""
    spec = parse_stored_data_section(result.config)
    alignment = alignment_of(result)
    spec = replace(spec, path=(str(path),), shapes=None, exclude=None, time=None, align=alignment.method)
    if spec.side:  # No column gives this specimen's side, so its handedness has to tell.
        spec = replace(spec, side=None, reflect="auto")

    try:
        data = _read_conforming_shapes(result, spec)
        if len(data.names) > 1:
            raise InputError(f"it has {len(data.names)} shapes. For one of many, give warp the result of `bridge`")
        require_alignable(data, spec)

        plan = Plan.of(Settings(), given=InMemoryInputs(result=result))
        screening = ScreenShapes(replace(plan, data=spec))
        screened_data = screening.apply(PreparedData.from_landmarks(data, result.template))
    except InputError as error:
        raise InputError(f"{option} {path}: {error}") from None

    (name,) = data.names
    (shape,) = data.shapes
    origin = data.origin(name)
    placement = _slide_and_place(alignment, shape, is_mirrored=bool(screened_data.raw.mirrored_names))
    return Specimen(
        name=name,
        own_landmarks=placement.landmarks,
        motion_to_frame=placement.motion,
        shift=np.zeros(shape.shape),
        origin=origin if origin.y_axis else None,
    )


def _trace_alignment(alignment: Alignment, topology: Topology, unaligned: Array, aligned: Array) -> _Placement | None:
    """Find how a shape as it was read became the `aligned` one, both `(N, d)`. Return None if no way gives that."""
    aligned_radius = radius(aligned[~np.isnan(aligned[:, 0])])
    tolerance = _MATCH_TOLERANCE * aligned_radius + _ROUNDING_TOLERANCE * np.nanmax(np.abs(unaligned))

    for placement in _candidate_placements(alignment, topology, unaligned, aligned):
        candidate = alignment.take_part(placement.motion(placement.landmarks))
        if np.allclose(candidate, aligned, rtol=0, atol=tolerance, equal_nan=True):
            return placement
    return None


def _candidate_placements(
    alignment: Alignment, topology: Topology, unaligned: Array, aligned: Array
) -> Iterator[_Placement]:
    """Yield each way in which a shape may have been aligned, the cheapest to find first.

    It may have been left as it was read, or reflected, or reflected with its pairs swapped. Each of these is first
    fitted straight onto the `aligned` shape. If the alignment slides or keeps a part, each is then aligned afresh.
    """
    variants = [(unaligned, False), (unaligned, True)]
    if topology.pairs:
        swapped = unaligned[topology.partners(len(unaligned))]
        variants.append((swapped, True))

    for shape, is_mirrored in variants:
        yield _Placement(shape, alignment.with_reference(aligned).find_motion(shape, is_mirrored))

    if alignment.changes_shape:
        for shape, is_mirrored in variants:
            yield _slide_and_place(alignment, shape, is_mirrored=is_mirrored)


def _slide_and_place(alignment: Alignment, shape: Array, *, is_mirrored: bool) -> _Placement:
    """Return a `shape` `(N, d)` with its semilandmarks slid, in its own coordinates, and the motion that aligns it.

    A mirror image is reflected for the sliding, and then reflected back. Its motion includes the reflection.
    """
    reflection = x_reflection(shape.shape[1], is_mirrored)
    slid_shape = alignment.slide(reflection(shape)[None])[0]
    slid_shape = reflection(slid_shape)
    return _Placement(slid_shape, alignment.find_motion(slid_shape, is_mirrored))


def _read_conforming_shapes(result: ResultFile, spec: DataSpec) -> Landmarks:
    """Read the shapes that `spec` names, with the result's landmarks, and without any reflection or covariates."""
    bare_spec = replace(
        spec,
        reflect=None,
        links=None,
        faces=None,
        sliders=None,
        surface=None,
        pairs=None,
        covariates=None,
        from_names=None,
        subject=None,
        select=None,
    )
    data = load_data(bare_spec)
    return conform_landmarks(data, result.template, key="it", target_name=result.name, by_label=spec.match == "label")


def _recover_unaligned_shape(result: ResultFile, row: int, option: str) -> Array:
    """Return the shape `(N, d)` at a `row` as it was read, for a result of the first release, which did not store that.

    The data are read again, unless they were neither aligned nor reflected.
    """
    spec = parse_stored_data_section(result.config)
    name = result.names[row]
    if alignment_of(result).method == "none" and not spec.reflect:
        return result.shapes.read(row)

    try:
        data = _read_conforming_shapes(result, spec)
        if name not in data.names:
            raise InputError("they no longer hold it")
    except InputError as error:
        raise InputError(
            f"{result.name} does not store where {name} lay before it was aligned, and its data cannot be read again "
            f"({error}). Give {option} a file with that specimen's landmarks"
        ) from None
    return data.shapes[data.names.index(name)]
