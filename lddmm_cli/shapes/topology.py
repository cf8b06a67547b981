"""How landmarks are related: along curves, as left and right, and as the corners of faces."""

from collections.abc import Iterable
from dataclasses import dataclass

Groups = tuple[tuple[int, ...], ...]  # Of landmarks, counted from 0


@dataclass(frozen=True)
class Topology:
    curves: Groups = ()  # In order along each. A closed one ends with its first again.
    pairs: Groups = ()  # Left and right
    faces: Groups = ()  # Triangles

    def take(self, landmarks: Iterable[int]) -> "Topology":
        """Renumber for a subset. A curve closes over the landmarks that it loses; a pair or a face is dropped."""
        place = {old: new for new, old in enumerate(landmarks)}
        pairs, faces = (
            tuple(tuple(place[i] for i in x) for x in groups if set(x) <= place.keys())
            for groups in (self.pairs, self.faces)
        )
        curves = []
        for curve in self.curves:
            if len(kept := list(dict.fromkeys(place[i] for i in curve if i in place))) > 1:
                curves.append((*kept, kept[0]) if curve[0] == curve[-1] else tuple(kept))
        return Topology(tuple(curves), pairs, faces)
