"""Write the page's table of specimens, with the most unusual first."""

from typing import NamedTuple

import numpy as np

from ...core.arrays import Array, Indices, Integers
from ...inference.diagnostics.atypicality import Atypicality
from ...io.landmarks import Landmarks
from ...io.results.file import ResultFile
from ...stats.design import cells_as_numbers
from ...views.atypicality import UNUSUAL_PERCENTILE, explain_patch_percentiles, explain_percentiles
from ...views.surfaces import DisplaySurface
from ..regions import describe_departure

# The most specimens that are listed. A round number that bounds the size of the page.
_MAX_LISTED = 2000
# The most covariates that get a column. A judgement.
_MAX_COVARIATES = 4
# The most landmarks, over all the specimens whose coordinates the page holds. A round number that bounds its size.
_MAX_DRAWN_LANDMARKS = 100_000


class SpecimenColumn(NamedTuple):
    """Hold one column of the table. The template reads these names."""

    title: str
    texts: list[str]  # The cell on each line
    values: list[float] | None = None  # The numbers by which the lines are sorted, if the cells are numbers
    limit: float = np.inf  # A value beyond this is marked.

    def is_unusual(self, line: int) -> bool:
        """Tell whether the value on a `line` of the table, counted from 0, is beyond the column's limit."""
        if not self.values:
            return False
        return bool(self.values[line] > self.limit)


class SpecimenTable(NamedTuple):
    """Hold the table of specimens. The template reads these names."""

    columns: list[SpecimenColumn]  # The first has the specimens' names.
    drawn: list[int]  # The result's rows for the table's first lines, whose specimens can be drawn
    notes: list[str]  # Sentences that explain the table


def build_specimen_table(result: ResultFile, atypicality: Atypicality, surface: DisplaySurface | None) -> SpecimenTable:
    """Return the table of a result's specimens, the most unusual first, with their scores and main covariates.

    Visits with no landmarks are left out. If the `surface` is the landmarks' own, a specimen's greatest departure is
    described as a place on that surface, and otherwise by naming landmarks.
    """
    data = result.read_landmarks()
    ranking = atypicality.ranking
    rows = ranking[~data.empty_shape_mask[ranking]][:_MAX_LISTED]

    columns = [SpecimenColumn("Specimen", [data.names[row] for row in rows])]
    columns += _score_columns(atypicality, rows)

    departures = [_describe_greatest_departure(result, atypicality, row, surface) for row in rows]
    columns.append(SpecimenColumn("Departs most at", departures))

    missing_counts = np.isnan(data.shapes[..., 0]).sum(axis=1)[rows]
    if missing_counts.any():
        columns.append(_number_column("Missing", missing_counts, "d"))
    if result.held_out.any():
        answers = ["yes" if is_held_out else "no" for is_held_out in result.held_out[rows]]
        columns.append(SpecimenColumn("Held out", answers))
    columns += [_covariate_column(data, title, rows) for title in _main_covariates(result)]

    max_drawn = max(_MAX_DRAWN_LANDMARKS // len(result.landmark_names), 1)
    drawn_rows = rows[:max_drawn].tolist()
    return SpecimenTable(columns, drawn_rows, _notes(result, atypicality, len(drawn_rows)))


def _number_column(title: str, values: Array | Integers, number_format: str, limit: float = np.inf) -> SpecimenColumn:
    """Return a column of the specimens' table that holds `values` and their formatted texts, with NaN left blank."""
    texts = ["" if np.isnan(value) else format(value, number_format) for value in values]
    return SpecimenColumn(title, texts, values.tolist(), limit)


def _score_columns(atypicality: Atypicality, rows: Indices) -> list[SpecimenColumn]:
    """Return the columns of atypicality for these `rows`: percentile, the worst patch's if scored, and distance."""
    columns = [_number_column("Percentile", atypicality.percentile[rows], ".1f", limit=UNUSUAL_PERCENTILE)]
    if atypicality.patch_percentile is not None:
        columns.append(
            _number_column("Worst patch", atypicality.patch_percentile[rows], ".1f", limit=UNUSUAL_PERCENTILE)
        )
    columns.append(_number_column("Distance", atypicality.distance[rows], ".2f"))
    return columns


def _describe_greatest_departure(
    result: ResultFile, atypicality: Atypicality, row: int, surface: DisplaySurface | None
) -> str:
    """Say where the shape in `row` departs most from the model: on the result's own surface, or else by landmarks."""
    labels = result.landmark_names
    if surface and not surface.is_lent:
        return describe_departure(atypicality, row, surface.template, labels, result.coordinate_system)
    return ", ".join(labels[landmark] for landmark in atypicality.most_departing_landmarks(row))


def _main_covariates(result: ResultFile) -> list[str]:
    """List the titles of the first few covariates that the model uses: a series' subject and time, and the effects'."""
    titles = list(result.effects.design.covariate_titles) if result.effects else []
    clock = result.clock
    if clock:
        titles = [clock.subject, clock.column, *titles]
        # The model's own time from 0 to 1 would only repeat the data's.
        titles = [title for title in titles if title != clock.covariate_title]
    return list(dict.fromkeys(titles))[:_MAX_COVARIATES]


def _covariate_column(data: Landmarks, title: str, rows: Indices) -> SpecimenColumn:
    """Return a covariate's column of the specimens' table for these `rows`, with numeric values if it is numbers."""
    cells = [data.covariates[title][row] for row in rows]
    values = cells_as_numbers(cells)
    if values is None:
        return SpecimenColumn(title, cells)
    return SpecimenColumn(title, cells, values.tolist())


def _notes(result: ResultFile, atypicality: Atypicality, drawn_count: int) -> list[str]:
    """Return sentences that say how the specimens were judged, and how many of them are listed and can be drawn."""
    notes = [f"Percentiles: {explain_percentiles(atypicality.percentile, result.model)}."]
    if atypicality.patch_percentile is not None:
        notes.append(f"Worst patches: {explain_patch_percentiles(atypicality.patch_percentile)}.")

    if result.effects:
        notes.append("Each specimen is judged given its covariates.")
    if result.calibrated_shape_count:
        notes.append("One that was fitted is judged as if it had been left out.")
    else:
        notes.append("The model is not calibrated, so a specimen that was fitted looks more ordinary than it is.")

    ranked_count = np.sum(~np.isnan(atypicality.distance))
    if ranked_count > _MAX_LISTED:
        notes.append(f"Only the {_MAX_LISTED} most unusual of {ranked_count} are listed.")
    if ranked_count > drawn_count:
        notes.append(f"The {drawn_count} most unusual can be drawn.")
    return notes
