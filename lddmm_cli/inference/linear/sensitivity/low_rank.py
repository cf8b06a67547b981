"""Compute the sensitivity of a dense shape, without a matrix over all its coordinates or all its amplitudes."""

from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from ....core.arrays import Array
from ...covariance import fields
from ...covariance.density import Conditional, Distances
from ...covariance.linalg import blocks, invert, patterns
from ...covariance.matrices import BlockPlusLowRank
from ...covariance.subspace import ObservedSubspace
from ...parameters.lengths import OBSERVATION_SD
from ...parameters.start import TEMPLATE
from ...parameters.vector import Parameters
from ..frozen import field_covariances
from ..linearised import Linearised
from .full import assembled, between


class _Amplitudes(NamedTuple):
    """Number k of field j, at `places[j, k]` in theta, adds `changes[j, k]` to the covariance of its vector."""

    places: np.ndarray  # (J, k)
    changes: Array  # (J, k, d, d)
    fields: slice = slice(0)  # Among all the kernels


class _Scale(NamedTuple):
    """The number at `place` adds V A U^T and its transpose, where V is the derivative of a layer's unit noise U."""

    place: int
    covariances: Array  # (J, d, d): the blocks of A
    fields: slice
    derivatives: slice


class LowRankSensitivity:
    """A dense shape at rest has C = B + (low rank), with B the blocks of the landmarks' own variation.

    The score is exact. The information about B is approximated by tr(dB C^-1 dB' B^-1) / 2, which is a little too
    large and couples no two landmarks, and what it shares with the smooth layers is left out.
    """

    def __init__(self, parameters: Parameters, theta: Array, linear: Linearised) -> None:
        self.parameters = parameters
        self.linear = linear
        model = linear.integrator.model
        (N, d) = model.template.shape
        self.subspace = ObservedSubspace.complete(model)
        self.amplitudes: list[_Amplitudes] = []
        self.scales: list[_Scale] = []
        self.kernels = np.zeros((N, 0))
        own = [_Amplitudes(np.zeros((N, 0), int), np.zeros((N, 0, d, d)))]
        found: dict[int, slice] = {}
        for member, part in parameters:
            if member.key == OBSERVATION_SD:  # It comes last, and has the same place for every landmark.
                change = 2 * model.observation_sd**2 * np.eye(d)
                own.append(_Amplitudes(np.full((N, 1), part.start), np.tile(change, (N, 1, 1, 1))))
            if (index := member.key.layer) is None:
                continue
            if not (layer := model.layers[index]).pointwise:
                plain, stretched = linear.kernels(index)
                found[index] = found.get(index) or self._add(plain)
            if member.key.name == "scale":
                covariances = model.time * field_covariances(layer)
                self.scales.append(_Scale(part.start, covariances, found[index], self._add(stretched)))
                continue
            changes = model.time * cast(Array, member.effect(theta[part], linear).fields)
            places = np.arange(part.start, part.stop).reshape(changes.shape[:2])
            if layer.pointwise:
                own.append(_Amplitudes(places, layer.height**2 * changes))
            else:
                self.amplitudes.append(_Amplitudes(places, changes, found[index]))
        self.own = _Amplitudes(np.hstack([x.places for x in own]), np.hstack([x.changes for x in own]))

    def _add(self, kernels: Array) -> slice:
        self.kernels = np.hstack([self.kernels, kernels])
        return slice(self.kernels.shape[1] - kernels.shape[1], self.kernels.shape[1])

    @cached_property
    def _precision(self) -> tuple[BlockPlusLowRank, float]:
        return cast(BlockPlusLowRank, self.linear.covariance).observed_precision(self.subspace)

    def _conditioned(self, y: Array) -> tuple[Distances, Array, Array]:
        """Return the distances, the precision residuals, and a root of what the gaps take from the precision.

        A pattern of gaps changes the complete precision by a term of small rank.
        """
        (precision, log_det) = self._precision
        pose = self.subspace.nuisance
        gap = np.nan_to_num(y - self.linear.endpoint)
        forces = gap @ precision
        log_dets = np.full(len(y), log_det)
        lost = [np.zeros((y.shape[1], 0))]
        dimensions = np.full(len(y), self.subspace.dimensions)
        for hidden, rows in ((~present, rows) for present, rows in patterns(y) if not present.all()):
            given = Conditional(precision, hidden, self.linear.integrator.model.pose)
            forces[rows] -= forces[rows][:, hidden] @ given.covariance @ given.columns.T
            values, vectors = np.linalg.eigh(given.covariance)
            lost.append(np.sqrt(len(rows)) * given.columns @ vectors * np.sqrt(np.abs(values)))
            # The second term makes it a density of orthonormal coordinates.
            kept = 1 - np.linalg.svd(pose[hidden], compute_uv=False) ** 2
            log_dets[rows] -= given.log_det + np.log(kept[kept > 1e-12]).sum()
            dimensions[rows] -= given.dimensions
        return Distances(np.vecdot(forces, gap), log_dets, dimensions), forces, np.hstack(lost)

    def log_likelihood(self, y: Array) -> float:
        return self._conditioned(y)[0].log_density().sum()

    def score(self, y: Array) -> Array:
        """Return the gradient of the log-likelihood of shapes y `(shapes, n)`."""
        (_, forces, lost) = self._conditioned(y)
        result = np.zeros(self.parameters.size)
        if part := self.parameters.slices.get(TEMPLATE):
            result[part] = self.parameters.spread * forces.sum(0)
        roots = np.hstack([forces.T, lost])
        C_bar = (-len(y) / 2 * self._precision[0]).plus_outer(roots, np.full(roots.shape[1], 1 / 2))
        for places, changes, which in self.amplitudes:
            result[places] = np.einsum("jkab,jab->jk", changes, fields.gram_blocks(self.kernels[:, which], C_bar))
        for place, covariances, which, derivatives in self.scales:
            across = fields.gram_blocks(self.kernels[:, which], C_bar, self.kernels[:, derivatives])
            result[place] = 2 * np.vdot(covariances, across)
        own = np.einsum("ikab,iab->ik", self.own.changes, C_bar.landmark_blocks(self.own.changes.shape[-1]))
        return result + np.bincount(self.own.places.ravel(), own.ravel(), len(result))

    def _smooth_information(self) -> tuple[np.ndarray, Array]:
        """Return the places in theta of the smooth layers' numbers, and the information about them."""
        gram = fields.gram(self.kernels, self._precision[0])
        d = self.own.changes.shape[-1]

        def part(rows: slice, columns: slice) -> Array:
            return gram[d * rows.start : d * rows.stop, d * columns.start : d * columns.stop]

        def weighted(scale: _Scale, columns: slice) -> Array:
            found = part(scale.fields, columns)
            return (scale.covariances @ found.reshape(len(scale.covariances), d, -1)).reshape(found.shape)

        def of_amplitudes(a: _Amplitudes, b: _Amplitudes) -> Array:
            return between(a.changes, part(a.fields, b.fields), b.changes)

        def of_both(a: _Amplitudes, b: _Scale) -> Array:
            across = blocks(part(a.fields, b.derivatives) @ weighted(b, a.fields), d)
            return np.einsum("jkab,jab->jk", a.changes, across).reshape(-1, 1)

        def of_scales(a: _Scale, b: _Scale) -> Array:
            inner = weighted(a, b.fields).reshape(-1, len(b.covariances), 1, d) @ b.covariances
            alike = np.vdot(inner, part(a.derivatives, b.derivatives))
            return np.full((1, 1), alike + np.vdot(weighted(a, b.derivatives), weighted(b, a.derivatives).T))

        places = np.concatenate([*(x.places for x in self.amplitudes), [x.place for x in self.scales]], axis=None)
        rows = [
            [*(of_amplitudes(a, b) for b in self.amplitudes), *(of_both(a, b) for b in self.scales)]
            for a in self.amplitudes
        ]
        rows += [
            [*(of_both(b, a).T for b in self.amplitudes), *(of_scales(a, b) for b in self.scales)] for a in self.scales
        ]
        return places.astype(int), np.block(rows) if rows else np.zeros((0, 0))

    def information(self) -> BlockPlusLowRank:
        """Return the Fisher information in one complete shape."""
        C = cast(BlockPlusLowRank, self.linear.covariance)
        P = self._precision[0]
        size = self.parameters.size
        (own_places, changes, _) = self.own
        (places, smooth) = self._smooth_information()
        left = changes @ P.blocks(C.places[0])[:, None]
        own = np.einsum("ikab,ilba->ikl", left, changes @ invert(C.parts[0])[0][:, None])
        own = (own + own.mT) / 4
        count = own_places.shape[1] - (OBSERVATION_SD in self.parameters)
        groups = [(places[None], smooth[None]), (own_places[:, :count], own[:, :count, :count])]
        outers = []
        if OBSERVATION_SD in self.parameters:
            groups.append((own_places[:1, count:], own[:, count:, count:].sum(0, keepdims=True)))
            border = np.zeros((size, 2))
            border[-1, 0] = 1
            border[own_places[:, :count], 1] = own[:, :count, count]
            outers.append((border, 1 - np.eye(2)))
        if part := self.parameters.slices.get(TEMPLATE):
            mean = self.parameters.spread**2 * P
            basis = np.zeros((size, P.basis.shape[1]))
            basis[part] = mean.basis
            groups.append((part.start + mean.places[0], mean.parts[0]))
            outers.append((basis, mean.weights))
        information = assembled(groups, size)
        for outer in outers:
            information = information.plus_outer(*outer)
        return information

    def total_information(self, y: Array) -> BlockPlusLowRank:
        """Gaps are taken to be spread evenly."""
        return np.sum(~np.isnan(y)) / y.shape[1] * self.information()
