"""Make the recipe for a cohort of meshes, masks or outlines, which `register` is to bring into correspondence."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..cohorts.cohort import MIN_SPECIMENS, Cohort
from ..cohorts.finding import SIDE_TITLE, SUBJECT_TITLE
from ..cohorts.parts import section_for_scans
from ..config.loader import config_for_landmark_file
from ..config.schema import RegisterSection, Settings
from ..errors import InputError
from ..io.landmarks import NoCorrespondenceError
from ..io.readers.files import find_surfaces
from ..io.readers.formats import FORMAT_BY_ENDING
from ..io.results.file import is_result, open_result
from ..model_setup.source import inherited_matching_record
from ..notices import mute_notices
from ..overrides import Override
from ..prepare.covariates.titles import guess_subject_column
from ..prepare.reading import load_data
from .recipe import Recipe, absolute_paths


def needs_registering(data: Path, overrides: Sequence[Override]) -> bool:
    """Tell whether `data` holds specimens without correspondence. A few landmarks beside them do not count."""
    spec = config_for_landmark_file(data, overrides).settings.data
    surfaces = []
    with mute_notices():
        with suppress(InputError):
            surfaces = find_surfaces(spec.path)
        try:
            landmark_count = len(load_data(spec).names)
        except InputError as error:
            has_register_keys = any(override.key.startswith("register.") for override in overrides)
            return isinstance(error, NoCorrespondenceError) or has_register_keys or _lie_alone_below(data, surfaces)
    return len(surfaces) > max(2 * landmark_count, MIN_SPECIMENS)


def _lie_alone_below(folder: Path, surfaces: list[Path]) -> bool:
    """Tell whether some `surfaces` lie in the folders within a `folder`, with no landmark files beside the first."""
    if not surfaces or not folder.is_dir() or surfaces[0].parent.samefile(folder):
        return False
    return not any(file.suffix.lower() in FORMAT_BY_ENDING for file in surfaces[0].parent.iterdir())


def cohort_recipe(
    source: Path | None, paths: Sequence[Path], overrides: Sequence[Override], covariates: Any = None
) -> Recipe:
    """Return the recipe for the specimens in some files. Only their names and covariates are read.

    `covariates` is a data frame or a mapping, in the place of a table on disk.
    """
    data_keys = {"path": absolute_paths(paths), "align": "rigid", "reflect": "auto"}
    recipe = Recipe(source, {"data": data_keys}, overrides)
    config = recipe.config
    fewest = 1 if config.settings.model.from_ else MIN_SPECIMENS  # A given template can be matched to a single scan.
    section = _section_for_reading(config.settings)
    with config.locate_key_errors():
        cohort = Cohort.from_config(config.settings.data, section, covariates, fewest=fewest)

    if section.sides:
        # A column of the user's own comes first, since it may tell of one subject's several files.
        subject = guess_subject_column(cohort.table.covariates) or SUBJECT_TITLE
        recipe = replace(recipe, base_keys={"data": data_keys | {"side": SIDE_TITLE, "subject": subject}})
    return recipe.suited_to(cohort.table, table_in_memory=covariates is not None)


def _section_for_reading(settings: Settings) -> RegisterSection:
    """Return the section `register`, with the keys for reading that come from the result in model.from, if any."""
    path = settings.model.from_
    if not path or not is_result(path):
        return settings.register
    with open_result(path) as result:
        matching = inherited_matching_record(result)
    return section_for_scans(settings, matching) if matching else settings.register
