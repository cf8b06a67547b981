"""Write summary rows for effects and replicates."""

from itertools import groupby

import numpy as np

from ..core.model import Array
from ..io.landmarks import listing
from ..io.results.file import ResultFile
from ..shapes.surfaces.regions import effect_regions
from .regions import extent_words, region_lines
from .summary import SummaryRows
from .views.effects import contrasts_of, most_telling

_MOST_COLUMNS = 12  # Of the design. A factor of many groups would bury the rest of the summary.


def _typical(moves: Array) -> float:
    """Return the root mean square length of vectors `(..., d)`."""
    return float(np.sqrt(np.mean(np.sum(moves**2, axis=-1))))


def _largest(moves: Array, errors: Array | None, labels: list[str]) -> str:
    """Describe moves `(N, d)`. The standard error is a typical one of that landmark's coordinates."""
    lengths = np.linalg.norm(moves, axis=1)
    worst = int(lengths.argmax())
    error = "" if errors is None else f" +- {np.sqrt(np.mean(errors[worst] ** 2)):.2g}"
    return f"{_typical(moves):.3g} (root mean square), and most at {labels[worst]}: {lengths[worst]:.3g}{error}"


def found_at(found: list[str]) -> str:
    return f"landmark{'s' if len(found) > 1 else ''} {listing(found, 16)}" if found else "no single landmark"


def effect_rows(result: ResultFile) -> SummaryRows:
    if not result.effects:
        return []
    terms, labels, rows = result.effects.design.terms, result.landmark_names, SummaryRows()
    for term, group in groupby(contrasts_of(result), lambda x: x.term):
        contrasts = list(group)
        if (found := contrasts[0].significant) is None:
            return [("effects", ", ".join(terms))]
        if surface := result.surface:
            chosen, moves = np.isin(np.arange(len(labels)), found), np.array([x.move for x in contrasts])
            regions = effect_regions(surface, chosen, moves, labels)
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


def replicate_rows(result: ResultFile) -> SummaryRows:
    if not (found := result.replicates):
        return []
    labels, error = result.landmark_names, found.distances
    own, best, worst = found.landmark_repeatability, error.argmin(), error.argmax()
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
        raters, bias, errors = found.raters, found.bias, found.bias_error
        if len(raters) == 2:
            raters, bias, errors = [f"{raters[1]} differs from {raters[0]}"], 2 * bias[1:], 2 * errors[1:]
        else:
            raters = [f"{rater} differs from the raters' mean" for rater in raters]
        for rater, moves, doubt in list(zip(raters, bias, errors, strict=True))[:_MOST_COLUMNS]:
            rows.append(("rater bias", f"{rater} by {_largest(moves, doubt, labels)}"))
    return rows
