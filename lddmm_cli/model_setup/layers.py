"""Build the arrays of a model, from a file or from the config itself, made to agree with the data."""

import numpy as np

from ..config.choice import positions
from ..config.schema import Lattice, Noise, Source
from ..core.arrays import Array
from ..core.model import Layer, radius
from ..errors import InputError
from ..inference.hosts import hosts_for
from ..io.labels import unified
from ..io.landmarks import Landmarks, listing
from ..io.memory import require_memory
from ..io.readers import read_landmarks
from ..notices import warn
from ..shapes.outlines import repeats_first_point
from ..values import BadKey

_GRID_MARGIN = 0.1  # Of the template's radius, so that no landmark lies on the grid's edge.


def read_points(value: Source | Array, key: str) -> Landmarks:
    """Read one complete set of 2-D or 3-D points."""
    if not isinstance(value, Source):
        if value.ndim != 2 or value.shape[1] not in (2, 3):
            raise BadKey(key, f"must be rows of 2 or 3 numbers, but has shape {value.shape}")
        return Landmarks(value[None], [key])
    try:
        points = read_landmarks(value.path, value)
    except InputError as error:
        raise BadKey(key, f"names a file that cannot be used. {str(error).replace(' data.', f' {key}.')}") from None
    if len(points.names) > 1 or np.isnan(points.shapes).any():
        fault = f"{len(points.names)} shapes" if len(points.names) > 1 else "missing landmarks"
        raise BadKey(key, f"must be one complete shape, but {value.path[0]} has {fault}")
    return points


def conformed(points: Landmarks, to: Landmarks, key: str, whose: str, by_label: bool = True) -> Landmarks:
    """Return `points` with the landmarks of `to`, in its order, its coordinate system and its unit."""
    points = points.in_system(to.coordinate_system).in_unit(to.unit)
    (_, N, d) = to.shapes.shape
    if points.shapes.shape[1] == N + 1 and repeats_first_point(points.shapes):
        points = points.take_landmarks(range(N))
    if points.shapes.shape[1:] != (N, d):
        has = "{} landmarks in {}-D".format(*points.shapes.shape[1:])
        raise BadKey(key, f"has {has}, but {whose} has {N} in {d}-D. They must be the same landmarks")
    if by_label and points.labels and to.labels and points.labels != to.labels:
        wanted, own = unified([to.labels, points.labels])
        place = {label: i for i, label in enumerate(own)}
        if set(own) == set(wanted):
            return points.take_landmarks([place[label] for label in wanted])
        strange = listing(label for label, spelt in zip(points.labels, own, strict=True) if spelt not in wanted)
        if not (all(map(str.isdecimal, points.labels)) or all(map(str.isdecimal, to.labels))):
            raise BadKey(
                key, f"has landmarks that {whose} has not: {strange}. Rename them, or set data.match: position"
            )
        warn(f"{key} and {whose} label their landmarks differently ({strange}); they are paired in order")
    return points


def per_landmark(value: Source | Array, template: Landmarks, key: str, by_label: bool) -> Array:
    return conformed(read_points(value, key), template, key, "the template", by_label).shapes[0]


def build_layer(spec: Noise, template: Landmarks, key: str, by_label: bool) -> Layer:
    """Build a layer in which ones stand in for what is `auto`."""
    _, N, d = template.shapes.shape
    centres = None
    if spec.type == "eulerian":
        centres = _centres(Lattice(every=4) if spec.centres is None else spec.centres, template, f"{key}.centres")
        if spec.oriented:
            raise BadKey(
                f"{key}.oriented", "is for Lagrangian noise. Eulerian amplitudes are vectors, and turn as they are"
            )
    elif spec.centres is not None:
        raise BadKey(f"{key}.centres", f"is for Eulerian noise. Remove it, or set {key}.type: eulerian")
    hosts = _hosts(spec, template, key)
    J = next(len(x) for x in (centres, hosts, range(N)) if x is not None)

    scale = 1.0 if isinstance(spec.scale, str | None) else spec.scale
    if centres is not None and not np.any(scale):
        raise BadKey(f"{key}.scale", "may be 0 only for Lagrangian noise, whose fields have a landmark to move")
    if np.shape(scale) not in [(), (J,)]:
        raise BadKey(f"{key}.scale", f"has {np.size(scale)} lengths for {J} fields. Give one, or one for each")

    if spec.measured and (np.any(scale) or isinstance(spec.amplitudes, str | None)):
        raise BadKey(f"{key}.measured", "is for a layer of scale 0 whose amplitudes are given")

    value = np.ones(()) if isinstance(spec.amplitudes, str | None) else spec.amplitudes
    key = f"{key}.amplitudes"
    if isinstance(value, Source) and centres is None:
        value = np.abs(per_landmark(value, template, key, by_label))[slice(None) if hosts is None else hosts]
    elif isinstance(value, Source):
        value = read_points(value, key).in_system(template.coordinate_system).shapes[0]
    if value.shape == (J, d, d) and centres is None:
        if not np.allclose(value, value.mT, atol=1e-9 * np.abs(value).max()) or np.linalg.eigvalsh(value).min() < 0:
            raise BadKey(key, "must be symmetric matrices with no negative eigenvalue")
        if spec.oriented is False:
            raise BadKey(key, "are matrices, which need oriented: true. For diagonal ones, set them to auto")
        return Layer(value, scale, str(spec.kernel), None, None, hosts, bool(spec.measured), spec.during == "time")
    if value.shape not in [(), (d,), (J, d)]:
        raise BadKey(
            key, f"has shape {value.shape}, but there are {J} fields in {d}-D. Give ({J}, {d}), a number or auto"
        )
    value = value * np.ones((J, d))
    amplitudes = np.abs(value)[:, None] * np.eye(d) if spec.oriented else value
    return Layer(amplitudes, scale, str(spec.kernel), centres, None, hosts, bool(spec.measured), spec.during == "time")


def _hosts(spec: Noise, template: Landmarks, key: str) -> np.ndarray | None:
    """Under `auto`, take as many hosts as any scale could need. The starting values drop those that are not needed."""
    if isinstance(spec.hosts, str | None) and spec.hosts != "auto":
        return None
    if spec.type == "eulerian" or (not isinstance(spec.scale, str | None) and not np.any(spec.scale)):
        raise BadKey(f"{key}.hosts", "is for Lagrangian noise whose scale is above 0. Set it to all")
    if isinstance(spec.hosts, np.ndarray):
        return spec.hosts
    if isinstance(spec.hosts, tuple):
        return np.array(positions(spec.hosts, template.landmark_names, f"{key}.hosts"))
    if not isinstance(spec.amplitudes, str | None) or isinstance(spec.scale, np.ndarray):
        raise BadKey(f"{key}.hosts", "can be auto only with auto amplitudes and a single scale. List the landmarks")
    return hosts_for(template.shapes[0], 0.0)


def _centres(value: Lattice | Source | Array, template: Landmarks, key: str) -> Array:
    shape = template.shapes[0]
    d = shape.shape[1]
    if not isinstance(value, Lattice):
        centres = read_points(value, key).in_system(template.coordinate_system).shapes[0]
        if centres.shape[1] != d:
            raise BadKey(key, f"are {centres.shape[1]}-D, but the template is {d}-D")
        return centres
    if not value.grid:
        return shape[:: value.every]
    margin = _GRID_MARGIN * radius(shape)
    bounds = np.column_stack([shape.min(0) - margin, shape.max(0) + margin]) if value.bounds is None else value.bounds
    if len(value.grid) != d or bounds.shape != (d, 2) or (bounds[:, 0] > bounds[:, 1]).any():
        raise BadKey(key, f"needs a count in grid and a [low, high] in bounds for each of the {d} axes")
    require_memory(2000 * np.prod(value.grid, dtype=float), f"a grid of {value.grid} fields", f"Lower {key}.grid")
    axes = [
        np.linspace(ends[0], ends[1], n) if n > 1 else [ends.mean()] for ends, n in zip(bounds, value.grid, strict=True)
    ]
    # x varies fastest, so that the fields read row by row from the bottom.
    return np.stack(np.meshgrid(*axes[::-1], indexing="ij")[::-1], axis=-1).reshape(-1, d)
