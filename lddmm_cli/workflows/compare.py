"""Compare two models by their log-likelihoods of the same shapes."""

import numpy as np

from ..errors import InputError
from ..inference.bridges.weighted_moments import COLLAPSED
from ..io.landmarks import listing
from ..io.results.file import ResultFile
from ..notices import CONVERGENCE, collecting, warn
from ..prepare.own_frame import alignment_of
from ..shapes.alignment.procrustes import Alignment
from ..stats.regression import MeanEstimate
from ..views.outcomes import Comparison


def run_compare(a: ResultFile, b: ResultFile) -> Comparison:
    one, other = (x.need(x.likelihoods, "compare", "bridge, fit-linear or fit-em") for x in (a, b))
    if not np.isclose(a.blur or 0, b.blur or 0, atol=0):  # Only the shapes as they are were scored by both.
        one = a.unblurred or one
        other = b.unblurred or other
    with collecting() as warnings:
        for result in a, b:
            if any(check.name == CONVERGENCE and check.failed for check in result.checks):
                warn(f"the fit behind {result.name} did not converge, so its scores may be too low. Fit it again")
        rows_a, rows_b = _shared_rows(a, b)
        subjects = min(a.subjects[rows_a], b.subjects[rows_b], key=lambda x: len(set(x)))  # Either may know them.
        rows_a, rows_b, subjects = np.unique([a.units[rows_a], b.units[rows_b], subjects], axis=1)
        if len(rows_a) > min(len(set(rows_a)), len(set(rows_b))):
            raise InputError(f"{a.name} and {b.name} sort the visits into different subjects")
        quick_a = _scored_quickly(a, rows_a)
        quick_b = _scored_quickly(b, rows_b)
        # Quick scores rest on few bridges by design. Those scored in full show whether they can be trusted.
        collapsed = (one.ess[rows_a] < COLLAPSED) & ~quick_a | (other.ess[rows_b] < COLLAPSED) & ~quick_b
        if thin := int(collapsed.sum()):
            warn(f"{thin} shapes have under {COLLAPSED} effective bridges, so their scores are probably too low")
    first = one.log_likelihood[rows_a]
    second = other.log_likelihood[rows_b]
    n = len(rows_a)
    noise = np.linalg.norm(np.hypot(one.log_likelihood_se[rows_a], other.log_likelihood_se[rows_b])) / n
    # A fit's quick scores share one correction, whose error does not average out.
    shared = np.linalg.norm([x.shortfall.error * q.mean() for x, q in ((a, quick_a), (b, quick_b)) if x.shortfall])
    difference, error = MeanEstimate.of(first - second, subjects)
    errors = float(np.hypot(error, shared)), float(np.hypot(noise, shared))
    return Comparison(n, float(first.mean()), float(second.mean()), difference, *errors, warnings, a.family.unit)


def _scored_quickly(result: ResultFile, rows: np.ndarray) -> np.ndarray:
    return ~result.shortfall.full[rows] if result.shortfall else np.zeros(len(rows), bool)


def _shared_rows(a: ResultFile, b: ResultFile) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows of each result that hold the shapes to compare on, once it is sure that they are the same."""
    both = f"{a.name} and {b.name}"
    one = a.landmarks()
    other = b.landmarks()
    if a.family.unit != b.family.unit:
        raise InputError(f"only one of {both} is of series, whose log-likelihoods are those of whole subjects")
    if (space := _space(a)) != _space(b):
        raise InputError(
            f"the log-likelihoods of {a.name} are densities of {space}, and those of {b.name} of {_space(b)}, so they "
            "do not compare. Give both the same model.pose, and the same keys for alignment, sliding and symmetry"
        )
    if (one.topology.sliders, one.topology.surface) != (other.topology.sliders, other.topology.surface):
        raise InputError(f"{both} let different landmarks slide, so their log-likelihoods lie in different spaces")
    if alignment_of(a).criterion != alignment_of(b).criterion:
        raise InputError(f"{both} slid their landmarks to different places. Give both the same data.slide")
    if strangers := sorted(set(one.names) ^ set(other.names)):
        raise InputError(f"{both} are on different data: only one has {listing(strangers)}")
    place = {name: row for row, name in enumerate(other.names)}
    order = np.array([place[name] for name in one.names])
    x = one.shapes
    y = other.shapes[order]
    if x.shape != y.shape or (np.isnan(x) != np.isnan(y)).any():
        raise InputError(f"{both} are on different data: their landmarks differ")

    held = [np.ones(len(x), bool) if r.split is None else r.split for r in (a, b)]
    fitted = [np.zeros(len(x), bool) if r.fitted is None else r.fitted for r in (a, b)]
    unseen = held[0] & held[1][order] & ~fitted[0] & ~fitted[1][order]
    unseen = ~np.isin(a.units, a.units[~unseen])
    if all(r.split is not None for r in (a, b)) and (held[0] != held[1][order]).any():
        raise InputError(f"{both} held out different shapes. Fit both with the same seed and --holdout")
    tolerance = 1e-8 * np.nanmax(np.abs(x - np.nanmean(x, axis=(0, 1))))
    gaps = np.nan_to_num(np.abs(x - y)).max((1, 2))
    if (gaps > tolerance).any():
        x = x[gaps > tolerance]
        y = y[gaps > tolerance]
        moved = np.array([Alignment("similarity", target).transform(shape) for target, shape in zip(x, y, strict=True)])
        if np.nanmax(np.abs(x - moved)) > tolerance:
            raise InputError(f"{both} are on different data: shapes of the same name have other coordinates")
        # A visit with gaps is aligned to each model's own trend.
        one_frame = np.allclose(alignment_of(a).reference, alignment_of(b).reference)
        if not (a.clock and one_frame and np.isnan(x).any((1, 2)).all()):
            raise InputError(
                f"{both} have the same shapes in different frames, so their likelihoods do not compare. "
                "Fit both models on the same shapes, with the same data.align"
            )
    if not unseen.any():
        warn("these shapes were fitted, which favours the model with more parameters. Fit both with --holdout 0.2")
    rows = np.flatnonzero(unseen) if unseen.any() else np.arange(len(x))
    return rows, order[rows]


def _space(result: ResultFile) -> str:
    pose = result.model.pose
    return f"what is left without {pose.ignored}" if pose else "all the coordinates"
