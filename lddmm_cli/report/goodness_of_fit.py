"""Write the summary's rows on how well a model describes its data.

A *rival* is a linear model that is scored on the same held-out shapes: probabilistic PCA, the blend, or the model's own
linearisation. A *gain* is the model's log-likelihood less a rival's (docs/methods/inference.md, "Held-out scores").
"""

import numpy as np

from ..config.loader import parse_stored_keys
from ..core.arrays import Array
from ..inference.cross_validation.tuning import FEWEST_SHAPES_TO_TUNE
from ..io.results.file import ResultFile
from ..io.results.records import Rivals
from ..stats.regression import MeanEstimate
from .summary import SummaryRows, format_count, select_rows

_NATS_EXPLANATION = "One nat more means that a shape is 2.7 times as probable"

# What the model does to a rival, by the sign of its gain. The sign is 0 if the gain is not clear.
_OUTCOME_AGAINST_RIVAL = {1: "beats", 0: "is no better than", -1: "LOSES to"}
_OUTCOME_AGAINST_LINEARISATION = {1: "beats", 0: "gains nothing over", -1: "LOSES to"}

# The measures are given at as many modes as PCA needs for this share of the variance. A convention.
_SHARE_FOR_MEASURES = 0.9
# With fewer effective bridges than this, a pilot's gain is only a lower bound. A judgement.
_MIN_PILOT_ESS = 3


def model_check_rows(result: ResultFile) -> SummaryRows:
    """Return rows that compare the model's landmark covariances, and its leading modes, with the data's."""
    check = result.check
    if not check:
        return []

    variance_ratio = np.median(check.variance_ratio)
    block_error = np.median(check.block_error)
    covariance_text = (
        f"the model's variances are {variance_ratio:.2f} times the data's, where 1 is ideal; "
        f"in size and direction, a typical landmark's scatter is {block_error:.0%} off"
    )

    shares = check.model.mode_shares
    overlap_text = (
        f"its {len(shares)} leading modes agree {check.mode_overlap:.0%} with the data's in direction, "
        f"and hold {shares.sum():.0%} of its variation"
    )
    return [("covariances", covariance_text), ("overlap", overlap_text)]


def brief_model_check_rows(result: ResultFile) -> SummaryRows:
    """Return one row that compares the model's variances and leading modes with the data's."""
    check = result.check
    if not check:
        return []
    text = (
        f"the model's variances are {np.median(check.variance_ratio):.2f} times the data's, "
        f"and their leading modes agree {check.mode_overlap:.0%}"
    )
    return [("covariances", text)]


def calibration_rows(result: ResultFile) -> SummaryRows:
    """Return a row that says whether percentiles and regions are calibrated, and if not, what would calibrate them.

    A simulation that is not calibrated gets no row.
    """
    shape_count = result.calibrated_shape_count
    if shape_count:
        return [("calibrated", f"percentiles follow how {shape_count} shapes fared when each was left out")]
    if result.samples:
        return []
    caution = "percentiles and the regions of missing landmarks take the model to be right, and may be far off"
    return [("not calibrated", f"{caution}. {_calibration_remedy(result)}")]


def _calibration_remedy(result: ResultFile) -> str:
    """Say what would calibrate a result that is not calibrated, or why nothing would."""
    bridge_keys = parse_stored_keys(result.config).get("bridge") or {}
    if not result.fit and bridge_keys.get("source") is not None:
        return "No calibration holds for bridges from bridge.source"

    if result.fit or result.auto:
        fitted_subjects = np.unique(result.subjects[~result.held_out])
        if len(fitted_subjects) < FEWEST_SHAPES_TO_TUNE:
            return f"Calibration takes {FEWEST_SHAPES_TO_TUNE} specimens or more"

    if result.closure and not result.model.observation_sd:
        return "To calibrate them, fit with a model.observation_sd above 0"
    return "To calibrate them, fit with model.calibrate: true"


def held_out_rows(result: ResultFile) -> SummaryRows:
    """Return rows with the log-likelihood of the held-out shapes, under the model and under each rival.

    If the blend is among the rivals, a verdict comes first and the noise floor last.
    """
    held_out_count = result.held_out_units.sum()
    if not held_out_count:
        return []

    unit = result.family.unit
    score = f"{result.held_out_gain_over(0)} nats a {unit}, on {held_out_count} {unit}s that the fit did not see"
    rivals = result.rivals
    if not rivals:
        return [("held out", score)]

    score_rows = [("held out", f"{score}. {_NATS_EXPLANATION}"), *_rival_rows(result, rivals)]
    if rivals.blend is None:
        return score_rows

    outcome = _OUTCOME_AGAINST_RIVAL[result.held_out_gain_over(rivals.blend).significant_sign]
    noise_floor = f"{rivals.noise_floor:.3g}: the least error allowed to the model and its rivals"
    if result.blur:
        noise_floor += f". The shapes are smoother, so all are scored with white noise of {result.blur:.3g} added"
    return [
        ("verdict", f"on these data the model {outcome} the blend, the best linear rival"),
        *_linearisation_verdict_rows(result, rivals),
        *score_rows,
        ("noise floor", noise_floor),
    ]


def brief_held_out_rows(result: ResultFile) -> SummaryRows:
    """Return the verdicts on the held-out shapes, against the best linear rival and the model's own linearisation.

    Without that rival, return just the row with the model's held-out score.
    """
    rivals = result.rivals
    if not (rivals and rivals.blend is not None and result.held_out.any()):
        return select_rows(held_out_rows(result), "held out")

    unseen = format_count(result.held_out_units.sum(), f"unseen {result.family.unit}")
    blend_gain = result.held_out_gain_over(rivals.blend)
    outcome = _OUTCOME_AGAINST_RIVAL[blend_gain.significant_sign]
    return [
        ("verdict", f"on {unseen}, the model {outcome} the best linear rival (gain {blend_gain} nats)"),
        *_linearisation_verdict_rows(result, rivals),
    ]


def _linearisation_verdict_rows(result: ResultFile, rivals: Rivals) -> SummaryRows:
    """Return a row that says how a nonlinear fit did against its linearisation on held-out data, if that was tried."""
    if rivals.linearised is None:
        return []
    outcome = _OUTCOME_AGAINST_LINEARISATION[result.held_out_gain_over(rivals.linearised).significant_sign]
    return [("", f"the nonlinear fit {outcome} its own linearisation")]


def _rival_rows(result: ResultFile, rivals: Rivals) -> SummaryRows:
    """Give each rival's mean log-likelihood of the held-out shapes, and the model's gain over that rival."""

    def describe_rival(log_likelihoods: Array, note: str = "") -> str:
        score = MeanEstimate.of(log_likelihoods[result.held_out], result.subjects[result.held_out])
        return f"{score}{note}; the model gains {result.held_out_gain_over(log_likelihoods)}"

    rows = []
    if rivals.blend is not None:
        rows.append(("blend baseline", describe_rival(rivals.blend)))
    rows.append(("PPCA baseline", describe_rival(rivals.ppca, f" at rank {rivals.ppca_rank}")))
    if rivals.linearised is not None:
        rows.append(("linearised", describe_rival(rivals.linearised)))
    return rows


def measure_rows(result: ResultFile) -> SummaryRows:
    """Return rows with the compactness, generalisation and specificity of the model, each beside plain PCA's.

    They are given at as many modes as PCA needs for 90% of the variance, or else at the most that were measured.
    """
    measures = result.measures
    if not measures:
        return []

    _, pca_shares = measures.compactness
    column = int(np.searchsorted(pca_shares, _SHARE_FOR_MEASURES))
    column = min(column, len(pca_shares) - 1)
    modes = format_count(column + 1, "mode")

    share, pca_share = measures.compactness[:, column]
    error, pca_error = measures.generalisation[:, column]
    distance, pca_distance = measures.specificity[:, column]
    return [
        ("compactness", f"{modes} hold {share:.0%} of the model's variance (plain PCA: {pca_share:.0%})"),
        ("generalisation", f"they rebuild a left-out shape to {error:.3g} a landmark (PCA: {pca_error:.3g})"),
        (
            "specificity",
            f"a shape drawn along them is {distance:.3g} from the nearest real one (PCA: {pca_distance:.3g})",
        ),
    ]


def pilot_rows(result: ResultFile) -> SummaryRows:
    """Return a row that says, from a linearised fit's short trial of the flow, whether `fit-em` is likely to gain."""
    pilot = result.pilot
    if not pilot:
        return []

    trial = f"in a short trial on {format_count(len(pilot.gain), result.family.unit)}"
    if np.isnan(pilot.gain).any():
        return [("fit-em", f"is unlikely to work here: {trial}, its bridges overflowed")]

    evidence = f"{trial}, the nonlinear flow gained {pilot.mean_gain} nats each over this linearised model"
    if pilot.is_promising:
        return [("fit-em", f"is likely to gain: {evidence}")]
    if np.median(pilot.ess) < _MIN_PILOT_ESS:
        return [("fit-em", f"would be slow, and showed no sign of a gain: {trial}, its bridges collapsed")]
    return [("fit-em", f"is unlikely to gain much: {evidence}")]
