"""Join the pieces in which a file lists its lines.

One program writes an outline as one run of points, and another as many segments of two, in any order and direction.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from ....core.arrays import Array, Indices

_Place = tuple[float, ...]  # A point's coordinates


def chain_lines(pieces: Sequence[Indices], points: Array) -> list[Indices]:
    """Return the lines that some `pieces` make, each as indices into the `points` in order along it.

    Two pieces are joined where they, and no third, end at one place, even if each has a point of its own there. A
    closed line ends with its first index again. Each line has the direction of its earliest piece.
    """
    runs = _distinct_runs(pieces, points)
    runs_ending_at: dict[_Place, list[int]] = defaultdict(list)
    for number, run in enumerate(runs):
        runs_ending_at[tuple(points[run[0]])].append(number)
        runs_ending_at[tuple(points[run[-1]])].append(number)
    unused = set(range(len(runs)))

    def extend(line: list[int]) -> None:
        while True:
            end = tuple(points[line[-1]])
            candidates = unused.intersection(runs_ending_at[end])
            if len(runs_ending_at[end]) != 2 or not candidates:
                return
            number = candidates.pop()
            unused.remove(number)
            run = runs[number] if tuple(points[runs[number][0]]) == end else runs[number][::-1]
            line += run[1:]

    lines = []
    for number, run in enumerate(runs):
        if number not in unused:
            continue
        unused.remove(number)
        line = list(run)
        for _ in range(2):  # Once at each end
            extend(line)
            line.reverse()
        if (points[line[0]] == points[line[-1]]).all():
            line[-1] = line[0]
        lines.append(np.array(line, np.intp))
    return lines


def _distinct_runs(pieces: Sequence[Indices], points: Array) -> list[list[int]]:
    """Return the pieces as lists, without those that have no length or that repeat another in either direction."""
    runs: dict[bytes, list[int]] = {}
    for piece in pieces:
        path = points[piece] + 0.0  # Adding zero turns -0.0 into 0.0.
        if (path != path[:1]).any() and not np.isnan(path[[0, -1]]).any():
            runs.setdefault(min(path.tobytes(), path[::-1].tobytes()), piece.tolist())
    return list(runs.values())
