"""Write summary rows on the shapes themselves: how they vary, which are unusual, and what was filled in."""

import numpy as np

from ..config.loader import parse_stored_data_section
from ..core.arrays import Array, Mask
from ..inference.diagnostics.atypicality import Atypicality
from ..inference.parameters.start import TEMPLATE
from ..io.results.file import ResultFile
from ..shapes.surfaces.regions import describe_place
from ..views.atypicality import explain_patch_percentiles, explain_percentiles, format_percentiles
from .regions import describe_departure, format_place
from .series import forecast_rows
from .summary import SummaryRows, format_count, join_with_and, rows_under_label

# How many of the most unusual shapes are named. A judgement.
_UNUSUAL_SHAPE_COUNT = 3


def subject_rows(result: ResultFile) -> SummaryRows:
    """Return a row that counts the subjects, if a column of the data tells them apart."""
    if result.data_subjects is None:
        return []
    column = parse_stored_data_section(result.config).subject
    if not column:
        return []
    subject_count = len(np.unique(result.data_subjects))
    return [("subjects", f"{subject_count}, as the column {column} tells them apart")]


def variation_rows(result: ResultFile) -> SummaryRows:
    """Return rows on how well the template is known, how far the data's landmarks vary, and their leading modes."""
    check = result.check
    if not check:
        return []

    rows = []
    template_error = np.median(result.standard_errors.get(TEMPLATE, np.inf))
    if np.isfinite(template_error):
        rows.append(("template", f"the average shape; a typical coordinate is known to +- {template_error:.2g}"))

    distances = check.data.rms_distances
    typical = f"a landmark lies about {np.median(distances):.3g} from its mean place"
    if result.effects:
        typical += ", beside the effects"
    rows.append(("variation", f"{typical}; {_describe_extremes(result, distances)}"))

    shares = join_with_and([f"{share:.0%}" for share in check.data.mode_shares])
    rows.append(("leading modes", f"the data's first principal components hold {shares} of that variation"))
    return rows


def _describe_extremes(result: ResultFile, distances: Array) -> str:
    """Give the least and the greatest of the landmarks' `distances` `(N,)` from their means, and say where they are."""
    labels = result.landmark_names
    least = int(distances.argmin())
    most = int(distances.argmax())
    if result.surface:
        place = format_place(describe_place(result.surface, most, labels), result.coordinate_system)
        return f"from {distances[least]:.3g} up to {distances[most]:.3g}, at {place}"
    return f"least at {labels[least]} ({distances[least]:.3g}), most at {labels[most]} ({distances[most]:.3g})"


def unusual_rows(result: ResultFile) -> SummaryRows:
    """Return rows that name the most unusual shapes and where they depart, and that explain their percentiles."""
    atypicality = result.atypicality
    if not atypicality:
        return []

    ranked_count = np.sum(~np.isnan(atypicality.percentile))
    most_unusual = atypicality.ranking[: min(_UNUSUAL_SHAPE_COUNT, ranked_count)]
    lines = [_describe_unusual_shape(result, atypicality, row) for row in most_unusual]

    rows = rows_under_label("most unusual", lines)
    rows.append(("percentiles", explain_percentiles(atypicality.percentile, result.model)))
    if atypicality.patch_percentile is not None:
        rows.append(("worst patches", explain_patch_percentiles(atypicality.patch_percentile)))
    return rows


def _describe_unusual_shape(result: ResultFile, atypicality: Atypicality, row: int) -> str:
    """Return a line with the name and percentiles of the shape in `row`, and the place where it departs most."""
    labels = result.landmark_names
    if result.surface:
        where = describe_departure(atypicality, row, result.surface, labels, result.coordinate_system)
    else:
        where = "landmarks " + ", ".join(labels[landmark] for landmark in atypicality.most_departing_landmarks(row))
    return f"{result.names[row]}: {format_percentiles(atypicality, row)}; {where}"


def filled_in_rows(result: ResultFile) -> SummaryRows:
    """Return rows on what the model predicted, and how precisely: whole visits, and the gaps in shapes or scans."""
    if not result.completed:
        return []

    is_missing = np.isnan(result.shapes.read()[..., 0])
    is_empty = np.all(is_missing, axis=1)
    is_gap = is_missing & ~is_empty[:, None]
    variances = np.trace(result.completed.covariance, axis1=2, axis2=3)
    return [*forecast_rows(result, is_empty, variances), *_gap_rows(result, is_gap, variances)]


def _gap_rows(result: ResultFile, is_gap: Mask, variances: Array) -> SummaryRows:
    """Describe the landmarks that were filled in. Both arrays are `(n, N)`, and the `variances` are of predictions."""
    if not is_gap.any():
        return []
    has_gaps = is_gap.any(axis=1)
    precision = f"to within about {np.sqrt(variances[is_gap].mean()):.2g}"

    if not result.matching:
        gaps = f"{format_count(is_gap.sum(), 'missing landmark')} in {format_count(has_gaps.sum(), 'shape')}"
        return [("filled in", f"{gaps}, {precision}. `export --what completed` writes the whole shapes")]

    missing_shares = is_gap.mean(axis=1)[has_gaps]
    least = f"{missing_shares.min():.0%}"
    most = f"{missing_shares.max():.0%}"
    extent = least if least == most else f"{least}-{most}"
    gaps = f"{extent} of each of {format_count(len(missing_shares), 'partial scan')}"
    return [("predicted", f"{gaps}, {precision}. `export --what completed -o whole.ply` writes whole meshes")]
