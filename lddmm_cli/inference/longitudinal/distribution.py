"""Draw series, score them and fill in their gaps, exactly, under the linear mixed model.

Given its factor on the variance, a subject's series is Gaussian. So with tails it has Student's distribution. A subject
has V visits, each of N landmarks in d dimensions, or n = N d coordinates. C is the covariance of its stacked visits, P
the precision of what is observed of them, and r their residual about the trend.
"""

from functools import cached_property, partial
from itertools import chain

import numpy as np
from scipy.linalg import block_diag

from ...core.arrays import Array, Mask
from ...core.model import Model
from ...core.parallel import SERIAL, Pool, Purpose, random_stream
from ...core.pose import Pose
from ...core.simulation import draw_factors
from ...stats.sample import Sample
from ..bridges.weighted_moments import Scores
from ..covariance.linalg import landmark_block_view, symmetric_root
from ..covariance.subspace import pose_projection_matrix
from .cohort import SubjectBatch, batch_by_visit_count, even_times, subject_keys
from .marginal import MarginalGaussian
from .mixed_model import Component, component_covariances
from .trend import Trend


class SeriesDistribution:
    """The distribution of a subject's series under the linear mixed model that approximates a `model`.

    It covers the span from 0 to 1, and as far beyond it as the `times` go.
    """

    def __init__(self, model: Model, times: Array) -> None:
        self.model = model
        self.trend = Trend(model, times)
        self.structure = component_covariances(model, self.trend)

    def draw(
        self, visit_times: Array, path_times: Array, factors: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Draw the departures from the trend of subjects that are all seen at the same times.

        Parameters
        ----------
        visit_times : (V,)
            When the subjects are seen.
        path_times : (T,)
            Further times at which their true shapes are wanted.
        factors : (subjects,)
            Each subject's factor on the variance of all its noise.

        Returns
        -------
        at_visits : (subjects, V, n)
            The departures at the visits, with the visits' errors.
        along_paths : (subjects, T, n)
            The same subjects' departures at the `path_times`, without errors.
        """
        times, positions = np.unique([*visit_times, *path_times], return_inverse=True)

        intervals = np.diff(times, prepend=min(times[0], 0))
        increments = self._draw_component(Component.WANDER, factors, rng, count=len(times))
        departures = np.cumsum(np.sqrt(intervals)[:, None] * increments, axis=1)

        baselines = self._draw_component(Component.BASELINE, factors, rng, count=1)[:, 0]
        departures += (self.trend.baseline_jacobian(times) @ baselines.T).transpose(2, 0, 1)

        slopes = self._draw_component(Component.SLOPE, factors, rng, count=1)
        departures += (times - self.structure.pivot)[:, None] * slopes

        at_visits, along_paths = np.split(departures[:, positions], [len(visit_times)], axis=1)
        errors = self._draw_component(Component.ERROR, factors, rng, count=len(visit_times))
        return at_visits + errors, along_paths

    def _draw_component(self, component: Component, factors: Array, rng: np.random.Generator, *, count: int) -> Array:
        """Return `(subjects, count, n)`: Gaussian vectors with a component's covariance times the subject's factor."""
        white = rng.standard_normal((len(factors), count, self.trend.n))
        return (np.sqrt(factors)[:, None, None] * white) @ self._roots[component]

    @cached_property
    def _roots(self) -> Array:
        """Return `(4, n, n)`: the symmetric square root of each component's covariance."""
        return symmetric_root(self.structure.covariances)

    def score(self, sample: Sample, steps: int = 1, paths: int = 0, seed: int = 0, pool: Pool = SERIAL) -> Scores:
        """Return each subject's exact log-likelihood, and the mean and covariance of its missing landmarks.

        The result is laid out as that of `score_series`, but needs no bridges. The conditional mean and covariance have
        an entry for each row of the sample, and all else has one for each subject. Each subject also gets so many
        random `paths` given its visits, in equal `steps` from its first visit to its last.
        """
        batches = batch_by_visit_count(sample, self.model.pose)
        score_batch = partial(
            self._score_batch, sample=sample, keys=subject_keys(sample), steps=steps, path_count=paths, seed=seed
        )
        batch_scores = pool.on_this_machine().map(score_batch, batches, "scoring")
        scores = Scores.join(chain.from_iterable(batch_scores))

        # Go back from the batches' order to the sample's.
        row_order = np.argsort(np.concatenate([batch.rows.ravel() for batch in batches]))
        subject_order = np.argsort(np.concatenate([sample.subjects[batch.rows[:, 0]] for batch in batches]))

        imputed = scores.conditional_mean[row_order] + sample.covariate_shift
        mean = np.where(np.isnan(sample.shapes), imputed, sample.shapes)
        covariance = scores.conditional_covariance[row_order]
        return Scores.from_exact_values(
            scores.log_likelihood[subject_order], mean, covariance, scores.paths[subject_order]
        )

    def _score_batch(
        self, batch: SubjectBatch, *, sample: Sample, keys: list[int], steps: int, path_count: int, seed: int
    ) -> list[Scores]:
        """Return the scores of each subject of a batch. `keys` are those of all the subjects' random streams."""
        tails = self.model.tails
        N, d = self.model.template.shape
        marginal = MarginalGaussian(batch, self.trend, self.structure)
        sample_residuals = self.trend.residuals(sample)
        residuals = batch.stack_visits(sample_residuals)

        distances, _ = marginal.measure_residuals(sample_residuals)
        log_likelihoods = distances.log_density(tails)
        mean_factors = distances.mean_factor(tails)

        has_gaps = not batch.visit_subspaces.present.all()
        precisions = _precision_matrices(marginal, are_needed=bool(path_count) or has_gaps)

        subject_scores = []
        for i, (rows, times) in enumerate(zip(batch.rows, batch.times, strict=True)):
            mean, covariance = self._impute(marginal, i, residuals[i], precisions[i])

            paths = np.empty((0, steps + 1, N * d))
            if path_count:
                rng = random_stream(seed, Purpose.BRIDGE, keys[sample.subjects[rows[0]]])
                # Given its visits, a subject's factor is again a scaled inverse chi-square, with more degrees.
                factors = draw_factors(rng, tails + distances.dimensions[i], path_count)
                factors = factors / distances.precision_factor(tails)[i]
                paths = self._draw_conditional_paths(
                    times, residuals[i], precisions[i], factors=factors, steps=steps, rng=rng
                )

            scores = Scores.from_exact_values(
                log_likelihoods[i, None],
                mean.reshape(-1, N, d),
                mean_factors[i] * covariance.reshape(-1, N, d, d),
                paths.reshape(1, path_count, steps + 1, N, d),
            )
            subject_scores.append(scores)
        return subject_scores

    def _draw_conditional_paths(
        self,
        visit_times: Array,
        residual: Array,
        precision: Array,
        *,
        factors: Array,
        steps: int,
        rng: np.random.Generator,
    ) -> Array:
        """Return `(paths, steps + 1, n)`: one subject's paths given its visits, one for each of the `factors`.

        A path is drawn freely, with visits y of its own. It is then corrected by kriging: Cov(path, visits) P (r - y)
        is added to it, where r is the subject's `residual` `(V n,)` and P its `precision` `(V n, V n)`.
        """
        times = even_times(visit_times, steps)
        drawn_visits, paths = self.draw(visit_times, times, factors, rng)

        discrepancies = residual - drawn_visits.reshape(len(factors), -1)
        weights = (discrepancies @ precision).reshape(drawn_visits.shape)
        paths += self.trend.mean(times) + self._apply_cross_covariance(visit_times, times, weights)
        return paths

    def _apply_cross_covariance(self, visit_times: Array, path_times: Array, weights: Array) -> Array:
        """Return `(..., T, n)`: Cov(the shapes at the T `path_times`, the visits) times `weights` `(..., V, n)`."""
        baseline, wander, slope, _ = self.structure.covariances
        pivot = self.structure.pivot

        baseline_move = np.tensordot(weights, self.trend.baseline_jacobian(visit_times), axes=2) @ baseline
        from_baseline = np.tensordot(baseline_move, self.trend.baseline_jacobian(path_times), axes=(-1, -1))

        brownian_kernel = np.minimum.outer(path_times, visit_times) - min(visit_times[0], 0)
        from_wander = brownian_kernel @ weights @ wander

        slope_kernel = np.outer(path_times - pivot, visit_times - pivot)
        from_slope = slope_kernel @ weights @ slope

        return from_baseline + from_wander + from_slope

    def _impute(
        self, marginal: MarginalGaussian, subject: int, residual: Array, precision: Array
    ) -> tuple[Array, Array]:
        """Fill in one subject's missing landmarks, in the pose of each visit. An empty visit gets the template's pose.

        Let M be the map that takes the stacked visits to their missing coordinates, less the change of pose that the
        observed ones show. Those then have the mean M C P r, and the covariance M (C - C P C) M^T.

        Parameters
        ----------
        subject : int
            The subject's position in the batch of the `marginal`.
        residual : (V n,)
            Its residual r, which is zero where it is missing.
        precision : (V n, V n)
            Its precision P. It is not used if nothing is missing.

        Returns
        -------
        mean : (V n,)
            The visits without their effects, with each missing coordinate at its conditional mean.
        covariance : (V N, d, d)
            Each landmark's conditional covariance for a factor of 1, which is zero if the landmark is observed.
        """
        model = self.model
        d = model.template.shape[1]
        is_present = marginal.batch.visit_subspaces.present[subject]
        is_missing = ~is_present.ravel()

        trend_shapes = self.trend.mean(marginal.batch.times[subject])
        mean = trend_shapes.ravel() + residual
        covariance = np.zeros((is_present.size // d, d, d))
        if not is_missing.any():
            return mean, covariance

        M = np.eye(is_present.size)[is_missing]
        if model.pose:
            pose_change = series_pose_change(is_present, model.pose)[is_missing]
            to_template = (model.template.ravel() - trend_shapes).ravel()
            mean[is_missing] += pose_change @ np.where(is_missing, to_template, residual)
            M -= pose_change

        cross_covariance = M @ marginal.covariance[subject]
        gain = cross_covariance @ precision
        mean[is_missing] += gain @ residual
        covariance[is_missing[::d]] = landmark_block_view(cross_covariance @ M.T - gain @ cross_covariance.T, d)
        return mean, covariance


def series_pose_change(is_present: Mask, pose: Pose) -> Array:
    """Return `(V n, V n)`: the map from a move of stacked visits to the change of each visit's pose that best fits it.

    The change is fitted to the coordinates that are present, `(V, n)`, or to all those of an empty visit. It is then
    given at every coordinate.
    """
    visit_maps = []
    for is_observed in is_present:
        is_empty = ~is_observed.any()
        visit_maps.append(pose_projection_matrix(is_observed | is_empty, pose))
    return block_diag(*visit_maps)


def _precision_matrices(marginal: MarginalGaussian, *, are_needed: bool) -> Array:
    """Return each subject's precision P `(S, V n, V n)`. Unless they `are_needed`, the matrices have no columns."""
    S, V, n = marginal.batch.visit_subspaces.present.shape
    if not are_needed:
        return np.zeros((S, V * n, 0))

    identity = np.eye(V * n).reshape(V, n, V * n)
    identities = np.broadcast_to(identity, (S, V, n, V * n))
    return marginal.solve(identities).reshape(S, V * n, V * n)
