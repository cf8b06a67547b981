"""Models that the benchmarks share."""

from pathlib import Path

import numpy as np

from lddmm_cli.config.loader import load_config
from lddmm_cli.core.model import Layer, Model
from lddmm_cli.prepare.pipeline import configured_model

ROOT = Path(__file__).resolve().parents[2]


def model_of(config: Path) -> Model:
    """Return the model that a config gives."""
    return configured_model(load_config(config).settings)


def cloud(landmarks: int) -> Model:
    """Landmarks scattered over the unit sphere, at rest in Lagrangian noise."""
    points = np.random.default_rng(0).normal(size=(landmarks, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    return Model(points, 0 * points, (Layer(np.full(points.shape, 0.01), 0.3),), observation_sd=0.005)
