"""Write a starting config for landmarks or a cohort, or a folder with an example."""

import os
from contextlib import suppress
from pathlib import Path

from ..config.loader import Overrides, parse_override
from ..config.schema import Settings
from ..datasets import landmarks as example
from ..datasets.masks import make_masks
from ..errors import InputError
from ..io.atomic import open_atomically
from ..io.landmarks import Landmarks
from ..io.receipts import Invocation
from ..io.writers import landmarks_csv, scores_csv
from ..notices import mute_notices, note
from ..outputs.destination import Destination
from ..outputs.lineage import inputs_named_in_config
from ..overrides import Override
from ..prepare.reading import read_and_screen
from ..prepare.sources import output_stem
from ..recipes.cohort import cohort_recipe, needs_registering
from ..recipes.landmarks import plain_recipe, warn_if_unfit
from ..recipes.recipe import Recipe
from ..recipes.rendering import cohort_yaml, landmarks_yaml, usual_yaml
from ..recipes.suggestions import propose_sliders, recommend_fit


def run_init(data: Path | None, output: Path | None, overrides: Overrides, force: bool) -> tuple[list[Path], str]:
    """Write a config that suits some data, or else a folder with example data and their config.

    Parameters
    ----------
    data
        Landmarks, or a cohort of specimens that are yet to be registered. None asks for the example.
    output
        The config's file, or the example's folder. None gives the default name.
    overrides
        Keys that say how to read the data, which go into the config. Any other key is refused.
    force
        Whether existing files may be replaced.

    Returns
    -------
    files
        The files that were written, with the config first.
    command
        The name of the command to run next.
    """
    keys = [parse_override(override) for override in overrides]
    if not data:
        _require_allowed(keys, allowed=[])
        files = _write_example(output or Path("example"), force=force)
        return files, "fit-linear"

    landmark_keys = [key for key in keys if _reads_data(key)]
    cohort_keys = [key for key in keys if _reads_data(key) or key.key.startswith("register.")]
    is_cohort = needs_registering(data, cohort_keys)
    _require_allowed(keys, allowed=cohort_keys if is_cohort else landmark_keys)

    config_path = output or Path(f"{output_stem(data)}.yaml")
    if is_cohort:
        recipe = cohort_recipe(data, [data], keys)
        recipe.note_subject()
        text = cohort_yaml(recipe, config_path)
        command = "register"
    else:
        recipe, landmarks = _landmark_recipe(data, keys)
        recipe.note_subject()
        warn_if_unfit(landmarks, recipe.data.align)
        text = landmarks_yaml(recipe, config_path)
        command = recommend_fit(landmarks, recipe.data)

    input_files = inputs_named_in_config(Settings(data=recipe.data), data).files
    destination = Destination(config_path, Invocation("init"), force).with_inputs(input_files)
    _write_files({config_path: text.encode()}, destination)
    return [config_path], command


def _reads_data(override: Override) -> bool:
    """Tell whether a key says how to read the data, or names their effects. Only such keys go into the config."""
    key = override.key
    if key == "model.effects":
        return True
    return key.startswith("data.") and not key.startswith("data.path")


def _require_allowed(keys: list[Override], *, allowed: list[Override]) -> None:
    """Refuse any of the `keys` given by an option that is not among those `allowed` for `init`."""
    for key in keys:
        if key not in allowed:
            raise InputError(
                f"{key.option} {key.key}: init takes only keys that say how to read DATA. Edit the config for others"
            )


def _landmark_recipe(data: Path, keys: list[Override]) -> tuple[Recipe, Landmarks]:
    """Read and check landmarks, and return their recipe and the landmarks. The points of the file's curves slide."""
    recipe = plain_recipe(data, [data], keys)
    landmarks = read_and_screen(recipe.config)

    with mute_notices():  # The first reading has given its notes and warnings.
        sliding = propose_sliders(landmarks, recipe.data)
        if sliding:
            sliding_keys = [Override(f"data.{key}", value, "the file's curves") for key, value in sliding.items()]
            recipe = plain_recipe(data, [data], [*keys, *sliding_keys])
            landmarks = read_and_screen(recipe.config)
    if sliding:
        note("the config lets the points of the file's curves slide. To fix them, remove its data.sliders")
    return recipe.suited_to(landmarks), landmarks


def _write_files(contents: dict[Path, bytes], destination: Destination) -> None:
    """Write some files. People edit them, so beyond the usual rule none is replaced by other content unless forced."""
    for path in contents:
        with suppress(OSError):  # The destination says what is wrong.
            path.parent.mkdir(parents=True, exist_ok=True)

    with destination.writing(list(contents)):
        for path, content in contents.items():
            if path.exists() and not destination.force and not _has_content(path, content):
                raise InputError(f"{path} exists. Choose another place with -o, or replace it with --force")
        for path, content in contents.items():
            with open_atomically(path) as file:
                file.write(content)


def _has_content(path: Path, content: bytes) -> bool:
    """Tell whether a file can be read, and holds exactly this `content`."""
    if not os.access(path, os.R_OK):
        return False
    return path.stat().st_size == len(content) and path.read_bytes() == content


def _write_example(folder: Path, *, force: bool) -> list[Path]:
    """Write the example's files into a `folder`, and return their paths, with the config first."""
    contents = {folder / name: content for name, content in _example_files().items()}
    destination = Destination(folder / "fit.yaml", Invocation("init"), force).with_inputs([])
    _write_files(contents, destination)
    return list(contents)


def _example_files() -> dict[str, bytes]:
    """Return the content of each of the example's files, by its path within the folder. The config comes first."""
    outlines = example.make_outlines()
    study = example.make_study()
    damaged, picture = example.make_damaged_specimen()
    growth = example.make_growth_series()
    leaves = example.make_leaves()
    scans, patients = make_masks()

    texts = {
        "fit.yaml": usual_yaml(outlines.shapes.shape, ["path: synthetic_callosa.csv"]),
        "synthetic_callosa.csv": landmarks_csv(outlines),
        "generate.yaml": example.GENERATOR_CONFIG.read_text(),
        "synthetic_study.csv": landmarks_csv(study),
        "synthetic_covariates.csv": scores_csv(study.names, study.covariates),
        "synthetic_growth.csv": landmarks_csv(growth),
        "synthetic_visits.csv": scores_csv(growth.names, growth.covariates),
        "synthetic_leaves.csv": landmarks_csv(leaves),
        "synthetic_plants.csv": scores_csv(leaves.names, leaves.covariates),
        "damaged.csv": landmarks_csv(damaged),
        "synthetic_patients.csv": scores_csv(list(scans), patients),
    }
    files = {name: text.encode() for name, text in texts.items()}
    files["damaged.png"] = picture
    for name, content in scans.items():
        files[f"masks/{name}.nrrd"] = content
    return files
