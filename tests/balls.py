"""Balls whose vertices correspond, and in which one group has a dent at the north pole."""

import numpy as np
import trimesh

from lddmm_cli.io.landmarks import Landmarks
from lddmm_cli.shapes.topology import Topology

RADIUS = 10.0
DEPTH = 1.0
BALL = trimesh.creation.icosphere(2)
NORTH = int(BALL.vertices[:, 2].argmax())
DENT = DEPTH * np.exp(-np.sum((BALL.vertices - BALL.vertices[NORTH]) ** 2, axis=1) / 0.2)
MODEL = {"noise": [{"scale": 6.0, "hosts": "auto"}], "modes": 5, "calibrate": True, "effects": ["group"]}
CONFIG = {"model": MODEL, "fit_linear": {"pilot": False}, "test": {"permutations": 199}}


def balls(count=20):
    """Each is stretched a little, and has some noise. They are not to be aligned."""
    rng = np.random.default_rng(0)
    groups = ["control", "patient"] * (count // 2)
    radii = RADIUS - np.outer(np.array(groups) == "patient", DENT)
    shapes = (radii[..., None] * BALL.vertices) @ (np.eye(3) + 0.01 * rng.normal(size=(count, 3, 3)))
    shapes += 0.03 * rng.normal(size=shapes.shape)
    topology = Topology(faces=tuple(map(tuple, BALL.faces.tolist())))
    names = [f"b{i}" for i in range(count)]
    return Landmarks(shapes, names, coordinate_system="RAS", covariates={"group": groups}, topology=topology)
