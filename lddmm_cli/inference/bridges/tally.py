"""What the weighted bridges to a shape add up to."""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace

import numpy as np

from ...core.integrator import Integrator
from ...core.model import Array, Mask
from ...core.simulation import drifting
from ...errors import ComputationError
from ..linalg import blocks
from ..sight import pose_carrier

COLLAPSED = 10  # An effective sample below this is too small for its own standard error.


@dataclass(frozen=True)
class Scores:
    """What bridges say of each shape. The first axis is the shape."""

    log_likelihood: Array
    log_likelihood_se: Array
    ess: Array
    bridges: np.ndarray
    rung: np.ndarray  # A `Rung`; or -1, for gradient-flow
    miss: Array  # The mean distance at which a bridge ends from an observed landmark.
    conditional_mean: Array  # (n, N, d): the landmark if observed, else its mean given those that are
    conditional_covariance: Array  # (n, N, d, d): zero if observed
    paths: Array  # (n, kept, steps + 1, N, d)
    predicted: Array  # (n, steps, N, d) along the first path, for gradient-flow; else no steps
    guiding_term: Array  # likewise

    @property
    def collapsed(self) -> Mask:
        """Of a handful of bridges, a quarter will do, but never one alone."""
        return self.ess < np.minimum(COLLAPSED, self.bridges / 4 + 0.9)

    def shifted(self, shift: Array, dt: Array) -> "Scores":
        """For shapes that their covariates move by `shift` `(n, N, d)`. Paths show it as spread over the steps."""
        return replace(
            self,
            conditional_mean=self.conditional_mean + shift,
            paths=drifting(self.paths.swapaxes(0, 1), shift, dt).swapaxes(0, 1),
            predicted=self.predicted + shift[:, None],
        )

    @classmethod
    def join(cls, parts: Iterable["Scores"]) -> "Scores":
        parts = list(parts)
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))


class Tally:
    """Running sums over one shape's bridges, so that memory does not grow with their number."""

    def __init__(self, integrator: Integrator, y: Array, dt: Array, kept: int, rng: np.random.Generator) -> None:
        N, d = integrator.N, integrator.d
        self.model, self.rng, self.y = integrator.model, rng, y.reshape(N, d)
        self.missing = np.isnan(self.y[:, 0])
        self.origin = np.where(self.missing[:, None], self.model.template, self.y)
        self.carrier = pose_carrier(~np.isnan(y), self.model.pose) if self.model.pose else None
        self.progress = np.cumsum([0, *dt]) / dt.sum()
        self.count, self.shift = 0, -np.inf
        self.weight, self.square, self.miss, self.factor = 0.0, 0.0, 0.0, 0.0
        self.first, self.second = np.zeros((N, d)), np.zeros((N, d, d))
        self.keys, self.paths = np.full(kept, -np.inf), np.empty((kept, len(dt) + 1, integrator.D))

    @property
    def ess(self) -> float:
        return self.weight**2 / self.square

    def _posed(self, gaps: Array) -> Array:
        """Gaps `(..., n, columns)`, once the pose is matched on the observed landmarks."""
        return gaps if self.carrier is None else gaps - self.carrier @ gaps

    def _error_covariance(self) -> Array:
        """What observation error adds at a missing landmark: its own, and the others' by way of the pose."""
        d = self.y.shape[1]
        unit = np.eye(d) if self.carrier is None else np.eye(d) + blocks(self.carrier @ self.carrier.T, d)
        return self.model.observation_sd**2 * self.factor / self.weight * unit

    def _posed_paths(self) -> Array:
        """`(kept, steps + 1, N, d)`, with a pose that goes steadily from the template's to the shape's."""
        paths = self.paths[..., : self.y.size]
        if self.carrier is not None:
            line = self.model.template.ravel() + np.outer(self.progress, self.origin - self.model.template)
            paths = line + self._posed((paths - line).mT).mT
        return paths.reshape(*paths.shape[:2], *self.y.shape)

    def add(self, x: list[Array], log_weight: Array, factor: Array) -> None:
        """Take in states x, a `(D, bridges)` for each step. Bridges beyond the weights are padding."""
        if not np.isfinite(log_weight).all():
            raise ComputationError("a bridge's weight overflowed. Take more steps, or raise observation_sd")
        shift = max(self.shift, log_weight.max())
        w, decay = np.exp(log_weight - shift), np.exp(self.shift - shift)
        gap = self._posed(x[-1][: self.y.size, : len(w)] - self.origin.reshape(-1, 1)).reshape(*self.y.shape, -1)
        self.factor = decay * self.factor + w @ factor
        self.count, self.shift = self.count + len(w), shift
        self.weight, self.square = decay * self.weight + w.sum(), decay**2 * self.square + w @ w
        self.first, self.second = decay * self.first + gap @ w, decay * self.second + (gap * w) @ gap.mT
        self.miss += np.linalg.norm(gap[~self.missing], axis=1).mean(0).sum()
        # The largest of log weight plus Gumbel noise is a draw in proportion to the weights.
        for slot, keys in enumerate(log_weight + self.rng.gumbel(size=(len(self.keys), len(w)))):
            if keys.max() > self.keys[slot]:
                self.keys[slot], self.paths[slot] = keys.max(), [state[:, keys.argmax()] for state in x]

    def scores(self, rung: int, guidance: Array, pinned: bool) -> Scores:
        N, d = self.y.shape
        mean = self.first / self.weight * self.missing[:, None]
        covariance = self.second / self.weight - mean[:, :, None] * mean[:, None, :]
        covariance = covariance / max(1 - 1 / self.ess, 0.5) + self._error_covariance()
        paths = self._posed_paths()
        if pinned:
            paths[:, -1, ~self.missing] = self.y[~self.missing]
        values = (
            self.shift + np.log(self.weight / self.count),
            np.sqrt(max(self.count / self.ess - 1, 0) / (self.count - 1)),
            self.ess,
            self.count,
            rung,
            self.miss / self.count,
            self.origin + mean,
            covariance * self.missing[:, None, None],
            paths,
            *guidance.reshape(2, guidance.shape[1], N, d),
        )
        return Scores(*(np.asarray(value)[None] for value in values))
