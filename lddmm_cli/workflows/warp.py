"""Carry points, a mesh or an image through a model's deformation."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..core.model import Array
from ..errors import InputError
from ..io.atomic import check_output
from ..io.objects import read_object
from ..io.objects.images import Image
from ..io.objects.points import as_points, ending_of
from ..io.results import ResultFile
from .cargo import Cargo, Handling, ImageCargo, PointCargo
from .inputs.trip import Journeys, Trip
from .job import Run
from .workers import solving, workers


@dataclass(frozen=True)
class Warped:
    """What was done. With samples, the figures are over them all."""

    what: str
    start: str
    goal: str
    motion: float  # The root mean square distance that the landmarks are to go, apart from their pose
    unmatched: Array  # (N,): each one's root mean square miss, NaN where it is missing
    labels: list[str]
    exact: bool
    volume: tuple[float, float] | None  # The least and the greatest change
    bridged: bool  # Whether its spread over bridges was written too
    files: list[Path]


def run_warp(result: ResultFile, path: Path, trip: Trip, handling: Handling, run: Run) -> Warped:
    thing = read_object(path)
    outputs = _outputs(path, thing.endings, run.output, trip.samples)
    with workers(run.jobs, progress=run.progress) as pool, solving():
        journeys = Journeys(result, trip)
        cargo: Cargo = (
            ImageCargo(thing, path, result, handling, pool)
            if isinstance(thing, Image)
            else PointCargo(thing, path, result, handling, pool)
        )
        bridged = handling.volume and bool(handling.bridges)
        inputs = [Path(x) for x in (result.name, path, handling.like, trip.source, trip.shape) if x]
        for output in outputs:
            for file in output, *(cargo.volume_files(output, bridged) if handling.volume else ()):
                check_output(file, inputs)
        others = journeys.bridged(handling.bridges) if bridged else []
        files, motions, misses, changes = [], [], [], []
        for output, journey in zip(outputs, journeys, strict=True):
            written, change = cargo.deliver(journey, others, output)
            files += written
            changes += [] if change is None else [np.nanmin(change), np.nanmax(change)]
            motions.append(journey.motion(journeys.frame.method))
            misses.append(journey.unmatched)
    return Warped(
        cargo.description,
        *journeys.ends,
        motion=float(np.sqrt(np.mean(np.square(motions)))),
        unmatched=np.sqrt(np.mean(np.square(misses), axis=0)),
        labels=result.landmark_names(),
        exact=trip.exact,
        volume=(min(changes), max(changes)) if changes else None,
        bridged=bool(others),
        files=files,
    )


def warp_points(result: ResultFile, points: Array, trip: Trip, jobs: int | None) -> Array:
    """Points `(..., d)` in the landmarks' own coordinate system. Samples come along a new first axis."""
    flat, d = as_points(points), result.shape("model/template")[1]
    if flat.shape[1] != d:
        raise InputError(f"the points are {flat.shape[1]}-D, and the model is {d}-D")
    with workers(jobs) as pool, solving():
        moved = np.array([journey.deformation.carry(flat, pool) for journey in Journeys(result, trip)])
    return moved.reshape(-1, *points.shape) if trip.samples else moved.reshape(points.shape)


def _outputs(source: Path, endings: tuple[str, ...], output: Path | None, samples: int | None) -> list[Path]:
    """Samples get a number before the ending."""
    if output is None:
        own = ending_of(source)
        ending = own if own in endings else ".mrk.json" if own in (".fcsv", ".json") else endings[0]
        output = Path(f"{source.name[: -len(own)]}.warped{ending}")
    if (ending := ending_of(output)) not in endings:
        raise InputError(f"the output {output} must end in {' or '.join(endings)}, to suit {source}")
    stem, digits = output.name[: -len(ending)], len(str(samples))
    return [output.with_name(f"{stem}-{i + 1:0{digits}}{ending}") for i in range(samples)] if samples else [output]
