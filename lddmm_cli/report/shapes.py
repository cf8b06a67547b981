"""Write summary rows on the shapes themselves: how they vary, which are unusual, and what was filled in."""

import numpy as np

from ..config.loader import stored_data
from ..inference.parameters.start import TEMPLATE
from ..io.results.file import ResultFile
from ..shapes.surfaces.regions import place_of
from ..views.atypicality import patch_words, percentile_words, percentiles_of
from .regions import departure_words, place_words
from .summary import SummaryRows, counted, joined


def subject_rows(result: ResultFile) -> SummaryRows:
    if result.data_subjects is None or not (column := stored_data(result.config).subject):
        return []
    return [("subjects", f"{len(np.unique(result.data_subjects))}, as the column {column} tells them apart")]


def variation_rows(result: ResultFile) -> SummaryRows:
    if not result.check:
        return []
    labels = result.landmark_names
    sizes = result.check.data.distances
    rows = SummaryRows()
    if np.isfinite(error := np.median(result.standard_errors.get(TEMPLATE, np.inf))):
        rows.append(("template", f"the average shape; a typical coordinate is known to +- {error:.2g}"))
    least, most = (f"{labels[i]} ({sizes[i]:.3g})" for i in (sizes.argmin(), sizes.argmax()))
    extremes = f"least at {least}, most at {most}"
    if surface := result.surface:
        place = place_words(place_of(surface, int(sizes.argmax()), labels), result.coordinate_system)
        extremes = f"from {sizes.min():.3g} up to {sizes.max():.3g}, at {place}"
    beside = ", beside the effects" if result.effects else ""
    typical = f"a landmark lies about {np.median(sizes):.3g} from its mean place{beside}"
    shares = joined([f"{x:.0%}" for x in result.check.data.shares])
    return [
        *rows,
        ("variation", f"{typical}; {extremes}"),
        ("leading modes", f"the data's first principal components hold {shares} of that variation"),
    ]


def unusual_rows(result: ResultFile) -> SummaryRows:
    if not (found := result.atypicality):
        return []
    rows = SummaryRows()
    labels = result.landmark_names
    surface = result.surface
    for row in found.ranking[: min(3, np.sum(~np.isnan(found.percentile)))]:
        if surface:
            where = departure_words(found, row, surface, labels, result.coordinate_system)
        else:
            where = "landmarks " + ", ".join(labels[i] for i in found.departing(row))
        rows.append(("" if rows else "most unusual", f"{result.names[row]}: {percentiles_of(found, row)}; {where}"))
    rows.append(("percentiles", percentile_words(found.percentile, result.model)))
    return rows if found.patch_percentile is None else [*rows, ("worst patches", patch_words(found.patch_percentile))]


def filled_in_rows(result: ResultFile) -> SummaryRows:
    if not result.completed:
        return []
    missing = np.isnan(result.shapes.read()[..., 0])
    rows = SummaryRows()
    variances = np.trace(result.completed.covariance, axis1=2, axis2=3)
    empty = np.all(missing, axis=1)
    export = "`export --what completed` writes"
    if empty.any():
        which = f"{counted(empty.sum(), 'visit')} of {counted(len(set(result.subjects[empty])), 'subject')}"
        rows.append(("forecast", f"{which}, to within about {np.sqrt(variances[empty].mean()):.2g}. {export} them"))
    if (gaps := missing & ~empty[:, None]).any() and result.matching:
        shares = gaps.mean(1)[gaps.any(1)]
        extent = "-".join(dict.fromkeys(f"{x:.0%}" for x in (shares.min(), shares.max())))
        which = f"{extent} of each of {counted(len(shares), 'partial scan')}"
        doubt = f"to within about {np.sqrt(variances[gaps].mean()):.2g}"
        rows.append(("predicted", f"{which}, {doubt}. `export --what completed -o whole.ply` writes whole meshes"))
    elif gaps.any():
        which = f"{counted(gaps.sum(), 'missing landmark')} in {counted(gaps.any(1).sum(), 'shape')}"
        rows.append(
            ("filled in", f"{which}, to within about {np.sqrt(variances[gaps].mean()):.2g}. {export} the whole shapes")
        )
    return rows
