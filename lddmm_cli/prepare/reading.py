"""Read the data that a config names, and prepare it: choose, reflect, tidy and resample."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..config.choice import positions, with_links
from ..config.loader import Config, Overrides, data_config
from ..config.schema import Data
from ..errors import InputError
from ..io.landmarks import Landmarks, listing
from ..io.lookup import MATCHED
from ..io.memory import require_memory
from ..io.readers import as_landmarks, read_all
from ..io.readers.tidy import without_empty
from ..model_setup.plan import ReadShapes
from ..notices import deferred, note, warn
from ..shapes.alignment.methods import METHODS
from ..shapes.outlines import repeats_first_point, resample
from ..shapes.topology import Topology
from ..values import BadKey
from .covariates.columns import named_by
from .covariates.join import joined, with_columns
from .covariates.recovery import with_recovered
from .covariates.table import chosen, selected, with_name_parts
from .covariates.visits import with_plain_dates
from .faces import with_faces
from .quality import check_quality, with_one_handedness
from .sides import with_pairs
from .sliders import with_semilandmarks


def read_quietly(spec: Data) -> ReadShapes:
    """Read the files of `data.path`, and keep the readers' notes and warnings for `load_data` to say."""
    with deferred() as notices:
        landmarks = read_all(spec.path, _read_options(spec))
    return ReadShapes(landmarks, notices, spec.align)


def _read_options(spec: Data) -> Data:
    options = replace(spec, mixed_scales=METHODS[spec.align].scales, ragged=bool(spec.resample))
    if spec.landmarks:
        return replace(options, needed=partial(positions, spec.landmarks, key="data.landmarks"))
    return options


def _raw_shapes(spec: Data, shapes: Any, read: ReadShapes | None) -> Landmarks:
    """Return the shapes that were given, or that were read before, or else read them."""
    if shapes is not None:
        return as_landmarks(shapes, _read_options(spec))
    if not (read and read.align == spec.align):
        return read_all(spec.path, _read_options(spec))
    for say, message in read.notices:
        say(message)
    return read.landmarks


def load_data(
    spec: Data, shapes: Any = None, covariates: Any = None, asked: Sequence[str] = (), read: ReadShapes | None = None
) -> Landmarks:
    """Return the shapes, ready to be aligned. Those given, as an array or as `Landmarks`, stand in for the files.

    `asked` has the terms and the titles of covariates that are needed beside those that `spec` names. `read` holds
    the files' shapes, if they have been read already.
    """
    data = _raw_shapes(spec, shapes, read)
    if isinstance(spec.curves, tuple) and not data.topology.curves:
        note("data.curves has counts, but these shapes declare no curves, and are read as they are")
    if covariates is not None:
        data = with_columns(data, covariates)
    whole = data
    data = chosen(data, spec)
    if not spec.resample:
        data = with_relations(data, spec)
    elif spec.faces:
        raise BadKey("data.faces", "joins landmarks that data.resample replaces. Remove one of them")
    # Rows that a caller gave must all come back, so those are refused below. In a series, they are forecast.
    if shapes is None and not spec.time:
        data = without_empty(data)
    data = with_covariates(data, spec, whole, asked)
    if failed := [name for name, x in zip(data.names, data.covariates.get(MATCHED, ()), strict=False) if x == "failed"]:
        warn(f"the registration of {listing(failed, 10)} failed. To leave them out, give --select {MATCHED}=good")
    if spec.landmarks:
        data = data.take_landmarks(positions(spec.landmarks, data.landmark_names, "data.landmarks"))
    closed = spec.closed
    if spec.drop_closing_point and repeats_first_point(data.shapes[~data.empty]):
        warn("the last point repeats the first and is dropped (data.drop_closing_point: false keeps it)")
        data = data.take_landmarks(range(data.shapes.shape[1] - 1))
        closed = closed is not False
    require_landmarks(data, 2 if spec.resample else 1, spec)
    if spec.resample:
        return with_relations(_resampled(data, spec.resample, closed), spec)
    if spec.closed and not any(curve[0] == curve[-1] for curve in data.topology.curves):
        return replace(data, topology=replace(data.topology, curves=((*range(data.shapes.shape[1]), 0),)))
    return data


def with_relations(data: Landmarks, spec: Data) -> Landmarks:
    """Add the links, faces, semilandmarks and pairs that the config gives."""
    return with_pairs(with_semilandmarks(with_faces(with_links(data, spec.links), spec.faces), spec), spec)


def with_covariates(data: Landmarks, spec: Data, whole: Landmarks, asked: Sequence[str] = ()) -> Landmarks:
    """Add the covariates, and select by them. The `whole` set includes the shapes that were left out."""
    data = joined(with_name_parts(data, spec.from_names), spec, whole)
    data = with_recovered(data, spec, [*asked, *named_by(spec), *(title for title, _ in spec.conditions)])
    return with_plain_dates(selected(data, spec.conditions), spec.time)


def require_landmarks(data: Landmarks, least: int, spec: Data) -> None:
    sparse = np.sum(~np.isnan(data.shapes[..., 0]), axis=1) < least
    if (sparse := sparse & ~data.empty if spec.time else sparse).any():
        names = listing(np.array(data.names)[sparse])
        raise BadKey("data.path", f"has shapes with under {least} landmarks: {names}. Name them in data.exclude")


@contextmanager
def advising_set() -> Iterator[None]:
    """Add to any complaint that names a key under `data` how to give one without a config."""
    try:
        yield
    except InputError as error:
        hint = ". Here, a key is given as --set KEY=VALUE" if " data." in str(error) else ""
        raise InputError(f"{error}{hint}") from None


def read_alone(path: Path, overrides: Overrides) -> tuple[Config, Landmarks]:
    """Read landmarks that are named on the command line, where `--set` stands in for a config."""
    config = data_config(path, overrides)
    return config, read_checked(config)


def read_checked(config: Config) -> Landmarks:
    """Read the landmarks of a config that no file holds, and warn of what would spoil a fit."""
    spec = config.settings.data
    with advising_set(), config.blame():
        data = with_one_handedness(load_data(spec), spec)
    check_quality(data, "rigid" if spec.align == "none" else spec.align)
    return data


def _resampled(data: Landmarks, count: int, closed: bool | None) -> Landmarks:
    require_memory(96.0 * count * len(data.names), f"resampling to {count} points", "Lower data.resample")
    present = ~np.isnan(data.shapes[..., 0])
    outlines = [shape[seen] for shape, seen in zip(data.shapes, present, strict=True) if seen.any()]
    if closed is None:
        if not all(np.array_equal(points[0], points[-1]) for points in outlines):
            raise BadKey("data.resample", "needs data.closed: true for a closed outline, or false for an open one")
        closed = True
    if (gapped := (present[:, 1:] & ~present[:, :-1]).any(1)).any():
        warn(f"resampling runs straight across the missing points of {listing(np.array(data.names)[gapped])}")
    warn(
        "data.resample takes the outlines' first points to be homologous. If they start at arbitrary places, "
        "use `slddmm register`"
    )
    shapes = np.full((len(present), count, data.shapes.shape[2]), np.nan)
    shapes[~data.empty] = [resample(points, count, closed) for points in outlines]
    curve = (*range(count), 0) if closed else tuple(range(count))
    return replace(data, shapes=shapes, labels=None, links=(), topology=Topology((curve,)))
