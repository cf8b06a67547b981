"""Pool the shapes of several results of `register`, whose points correspond only if they have one template.

A *registered result* is any result whose shapes came from `register`: its own, or a fit to one.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from ..config.schema import DataSpec
from ..errors import InputError
from ..io.landmarks import Landmarks, find_repeats, format_list
from ..io.lookup import REGISTRATION_TITLE
from ..io.readers.files import find_files
from ..io.results.file import is_result, open_result
from ..io.results.marks import GOOD_MATCH
from ..io.results.records import MatchingRecord
from ..model_setup.source import have_same_template
from ..notices import mute_notices, warn


class RegisteredResult(NamedTuple):
    """Hold what decides whether a registered result's shapes can be pooled with another's."""

    name: str  # What errors call it
    matching: MatchingRecord
    align: str  # The method by which its shapes were aligned
    columns: set[str]  # The titles of the covariates that it stores
    shape_names: list[str]


def list_data_files(spec: DataSpec) -> list[Path]:
    """List the files that `data.path` gives. The list is empty if a path is wrong, which the readers will report."""
    with mute_notices(), suppress(InputError):
        return find_files(spec.path, spec)
    return []


def find_registered_results(spec: DataSpec) -> list[RegisteredResult]:
    """Return the registered results among the files of `data.path`."""
    results = []
    for file in filter(is_result, list_data_files(spec)):
        with open_result(file) as result:
            if result.matching:
                align = result.frame.method if result.frame else "none"
                columns = set(result.data_covariates)
                results.append(RegisteredResult(file.name, result.matching, align, columns, result.names))
    return results


def require_template(results: Sequence[RegisteredResult], matching: MatchingRecord, owner: str) -> None:
    """Refuse any of the `results` that has another template than `matching`, which is that of the result `owner`."""
    for result in results:
        if not have_same_template(result.matching, matching):
            raise InputError(
                f"{result.name} and {owner} come from registrations with different templates, so their points do not "
                f"correspond. Match the scans of {result.name} to the other template, with `slddmm register SCANS "
                "--template RESULT.h5`, or register all the scans together"
            )


def require_poolable(results: Sequence[RegisteredResult], spec: DataSpec) -> None:
    """Refuse results of different templates, and those that were aligned differently unless that is to be undone."""
    first, *others = results
    require_template(others, first.matching, first.name)

    for other in others:
        if other.align != first.align and not spec.unaligned:
            raise InputError(
                f"the shapes of {first.name} are aligned by {first.align}, and those of {other.name} by {other.align}. "
                "To read them as they were before alignment, set data.unaligned: true"
            )


def warn_of_repeated_specimens(results: Sequence[RegisteredResult]) -> None:
    """Warn of the names that several `results` share, since a scan that was matched twice would count twice."""
    repeated_names = find_repeats(name for result in results for name in result.shape_names)
    if repeated_names:
        warn(
            f"more than one of the results has {format_list(repeated_names)}. If those are the same scans, they count "
            "twice. Give only one of the results that have them"
        )


def with_pooled_columns(data: Landmarks, results: Sequence[RegisteredResult]) -> Landmarks:
    """Return the shapes of several `results` without the gaps that a column has if only some of them store it.

    Such a column is dropped, so that a command which needs it reads it again from each result's own table. The marks
    of failed matches are an exception: a result stores none if all its matches are good.
    """
    stored_by_some = set.union(*(result.columns for result in results))
    stored_by_all = set.intersection(*(result.columns for result in results))

    table: dict[str, Sequence[str]] = {}
    for title, cells in data.covariates.items():
        if title == REGISTRATION_TITLE:
            table[title] = [cell or GOOD_MATCH for cell in cells]
        elif title in stored_by_all or title not in stored_by_some:
            table[title] = cells
    return replace(data, covariates=table)
