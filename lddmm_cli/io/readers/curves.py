"""Read the curves that a file declares among its landmarks."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from ...errors import InputError
from ...shapes.outlines import resample
from ...shapes.topology import SlidingCurve, Topology
from ..landmarks import Landmarks, ReadOptions

DIFFERING = "set data.curves to the number of points that each is to have, or to false"


def with_curves(
    data: Landmarks, curves: Iterable[Sequence[int]], options: ReadOptions, names: Iterable[str] | None = None
) -> Landmarks:
    """Declare runs of consecutive landmarks as curves, and resample each in its place if `data.curves` has counts.

    A closed curve ends with its first landmark again. The `names` label the new points of labelled landmarks.
    """
    runs = [SlidingCurve.of(x) for x in curves if len(x)]
    if isinstance(options.curves, bool) or not runs:
        return replace(data, topology=Topology(tuple(x.listed for x in runs if len(x.points) > 1)))
    counts = options.curves * (len(runs) if len(options.curves) == 1 else 1)
    if len(counts) != len(runs):
        raise InputError(f"{data.names[0]} has {len(runs)} curves, but data.curves has {len(counts)} counts")
    pieces = []
    labels = list[str]()
    found = []
    done = 0
    old = data.landmark_names
    for run, count, name in zip(runs, counts, names or (f"curve{i + 1}" for i in range(len(runs))), strict=True):
        first = run.points[0]
        last = run.points[-1]
        pieces += [data.shapes[:, done:first], [_evenly(x[first : last + 1], count, run.closed) for x in data.shapes]]
        labels += [*old[done:first], *(f"{name}.{i + 1}" for i in range(count))]
        found.append(SlidingCurve(tuple(range(len(labels) - count, len(labels))), run.closed).listed)
        done = last + 1
    shapes = np.concatenate([*pieces, data.shapes[:, done:]], axis=1)
    return replace(data, shapes=shapes, labels=data.labels and labels + old[done:], topology=Topology(tuple(found)))


def _evenly(points: np.ndarray, count: int, closed: bool) -> np.ndarray:
    """A curve with a missing point has an unknown length, so all of it is missing."""
    return np.full((count, points.shape[1]), np.nan) if np.isnan(points).any() else resample(points, count, closed)
