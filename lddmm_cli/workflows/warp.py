"""Carry points, a mesh or an image through a model's deformation.

What is carried is called the *object*. See "Warps" in docs/methods/inference.md, and docs/guide/warp.md.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..core.arrays import Array
from ..errors import InputError
from ..inference.warps.deformation import LandmarkWarp
from ..io.any_object import output_endings, read_object
from ..io.objects.files import VOXEL_FILE_ENDINGS, ObjectReadOptions, file_ending
from ..io.objects.images import Image
from ..io.objects.points import as_points
from ..io.receipts import Invocation
from ..io.results.file import ResultFile
from ..io.units import MILLIMETRES_PER_UNIT
from ..jobs.job import Run
from ..outputs.destination import Destination
from ..runtime.workers import open_pool, report_linear_algebra_errors
from ..views.outcomes import WarpOutcome
from ..warping.images import ImageWarper
from ..warping.request import RequestedWarps, WarpRequest
from ..warping.warper import ObjectOptions, PointWarper, Warper


def run_warp(result: ResultFile, path: Path, request: WarpRequest, handling: ObjectOptions, run: Run) -> WarpOutcome:
    """Warp the points, mesh or image in the file at `path` by a result's model, write it, and return a summary.

    `request` says which deformation is wanted, and `handling` how the object is read and written. A request for samples
    writes a numbered file for each.
    """
    unit = result.unit if result.unit in MILLIMETRES_PER_UNIT else "mm"
    reading = ObjectReadOptions(
        as_stored=handling.as_stored,
        as_stored_option="--as-stored",
        form=handling.form,
        as_slicer=bool(result.coordinate_system),
        unit=unit,
    )
    source_object = read_object(path, reading)
    endings = output_endings(source_object)

    invocation = Invocation("warp", (Path(result.name), path))
    destination = Destination.of(run.output, _default_output(path, endings), invocation, run.force)
    destination = destination.with_inputs([handling.like, request.source, request.shape])
    outputs = _list_outputs(path, endings, destination.path, request.samples)

    with open_pool(run.jobs, progress=run.progress) as pool, report_linear_algebra_errors():
        warps = RequestedWarps(result, request)
        warper: Warper
        if isinstance(source_object, Image):
            like = read_object(handling.like, reading) if handling.like else source_object
            warper = ImageWarper(
                source_object, like, warps.find_pixel_origins, path=path, result=result, handling=handling, pool=pool
            )
        else:
            warper = PointWarper(source_object, path=path, result=result, handling=handling, pool=pool)
        warper.require_writable(outputs[0])

        has_bridges = handling.volume and bool(handling.bridges)
        all_files = list(outputs)
        for output in outputs:
            all_files += _files_beside(output, warper, has_bridges=has_bridges)

        with destination.writing(all_files):
            bridges = warps.sample_bridge_warps(handling.bridges) if has_bridges else []
            return _write_warps(warper, warps, bridges, outputs, labels=result.landmark_names, exact=request.exact)


def _write_warps(
    warper: Warper,
    warps: RequestedWarps,
    bridges: Sequence[LandmarkWarp],
    outputs: list[Path],
    *,
    labels: list[str],
    exact: bool,
) -> WarpOutcome:
    """Write the object under each of the `warps` to its own output, and return a summary of them all.

    Any `bridges` are further warps to the same goal, which show how uncertain the changes of volume are.
    """
    files = []
    motions = []
    misses = []
    volume_extremes = []
    for output, warp in zip(outputs, warps, strict=True):
        written_files, volume_changes = warper.warp_and_write(warp, bridges, output)
        files += written_files
        if volume_changes is not None:
            volume_extremes += [np.nanmin(volume_changes), np.nanmax(volume_changes)]
        motions.append(warp.rms_motion(warps.alignment.method))
        misses.append(warp.landmark_misses)

    volume_range = None
    if volume_extremes:
        volume_range = (min(volume_extremes), max(volume_extremes))

    start, goal = warps.end_descriptions
    return WarpOutcome(
        description=warper.description,
        start=start,
        goal=goal,
        motion=float(np.sqrt(np.mean(np.square(motions)))),
        landmark_misses=np.sqrt(np.mean(np.square(misses), axis=0)),
        labels=labels,
        is_exact=exact,
        volume_range=volume_range,
        has_volume_spread=bool(bridges),
        files=files,
    )


def warp_points(result: ResultFile, points: Array, request: WarpRequest, jobs: int | None) -> Array:
    """Return the points `(..., d)` carried by the deformation that a `request` asks of a result's model.

    The points are in the landmarks' own coordinate system. If the request is for samples, those come along a new first
    axis. `jobs` is the number of threads, or None for all the allowed cores.
    """
    flat_points = as_points(points)
    dimension = result.model.template.shape[1]
    if flat_points.shape[1] != dimension:
        raise InputError(f"the points are {flat_points.shape[1]}-D, and the model is {dimension}-D")

    with open_pool(jobs) as pool, report_linear_algebra_errors():
        warps = RequestedWarps(result, request)
        carried = np.array([warp.deformation.carry(flat_points, pool) for warp in warps])
    if request.samples:
        return carried.reshape(-1, *points.shape)
    return carried.reshape(points.shape)


def _files_beside(output: Path, warper: Warper, *, has_bridges: bool) -> list[Path]:
    """List what is written along with an output: the voxels of a header, and the changes of volume."""
    files = []
    voxel_ending = VOXEL_FILE_ENDINGS.get(file_ending(output))
    if voxel_ending:
        files.append(output.with_suffix(voxel_ending))
    if warper.handling.volume:
        files += warper.volume_files(output, has_bridges)
    return files


def _default_output(source: Path, endings: tuple[str, ...]) -> Path:
    """Name the output after its `source`, in the same format if that is among the `endings` that can be written."""
    source_ending = file_ending(source)
    if source_ending in endings:
        ending = source_ending
    elif source_ending in (".fcsv", ".json"):
        ending = ".mrk.json"
    else:
        ending = endings[0]

    mark = ".warped" if ending else "_warped"
    return Path(f"{_stem(source, source_ending)}{mark}{ending}")


def _list_outputs(source: Path, endings: tuple[str, ...], output: Path, samples: int | None) -> list[Path]:
    """Return the output, or for samples a file each, with a number before the ending. Refuse any other ending."""
    ending = file_ending(output)
    if ending not in endings:
        choices = " or ".join(choice or "nothing" for choice in endings)
        raise InputError(f"the output {output} must end in {choices}, to suit {source}")
    if not samples:
        return [output]

    stem = _stem(output, ending)
    digits = len(str(samples))
    return [output.with_name(f"{stem}-{number:0{digits}}{ending}") for number in range(1, samples + 1)]


def _stem(path: Path, ending: str) -> str:
    """Return a file's name without its `ending`, which may be empty, or be written in another case."""
    return path.name[: len(path.name) - len(ending)]
