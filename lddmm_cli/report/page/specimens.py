"""Write the table of specimens, the most unusual first."""

from typing import NamedTuple

import numpy as np

from ...inference.diagnostics.atypicality import Atypicality
from ...io.results.file import ResultFile
from ...stats.design import numbers
from ...views.atypicality import UNUSUAL, patch_words, percentile_words
from ...views.surfaces import ShownSurface
from ..regions import departure_words

_MOST_ROWS = 2000
_MOST_COVARIATES = 4
_MOST_DRAWN = 100_000  # Landmarks, over all the specimens whose coordinates the page holds


class SpecimenColumn(NamedTuple):
    title: str
    texts: list[str]
    values: list[float] | None = None  # To sort by, if they are numbers
    limit: float = np.inf  # Beyond which a value is marked

    def is_unusual(self, row: int) -> bool:
        return bool(self.values and self.values[row] > self.limit)


class SpecimenTable(NamedTuple):
    columns: list[SpecimenColumn]  # The first has the names.
    drawn: list[int]  # The result's rows that the first lines stand for
    notes: list[str]


def specimens(result: ResultFile, found: Atypicality, surface: ShownSurface | None) -> SpecimenTable:
    data = result.landmarks()
    labels = result.landmark_names
    rows = found.ranking
    rows = rows[~data.empty[rows]][:_MOST_ROWS]

    def measured(title: str, values: np.ndarray, form: str) -> SpecimenColumn:
        return SpecimenColumn(
            title, ["" if np.isnan(x) else format(x, form) for x in values[rows]], values[rows].tolist()
        )

    def where(row: int) -> str:
        if surface and not surface.lent:
            return departure_words(found, row, surface.template, labels, result.coordinate_system)
        return ", ".join(labels[i] for i in found.departing(row))

    percentiles = {"Percentile": found.percentile, "Worst patch": found.patch_percentile}
    columns = [
        SpecimenColumn("Specimen", [data.names[row] for row in rows]),
        *(measured(title, x, ".1f")._replace(limit=UNUSUAL) for title, x in percentiles.items() if x is not None),
        measured("Distance", found.distance, ".2f"),
        SpecimenColumn("Departs most at", list(map(where, rows))),
    ]
    if (missing := np.isnan(data.shapes[..., 0]).sum(1))[rows].any():
        columns.append(measured("Missing", missing, "d"))
    if (held := result.held_out).any():
        columns.append(SpecimenColumn("Held out", ["yes" if x else "no" for x in held[rows]]))
    effects = result.effects
    clock = result.clock
    titles = [*((clock.subject, clock.column) if clock else ()), *(effects.design.needs if effects else ())]
    for title in [x for x in dict.fromkeys(titles) if not clock or x != clock.title][:_MOST_COVARIATES]:
        cells = [data.covariates[title][row] for row in rows]
        columns.append(SpecimenColumn(title, cells, None if (values := numbers(cells)) is None else values.tolist()))
    drawn = rows[: max(_MOST_DRAWN // len(labels), 1)].tolist()
    return SpecimenTable(columns, drawn, _notes(result, found, len(drawn)))


def _notes(result: ResultFile, found: Atypicality, drawn: int) -> list[str]:
    notes = [f"Percentiles: {percentile_words(found.percentile, result.model)}."]
    if found.patch_percentile is not None:
        notes.append(f"Worst patches: {patch_words(found.patch_percentile)}.")
    count = np.sum(~np.isnan(found.distance))
    if result.effects:
        notes.append("Each specimen is judged given its covariates.")
    if result.calibrated:
        notes.append("One that was fitted is judged as if it had been left out.")
    else:
        notes.append("The model is not calibrated, so a specimen that was fitted looks more ordinary than it is.")
    if count > _MOST_ROWS:
        notes.append(f"Only the {_MOST_ROWS} most unusual of {count} are listed.")
    if count > drawn:
        notes.append(f"The {drawn} most unusual can be drawn.")
    return notes
