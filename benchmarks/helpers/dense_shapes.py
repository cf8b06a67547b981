"""Make dense synthetic shapes. Nothing here imports the package, so that any checkout can use them."""

import numpy as np
from scipy.spatial.distance import cdist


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
