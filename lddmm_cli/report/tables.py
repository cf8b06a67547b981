"""Write the tables of `test` and of `classify`, for a terminal and for the report."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..io.landmarks import listing
from ..shapes.alignment.methods import METHODS
from ..shapes.alignment.mirror import WHOLE
from ..shapes.alignment.sliding import CRITERIA
from ..stats.anova import RESIDUAL, Anova, Row
from ..stats.permutation import SIGNIFICANCE
from ..views.outcomes import Classification
from .effects import found_at
from .regions import extent_words, region_lines
from .summary import Summary, SummaryRows, counted, joined

_FORMATS = {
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
_AFTER = {"I": "the terms above it", "II": "all the terms that do not contain it", "III": "all the other terms"}
_MOST_SHOWN = 20  # New shapes
_WORDS = "term", "error", "groups", "group", "where", "known as"  # Columns that are not numbers


class PrintedTable(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]

    @classmethod
    def of(cls, title: str, keys: Sequence[str], rows: Sequence[Row]) -> "PrintedTable":
        return cls(title, list(keys), [[_cell(row.get(key, ""), key) for key in keys] for row in rows])

    @property
    def numeric(self) -> list[bool]:
        return [key not in _WORDS for key in self.header]

    def __str__(self) -> str:
        lines = [self.header, *self.rows]
        forms = [f"{'>' if x else '<'}{max(len(line[i]) for line in lines)}" for i, x in enumerate(self.numeric)]
        return "\n".join([self.title, *("  " + "  ".join(map(format, line, forms)).rstrip() for line in lines)])


def _cell(value: str | float, key: str) -> str:
    return value if isinstance(value, str) else "-" if np.isnan(value) else format(value, _FORMATS.get(key, ""))


def anova_tables(found: Anova) -> list[PrintedTable]:
    title = "Symmetry: side is directional asymmetry, and individual:side is fluctuating asymmetry"
    symmetry = [PrintedTable.of(title, ["term", "df", "ss", "ms", "f", "p"], found.symmetry)] if found.symmetry else []
    return (_effect_tables(found) if found.terms else []) + symmetry


def _effect_tables(found: Anova) -> list[PrintedTable]:
    keys = ["term", "df", "ss", "ms", "r2", "f", "z", "p", "p_model", "p_combined"]
    keys += ["error"] if any(row["error"] != RESIDUAL for row in found.terms) else []
    strata = [row | {"term": f"  of which {row['term']}"} for row in found.strata]
    rows = [*found.terms, found.residual, *strata, found.total | {"ms": "", "r2": ""}]
    tables = [PrintedTable.of(f"Procrustes ANOVA, with type {found.type} sums of squares", keys, rows)]
    for term, pairs in found.pairwise.items():
        spread = found.disparity[term]
        rows = [
            x
            | {
                "groups": f"{x['first']}, {x['second']}",
                "where": f"{x['share']:.0%} of the shape" if "share" in x else listing(x["where"], 8),
                "p of disparity": f"{y['p']:.4g}",
            }
            for x, y in zip(pairs, spread["pairs"], strict=True)
        ]
        keys = ["groups", "distance", "p", "p of disparity", "where"]
        tables.append(
            PrintedTable.of(
                f"The groups of {term}, two by two; p is of the plain distance, adjusted for the pairs", keys, rows
            )
        )
        rows = [{"group": group, "variance": x} for group, x in spread["variances"].items()]
        title = f"Disparity: their Procrustes variances, whose equality has p {spread['p']:.4g}"
        tables.append(PrintedTable.of(title, ["group", "variance"], rows))
    return tables


def anova_notes(found: Anova) -> SummaryRows:
    removes = METHODS[found.alignment].removes
    size = "" if METHODS[found.alignment].scales else ". Size is still in the shapes"
    slid = f". Semilandmarks slid by {CRITERIA[found.slide]}" if found.slide else ""
    alignment = "alignment", f"{found.alignment}, which removes {removes or 'nothing'}{size}{slid}"
    if not found.terms:
        return [alignment]
    subjects = "subjects", f"{found.subjects}, as the column {found.subject_column} tells them apart"
    return [
        alignment,
        *([subjects] if found.subject_column else []),
        *([] if found.part == WHOLE else [("part", f"the terms are tested on the {found.part} part alone")]),
        *(row for term in found.landmarks for row in _where(found, term)),
        ("p", f"the classical test, by the plain distances between shapes, after {_AFTER[found.type]}"),
        ("p_model", "with each direction weighed by how little the shapes vary in it. Groups may vary unequally"),
        ("p_combined", "covers both kinds of distance, and unequal groups too. If you report one p, report this"),
    ]


def _where(found: Anova, term: str) -> SummaryRows:
    if (regions := found.regions.get(term)) is None:
        return [(f"where {term} acts", found_at([x for x, p in found.landmarks[term].items() if p <= SIGNIFICANCE]))]
    lines = region_lines(regions, found.coordinate_system, found.unit)
    return [(f"where {term} acts", extent_words(regions)), *(("", line) for line in lines)]


def anova_text(found: Anova) -> str:
    subjects = f" of {found.subjects} subjects" if found.subjects < found.shapes else ""
    title = f"test: {found.shapes} shapes{subjects}, {found.permutations} permutations"
    main, *others = anova_tables(found)
    return "\n\n".join([title, f"{main}\n{Summary('', anova_notes(found))}", *map(str, others)])


def classification_text(found: Classification) -> str:
    rows = [[group, *map(str, counts)] for group, counts in zip(found.groups, found.confusion, strict=True)]
    table = PrintedTable("How they were assigned when their subjects were left out", ["known as", *found.groups], rows)
    known = int(np.sum(found.confusion))
    largest = max(map(sum, found.confusion))
    notes = [("right", f"{found.accuracy:.1%}, where always naming the largest group would get {largest / known:.1%}")]
    if sure := [row["predicted"] == row["known"] for row in found.left_out if row[row["predicted"]] >= 0.9]:
        notes.append(("when sure", f"{sum(sure)} were right, of the {len(sure)} that were given 90% or more"))
    given = f", given {joined(found.given)}" if found.given else ""
    parts = [f"classify: {known} shapes, by {found.by}{given}", f"{table}\n{Summary('', notes)}"]
    if found.new:
        names = [
            f"{row['predicted']}, with probability {row[row['predicted']]:.2f}"
            + "; but it fits no group" * row["fits_no_group"]
            for row in found.new[:_MOST_SHOWN]
        ]
        more = [("", f"and {extra} more, which -o writes")] if (extra := len(found.new) - _MOST_SHOWN) > 0 else []
        listed = [(row["shape"], text) for row, text in zip(found.new, names, strict=False)]
        parts.append(str(Summary(counted(len(found.new), "new shape"), listed + more)))
    return "\n\n".join(parts)
