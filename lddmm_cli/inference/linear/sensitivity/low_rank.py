"""The sensitivity of a dense shape, without a matrix over all its coordinates or all its amplitudes."""

from typing import Any, cast

import numpy as np

from ....core.model import Array, Layer, Mask
from ...covariance.linalg import invert
from ...covariance.matrices import BlockPlusLowRank, Matrix
from ...parameters.kind import Parameter
from ...parameters.lengths import OBSERVATION_SD
from ...parameters.start import TEMPLATE
from ...parameters.vector import Parameters
from ..linearised import Linearised
from .full import Sensitivity, assembled


class LowRankSensitivity(Sensitivity):
    """A dense shape at rest has C = B + (low rank), with B the blocks of the landmarks' own variation.

    The score is exact. The information about B is approximated by tr(dB C^-1 dB' B^-1) / 2, which is a little too
    large and couples no two landmarks, and what it shares with the smooth layers is left out.
    """

    def __init__(self, parameters: Parameters, theta: Array, linear: Linearised) -> None:
        N, d = parameters.base.template.shape
        self.own_places, self.own_changes = np.zeros((N, 0), int), np.zeros((N, 0, d, d))
        super().__init__(parameters, theta, linear)

    def _take(self, member: Parameter, part: slice) -> None:
        N, d = self.parameters.base.template.shape
        if member.key == OBSERVATION_SD:  # It comes last, and has the same place for every landmark.
            change = 2 * self.linear.integrator.model.observation_sd**2 * np.eye(d)
            self._take_own(np.full((N, 1), part.start), np.tile(change, (N, 1, 1, 1)))
        elif member.key != TEMPLATE:
            super()._take(member, part)

    def _take_fields(self, places: np.ndarray, changes: Array, layer: Layer) -> None:
        if layer.pointwise:
            self._take_own(places, layer.height**2 * self.parameters.base.time * changes)
        else:
            super()._take_fields(places, changes, layer)

    def _take_own(self, places: np.ndarray, changes: Array) -> None:
        self.own_places = np.hstack([self.own_places, places])
        self.own_changes = np.hstack([self.own_changes, changes])

    def _mean_score(self, force: Array) -> Array:
        result = np.zeros(self.parameters.size)
        if part := self.parameters.slices.get(TEMPLATE):
            result[part] = self.parameters.spread * force
        return result

    def _covariance_score(self, precision: Any, force: Array) -> Array:
        C_bar = (-len(force) / 2 * precision).plus_outer(force.T, np.eye(len(force)) / 2)
        own = np.einsum("ikab,iab->ik", self.own_changes, C_bar.landmark_blocks(self.own_changes.shape[-1]))
        return self._pull(C_bar) + np.bincount(self.own_places.ravel(), own.ravel(), self.parameters.size)

    def _sandwich(self, P: Any, derivative: Any) -> Matrix:
        return BlockPlusLowRank.of(derivative.parts[0], P @ derivative.basis, derivative.core)  # Its blocks are zero.

    def information(self, present: Mask | None = None) -> BlockPlusLowRank:
        assert present is None
        C = cast(BlockPlusLowRank, self.linear.covariance)
        P, size = self._precision(np.ones(len(C), bool)), self.parameters.size
        left = self.own_changes @ P.blocks(C.places[0])[:, None]
        own = np.einsum("ikab,ilba->ikl", left, self.own_changes @ invert(C.parts[0])[0][:, None])
        own, count = (own + own.mT) / 4, self.own_places.shape[1] - (OBSERVATION_SD in self.parameters)
        places, smooth = self._covariance_information(P)
        groups = [(places[None], smooth[None]), (self.own_places[:, :count], own[:, :count, :count])]
        outers = []
        if OBSERVATION_SD in self.parameters:
            groups.append((self.own_places[:1, count:], own[:, count:, count:].sum(0, keepdims=True)))
            border = np.zeros((size, 2))
            border[-1, 0], border[self.own_places[:, :count], 1] = 1, own[:, :count, count]
            outers.append((border, 1 - np.eye(2)))
        if part := self.parameters.slices.get(TEMPLATE):
            mean, basis = self.parameters.spread**2 * P, np.zeros((size, P.basis.shape[1]))
            basis[part] = mean.basis
            groups.append((part.start + mean.places[0], mean.parts[0]))
            outers.append((basis, mean.core))
        information = assembled(groups, size)
        for outer in outers:
            information = information.plus_outer(*outer)
        return information

    def total_information(self, y: Array) -> BlockPlusLowRank:
        """Gaps are taken to be spread evenly."""
        return np.sum(~np.isnan(y)) / y.shape[1] * self.information()
