"""Say how unusual each visit is, by ranking the error of its one-step-ahead forecast among reference visits.

The reference is the fitted visits as they fared when left out, if the model is calibrated. Otherwise it is simulated
from the model (docs/methods/inference.md, "Series").
"""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from ...core.arrays import Array, Indices, Mask
from ...core.model import Model
from ...core.parallel import Pool, Purpose, random_stream
from ...stats.descriptive import spread
from ...stats.sample import Sample
from ..cross_validation.calibration import SAME_SHAPE_TOLERANCE, percentile_among
from ..diagnostics.atypicality import Atypicality
from .prediction import OneStepPrediction, VisitCalibration, one_step_prediction
from .simulation import simulate_series

# The fewest first visits, or later visits, that make a reference of their own. A round number, not tuned.
_MIN_REFERENCE_VISITS = 10

# The visits in a simulated reference. A round number, not tuned.
_SIMULATED_VISITS = 1000

# The different sets of visit times among the simulated subjects. A round number, not tuned.
_SCHEDULE_COUNT = 25

# The visits of each simulated subject. A judgement, not measured.
_VISITS_PER_SCHEDULE = 4

# The time steps of the simulation. A round number, not tuned.
_SIMULATION_STEPS = 20


def rank_visits(
    model: Model,
    sample: Sample,
    prediction: OneStepPrediction,
    calibration: VisitCalibration | None,
    seed: int,
    pool: Pool,
) -> tuple[Atypicality, Mask]:
    """Rank each visit's forecast error among the left-out visits of the `calibration`, or else among simulated ones.

    `prediction` holds the forecasts of the `sample` under the `model`. First visits are ranked among first visits, and
    later ones among later ones, if the reference has enough of them.

    Returns
    -------
    atypicality : Atypicality
        Each visit's percentile, which is NaN for an empty visit, with its distance and its landmarks' departures.
    was_fitted : (rows,)
        Whether each visit is one of the calibration's. Such a visit is ranked by the score that it had when left out.
    """
    row_count = len(prediction.score)
    if calibration is None:
        reference = _simulate_reference(model, seed, pool)
        training_index = np.full(row_count, -1)
    else:
        reference = calibration
        training_index = _find_fitted_visits(model, sample, prediction, calibration)
    was_fitted = training_index >= 0

    is_later_in_reference = reference.earlier > 0
    percentiles = np.full(row_count, np.nan)
    for row in np.flatnonzero(~np.isnan(prediction.score)):
        score = prediction.score[row]
        is_another_visit = np.ones(len(reference.score), bool)
        if was_fitted[row]:
            score = reference.score[training_index[row]]
            is_another_visit[training_index[row]] = False

        is_later = prediction.earlier_dimensions[row] > 0
        is_peer = is_another_visit & (is_later_in_reference == is_later)
        if is_peer.sum() < _MIN_REFERENCE_VISITS:
            is_peer = is_another_visit
        percentiles[row] = percentile_among(score, reference.score[is_peer])

    atypicality = Atypicality(percentiles, prediction.distance, prediction.departure, prediction.local_departure)
    return atypicality, was_fitted


def _simulate_reference(model: Model, seed: int, pool: Pool) -> VisitCalibration:
    """Simulate a reference from series whose visits fall at random within the model's span.

    It takes nothing from the subjects that are ranked, so that no percentile depends on who else is ranked.
    """
    rng = random_stream(seed, Purpose.CHECK, 0, 2)
    schedules = np.sort(rng.random((_SCHEDULE_COUNT, _VISITS_PER_SCHEDULE)))
    times = np.resize(schedules, _SIMULATED_VISITS)  # The schedules are repeated in turn.
    subjects = np.arange(_SIMULATED_VISITS) // _VISITS_PER_SCHEDULE

    plan = Sample.from_shapes(np.zeros((_SIMULATED_VISITS, *model.template.shape)))
    plan = replace(plan, subjects=subjects, times=times)
    shapes, _ = simulate_series(model, plan, steps=_SIMULATION_STEPS, seed=seed, pool=pool, purpose=Purpose.CHECK)

    simulated = replace(plan, shapes=shapes)
    return one_step_prediction(model, simulated, pool).calibration(simulated)


def _find_fitted_visits(
    model: Model, sample: Sample, prediction: OneStepPrediction, calibration: VisitCalibration
) -> Indices:
    """Return `(rows,)`: the position of each row among the calibration's visits, or -1 if it is not one of them.

    A row is a fitted visit if it has the same coordinates, and comes after as much of its subject as that visit did.
    """
    _, nearest = KDTree(_flatten(calibration.shapes)).query(_flatten(sample.shapes))
    candidates = calibration.shapes[nearest]

    shapes = sample.shapes.copy()
    if model.pose:
        # The fit aligned the shapes with gaps before it had its trend, so their pose may differ now.
        has_gaps = np.isnan(shapes).any(axis=(1, 2))
        for row in np.flatnonzero(has_gaps):
            shapes[row] = model.pose.with_reference(candidates[row]).transform(shapes[row])

    tolerance = SAME_SHAPE_TOLERANCE * spread(calibration.shapes)
    has_same_shape = np.isclose(shapes, candidates, rtol=0, atol=tolerance, equal_nan=True).all(axis=(1, 2))
    has_same_history = calibration.earlier[nearest] == prediction.earlier_dimensions
    return np.where(has_same_shape & has_same_history, nearest, -1)


def _flatten(shapes: Array) -> Array:
    """Return the shapes as rows `(shapes, n)`, with zero for what is missing."""
    return np.nan_to_num(shapes).reshape(len(shapes), -1)
