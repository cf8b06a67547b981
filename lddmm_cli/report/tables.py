"""Write the tables of the commands `test` and `classify`, for a terminal and for the page."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..io.landmarks import format_list
from ..shapes.alignment.methods import METHODS
from ..shapes.alignment.mirror import WHOLE
from ..shapes.alignment.sliding import SLIDING_CRITERIA
from ..stats.anova import RESIDUAL, Anova, Row
from ..stats.permutation import SIGNIFICANCE_LEVEL
from ..views.outcomes import Classification
from .effects import name_significant_landmarks
from .regions import describe_extent, region_lines
from .summary import Summary, SummaryRows, format_count, join_with_and, rows_under_label

# How the numbers in a column are written, by its title.
_NUMBER_FORMATS = {
    "df": "d",
    "ss": ".5g",
    "ms": ".5g",
    "r2": ".4f",
    "f": ".5g",
    "z": ".2f",
    "p": ".4g",
    "p_model": ".4g",
    "p_combined": ".4g",
    "distance": ".4g",
    "variance": ".4g",
}
# The titles of the columns that hold no numbers.
_TEXT_COLUMNS = ("term", "error", "groups", "group", "where", "known as")
# What a term is tested after, by the type of the sums of squares.
_ADJUSTING_TERMS = {
    "I": "the terms above it",
    "II": "all the terms that do not contain it",
    "III": "all the other terms",
}

# The most landmarks that are named for a pair of groups. A judgement.
_MAX_LANDMARKS_FOR_PAIR = 8
# The most new shapes whose groups are printed. A judgement.
_MAX_NEW_SHAPES = 20
# An assignment with at least this probability counts as sure. A round number, which the printed text repeats.
_SURE_PROBABILITY = 0.9


class PrintedTable(NamedTuple):
    """Hold a table whose cells are text. As a string, it is laid out in aligned columns for a terminal."""

    title: str
    header: list[str]  # The columns' titles
    rows: list[list[str]]

    @classmethod
    def of(cls, title: str, keys: Sequence[str], rows: Sequence[Row]) -> "PrintedTable":
        """Return a table with a column for each of the `keys`, and with the values of the `rows` formatted.

        A cell is blank if its row lacks the key, and "-" if its value is NaN.
        """
        text_rows = []
        for row in rows:
            text_rows.append([_format_cell(row.get(key, ""), key) for key in keys])
        return cls(title, list(keys), text_rows)

    @property
    def numeric(self) -> list[bool]:
        """Tell for each column whether it holds numbers, which are aligned to the right."""
        return [key not in _TEXT_COLUMNS for key in self.header]

    def __str__(self) -> str:
        all_rows = [self.header, *self.rows]

        cell_formats = []
        for column, is_numeric in enumerate(self.numeric):
            alignment = ">" if is_numeric else "<"
            width = max(len(row[column]) for row in all_rows)
            cell_formats.append(f"{alignment}{width}")

        lines = [self.title]
        for row in all_rows:
            padded_cells = map(format, row, cell_formats)
            lines.append("  " + "  ".join(padded_cells).rstrip())
        return "\n".join(lines)


def _format_cell(value: str | float, key: str) -> str:
    """Return a cell's text: a string as it is, "-" for NaN, and a number in the format of its column `key`."""
    if isinstance(value, str):
        return value
    if np.isnan(value):
        return "-"
    return format(value, _NUMBER_FORMATS.get(key, ""))


def anova_text(anova: Anova) -> str:
    """Return all that `slddmm test` prints: a title, the first table with its notes, and then the other tables."""
    subjects = f" of {anova.subjects} subjects" if anova.subjects < anova.shapes else ""
    title = f"test: {anova.shapes} shapes{subjects}, {anova.permutations} permutations"

    main_table, *other_tables = anova_tables(anova)
    notes = Summary("", anova_notes(anova))
    blocks = [title, f"{main_table}\n{notes}"]
    blocks += [str(table) for table in other_tables]
    return "\n\n".join(blocks)


def anova_tables(anova: Anova) -> list[PrintedTable]:
    """Return the tables that an `anova` holds, in order: of the terms, of each factor's groups, and of symmetry."""
    tables = []
    if anova.terms:
        tables.append(_term_table(anova))
        for term in anova.pairwise:
            tables.append(_pairwise_table(anova, term))
            tables.append(_disparity_table(anova.disparity[term]))

    if anova.symmetry:
        title = "Symmetry: side is directional asymmetry, and individual:side is fluctuating asymmetry"
        tables.append(PrintedTable.of(title, ["term", "df", "ss", "ms", "f", "p"], anova.symmetry))
    return tables


def _term_table(anova: Anova) -> PrintedTable:
    """Return the Procrustes ANOVA. It names each term's error only if some term is not tested against the residual."""
    keys = ["term", "df", "ss", "ms", "r2", "f", "z", "p", "p_model", "p_combined"]
    if any(row["error"] != RESIDUAL for row in anova.terms):
        keys.append("error")

    strata = [row | {"term": f"  of which {row['term']}"} for row in anova.strata]
    total = anova.total | {"ms": "", "r2": ""}
    rows = [*anova.terms, anova.residual, *strata, total]
    return PrintedTable.of(f"Procrustes ANOVA, with type {anova.type} sums of squares", keys, rows)


def _pairwise_table(anova: Anova, term: str) -> PrintedTable:
    """Return the table that compares each two groups of a factor, in their means and in their disparity."""
    rows = []
    for mean_test, disparity_test in zip(anova.pairwise[term], anova.disparity[term]["pairs"], strict=True):
        if "share" in mean_test:
            where = f"{mean_test['share']:.0%} of the shape"
        else:
            where = format_list(mean_test["where"], _MAX_LANDMARKS_FOR_PAIR)
        text_cells = {
            "groups": f"{mean_test['first']}, {mean_test['second']}",
            "where": where,
            "p of disparity": f"{disparity_test['p']:.4g}",
        }
        rows.append(mean_test | text_cells)

    title = f"The groups of {term}, two by two; p is of the plain distance, adjusted for the pairs"
    return PrintedTable.of(title, ["groups", "distance", "p", "p of disparity", "where"], rows)


def _disparity_table(disparity: Row) -> PrintedTable:
    """Return a table of each group's Procrustes variance, with the p value for their equality in its title."""
    rows = [{"group": group, "variance": variance} for group, variance in disparity["variances"].items()]
    title = f"Disparity: their Procrustes variances, whose equality has p {disparity['p']:.4g}"
    return PrintedTable.of(title, ["group", "variance"], rows)


def anova_notes(anova: Anova) -> SummaryRows:
    """Return the rows below an ANOVA's first table: the alignment, where each term acts, and what each p means."""
    rows = [("alignment", _describe_alignment(anova))]
    if not anova.terms:
        return rows

    if anova.subject_column:
        rows.append(("subjects", f"{anova.subjects}, as the column {anova.subject_column} tells them apart"))
    if anova.part != WHOLE:
        rows.append(("part", f"the terms are tested on the {anova.part} part alone"))
    for term in anova.landmarks:
        rows += rows_under_label(f"where {term} acts", _significance_lines(anova, term))

    return [
        *rows,
        ("p", f"the classical test, by the plain distances between shapes, after {_ADJUSTING_TERMS[anova.type]}"),
        ("p_model", "with each direction weighed by how little the shapes vary in it. Groups may vary unequally"),
        ("p_combined", "covers both kinds of distance, and unequal groups too. If you report one p, report this"),
    ]


def _describe_alignment(anova: Anova) -> str:
    """Say which alignment the ANOVA used, what it removes, whether size remains and how any semilandmarks slid."""
    method = METHODS[anova.alignment]
    text = f"{anova.alignment}, which removes {method.removed_pose or 'nothing'}"
    if not method.scales:
        text += ". Size is still in the shapes"
    if anova.slide:
        text += f". Semilandmarks slid by {SLIDING_CRITERIA[anova.slide]}"
    return text


def _significance_lines(anova: Anova, term: str) -> list[str]:
    """Say where a term is significant: in which regions of a surface, or else at which landmarks."""
    regions = anova.regions.get(term)
    if regions is None:
        significant_labels = [label for label, p in anova.landmarks[term].items() if p <= SIGNIFICANCE_LEVEL]
        return [name_significant_landmarks(significant_labels)]
    return [describe_extent(regions), *region_lines(regions, anova.coordinate_system, anova.unit)]


def classification_text(classification: Classification) -> str:
    """Return all that `slddmm classify` prints: the confusion table, the accuracy, and the groups of any new shapes."""
    known_count = int(np.sum(classification.confusion))
    title = f"classify: {known_count} shapes, by {classification.by}"
    if classification.given:
        title += f", given {join_with_and(classification.given)}"

    notes = Summary("", _accuracy_rows(classification, known_count))
    blocks = [title, f"{_confusion_table(classification)}\n{notes}"]
    if classification.new:
        blocks.append(str(_summarise_new_shapes(classification.new)))
    return "\n\n".join(blocks)


def _confusion_table(classification: Classification) -> PrintedTable:
    """Return a table that counts each known group's shapes by the group assigned when their subjects were left out."""
    rows = []
    for group, counts in zip(classification.groups, classification.confusion, strict=True):
        rows.append([group, *map(str, counts)])
    header = ["known as", *classification.groups]
    return PrintedTable("How they were assigned when their subjects were left out", header, rows)


def _accuracy_rows(classification: Classification, known_count: int) -> SummaryRows:
    """Say how often the left-out shapes were assigned rightly: all of them, and those whose assignment was sure."""
    largest_group_size = max(sum(counts) for counts in classification.confusion)
    chance = largest_group_size / known_count
    rows = [("right", f"{classification.accuracy:.1%}, where always naming the largest group would get {chance:.1%}")]

    sure_rows = [row for row in classification.left_out if _predicted_probability(row) >= _SURE_PROBABILITY]
    if sure_rows:
        right_count = sum(row["predicted"] == row["known"] for row in sure_rows)
        rows.append(("when sure", f"{right_count} were right, of the {len(sure_rows)} that were given 90% or more"))
    return rows


def _summarise_new_shapes(assignments: list[Row]) -> Summary:
    """Summarise the group predicted for each new shape and its probability. Those beyond a limit are only counted."""
    rows = []
    for assignment in assignments[:_MAX_NEW_SHAPES]:
        text = f"{assignment['predicted']}, with probability {_predicted_probability(assignment):.2f}"
        if assignment["fits_no_group"]:
            text += "; but it fits no group"
        rows.append((assignment["shape"], text))

    omitted_count = len(assignments) - _MAX_NEW_SHAPES
    if omitted_count > 0:
        rows.append(("", f"and {omitted_count} more, which -o writes"))
    return Summary(format_count(len(assignments), "new shape"), rows)


def _predicted_probability(assignment: Row) -> float:
    """Return the probability of the group to which a shape was assigned. Its row has a probability for each group."""
    return assignment[assignment["predicted"]]
