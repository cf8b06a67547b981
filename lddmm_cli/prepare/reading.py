"""Read the shapes that a config's section `data` names, and choose, reflect, tidy and resample them as it asks.

Throughout, `spec` is that section. The shapes that come out have their covariates, and are ready to be aligned.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ..config.choice import resolve_choice, with_links
from ..config.loader import Config, Overrides, config_for_landmark_file
from ..config.schema import DataSpec
from ..errors import InputError
from ..io.landmarks import Landmarks, format_list
from ..io.lookup import REGISTRATION_TITLE
from ..io.memory import require_memory
from ..io.readers import as_landmarks, read_including_empty
from ..io.readers.tidy import drop_empty_shapes
from ..io.results.marks import FAILED_MATCH, GOOD_MATCH
from ..model_setup.plan import CachedShapes
from ..notices import defer_notices, note, warn
from ..shapes.alignment.methods import METHODS
from ..shapes.outlines import repeats_first_point, resample_polygon
from ..shapes.topology import Topology
from ..values import ConfigKeyError
from .covariates.columns import list_role_columns
from .covariates.join import join_columns_in_memory, join_covariate_file
from .covariates.losses import warn_of_uneven_exclusions, warn_of_uneven_failures
from .covariates.recovery import add_recovered_columns
from .covariates.table import add_columns_from_names, choose_shapes, select_by_covariates
from .covariates.visits import normalise_dates
from .faces import with_faces
from .pooling import find_registered_results, require_poolable, warn_of_repeated_specimens, with_pooled_columns
from .quality import check_quality, unify_handedness
from .sides import with_pairs
from .sliders import with_semilandmarks

# The most failed registrations that a warning names. A round number.
_MAX_LISTED_FAILURES = 10

# The memory that is allowed for each resampled point, in bytes. A rough figure: four copies of three coordinates.
_BYTES_PER_RESAMPLED_POINT = 96.0


def load_data(
    spec: DataSpec,
    shapes: ArrayLike | Landmarks | None = None,
    covariates: object = None,
    needed_covariates: Sequence[str] = (),
    cached_shapes: CachedShapes | None = None,
) -> Landmarks:
    """Return the shapes and landmarks that the config's section `data` chooses, ready to be aligned.

    They come with their covariates, links and topology, and are resampled if `spec` asks for that. They are not yet
    screened for mirror images or other faults.

    Parameters
    ----------
    shapes
        An array `(n, N, d)` or `Landmarks`, which stand in for the files of `data.path`.
    covariates
        A mapping or a data frame, whose columns are added to the shapes' covariates.
    needed_covariates
        The terms and the titles of covariates that are needed beside those that `spec` names.
    cached_shapes
        The files' shapes, if they have been read already.
    """
    all_shapes = _obtain_shapes(spec, shapes, cached_shapes)
    if isinstance(spec.curves, tuple) and not all_shapes.topology.curves:
        note("data.curves has counts, but these shapes declare no curves, and are read as they are")
    if covariates is not None:
        all_shapes = join_columns_in_memory(all_shapes, covariates)

    data = choose_shapes(all_shapes, spec)
    if not spec.resample:  # Otherwise the relations are between the new points, and are added last.
        data = with_relations(data, spec)
    elif spec.faces:
        raise ConfigKeyError("data.faces", "joins landmarks that data.resample replaces. Remove one of them")

    # Rows that a caller gave must all come back, so empty ones are refused below. In a series, they are forecast.
    if shapes is None and not spec.time:
        data = drop_empty_shapes(data)

    data = with_covariates(data, spec, all_shapes, needed_covariates)
    _warn_of_losses(data, spec, all_shapes, needed_covariates)

    if spec.landmarks:
        data = data.take_landmarks(resolve_choice(spec.landmarks, data.landmark_names, "data.landmarks"))
    return _tidy_outlines(data, spec)


def read_with_deferred_notices(spec: DataSpec) -> CachedShapes:
    """Read the files of `data.path`, and return their shapes with the readers' notes and warnings held back.

    `load_data` gives those notices when it is handed the shapes.
    """
    with defer_notices() as notices:
        landmarks = _read_files(spec)
    return CachedShapes(landmarks, notices, spec.align)


def read_without_config(path: Path, overrides: Overrides) -> tuple[Config, Landmarks]:
    """Read and screen the landmarks at a `path` from the command line, where the `overrides` stand in for a config.

    Return the config that the path and the overrides amount to, and the shapes, which are not aligned.
    """
    config = config_for_landmark_file(path, overrides)
    return config, read_and_screen(config)


def read_and_screen(config: Config) -> Landmarks:
    """Return a config's shapes, not aligned but with mirror images undone as it asks. Warn of what would spoil a fit.

    This is for a config that no file holds, so an error that names a key says how to give that key with `--set`.
    """
    spec = config.settings.data
    with add_set_hint_to_errors(), config.locate_key_errors():
        data = load_data(spec)
        data = unify_handedness(data, spec)

    method = "rigid" if spec.align == "none" else spec.align
    check_quality(data, method)
    return data


@contextmanager
def add_set_hint_to_errors() -> Iterator[None]:
    """Within the block, extend any `InputError` that names a key under `data` with how to give that key by `--set`."""
    try:
        yield
    except InputError as error:
        hint = ". Here, a key is given as --set KEY=VALUE" if " data." in str(error) else ""
        raise InputError(f"{error}{hint}") from None


def with_relations(data: Landmarks, spec: DataSpec) -> Landmarks:
    """Return the data with the links, faces, semilandmarks and pairs that the config gives."""
    data = with_links(data, spec.links)
    data = with_faces(data, spec.faces)
    data = with_semilandmarks(data, spec)
    return with_pairs(data, spec)


def with_covariates(
    data: Landmarks, spec: DataSpec, all_shapes: Landmarks, needed_covariates: Sequence[str] = ()
) -> Landmarks:
    """Return the shapes that `data.select` keeps, with covariates from their names and from the config's table.

    `all_shapes` includes those that were left out of the `data`, which may have rows in the table too. Shapes from
    results also recover the columns that the config names, and those of the terms and titles in `needed_covariates`.
    """
    data = add_columns_from_names(data, spec.from_names)
    data = join_covariate_file(data, spec, all_shapes)

    selection_titles = [title for title, _ in spec.conditions]
    data = add_recovered_columns(data, spec, [*needed_covariates, *list_role_columns(spec), *selection_titles])

    data = select_by_covariates(data, spec.conditions)
    return normalise_dates(data, spec.time)


def require_landmarks(data: Landmarks, min_count: int, spec: DataSpec) -> None:
    """Refuse shapes with fewer than `min_count` landmarks. With `data.time`, a visit may have none, to be forecast."""
    landmark_counts = np.sum(~np.isnan(data.shapes[..., 0]), axis=1)
    has_too_few = landmark_counts < min_count
    if spec.time:
        has_too_few = has_too_few & ~data.empty_shape_mask

    if has_too_few.any():
        names = format_list(np.array(data.names)[has_too_few])
        raise ConfigKeyError(
            "data.path", f"has shapes with under {min_count} landmarks: {names}. Name them in data.exclude"
        )


def _reader_options(spec: DataSpec) -> DataSpec:
    """Return the `spec` with the readers' options that follow from its other keys."""
    options = replace(spec, mixed_scales=METHODS[spec.align].scales, ragged=bool(spec.resample))
    if spec.landmarks:
        find_needed_landmarks = partial(resolve_choice, spec.landmarks, key="data.landmarks")
        options = replace(options, needed=find_needed_landmarks)
    return options


def _obtain_shapes(
    spec: DataSpec, shapes: ArrayLike | Landmarks | None, cached_shapes: CachedShapes | None
) -> Landmarks:
    """Return the `shapes` that were given, or those that were read before for the same alignment, or else read them."""
    if shapes is not None:
        return as_landmarks(shapes, _reader_options(spec))

    if cached_shapes and cached_shapes.align == spec.align:
        for say, message in cached_shapes.notices:
            say(message)
        return cached_shapes.landmarks

    return _read_files(spec)


def _read_files(spec: DataSpec) -> Landmarks:
    """Read the shapes of `data.path`. Several results of `register` are pooled, if their points correspond."""
    registered_results = find_registered_results(spec)
    if len(registered_results) < 2:
        return read_including_empty(spec.path, _reader_options(spec))

    require_poolable(registered_results, spec)
    warn_of_repeated_specimens(registered_results)
    data = read_including_empty(spec.path, _reader_options(spec))
    return with_pooled_columns(data, registered_results)


def _warn_of_losses(data: Landmarks, spec: DataSpec, all_shapes: Landmarks, terms: Sequence[str]) -> None:
    """Warn of failed registrations, and if those or the shapes that are left out are mostly of one group.

    `data` are the shapes that `spec` keeps of `all_shapes`. The groups are those in the columns of the `terms`.
    """
    _warn_of_failed_registrations(data)
    warn_of_uneven_failures(data.covariates, terms)

    def choose(wider_spec: DataSpec) -> Landmarks:
        return with_covariates(choose_shapes(all_shapes, wider_spec), wider_spec, all_shapes, terms)

    warn_of_uneven_exclusions(data.names, spec, terms, choose)


def _warn_of_failed_registrations(data: Landmarks) -> None:
    """Warn of the shapes whose registration a covariate marks as failed, and say what to do about them."""
    outcomes = data.covariates.get(REGISTRATION_TITLE, ())
    failed_names = [name for name, outcome in zip(data.names, outcomes, strict=False) if outcome == FAILED_MATCH]
    if failed_names:
        names = format_list(failed_names, _MAX_LISTED_FAILURES)
        warn(
            f"the registration of {names} failed. Look at them first, with `slddmm plot` on the result of `register`. "
            f"If their matches are wrong, leave them out with --select {REGISTRATION_TITLE}={GOOD_MATCH}"
        )


def _tidy_outlines(data: Landmarks, spec: DataSpec) -> Landmarks:
    """Drop a last point that repeats the first, refuse shapes of too few points, and resample or close the outlines."""
    is_closed = spec.closed
    if spec.drop_closing_point and repeats_first_point(data.shapes[~data.empty_shape_mask]):
        warn("the last point repeats the first and is dropped (data.drop_closing_point: false keeps it)")
        data = data.take_landmarks(range(data.shapes.shape[1] - 1))
        if is_closed is None:
            is_closed = True

    if spec.resample:
        require_landmarks(data, min_count=2, spec=spec)
        data = _resample_outlines(data, spec.resample, is_closed)
        return with_relations(data, spec)

    require_landmarks(data, min_count=1, spec=spec)
    has_closed_curve = any(curve[0] == curve[-1] for curve in data.topology.curves)
    if spec.closed and not has_closed_curve:
        closed_curve = (*range(data.shapes.shape[1]), 0)
        data = replace(data, topology=replace(data.topology, curves=(closed_curve,)))
    return data


def _resample_outlines(data: Landmarks, point_count: int, is_closed: bool | None) -> Landmarks:
    """Return each shape as one curve of `point_count` evenly spaced points, without its labels, links or topology.

    If `is_closed` is None, every outline must end where it starts, and is then taken to be closed.
    """
    needed_bytes = _BYTES_PER_RESAMPLED_POINT * point_count * len(data.names)
    require_memory(needed_bytes, f"resampling to {point_count} points", "Lower data.resample")

    is_present = ~np.isnan(data.shapes[..., 0])
    outlines = []
    for shape, has_point in zip(data.shapes, is_present, strict=True):
        if has_point.any():
            outlines.append(shape[has_point])

    if is_closed is None:
        if not all(np.array_equal(outline[0], outline[-1]) for outline in outlines):
            raise ConfigKeyError(
                "data.resample", "needs data.closed: true for a closed outline, or false for an open one"
            )
        is_closed = True

    # Missing points at the end only pad a shorter outline. A gap is one that a present point follows.
    has_gap = (is_present[:, 1:] & ~is_present[:, :-1]).any(1)
    if has_gap.any():
        warn(f"resampling runs straight across the missing points of {format_list(np.array(data.names)[has_gap])}")
    warn(
        "data.resample takes the outlines' first points to be homologous. If they start at arbitrary places, "
        "use `slddmm register`"
    )

    shape_count, _, d = data.shapes.shape
    shapes = np.full((shape_count, point_count, d), np.nan)
    shapes[~data.empty_shape_mask] = [resample_polygon(outline, point_count, is_closed) for outline in outlines]

    curve = tuple(range(point_count))
    if is_closed:
        curve = (*curve, 0)
    return replace(data, shapes=shapes, labels=None, links=(), topology=Topology(curves=(curve,)))
