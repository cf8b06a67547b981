"""Define what bridges lead to, and how their states are compared with it.

The sums in `weighted_moments.py` see the observation only through a `Goal`, so they serve a single shape and a series
of visits alike. The goal of a series is in `longitudinal/`.
"""

from typing import Protocol

import numpy as np

from ...core.arrays import Array, Mask
from ...core.route import Route
from ..covariance.subspace import pose_fitting_matrix


class Goal(Protocol):
    """Represent the L landmarks that bridges lead to: those of a shape, or of all the visits of a series."""

    origin: Array  # (L, d): each landmark where it was observed. A missing one may be at any place nearby.
    missing: Mask  # (L,): which landmarks were not observed

    def gaps(self, x: list[Array], /) -> Array:
        """Return `(L d, bridges)`: where each bridge puts the landmarks, less the `origin`.

        x holds the bridges' states, as a `(D, bridges)` for each node of the route.
        """

    def error(self) -> Array:
        """Return `(L, d, d)`: the covariance that observation error adds to a missing landmark, beyond the bridges'.

        This is for a bridge whose factor on the variances is 1.
        """

    def paths(self, states: Array, /) -> Array:
        """Return the landmarks' paths `(paths, times, N, d)`, from the states `(paths, nodes, D)` of some bridges."""


class ShapeGoal:
    """Represent one flattened shape y `(n,)`, NaN where missing, as the `Goal` of bridges along a route.

    If the model integrates the pose out, a bridge may end in another pose than the shape's. Its pose is then matched
    to the shape's on the observed landmarks, to first order.
    """

    def __init__(self, route: Route, y: Array) -> None:
        model = route.integrator.model
        shape = y.reshape(model.template.shape)
        self.missing = np.isnan(shape[:, 0])
        self.origin = np.where(self.missing[:, None], model.template, shape)
        self._model = model

        # The k directions `(n, k)` in which the pose moves a shape, and the matrix `(k, n)` that finds their weights.
        if model.pose:
            self._pose_directions = model.pose.nuisance_directions
            self._pose_fit = pose_fitting_matrix(~np.isnan(y), model.pose)
        else:
            self._pose_directions = np.zeros((len(y), 0))
            self._pose_fit = self._pose_directions.T

        # The share of the time that has passed at each node.
        self._progress = np.cumsum([0, *route.dt]) / route.dt.sum()

    def _remove_pose(self, displacements: Array) -> Array:
        """Subtract from displacements `(..., n, columns)` the change of pose that best fits their observed part."""
        pose_weights = self._pose_fit @ displacements
        return displacements - self._pose_directions @ pose_weights

    def gaps(self, x: list[Array]) -> Array:
        """Return `(n, bridges)`: each bridge's last landmarks less the `origin`, with the change of pose removed.

        x holds the bridges' states, as a `(D, bridges)` for each node of the route.
        """
        endpoints = x[-1][: self.origin.size]
        return self._remove_pose(endpoints - self.origin.reshape(-1, 1))

    def error(self) -> Array:
        """Return `(N, d, d)`: the covariance that observation error gives to each landmark, were it missing.

        That is the landmark's own error, plus the observed landmarks' errors by way of the pose that is fitted to them:

            sd^2 (I + U_i F F^T U_i^T),

        where U_i `(d, k)` has the pose's directions at landmark i, and F `(k, n)` fits their weights.
        """
        N, d = self.origin.shape
        directions = self._pose_directions.reshape(N, d, len(self._pose_fit))
        pose_covariance = self._pose_fit @ self._pose_fit.T
        error_through_pose = directions @ pose_covariance @ directions.mT
        return self._model.observation_sd**2 * (np.eye(d) + error_through_pose)

    def paths(self, states: Array) -> Array:
        """Return the landmarks' paths `(paths, nodes, N, d)`, from the states `(paths, nodes, D)` of some bridges.

        If the model integrates the pose out, the pose of each path goes steadily from the template's to the shape's.
        """
        template = self._model.template
        paths = states[..., : self.origin.size]
        if self._model.pose:
            straight_path = template.ravel() + np.outer(self._progress, self.origin - template)
            deviations = paths - straight_path
            paths = straight_path + self._remove_pose(deviations.mT).mT
        return paths.reshape(*paths.shape[:2], *template.shape)
