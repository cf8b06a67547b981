"""Compare two models by their log-likelihoods of the same shapes.

The two results are called a and b. A *unit* is what has a log-likelihood: a shape, or a subject with all its visits.
A fit by EM may have given some units only a *quick* score, which it corrected by the mean shortfall of such scores.
"""

import numpy as np

from ..core.arrays import Array, Indices, Mask
from ..errors import InputError
from ..inference.bridges.weighted_moments import MIN_RELIABLE_ESS
from ..io.landmarks import Landmarks, format_list
from ..io.results.file import ResultFile
from ..io.results.records import Likelihoods
from ..notices import CONVERGENCE_CHECK, collect_warnings, warn
from ..prepare.own_frame import alignment_of
from ..shapes.alignment.procrustes import Alignment
from ..stats.regression import MeanEstimate
from ..views.outcomes import Comparison

# Coordinates are the same if they differ by less than this share of the shapes' extent. A round number, not tuned.
_COORDINATE_TOLERANCE = 1e-8


def run_compare(a: ResultFile, b: ResultFile) -> Comparison:
    """Return the mean difference in log-likelihood, a less b, on the units that neither model was fitted to.

    If there are no such units, all are used, with a warning. Results whose log-likelihoods are not densities of the
    same shapes in the same space are refused. For n units, with Monte Carlo errors se_a and se_b,

        standard_error^2    = (the standard error of the mean paired difference, by subjects)^2 + shared^2
        monte_carlo_error^2 = sum (se_a^2 + se_b^2) / n^2 + shared^2

    where shared is the error of the correction that quick scores have in common.
    """
    scores_a, scores_b = _comparable_scores(a, b)
    with collect_warnings() as warnings:
        _warn_if_unconverged(a)
        _warn_if_unconverged(b)
        units_a, units_b, subjects = _pair_units(a, b)
        is_quick_a = _was_scored_quickly(a, units_a)
        is_quick_b = _was_scored_quickly(b, units_b)

        # Quick scores rest on few bridges by design. Those scored in full show whether they can be trusted.
        has_collapsed_a = (scores_a.ess[units_a] < MIN_RELIABLE_ESS) & ~is_quick_a
        has_collapsed_b = (scores_b.ess[units_b] < MIN_RELIABLE_ESS) & ~is_quick_b
        collapsed_count = int((has_collapsed_a | has_collapsed_b).sum())
        if collapsed_count:
            warn(
                f"{collapsed_count} shapes have under {MIN_RELIABLE_ESS} effective bridges, so their scores are "
                "probably too low"
            )

    log_likelihood_a = scores_a.log_likelihood[units_a]
    log_likelihood_b = scores_b.log_likelihood[units_b]
    difference, paired_error = MeanEstimate.of(log_likelihood_a - log_likelihood_b, subjects)

    unit_count = len(units_a)
    unit_errors = np.hypot(scores_a.log_likelihood_se[units_a], scores_b.log_likelihood_se[units_b])
    independent_error = np.linalg.norm(unit_errors) / unit_count

    # A fit's quick scores share one correction, whose error does not average out.
    correction_errors = []
    for result, is_quick in (a, is_quick_a), (b, is_quick_b):
        if result.shortfall:
            correction_errors.append(result.shortfall.error * is_quick.mean())
    shared_error = np.linalg.norm(correction_errors)

    return Comparison(
        shapes=unit_count,
        first=float(log_likelihood_a.mean()),
        second=float(log_likelihood_b.mean()),
        difference=difference,
        standard_error=float(np.hypot(paired_error, shared_error)),
        monte_carlo_error=float(np.hypot(independent_error, shared_error)),
        warnings=warnings,
        unit=a.family.unit,
    )


def _comparable_scores(a: ResultFile, b: ResultFile) -> tuple[Likelihoods, Likelihoods]:
    """Return each result's scores. If the two were blurred unequally, return those of the unblurred shapes."""
    commands = "bridge, fit-linear or fit-em"
    scores_a = a.require_section(a.likelihoods, "compare", commands)
    scores_b = b.require_section(b.likelihoods, "compare", commands)
    if np.isclose(a.blur or 0, b.blur or 0, atol=0):
        return scores_a, scores_b
    return a.unblurred or scores_a, b.unblurred or scores_b


def _warn_if_unconverged(result: ResultFile) -> None:
    """Warn that a result's scores may be too low if its fit failed the check of convergence."""
    if any(check.name == CONVERGENCE_CHECK and check.has_failed for check in result.checks):
        warn(f"the fit behind {result.name} did not converge, so its scores may be too low. Fit it again")


def _was_scored_quickly(result: ResultFile, units: Indices) -> Mask:
    """Return a mask of which of these `units` were scored by only a few quick bridges, rather than in full."""
    if not result.shortfall:
        return np.zeros(len(units), bool)
    return ~result.shortfall.full[units]


def _pair_units(a: ResultFile, b: ResultFile) -> tuple[Indices, Indices, Indices]:
    """Return, for each unit to compare on, its position among the scores of a, its position in b, and its subject."""
    rows_a, rows_b = _rows_to_compare(a, b)

    # Either result may know the subjects. One that does not has a subject for each shape, and so has more.
    subjects_a = a.subjects[rows_a]
    subjects_b = b.subjects[rows_b]
    subjects = subjects_b if len(set(subjects_b)) < len(set(subjects_a)) else subjects_a

    units_a, units_b, subjects = np.unique([a.likelihood_units[rows_a], b.likelihood_units[rows_b], subjects], axis=1)
    if len(units_a) > min(len(set(units_a)), len(set(units_b))):
        raise InputError(f"{a.name} and {b.name} sort the visits into different subjects")
    return units_a, units_b, subjects


def _rows_to_compare(a: ResultFile, b: ResultFile) -> tuple[Indices, Indices]:
    """Return the rows of a that hold the shapes to compare on, and the rows of b that hold the same shapes."""
    data_a = a.read_landmarks()
    data_b = b.read_landmarks()
    _require_same_space(a, b, data_a, data_b)

    unshared_names = sorted(set(data_a.names) ^ set(data_b.names))
    if unshared_names:
        raise InputError(f"{_both_names(a, b)} are on different data: only one has {format_list(unshared_names)}")
    row_by_name = {name: row for row, name in enumerate(data_b.names)}
    row_in_b = np.array([row_by_name[name] for name in data_a.names])

    shapes_a = data_a.shapes
    shapes_b = data_b.shapes[row_in_b]
    if shapes_a.shape != shapes_b.shape or (np.isnan(shapes_a) != np.isnan(shapes_b)).any():
        raise InputError(f"{_both_names(a, b)} are on different data: their landmarks differ")

    is_unseen = _find_unseen_shapes(a, b, row_in_b)
    _require_same_coordinates(a, b, shapes_a, shapes_b)

    if is_unseen.any():
        rows = np.flatnonzero(is_unseen)
    else:
        warn("these shapes were fitted, which favours the model with more parameters. Fit both with --holdout 0.2")
        rows = np.arange(len(shapes_a))
    return rows, row_in_b[rows]


def _require_same_space(a: ResultFile, b: ResultFile, data_a: Landmarks, data_b: Landmarks) -> None:
    """Refuse results whose log-likelihoods are densities of different things."""
    both = _both_names(a, b)
    if a.family.unit != b.family.unit:
        raise InputError(f"only one of {both} is of series, whose log-likelihoods are those of whole subjects")

    space_a = _describe_space(a)
    space_b = _describe_space(b)
    if space_a != space_b:
        raise InputError(
            f"the log-likelihoods of {a.name} are densities of {space_a}, and those of {b.name} of {space_b}, so they "
            "do not compare. Give both the same model.pose, and the same keys for alignment, sliding and symmetry"
        )

    sliding_a = (data_a.topology.sliders, data_a.topology.surface)
    sliding_b = (data_b.topology.sliders, data_b.topology.surface)
    if sliding_a != sliding_b:
        raise InputError(f"{both} let different landmarks slide, so their log-likelihoods lie in different spaces")
    if alignment_of(a).criterion != alignment_of(b).criterion:
        raise InputError(f"{both} slid their landmarks to different places. Give both the same data.slide")


def _describe_space(result: ResultFile) -> str:
    """Say what a result's log-likelihoods are densities of."""
    pose = result.model.pose
    if not pose:
        return "all the coordinates"
    return f"what is left without {pose.nuisance_description}"


def _find_unseen_shapes(a: ResultFile, b: ResultFile, row_in_b: Indices) -> Mask:
    """Return a mask of the shapes of a whose whole unit was fitted by neither model. Refuse two different holdouts.

    `row_in_b` gives, for each shape of a, its row in b.
    """
    shape_count = len(row_in_b)
    is_unseen = _is_unseen_by(a, shape_count) & _is_unseen_by(b, shape_count)[row_in_b]
    seen_units = a.likelihood_units[~is_unseen]

    if a.split is not None and b.split is not None and (a.split != b.split[row_in_b]).any():
        raise InputError(f"{_both_names(a, b)} held out different shapes. Fit both with the same seed and --holdout")
    return ~np.isin(a.likelihood_units, seen_units)


def _is_unseen_by(result: ResultFile, shape_count: int) -> Mask:
    """Return a mask of a result's shapes that its model was not fitted to, as far as the result tells."""
    is_unseen = np.ones(shape_count, bool)
    if result.split is not None:
        is_unseen = is_unseen & result.split
    if result.fitted is not None:
        is_unseen = is_unseen & ~result.fitted
    return is_unseen


def _require_same_coordinates(a: ResultFile, b: ResultFile, shapes_a: Array, shapes_b: Array) -> None:
    """Refuse shapes `(n, N, d)` that differ between the results, and say whether it is only their frames that do.

    Visits with gaps may differ in their pose.
    """
    centre = np.nanmean(shapes_a, axis=(0, 1))
    tolerance = _COORDINATE_TOLERANCE * np.nanmax(np.abs(shapes_a - centre))
    differences = np.nan_to_num(np.abs(shapes_a - shapes_b)).max((1, 2))
    differs = differences > tolerance
    if not differs.any():
        return

    targets = shapes_a[differs]
    superimposed = []
    for target, shape in zip(targets, shapes_b[differs], strict=True):
        superimposed.append(Alignment("similarity", target).transform(shape))
    if np.nanmax(np.abs(targets - np.array(superimposed))) > tolerance:
        raise InputError(f"{_both_names(a, b)} are on different data: shapes of the same name have other coordinates")

    # A visit with gaps is aligned to each model's own trend, so it alone may lie differently in one frame.
    is_one_frame = np.allclose(alignment_of(a).reference, alignment_of(b).reference)
    all_have_gaps = np.isnan(targets).any((1, 2)).all()
    if not (a.family.has_trend and is_one_frame and all_have_gaps):
        raise InputError(
            f"{_both_names(a, b)} have the same shapes in different frames, so their likelihoods do not compare. "
            "Fit both models on the same shapes, with the same data.align"
        )


def _both_names(a: ResultFile, b: ResultFile) -> str:
    """Return the names of two results, joined by "and"."""
    return f"{a.name} and {b.name}"
