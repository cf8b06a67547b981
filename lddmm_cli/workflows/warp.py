"""Carry points, a mesh or an image through a model's deformation."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np

from ..core.arrays import Array
from ..errors import InputError
from ..io.any_object import output_endings, read_object
from ..io.objects.files import VOXEL_ENDINGS, Reading, ending_of
from ..io.objects.images import Image
from ..io.objects.points import as_points
from ..io.receipts import Invocation
from ..io.results.file import ResultFile
from ..io.units import MILLIMETRES
from ..jobs.job import Run
from ..outputs.destination import Destination
from ..runtime.workers import solving, workers
from ..views.outcomes import Warped
from ..warping.images import ImageWarper
from ..warping.request import LandmarkWarps, WarpRequest
from ..warping.warper import Handling, PointWarper, Warper


def run_warp(result: ResultFile, path: Path, request: WarpRequest, handling: Handling, run: Run) -> Warped:
    unit = result.unit if result.unit in MILLIMETRES else "mm"
    reading = Reading(handling.as_stored, handling.form, bool(result.coordinate_system), unit)
    thing = read_object(path, reading)
    endings = output_endings(thing)
    invocation = Invocation("warp", (Path(result.name), path))
    destination = Destination.of(run.output, _default_output(path, endings), invocation, run.force)
    destination = destination.reading([handling.like, request.source, request.shape])
    outputs = _outputs(path, endings, destination.path, request.samples)
    with workers(run.jobs, progress=run.progress) as pool, solving(), ExitStack() as stack:
        warps = LandmarkWarps(result, request)
        arguments = path, result, handling, pool
        warper: Warper
        if isinstance(thing, Image):
            like = read_object(handling.like, reading) if handling.like else thing
            warper = ImageWarper(thing, like, warps.pixels, *arguments)
        else:
            warper = PointWarper(thing, *arguments)
        warper.require_writable(outputs[0])
        bridged = handling.volume and bool(handling.bridges)
        beside = [file for output in outputs for file in _files_beside(output, warper, bridged)]
        stack.enter_context(destination.writing([*outputs, *beside]))
        others = warps.bridged(handling.bridges) if bridged else []
        files = []
        motions = []
        misses = []
        changes = []
        for output, warp in zip(outputs, warps, strict=True):
            written, change = warper.deliver(warp, others, output)
            files += written
            changes += [] if change is None else [np.nanmin(change), np.nanmax(change)]
            motions.append(warp.motion(warps.alignment.method))
            misses.append(warp.unmatched)
    return Warped(
        warper.description,
        *warps.ends,
        motion=float(np.sqrt(np.mean(np.square(motions)))),
        unmatched=np.sqrt(np.mean(np.square(misses), axis=0)),
        labels=result.landmark_names,
        exact=request.exact,
        volume=(min(changes), max(changes)) if changes else None,
        bridged=bool(others),
        files=files,
    )


def warp_points(result: ResultFile, points: Array, request: WarpRequest, jobs: int | None) -> Array:
    """Carry points `(..., d)` in the landmarks' own coordinate system. Samples come along a new first axis."""
    flat = as_points(points)
    d = result.model.template.shape[1]
    if flat.shape[1] != d:
        raise InputError(f"the points are {flat.shape[1]}-D, and the model is {d}-D")
    with workers(jobs) as pool, solving():
        moved = np.array([warp.deformation.carry(flat, pool) for warp in LandmarkWarps(result, request)])
    return moved.reshape(-1, *points.shape) if request.samples else moved.reshape(points.shape)


def _files_beside(output: Path, warper: Warper, bridged: bool) -> list[Path]:
    """List what is written along with an output: the voxels of a header, and the changes of volume."""
    files = warper.volume_files(output, bridged) if warper.handling.volume else []
    if ending := VOXEL_ENDINGS.get(ending_of(output)):
        return [output.with_suffix(ending), *files]
    return files


def _default_output(source: Path, endings: tuple[str, ...]) -> Path:
    own = ending_of(source)
    ending = own if own in endings else ".mrk.json" if own in (".fcsv", ".json") else endings[0]
    return Path(f"{source.name[: len(source.name) - len(own)]}{'.warped' if ending else '_warped'}{ending}")


def _outputs(source: Path, endings: tuple[str, ...], output: Path, samples: int | None) -> list[Path]:
    """Return the output, or for samples a file each, with a number before the ending."""
    if (ending := ending_of(output)) not in endings:
        raise InputError(
            f"the output {output} must end in {' or '.join(x or 'nothing' for x in endings)}, to suit {source}"
        )
    stem = output.name[: len(output.name) - len(ending)]
    digits = len(str(samples))
    return [output.with_name(f"{stem}-{i + 1:0{digits}}{ending}") for i in range(samples)] if samples else [output]
