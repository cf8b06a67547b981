"""Judge a fit on the shapes that it has not seen, beside linear rivals and at the resolution of its floor."""

from dataclasses import dataclass

import numpy as np

from ..core.arrays import Mask
from ..core.model import Model
from ..inference.blurring import Blur, BlurredShapes, blur_stream
from ..inference.bridges.bounded import in_full
from ..inference.bridges.weighted_moments import Scores
from ..inference.fit_result import Fit
from ..inference.linear.baselines import Baselines, linearised_scores
from ..inference.parameters.lengths import OBSERVATION_SD
from ..io.results.file import ResultFile
from ..io.results.records import Likelihoods, Rivals
from ..notices import NOT_RUN, Check
from ..stats.sample import Sample
from .checks import HELD_OUT, check_rivals
from .job import Job


@dataclass(frozen=True)
class Holdout:
    """The `sample` to score is the job's. If its held-out shapes are blurred, they follow again as they are."""

    job: Job
    model: Model
    sample: Sample
    baselines: Baselines | None = None
    blur: float = 0.0

    @classmethod
    def of(cls, job: Job, fit: Fit, model: Model) -> "Holdout":
        sample = job.data.sample
        training = job.data.training
        held = job.data.held_out
        if not (job.family.has_rivals and held.any()):
            return cls(job, model, sample)
        floor = fit.floor if OBSERVATION_SD in fit.standard_errors else model.observation_sd
        complete = job.family.complete_shapes(model, Sample.plain(training.adjusted))
        baselines, blur = Baselines(complete, model.pose, floor, training.subjects, job.pool).at_the_floor(job.seed)
        if blur:
            sample = sample.take([*range(len(held)), *np.flatnonzero(held)])
            rng = blur_stream(job.seed, BlurredShapes.HELD_OUT)
            rows = np.flatnonzero(held)
            sample.shapes[rows] = Blur.draw(sample.shapes[rows], complete.mean(0), rng).by(blur)
        return cls(job, model, sample, baselines, blur)

    def worth_scoring_in_full(self) -> Mask:
        """Choose units of the sample, held-out ones above all. A shape's blurred and plain copies go together."""
        data = self.job.data
        units = self.job.family.units(data.sample.subjects)
        held = np.bincount(units, data.held_out) > 0
        full = in_full(len(self.model.template) * len(units) / len(held), held)
        return np.concatenate([full, full[held]]) if self.blur else full

    def store(self, result: ResultFile, scores: Scores) -> None:
        """Store the `scores` of the sample, and those under the linear models."""
        job = self.job
        model = self.model
        held = self.job.data.held_out
        count = len(self.job.data.unit_names)
        result.likelihoods = Likelihoods.of(scores, np.arange(count))
        if not (self.baselines and result.check):
            reason = "no shapes were held out; add --holdout 0.2"
            if not job.family.has_rivals:
                reason = "series have no linear rival"
            return job.verify(Check(HELD_OUT, NOT_RUN, reason))
        if self.blur:
            result.blur = self.blur
            result.unblurred = Likelihoods.of(scores, np.where(held, count + held.cumsum() - 1, np.arange(count)))
        shapes = self.sample.adjusted[:count]
        linearised = None if model.linearised else linearised_scores(model, shapes, result.check.model.mean)
        blend = self.baselines.blend(shapes)
        result.rivals = Rivals(*self.baselines.ppca(shapes), blend, linearised, self.baselines.floor)
        job.checks.append(check_rivals(result.gain_over(blend)))  # The summary gives this verdict, so it is no warning.
