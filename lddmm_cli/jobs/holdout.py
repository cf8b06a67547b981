"""Judge a fit on the shapes that it has not seen, beside linear rivals.

Shapes that are smoother than the floor of `observation_sd` are first *blurred* with white noise, so that all the models
are judged at the resolution of that floor. See "Held-out scores" in docs/methods/inference.md.
"""

from dataclasses import dataclass

import numpy as np

from ..core.arrays import Array, Mask
from ..core.model import Model
from ..inference.blurring import Blur, BlurredShapes, blur_stream
from ..inference.bridges.bounded import choose_fully_scored
from ..inference.bridges.weighted_moments import Scores
from ..inference.fit_result import Fit
from ..inference.linear.baselines import Baselines, linearised_log_likelihoods
from ..inference.parameters.lengths import OBSERVATION_SD
from ..io.results.file import ResultFile
from ..io.results.records import Likelihoods, Rivals
from ..notices import HELD_OUT_CHECK, NOT_RUN, Check
from ..stats.sample import Sample
from .checks import check_rivals
from .job import Job


@dataclass(frozen=True)
class Holdout:
    """Hold the shapes that a fit is to score, and the linear rivals with which its scores are compared."""

    job: Job
    model: Model  # The fitted one
    sample: Sample  # All the job's shapes. If the held-out ones are blurred, unblurred copies of them follow.
    baselines: Baselines | None = None  # None if no shape is held out, or if the family has no rivals
    blur: float = 0.0  # The standard deviation of the white noise that was added to the held-out shapes

    @classmethod
    def for_fit(cls, job: Job, fit: Fit, model: Model) -> "Holdout":
        """Set up the rivals on the job's training shapes, and blur the held-out shapes if they are too smooth.

        `model` is the final model of the `fit`. If there is nothing to compare, the job's sample is kept as it is.
        """
        sample = job.data.sample
        training = job.data.training
        held_out = job.data.held_out
        if not (job.family.has_rivals and held_out.any()):
            return cls(job, model, sample)

        if OBSERVATION_SD in fit.standard_errors:
            floor = fit.floor
        else:
            floor = model.observation_sd
        training_shapes = job.family.complete_shapes(model, Sample.from_shapes(training.adjusted_shapes))
        baselines = Baselines(training_shapes, pose=model.pose, floor=floor, subjects=training.subjects, pool=job.pool)
        baselines, blur = baselines.blur_to_floor(job.seed)

        if blur:
            sample = _blur_held_out(sample, held_out, mean_shape=training_shapes.mean(0), blur=blur, seed=job.seed)
        return cls(job, model, sample, baselines=baselines, blur=blur)

    def choose_full_scores(self) -> Mask:
        """Return a mask of the units of `sample` that get a full score rather than a quick one.

        Held-out units have priority. A shape's blurred and unblurred copies are both chosen, or neither is.
        """
        data = self.job.data
        unit_of_row = self.job.family.units(data.sample.subjects)
        is_held_out = np.bincount(unit_of_row, data.held_out) > 0
        landmarks_per_unit = len(self.model.template) * len(unit_of_row) / len(is_held_out)
        is_full = choose_fully_scored(landmarks_per_unit, is_held_out)
        if self.blur:
            return np.concatenate([is_full, is_full[is_held_out]])
        return is_full

    def store(self, result: ResultFile, scores: Scores) -> None:
        """Store the model's `scores` of `sample` and those of the rivals, and record the check that compares them."""
        job = self.job
        unit_count = len(job.data.unit_names)
        rows = np.arange(unit_count)
        result.likelihoods = Likelihoods.from_scores(scores, rows)

        if not (self.baselines and result.check):
            if job.family.has_rivals:
                reason = "no shapes were held out; add --holdout 0.2"
            else:
                reason = "series have no linear rival"
            job.record_checks(Check(HELD_OUT_CHECK, NOT_RUN, reason))
            return

        if self.blur:
            held_out = job.data.held_out
            rows_of_copies = unit_count + held_out.cumsum() - 1
            result.blur = self.blur
            result.unblurred = Likelihoods.from_scores(scores, np.where(held_out, rows_of_copies, rows))

        shapes = self.sample.adjusted_shapes[:unit_count]
        linearised = None
        if not self.model.linearised:
            linearised = linearised_log_likelihoods(self.model, shapes, result.check.model.mean)
        blend = self.baselines.score_blend(shapes)
        ppca, ppca_rank = self.baselines.score_ppca(shapes)
        result.rivals = Rivals(ppca, ppca_rank, blend=blend, linearised=linearised, noise_floor=self.baselines.floor)

        # The summary gives this verdict, so it is recorded without a warning.
        job.checks.append(check_rivals(result.held_out_gain_over(blend)))


def _blur_held_out(sample: Sample, held_out: Mask, *, mean_shape: Array, blur: float, seed: int) -> Sample:
    """Return the sample with its held-out shapes blurred, followed by copies of those shapes as they were."""
    held_out_rows = np.flatnonzero(held_out)
    extended = sample.take([*range(len(held_out)), *held_out_rows])

    rng = blur_stream(seed, BlurredShapes.HELD_OUT)
    noise = Blur.draw(extended.shapes[held_out_rows], mean_shape, rng)
    extended.shapes[held_out_rows] = noise.by(blur)
    return extended
