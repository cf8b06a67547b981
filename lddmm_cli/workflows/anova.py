"""Test each term of `model.effects`: by Procrustes ANOVA, in the model's own metric, and landmark by landmark."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..config.values import BadKey
from ..core.model import Array, Model
from ..errors import ComputationError, InputError
from ..inference.cross_sectional import starting_model
from ..inference.cross_validation.tuning import tune_covariance
from ..inference.effects import completed, precision_of, whitened
from ..inference.starting import settle
from ..notices import warn
from ..prepare.data import PreparedData
from ..runtime.memory import Workload
from ..runtime.workers import solving, thread_count
from ..shapes.alignment.methods import METHODS
from ..shapes.alignment.procrustes import tangent_coordinates
from ..shapes.permutation import Hypothesis, PermutationTest, landmark_p_values
from ..shapes.sample import Sample
from ..shapes.statistics import centroid_sizes
from .job import Job

Row = dict[str, Any]

_FEW_SUBJECTS = 8  # With fewer, a term of the subject's has too few orders for a small p.


@dataclass(frozen=True)
class Anova:
    """The fields of `slddmm test --json`."""

    terms: list[Row]  # term, df, ss, r2, f, p and p_model
    residual: Row  # df, ss and r2
    landmarks: dict[str, dict[str, float]]  # For each term and landmark, the p that allows for all the landmarks
    shapes: int
    subjects: int
    permutations: int
    warnings: list[str]


def run_test(job: Job) -> Anova:
    sample, design, labels = job.data.sample, job.data.design, job.data.raw.landmark_names
    if not design:
        raise BadKey("model.effects", 'is needed: give the terms to test, as in --effects "sex + age"')
    permutations = PermutationTest(job.settings.test.permutations, job.seed, job.pool)
    blind = [_attempted(job, design.owners < term, name) for term, name in enumerate(design.terms)]
    tests = [Hypothesis.of(design, i, list(range(i)), sample.x, sample.subjects) for i in range(len(blind))]
    shapes = _completed(sample, blind[0])
    plain, y = _classical(job.data, shapes), shapes.reshape(len(shapes), -1)
    terms, residual = _sums_of_squares(design.terms, tests, plain)
    for row, test, model in zip(terms, tests, blind, strict=True):
        row["p"] = permutations.p(test, plain)
        row["p_model"] = permutations.p(test, whitened(test.residuals(y), model)) if model else np.nan
    found = landmark_p_values(design, sample.x, sample.subjects, shapes, permutations)
    landmarks = {x: dict(zip(labels, p.tolist(), strict=True)) for x, p in zip(design.terms, found, strict=True)}
    subjects = int(sample.subjects.max()) + 1
    if subjects < _FEW_SUBJECTS and any(test.between_subjects for test in tests):
        warn(f"{subjects} subjects have few orders, so a term that differs between them cannot get a small p")
    return Anova(terms, residual, landmarks, len(y), subjects, permutations.count, job.warnings)


def _sums_of_squares(names: Sequence[str], tests: list[Hypothesis], y: Array) -> tuple[list[Row], Row]:
    """The classical table: a row for each term, and one for what is left."""
    total, sums = float(np.sum((y - y.mean(0)) ** 2)), [test.sum_of_squares(y) for test in tests]
    left, left_df = max(total - sum(sums), 0), len(y) - 1 - sum(test.df for test in tests)
    terms = [
        {"term": name, "df": x.df, "ss": ss, "r2": ss / total, "f": ss / x.df * left_df / left if left else np.inf}
        for name, x, ss in zip(names, tests, sums, strict=True)
    ]
    return terms, {"df": left_df, "ss": left, "r2": left / total}


def _attempted(job: Job, known: np.ndarray, term: str) -> Model | None:
    """Only `p_model` needs the model, so the table goes on without one that fails."""
    try:
        with solving():
            Workload(job.settings, job.data, job.setup, thread_count(job.run.jobs)).require("it", Workload.linear_fit)
            model = blind_model(job, known)
            if not np.isfinite(precision_of(model).diagonal()).all():
                raise ComputationError("its covariance overflowed")
    except (ComputationError, InputError, MemoryError) as error:
        warn(f"{term} has no p_model, since the model could not be fitted: {str(error) or 'memory ran out'}")
        return None
    return model


def blind_model(job: Job, known: np.ndarray) -> Model:
    """Fit the config's model, linearised, with only the `known` columns of the design."""
    sample, setup = job.data.sample, job.setup
    sample = replace(sample, x=sample.x[:, known], effects=sample.effects[known]).regressed()
    estimated = setup.estimated(None, ["template", "amplitudes"])
    layers = settle(starting_model(setup, sample, estimated), estimated, sample.adjusted)
    return tune_covariance(
        layers, sample, estimated, replace(setup.tuning, calibrate=False), seed=job.seed, pool=job.pool
    )[0]


def _completed(sample: Sample, blind: Model | None) -> Array:
    """The shapes, with any gaps filled in by a model that knows no covariate, or else by the mean shape."""
    if not (missing := int(np.isnan(sample.shapes[..., 0]).sum())):
        return sample.shapes
    warn(
        f"{missing} missing landmarks are filled in from the {'others' if blind else 'mean shape'}, without the "
        "covariates. The sums of squares "
        "are then somewhat too small, and landmarks that are missing more often in one group can mislead the tests"
    )
    if not blind:
        return np.where(np.isnan(sample.shapes), np.nanmean(sample.shapes, axis=0), sample.shapes)
    return completed(Sample.plain(sample.shapes), blind).shapes


def _classical(data: PreparedData, shapes: Array) -> Array:
    """Return the coordinates of a Procrustes ANOVA."""
    if not METHODS[data.aligner.method].scales:
        return shapes.reshape(len(shapes), -1)
    return tangent_coordinates(shapes, centroid_sizes(data.raw.shapes, data.aligner.reference))
