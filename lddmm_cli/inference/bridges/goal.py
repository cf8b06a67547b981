"""Define what bridges lead to, and how their states are to be read beside it."""

from typing import Protocol

import numpy as np

from ...core.arrays import Array, Mask
from ...core.route import Route
from ..covariance.subspace import pose_fit


class Goal(Protocol):
    """Represent the L landmarks that bridges lead to: those of a shape, or of all the visits of a series."""

    origin: Array  # (L, d): each one if it is observed, and else any place near it
    missing: Mask  # (L,)

    def gaps(self, x: list[Array]) -> Array:
        """Return `(L d, bridges)`: where bridges put them, less the origin. x has a `(D, bridges)` for each node."""

    def error(self) -> Array:
        """Return `(L, d, d)`: the covariance that no bridge can tell of a missing one, for a factor of 1."""

    def paths(self, states: Array) -> Array:
        """Return the paths `(kept, times, N, d)`, from states `(kept, nodes, D)`."""


class ShapeGoal:
    """Represent a shape y `(n,)`, whose pose is matched on its observed landmarks."""

    def __init__(self, route: Route, y: Array) -> None:
        self.model = model = route.integrator.model
        shape = y.reshape(model.template.shape)
        self.missing = np.isnan(shape[:, 0])
        self.origin = np.where(self.missing[:, None], model.template, shape)
        self.directions = model.pose.nuisance_directions if model.pose else np.zeros((len(y), 0))
        self.fit = pose_fit(~np.isnan(y), model.pose) if model.pose else self.directions.T
        self.progress = np.cumsum([0, *route.dt]) / route.dt.sum()

    def _posed(self, gaps: Array) -> Array:
        return gaps - self.directions @ (self.fit @ gaps)

    def gaps(self, x: list[Array]) -> Array:
        return self._posed(x[-1][: self.origin.size] - self.origin.reshape(-1, 1))

    def error(self) -> Array:
        """Return a landmark's own observation error, and the others' by way of the pose."""
        each = self.directions.reshape(*self.origin.shape, len(self.fit))
        return self.model.observation_sd**2 * (np.eye(each.shape[1]) + each @ (self.fit @ self.fit.T) @ each.mT)

    def paths(self, states: Array) -> Array:
        """The pose of each path goes steadily from the template's to the shape's."""
        paths = states[..., : self.origin.size]
        template = self.model.template
        if self.model.pose:
            line = template.ravel() + np.outer(self.progress, self.origin - template)
            paths = line + self._posed((paths - line).mT).mT
        return paths.reshape(*paths.shape[:2], *template.shape)
