"""Made-up organs whose true correspondence is known, though no two files share a vertex."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import trimesh
from PIL import Image, ImageDraw
from scipy.spatial.transform import Rotation

from lddmm_cli.shapes.surfaces.surface import Surface, unit_vectors

KNOBS = unit_vectors(np.array([[1.0, 0.2, 0], [-0.3, 1, 0.2], [0, -0.4, 1], [-1, -0.5, -0.3], [0.4, -0.6, -1]]))
CORNERS = np.array([0.3, 1.5, 2.4, 4.4])  # The angles of an outline's knobs


class Organ(NamedTuple):
    """A knobbly ball, bent by its own waves, and then posed."""

    waves: np.ndarray  # (2, d, 3)
    linear: np.ndarray
    offset: np.ndarray

    @classmethod
    def random(cls, rng, d=3, mirrored=False, size=20.0):
        turn = Rotation.random(rng=rng) if d == 3 else Rotation.from_euler("z", rng.uniform(0, 7))
        linear = size * turn.as_matrix()[:d, :d] * np.where(np.arange(d) == 0, -1 if mirrored else 1, 1)
        return cls(rng.normal(size=(2, d, 3)), linear, 100 + 3 * rng.normal(size=d))

    def at(self, directions):
        d = directions.shape[1]
        knobs = KNOBS if d == 3 else circle(CORNERS)
        radii = 0.8 + np.exp(14 * (directions @ knobs.T - 1)) @ [0.7, 0.5, 0.4, 0.3, 0.45][: len(knobs)]
        points = radii[:, None] * directions * [1.3, 1, 0.75][:d]
        return (points + 0.07 * np.sin(points @ self.waves[0]) @ self.waves[1].T) @ self.linear + self.offset

    def mesh(self, rng):
        ball = trimesh.creation.icosphere(3)
        return trimesh.Trimesh(self.at(Rotation.random(rng=rng).apply(np.array(ball.vertices))), ball.faces)

    def outline(self, rng):
        """It has any length, start and direction."""
        turns = rng.uniform(0, 7) + np.linspace(0, 2 * np.pi, rng.integers(90, 150), endpoint=False)
        return self.at(circle(turns[:: rng.choice([-1, 1])]))

    def mask(self, label=1):
        picture = Image.new("L", (200, 200))
        ImageDraw.Draw(picture).polygon(self.at(circle(np.linspace(0, 2 * np.pi, 400))).round().ravel().tolist(), label)
        return np.array(picture)


def circle(turns):
    return np.column_stack([np.cos(turns), np.sin(turns)])


def surface_of(mesh):
    return Surface.of(mesh.vertices, mesh.faces)


def write_masks(count, folder="masks"):
    Path(folder).mkdir()
    organs = [Organ.random(np.random.default_rng(i), 2, size=40) for i in range(count)]
    for i, organ in enumerate(organs):
        Image.fromarray(organ.mask()).save(f"{folder}/m{i}.png")
    return organs
