"""Write the config for a cohort of meshes, masks or outlines: `init` writes it, and `register` uses it unwritten."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from string import Template
from typing import Any

from ..cohorts.cohort import FEWEST_SPECIMENS, Cohort
from ..config import yaml_text
from ..config.loader import Overrides, data_config, parsed, stored_keys
from ..config.schema import Data
from ..errors import InputError
from ..io.landmarks import NoCorrespondence
from ..io.readers.files import find_surfaces
from ..notices import muted
from ..overrides import Override
from ..prepare.reading import load_data
from .landmarks import TEMPLATES, is_for_recipe, note_guessed_subject, path_from, study_lines

_DEFAULTS = Override("data.align", "rigid", "the recipe"), Override("data.reflect", "auto", "the recipe")


def is_for_cohort(override: Override) -> bool:
    return is_for_recipe(override) or override.key.startswith("register.")


def needs_registering(data: Path, overrides: Sequence[Override]) -> bool:
    """Tell whether `data` holds specimens without correspondence. A few landmarks beside them do not count."""
    spec = data_config(data, overrides).settings.data
    surfaces = 0
    with muted():
        with suppress(InputError):
            surfaces = len(find_surfaces(spec.path))
        try:
            return surfaces > max(2 * len(load_data(spec).names), FEWEST_SPECIMENS)
        except InputError as error:
            return isinstance(error, NoCorrespondence)


def cohort_recipe(data: Path, config: Path, overrides: Sequence[Override]) -> tuple[str, Cohort, Data]:
    """Write the text of a `config` for the specimens in `data`, which are returned with the keys that read them."""
    overrides = [*_DEFAULTS, *overrides]
    loaded = data_config(data, overrides)
    section = loaded.settings.register
    with loaded.blame():
        cohort = Cohort.of(loaded.settings.data, section)
    keys, effects = study_lines(data, config, overrides, loaded, cohort.table)
    own = {key: x for key, x in stored_keys(loaded.resolved("register"))["register"].items() if key != "points"}
    if section.landmarks and len(section.landmarks.path) == len(own["landmarks"]) == 1:
        own["landmarks"] = path_from(config, Path(section.landmarks.path[0]), not data.is_absolute())
    lines = yaml_text.dump(own, block=True).splitlines() if own else []
    hints = {
        "label": "# label: [1, 2]            # of label maps: a part for each. [[1, 2]] joins them. Default: each",
        "landmarks": "# landmarks: FILE          # on one specimen or a few, to be carried to the others",
    }
    text = Template((TEMPLATES / "register.yaml").read_text()).substitute(
        count=len(cohort.names),
        data="\n  ".join(keys.splitlines()),
        align=loaded.settings.data.align,
        points=section.points,
        register="\n  ".join([*lines, *(hint for key, hint in hints.items() if key not in own)]),
        model=f"\nmodel:\n{effects}" if effects else "",
    )
    return text.rstrip() + "\n", cohort, loaded.settings.data


def cohort_keys(data: Path, overrides: Overrides) -> dict[str, Any]:
    """Return the recipe as a mapping, with absolute paths."""
    given = [x for x in map(parsed, overrides) if is_for_cohort(x)]
    with muted():
        text, cohort, spec = cohort_recipe(data.absolute(), Path(), given)
    note_guessed_subject(cohort.table, spec, given)
    return stored_keys(text)
