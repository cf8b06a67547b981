"""Write summary rows for effects and replicates."""

from itertools import groupby

import numpy as np

from ..core.arrays import Array
from ..io.landmarks import listing
from ..io.results.file import ResultFile
from ..shapes.surfaces.regions import effect_regions
from ..shapes.surfaces.surface import Surface
from ..stats.anova import Row
from ..views.effects import Contrast, contrasts_of, most_telling
from .regions import extent_words, region_lines
from .summary import SummaryRows, error_suffix

_MOST_COLUMNS = 12  # Of the design. A factor of many groups would bury the rest of the summary.
_MOST_NAMED = 4  # Landmarks, in the short summary


def _typical(moves: Array) -> float:
    """Return the root mean square length of vectors `(..., d)`."""
    return float(np.sqrt(np.mean(np.sum(moves**2, axis=-1))))


def _error_at(errors: Array | None, landmark: int) -> str:
    """Write what follows the length of a landmark's move: a typical standard error of its coordinates."""
    if errors is None:
        return ""
    return error_suffix(float(np.sqrt(np.mean(errors[landmark] ** 2))))


def _largest(moves: Array, errors: Array | None, labels: list[str]) -> str:
    """Describe moves `(N, d)`."""
    lengths = np.linalg.norm(moves, axis=1)
    worst = int(lengths.argmax())
    error = _error_at(errors, worst)
    return f"{_typical(moves):.3g} (root mean square), and most at {labels[worst]}: {lengths[worst]:.3g}{error}"


def found_at(found: list[str]) -> str:
    return f"landmark{'s' if len(found) > 1 else ''} {listing(found, 16)}" if found else "no single landmark"


def effect_rows(result: ResultFile) -> SummaryRows:
    if not result.effects:
        return []
    terms = result.effects.design.terms
    labels = result.landmark_names
    rows = SummaryRows()
    for term, group in groupby(contrasts_of(result), lambda x: x.term):
        contrasts = list(group)
        if (found := contrasts[0].significant) is None:
            return [("effects", ", ".join(terms))]
        if surface := result.surface:
            regions = _regions(surface, contrasts, labels)
            where = [
                f"significant in {extent_words(regions)}",
                *region_lines(regions, result.coordinate_system, result.unit),
            ]
        else:
            where = [f"significant at {found_at([labels[i] for i in found])}"]
        rows += [(f"effect of {terms[term]}", where[0]), *(("", line) for line in where[1:])]
        shown = most_telling(contrasts, _MOST_COLUMNS)
        rows += [("", f"{x.words} moves the landmarks by {_largest(x.move, x.errors, labels)}") for x in shown]
        if left := len(contrasts) - len(shown):
            rows.append(("", f"and {left} smaller contrasts, which `export --what effects` writes"))
    for row in result.anova.terms if result.anova else ():
        text = f"r2 {row['r2']:.3f}, f {row['f']:.4g} against {row['error']}, p_combined {row['p_combined']:.4g}"
        rows.append((f"test of {row['term']}", text))
    return rows


def brief_effect_rows(result: ResultFile) -> SummaryRows:
    """Give each term one row: where it is significant, and the largest move of its most telling contrast."""
    if not result.effects:
        return []
    terms = result.effects.design.terms
    labels = result.landmark_names
    rows = SummaryRows()
    for term, group in groupby(contrasts_of(result), lambda x: x.term):
        contrasts = list(group)
        if contrasts[0].significant is None:
            return [("effects", ", ".join(terms))]
        label = f"effect of {terms[term]}"
        if not len(contrasts[0].significant):
            rows.append((label, f"significant {_extent(result, contrasts)}"))
            continue
        [shown] = most_telling(contrasts, 1)
        lengths = np.linalg.norm(shown.move, axis=1)
        worst = int(lengths.argmax())
        largest = f"{lengths[worst]:.3g}{_error_at(shown.errors, worst)}"
        move = f"{shown.words} moves landmark {labels[worst]} most, by {largest}"
        rows.append((label, f"significant {_extent(result, contrasts)}; {move}"))
    return rows


def _extent(result: ResultFile, contrasts: list[Contrast]) -> str:
    """Say in a few words where the contrasts of one term are significant."""
    found = contrasts[0].significant
    labels = result.landmark_names
    assert found is not None
    if result.surface:
        return f"in {extent_words(_regions(result.surface, contrasts, labels))}"
    if len(found) > _MOST_NAMED:
        return f"at {len(found)} of {len(labels)} landmarks"
    return f"at {found_at([labels[i] for i in found])}"


def _regions(surface: Surface, contrasts: list[Contrast], labels: list[str]) -> list[Row]:
    chosen = np.isin(np.arange(len(labels)), np.asarray(contrasts[0].significant))
    return effect_regions(surface, chosen, np.array([x.move for x in contrasts]), labels)


def replicate_rows(result: ResultFile) -> SummaryRows:
    if not (found := result.replicates):
        return []
    labels = result.landmark_names
    error = found.distances
    own = found.landmark_repeatability
    best = error.argmin()
    worst = error.argmax()
    used = any(layer.measured for layer in result.model.layers)
    rows = [
        ("replicates", f"{found.shapes} shapes were digitised more than once"),
        (
            "digitising error",
            f"from {error[best]:.3g} at landmark {labels[best]} to {error[worst]:.3g} at {labels[worst]} (root mean "
            f"square distance); the fit uses {'these' if used else 'the given observation_sd in their place'}",
        ),
        (
            "repeatability",
            f"{found.repeatability:.2f} of the variance lies between the true shapes; "
            f"least at landmark {labels[own.argmin()]}, {own.min():.2f}",
        ),
    ]
    if found.raters and found.bias is not None and found.bias_error is not None:
        raters = found.raters
        bias = found.bias
        errors = found.bias_error
        if len(raters) == 2:
            raters = [f"{raters[1]} differs from {raters[0]}"]
            bias = 2 * bias[1:]
            errors = 2 * errors[1:]
        else:
            raters = [f"{rater} differs from the raters' mean" for rater in raters]
        for rater, moves, doubt in list(zip(raters, bias, errors, strict=True))[:_MOST_COLUMNS]:
            rows.append(("rater bias", f"{rater} by {_largest(moves, doubt, labels)}"))
    return rows
