"""Build a model's noise layers and its other arrays, from a file or from the config itself, to agree with the data.

The template has N landmarks in d dimensions, and a layer has J noise fields. A Lagrangian layer's fields ride on
landmarks, its *hosts*. An Eulerian layer's fields stay at fixed points, its *centres*. Throughout, `key` is the
config's key that an error is to blame.
"""

import numpy as np

from ..config.choice import resolve_choice
from ..config.schema import FileSpec, Lattice, LayerSpec
from ..core.arrays import Array, Indices
from ..core.model import Layer, radius
from ..errors import InputError
from ..inference.hosts import choose_hosts
from ..io.labels import unify_label_spellings
from ..io.landmarks import Landmarks, format_list
from ..io.memory import require_memory
from ..io.readers import read_landmarks
from ..notices import warn
from ..shapes.outlines import repeats_first_point
from ..values import ConfigKeyError

# The centres of an Eulerian layer for which the config gives none: every fourth landmark of the template.
# This is the default in docs/reference/config.md.
_DEFAULT_CENTRES = Lattice(every=4)

# How far a grid of centres reaches beyond the template, as a share of the template's radius.
# A round number, not tuned: it keeps every landmark off the grid's edge.
_GRID_MARGIN = 0.1

# The memory that is allowed for each field of a grid, in bytes. A rough figure, to refuse a grid that is far too fine.
_BYTES_PER_GRID_FIELD = 2000

# How far given matrices of amplitudes may be from symmetric, as a share of the largest entry. It allows for rounding.
_SYMMETRY_TOLERANCE = 1e-9


def read_points(value: FileSpec | Array, key: str) -> Landmarks:
    """Return the one complete shape, in 2-D or 3-D, that the config's `key` gives as rows of numbers or as a file.

    A file with several shapes or with missing landmarks is refused.
    """
    if not isinstance(value, FileSpec):
        if value.ndim != 2 or value.shape[1] not in (2, 3):
            raise ConfigKeyError(key, f"must be rows of 2 or 3 numbers, but has shape {value.shape}")
        return Landmarks(shapes=value[None], names=[key])

    try:
        points = read_landmarks(value.path, value)
    except InputError as error:
        # The readers advise keys under `data`, but this file's options are under its own key.
        reason = str(error).replace(" data.", f" {key}.")
        raise ConfigKeyError(key, f"names a file that cannot be used. {reason}") from None

    if len(points.names) > 1:
        raise ConfigKeyError(key, f"must be one complete shape, but {value.path[0]} has {len(points.names)} shapes")
    if np.isnan(points.shapes).any():
        raise ConfigKeyError(key, f"must be one complete shape, but {value.path[0]} has missing landmarks")
    return points


def conform_landmarks(
    points: Landmarks, target: Landmarks, key: str, target_name: str, by_label: bool = True
) -> Landmarks:
    """Return `points` with the landmarks of the `target`, in the target's order, coordinate system and unit.

    A last point that repeats the first is dropped, if the target has one landmark fewer. Any other difference in the
    number of landmarks or of dimensions is refused.

    Parameters
    ----------
    key, target_name
        What an error or a warning calls `points` and the `target`.
    by_label
        Whether landmarks are paired by their labels, where both sets have labels. Otherwise they are paired in order.
    """
    points = points.in_system(target.coordinate_system)
    points = points.in_unit(target.unit)

    _, N, d = target.shapes.shape
    if points.shapes.shape[1] == N + 1 and repeats_first_point(points.shapes):
        points = points.take_landmarks(range(N))

    _, point_count, dimension = points.shapes.shape
    if (point_count, dimension) != (N, d):
        raise ConfigKeyError(
            key,
            f"has {point_count} landmarks in {dimension}-D, but {target_name} has {N} in {d}-D. "
            "They must be the same landmarks",
        )

    if not (by_label and points.labels and target.labels) or points.labels == target.labels:
        return points

    target_spellings, point_spellings = unify_label_spellings([target.labels, points.labels])
    if set(point_spellings) == set(target_spellings):
        position_of = {spelling: position for position, spelling in enumerate(point_spellings)}
        return points.take_landmarks([position_of[spelling] for spelling in target_spellings])

    unknown_labels = []
    for label, spelling in zip(points.labels, point_spellings, strict=True):
        if spelling not in target_spellings:
            unknown_labels.append(label)
    unknown = format_list(unknown_labels)

    # Mere numbers name no landmark, so they do not contradict the other set's labels.
    if not (_are_numbers(points.labels) or _are_numbers(target.labels)):
        raise ConfigKeyError(
            key, f"has landmarks that {target_name} has not: {unknown}. Rename them, or set data.match: position"
        )
    warn(f"{key} and {target_name} label their landmarks differently ({unknown}); they are paired in order")
    return points


def _are_numbers(labels: list[str]) -> bool:
    """Tell whether every label consists only of digits."""
    return all(label.isdecimal() for label in labels)


def read_landmark_vectors(value: FileSpec | Array, template: Landmarks, key: str, by_label: bool) -> Array:
    """Return the vectors `(N, d)` that the config's `key` gives as rows or as a file, one for each landmark.

    They come in the order, the coordinate system and the unit of the `template`. With `by_label`, a file's rows are
    paired with the template's landmarks by their labels, and otherwise in order.
    """
    vectors = read_points(value, key)
    vectors = conform_landmarks(vectors, template, key, "the template", by_label=by_label)
    return vectors.shapes[0]


def build_layer(spec: LayerSpec, template: Landmarks, key: str, by_label: bool) -> Layer:
    """Return the layer that one entry of `model.noise` describes, and refuse keys of it that do not go together.

    Ones stand in for a scale or amplitudes that are `auto`. `key` is the entry's own, such as "model.noise.0". With
    `by_label`, a file of amplitudes is paired with the template's landmarks by their labels, and otherwise in order.
    """
    _, N, d = template.shapes.shape
    centres = _layer_centres(spec, template, key)
    hosts = _layer_hosts(spec, template, key)
    is_eulerian = centres is not None

    if centres is not None:
        J = len(centres)
    elif hosts is not None:
        J = len(hosts)
    else:
        J = N

    scale = _layer_scale(spec, key, field_count=J, is_eulerian=is_eulerian)
    if spec.measured and (np.any(scale) or isinstance(spec.amplitudes, str | None)):
        raise ConfigKeyError(f"{key}.measured", "is for a layer of scale 0 whose amplitudes are given")

    amplitudes_key = f"{key}.amplitudes"
    amplitudes = _read_amplitudes(
        spec, template, amplitudes_key, hosts=hosts, is_eulerian=is_eulerian, by_label=by_label
    )
    if amplitudes.shape == (J, d, d) and not is_eulerian:
        _require_valid_matrices(amplitudes, spec, amplitudes_key)
    else:
        amplitudes = _broadcast_amplitudes(amplitudes, spec, amplitudes_key, J=J, d=d)

    return Layer(
        amplitudes=amplitudes,
        scale=scale,
        kernel=str(spec.kernel),
        centres=centres,
        hosts=hosts,
        measured=bool(spec.measured),
        in_time=spec.during == "time",
    )


def _layer_scale(spec: LayerSpec, key: str, *, field_count: int, is_eulerian: bool) -> float | Array:
    """Return a layer's scale, which is one length or one for each field. It is 1 for `auto`."""
    scale = 1.0 if isinstance(spec.scale, str | None) else spec.scale
    if is_eulerian and not np.any(scale):
        raise ConfigKeyError(f"{key}.scale", "may be 0 only for Lagrangian noise, whose fields have a landmark to move")
    if np.shape(scale) not in [(), (field_count,)]:
        raise ConfigKeyError(
            f"{key}.scale", f"has {np.size(scale)} lengths for {field_count} fields. Give one, or one for each"
        )
    return scale


def _read_amplitudes(
    spec: LayerSpec, template: Landmarks, key: str, *, hosts: Indices | None, is_eulerian: bool, by_label: bool
) -> Array:
    """Return a layer's amplitudes in whatever shape the config or its file has them, or a single 1 for `auto`.

    A Lagrangian layer's file has a row for each landmark. Only the hosts' rows are kept, without their signs.
    """
    if isinstance(spec.amplitudes, str | None):
        return np.ones(())
    if not isinstance(spec.amplitudes, FileSpec):
        return spec.amplitudes

    if is_eulerian:
        vectors = read_points(spec.amplitudes, key)
        return vectors.in_system(template.coordinate_system).shapes[0]

    amplitudes = np.abs(read_landmark_vectors(spec.amplitudes, template, key, by_label=by_label))
    return amplitudes if hosts is None else amplitudes[hosts]


def _require_valid_matrices(matrices: Array, spec: LayerSpec, key: str) -> None:
    """Refuse amplitudes `(J, d, d)` that are not symmetric and positive semidefinite, or have `oriented: false`."""
    tolerance = _SYMMETRY_TOLERANCE * np.abs(matrices).max()
    is_symmetric = np.allclose(matrices, matrices.mT, atol=tolerance)
    if not is_symmetric or np.linalg.eigvalsh(matrices).min() < 0:
        raise ConfigKeyError(key, "must be symmetric matrices with no negative eigenvalue")
    if spec.oriented is False:
        raise ConfigKeyError(key, "are matrices, which need oriented: true. For diagonal ones, set them to auto")


def _broadcast_amplitudes(amplitudes: Array, spec: LayerSpec, key: str, *, J: int, d: int) -> Array:
    """Return a number, a row or J rows of amplitudes as `(J, d)`, or as diagonal `(J, d, d)` for an oriented layer."""
    if amplitudes.shape not in [(), (d,), (J, d)]:
        raise ConfigKeyError(
            key, f"has shape {amplitudes.shape}, but there are {J} fields in {d}-D. Give ({J}, {d}), a number or auto"
        )

    rows = amplitudes * np.ones((J, d))
    if spec.oriented:
        return np.abs(rows)[:, None] * np.eye(d)
    return rows


def _layer_hosts(spec: LayerSpec, template: Landmarks, key: str) -> Indices | None:
    """Return the landmarks `(J,)` on which a layer's fields ride, or None if the layer singles out none.

    Under `auto`, take as many hosts as any scale could need. The starting values drop those that are not needed.
    """
    if isinstance(spec.hosts, str | None) and spec.hosts != "auto":
        return None

    has_zero_scale = not isinstance(spec.scale, str | None) and not np.any(spec.scale)
    if spec.type == "eulerian" or has_zero_scale:
        raise ConfigKeyError(f"{key}.hosts", "is for Lagrangian noise whose scale is above 0. Set it to all")

    if isinstance(spec.hosts, np.ndarray):  # Inherited from model.from
        return spec.hosts
    if isinstance(spec.hosts, tuple):
        return np.array(resolve_choice(spec.hosts, template.landmark_names, f"{key}.hosts"))

    has_given_amplitudes = not isinstance(spec.amplitudes, str | None)
    if has_given_amplitudes or isinstance(spec.scale, np.ndarray):
        raise ConfigKeyError(
            f"{key}.hosts", "can be auto only with auto amplitudes and a single scale. List the landmarks"
        )
    return choose_hosts(template.shapes[0], scale=0.0)


def _layer_centres(spec: LayerSpec, template: Landmarks, key: str) -> Array | None:
    """Return the centres `(J, d)` of an Eulerian layer, or None for a Lagrangian layer."""
    if spec.type != "eulerian":
        if spec.centres is not None:
            raise ConfigKeyError(f"{key}.centres", f"is for Eulerian noise. Remove it, or set {key}.type: eulerian")
        return None

    centres_spec = _DEFAULT_CENTRES if spec.centres is None else spec.centres
    centres = _place_centres(centres_spec, template, f"{key}.centres")
    if spec.oriented:
        raise ConfigKeyError(
            f"{key}.oriented", "is for Lagrangian noise. Eulerian amplitudes are vectors, and turn as they are"
        )
    return centres


def _place_centres(value: Lattice | FileSpec | Array, template: Landmarks, key: str) -> Array:
    """Return centres `(J, d)` from a grid, from every so many landmarks of the template, from a file or from rows."""
    shape = template.shapes[0]
    if isinstance(value, Lattice):
        if value.grid:
            return _grid_centres(value.grid, value.bounds, shape, key)
        return shape[:: value.every]

    centres = read_points(value, key).in_system(template.coordinate_system).shapes[0]
    d = shape.shape[1]
    if centres.shape[1] != d:
        raise ConfigKeyError(key, f"are {centres.shape[1]}-D, but the template is {d}-D")
    return centres


def _grid_centres(counts: tuple[int, ...], bounds: Array | None, shape: Array, key: str) -> Array:
    """Return the nodes `(J, d)` of a regular grid with `counts` nodes along the axes.

    `bounds` `(d, 2)` has the low and the high end of each axis. Without it, the grid covers the `shape` `(N, d)` with
    a margin. An axis with a single node has it in the middle.
    """
    d = shape.shape[1]
    if bounds is None:
        margin = _GRID_MARGIN * radius(shape)
        bounds = np.column_stack([shape.min(0) - margin, shape.max(0) + margin])

    if len(counts) != d or bounds.shape != (d, 2) or (bounds[:, 0] > bounds[:, 1]).any():
        raise ConfigKeyError(key, f"needs a count in grid and a [low, high] in bounds for each of the {d} axes")
    field_count = np.prod(counts, dtype=float)
    require_memory(_BYTES_PER_GRID_FIELD * field_count, f"a grid of {counts} fields", f"Lower {key}.grid")

    axes = []
    for ends, count in zip(bounds, counts, strict=True):
        if count > 1:
            axes.append(np.linspace(ends[0], ends[1], count))
        else:
            axes.append(np.array([ends.mean()]))

    # x varies fastest, so that the fields read row by row from the bottom.
    coordinates = np.meshgrid(*axes[::-1], indexing="ij")[::-1]
    return np.stack(coordinates, axis=-1).reshape(-1, d)
