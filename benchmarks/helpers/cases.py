"""Models that the benchmarks share."""

from pathlib import Path

import numpy as np
from scipy.spatial.distance import cdist

from lddmm_cli.config.loader import load_config
from lddmm_cli.core.model import Layer, Model

ROOT = Path(__file__).resolve().parent.parent


def model_of(config: Path) -> Model:

    from lddmm_cli.prepare.pipeline import configured_model  # Late, so that an older checkout can import this file.

    return configured_model(load_config(config).settings)


def cloud(landmarks: int) -> Model:
    """Landmarks scattered over the unit sphere, at rest in Lagrangian noise."""
    points = np.random.default_rng(0).normal(size=(landmarks, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    return Model(points, 0 * points, (Layer(np.full(points.shape, 0.01), 0.3),), observation_sd=0.005)


def ellipsoids(count: int, landmarks: int) -> np.ndarray:
    """Points spread over an ellipsoid, each coordinate of which varies smoothly by a tenth of their spacing."""
    height = 1 - (2 * np.arange(landmarks) + 1) / landmarks
    turn = np.arange(landmarks) * np.pi * (3 - np.sqrt(5))
    ring = np.sqrt(1 - height**2)
    points = np.column_stack([ring * np.cos(turn), 0.8 * ring * np.sin(turn), 0.6 * height])
    gaps = cdist(points, points)
    spacing = np.sort(gaps)[:, 1].mean()
    smoother = np.exp(-((gaps / max(0.4, spacing)) ** 2) / 2)
    smoother /= np.linalg.norm(smoother, axis=1, keepdims=True)
    return points + spacing / 10 * smoother @ np.random.default_rng(0).standard_normal((count, landmarks, 3))
