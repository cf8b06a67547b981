"""Write the summary's rows for the effects of covariates, and for shapes that were digitised more than once."""

from itertools import groupby
from operator import attrgetter

import numpy as np

from ..core.arrays import Array, Indices
from ..io.landmarks import format_list
from ..io.results.file import ResultFile
from ..shapes.surfaces.regions import describe_effect_regions
from ..shapes.surfaces.surface import Surface
from ..stats.anova import Anova, Row
from ..stats.replicates import Replicates
from ..views.effects import Contrast, contrasts_of, select_main_contrasts
from .regions import describe_extent, region_lines
from .summary import SummaryRows, error_suffix, rows_under_label

# The most contrasts of one term, or raters, that get a row. A judgement: a factor of many groups would bury the rest.
_MAX_CONTRAST_ROWS = 12
# The most significant landmarks that the whole summary names. A judgement.
_MAX_NAMED_LANDMARKS = 16
# With more significant landmarks than this, the short summary only counts them. A judgement.
_MAX_NAMED_IN_BRIEF = 4


def effect_rows(result: ResultFile) -> SummaryRows:
    """Return rows that say at which landmarks or surface regions each term is significant, and how large it is.

    Its size is how far each of its contrasts (columns of the design, such as "m against f") displaces the landmarks.
    Each term's overall test follows. If the effects were not tested, a single row names the terms.
    """
    if not result.effects:
        return []
    terms = result.effects.design.terms

    rows: SummaryRows = []
    for term, contrasts in _group_contrasts_by_term(result):
        significant_landmarks = contrasts[0].significant_landmarks
        if significant_landmarks is None:
            return [("effects", ", ".join(terms))]

        lines = _significance_lines(result, contrasts, significant_landmarks)
        lines += _contrast_lines(contrasts, result.landmark_names)
        rows += rows_under_label(f"effect of {terms[term]}", lines)

    if result.anova:
        rows += _test_rows(result.anova)
    return rows


def brief_effect_rows(result: ResultFile) -> SummaryRows:
    """Return one row for each term, which says at which landmarks or surface regions its effect is significant.

    If there are any, the row also names the landmark that the term displaces farthest, and gives the distance. That is
    under the contrast (one column of the design, such as "m against f") that changes the shape most. If the effects
    were not tested, a single row names the terms.
    """
    if not result.effects:
        return []
    terms = result.effects.design.terms

    rows: SummaryRows = []
    for term, contrasts in _group_contrasts_by_term(result):
        significant_landmarks = contrasts[0].significant_landmarks
        if significant_landmarks is None:
            return [("effects", ", ".join(terms))]

        text = f"significant {_describe_significance(result, contrasts, significant_landmarks)}"
        if len(significant_landmarks):
            [contrast] = select_main_contrasts(contrasts, 1)
            landmark, length = _find_longest_move(contrast.move, contrast.standard_errors)
            text += f"; {contrast.short_title} moves landmark {result.landmark_names[landmark]} most, by {length}"
        rows.append((f"effect of {terms[term]}", text))
    return rows


def name_significant_landmarks(labels: list[str]) -> str:
    """Name the landmarks at which a test is significant, as in "landmarks 3, 7", or return "no single landmark"."""
    if not labels:
        return "no single landmark"
    noun = "landmarks" if len(labels) > 1 else "landmark"
    return f"{noun} {format_list(labels, _MAX_NAMED_LANDMARKS)}"


def _group_contrasts_by_term(result: ResultFile) -> list[tuple[int, list[Contrast]]]:
    """Return each term's index in the design, paired with the list of that term's contrasts."""
    groups = groupby(contrasts_of(result), key=attrgetter("term"))
    return [(term, list(contrasts)) for term, contrasts in groups]


def _significance_lines(result: ResultFile, contrasts: list[Contrast], significant_landmarks: Indices) -> list[str]:
    """Say where the contrasts of one term are significant: in which regions of a surface, or at which landmarks."""
    labels = result.landmark_names
    if not result.surface:
        significant_labels = [labels[landmark] for landmark in significant_landmarks]
        return [f"significant at {name_significant_landmarks(significant_labels)}"]

    regions = _significant_regions(result.surface, contrasts, significant_landmarks, labels)
    return [
        f"significant in {describe_extent(regions)}",
        *region_lines(regions, result.coordinate_system, result.unit),
    ]


def _describe_significance(result: ResultFile, contrasts: list[Contrast], significant_landmarks: Indices) -> str:
    """Say in a few words where the contrasts of one term are significant."""
    labels = result.landmark_names
    if result.surface:
        regions = _significant_regions(result.surface, contrasts, significant_landmarks, labels)
        return f"in {describe_extent(regions)}"
    if len(significant_landmarks) > _MAX_NAMED_IN_BRIEF:
        return f"at {len(significant_landmarks)} of {len(labels)} landmarks"
    significant_labels = [labels[landmark] for landmark in significant_landmarks]
    return f"at {name_significant_landmarks(significant_labels)}"


def _significant_regions(
    surface: Surface, contrasts: list[Contrast], significant_landmarks: Indices, labels: list[str]
) -> list[Row]:
    """Return a row that describes each connected region of the `surface` where a term is significant, largest first."""
    is_significant = np.isin(np.arange(len(labels)), significant_landmarks)
    moves = np.array([contrast.move for contrast in contrasts])
    return describe_effect_regions(surface, is_significant, moves, labels)


def _contrast_lines(contrasts: list[Contrast], labels: list[str]) -> list[str]:
    """Say how far each of a term's largest contrasts displaces the landmarks, and count those that are left out."""
    main_contrasts = select_main_contrasts(contrasts, _MAX_CONTRAST_ROWS)
    lines = []
    for contrast in main_contrasts:
        size = _describe_moves(contrast.move, contrast.standard_errors, labels)
        lines.append(f"{contrast.short_title} moves the landmarks by {size}")

    omitted_count = len(contrasts) - len(main_contrasts)
    if omitted_count:
        lines.append(f"and {omitted_count} smaller contrasts, which `export --what effects` writes")
    return lines


def _test_rows(anova: Anova) -> SummaryRows:
    """Return a summary row for each term of the ANOVA, with its r2, its F and error term, and its combined p value."""
    rows = []
    for test in anova.terms:
        text = f"r2 {test['r2']:.3f}, f {test['f']:.4g} against {test['error']}, p_combined {test['p_combined']:.4g}"
        rows.append((f"test of {test['term']}", text))
    return rows


def _describe_moves(moves: Array, errors: Array | None, labels: list[str]) -> str:
    """Give the root mean square length of the displacements `moves` `(N, d)`, and the longest with its error."""
    squared_lengths = np.sum(moves**2, axis=-1)
    rms_length = float(np.sqrt(np.mean(squared_lengths)))
    landmark, length = _find_longest_move(moves, errors)
    return f"{rms_length:.3g} (root mean square), and most at {labels[landmark]}: {length}"


def _find_longest_move(moves: Array, errors: Array | None) -> tuple[int, str]:
    """Return the landmark that `moves` `(N, d)` displaces farthest, and that distance as text.

    If there are standard `errors` `(N, d)`, the text ends with their root mean square over that landmark's coordinates.
    """
    lengths = np.linalg.norm(moves, axis=1)
    landmark = int(lengths.argmax())
    text = f"{lengths[landmark]:.3g}"
    if errors is not None:
        typical_error = np.sqrt(np.mean(errors[landmark] ** 2))
        text += error_suffix(float(typical_error))
    return landmark, text


def replicate_rows(result: ResultFile) -> SummaryRows:
    """Return rows on the digitising error, the repeatability and any raters' bias that replicates have shown."""
    replicates = result.replicates
    if not replicates:
        return []
    labels = result.landmark_names

    errors = replicates.rms_distances
    best = errors.argmin()
    worst = errors.argmax()
    if any(layer.measured for layer in result.model.layers):
        error_in_use = "these"
    else:
        error_in_use = "the given observation_sd in their place"
    error_text = (
        f"from {errors[best]:.3g} at landmark {labels[best]} to {errors[worst]:.3g} at {labels[worst]} "
        f"(root mean square distance); the fit uses {error_in_use}"
    )

    by_landmark = replicates.landmark_repeatability
    repeatability_text = (
        f"{replicates.repeatability:.2f} of the variance lies between the true shapes; "
        f"least at landmark {labels[by_landmark.argmin()]}, {by_landmark.min():.2f}"
    )

    return [
        ("replicates", f"{replicates.shapes} shapes were digitised more than once"),
        ("digitising error", error_text),
        ("repeatability", repeatability_text),
        *_rater_bias_rows(replicates, labels),
    ]


def _rater_bias_rows(replicates: Replicates, labels: list[str]) -> SummaryRows:
    """Say how far each rater differs from the raters' mean, or of two raters, how far one differs from the other."""
    raters = replicates.raters
    biases = replicates.bias
    bias_errors = replicates.bias_error
    if not raters or biases is None or bias_errors is None:
        return []

    if len(raters) == 2:
        # Each lies half of their difference from their mean.
        comparisons = [f"{raters[1]} differs from {raters[0]}"]
        biases = 2 * biases[1:]
        bias_errors = 2 * bias_errors[1:]
    else:
        comparisons = [f"{rater} differs from the raters' mean" for rater in raters]

    rows = []
    for comparison, bias, errors in zip(comparisons, biases, bias_errors, strict=True):
        rows.append(("rater bias", f"{comparison} by {_describe_moves(bias, errors, labels)}"))
    return rows[:_MAX_CONTRAST_ROWS]
