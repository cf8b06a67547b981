"""Write a starting config for landmarks or a cohort, or a folder with an example."""

import os
from contextlib import suppress
from pathlib import Path

from ..config.loader import Overrides, parsed
from ..config.schema import Settings
from ..datasets import landmarks as example
from ..datasets.masks import masks
from ..errors import InputError
from ..io.atomic import replacing
from ..io.landmarks import Landmarks
from ..io.receipts import Invocation
from ..io.writers import landmarks_csv, scores_csv
from ..notices import muted, note
from ..outputs.destination import Destination
from ..outputs.lineage import named_inputs
from ..overrides import Override
from ..prepare.reading import read_checked
from ..prepare.sources import output_stem
from ..recipes.cohort import cohort_recipe, needs_registering
from ..recipes.landmarks import plain_recipe, warn_if_unfit
from ..recipes.recipe import Recipe
from ..recipes.rendering import cohort_yaml, landmarks_yaml, usual_yaml
from ..recipes.suggestions import proposed_sliders, suited_fit


def run_init(data: Path | None, output: Path | None, overrides: Overrides, force: bool) -> tuple[list[Path], str]:
    """Write a config for some `data`, or else the example. Return the files written, and the command to run first.

    The config is the first of the files.
    """
    keys = list(map(parsed, overrides))
    keys_for_cohort = [key for key in keys if _reads_data(key) or key.key.startswith("register.")]
    registering = bool(data and needs_registering(data, keys_for_cohort))
    allowed = keys_for_cohort if registering else list(filter(_reads_data, keys))
    if refused := [key for key in keys if not (data and key in allowed)]:
        raise InputError(
            f"--set {refused[0].key}: init takes only keys that say how to read DATA. Edit the config for others"
        )

    if not data:
        config = (output or Path("example")) / "fit.yaml"
        contents = _example(config)
        _write(contents, Destination(config, Invocation("init"), force).reading([]))
        return list(contents), "fit-linear"

    config = output or Path(f"{output_stem(data)}.yaml")
    if registering:
        recipe = cohort_recipe(data, [data], keys)
        recipe.note_subject()
        text = cohort_yaml(recipe, config)
        command = "register"
    else:
        recipe, landmarks = _landmark_recipe(data, keys)
        recipe.note_subject()
        warn_if_unfit(landmarks, recipe.data.align)
        text = landmarks_yaml(recipe, config)
        command = suited_fit(landmarks, recipe.data)
    inputs = named_inputs(Settings(data=recipe.data), data).files
    _write({config: text.encode()}, Destination(config, Invocation("init"), force).reading(inputs))
    return [config], command


def _reads_data(override: Override) -> bool:
    """Tell whether a key says how to read the data, or names their effects. Only such keys go into the config."""
    key = override.key
    return key == "model.effects" or (key.startswith("data.") and not key.startswith("data.path"))


def _landmark_recipe(data: Path, keys: list[Override]) -> tuple[Recipe, Landmarks]:
    """Read and check landmarks, and return their recipe. It lets the points of the file's own curves slide."""
    recipe = plain_recipe(data, [data], keys)
    landmarks = read_checked(recipe.config)
    with muted():
        sliding = proposed_sliders(landmarks, recipe.data)
        if sliding:
            keys = [*keys, *(Override(f"data.{key}", value, "the file's curves") for key, value in sliding.items())]
            recipe = plain_recipe(data, [data], keys)
            landmarks = read_checked(recipe.config)
    if sliding:
        note("the config lets the points of the file's curves slide. To fix them, remove its data.sliders")
    return recipe.suited_to(landmarks), landmarks


def _write(contents: dict[Path, bytes], destination: Destination) -> None:
    """Write some files. People edit them, so beyond the usual rule none is replaced by other content unless forced."""
    for path in contents:
        with suppress(OSError):  # The destination says what is wrong.
            path.parent.mkdir(parents=True, exist_ok=True)
    with destination.writing(list(contents)):
        for path, content in contents.items():
            if path.exists() and not destination.force and not _holds(path, content):
                raise InputError(f"{path} exists. Choose another place with -o, or replace it with --force")
        for path, content in contents.items():
            with replacing(path) as file:
                file.write(content)


def _holds(path: Path, content: bytes) -> bool:
    return os.access(path, os.R_OK) and path.stat().st_size == len(content) and path.read_bytes() == content


def _example(config: Path) -> dict[Path, bytes]:
    outlines = example.outlines()
    study = example.study()
    (damaged, picture) = example.damaged()
    growth = example.growth()
    leaves = example.leaves()
    (scans, patients) = masks()
    texts = {
        config: usual_yaml(outlines.shapes.shape, ["path: synthetic_callosa.csv"]),
        config.with_name("synthetic_callosa.csv"): landmarks_csv(outlines),
        config.with_name("generate.yaml"): example.GENERATOR.read_text(),
        config.with_name("synthetic_study.csv"): landmarks_csv(study),
        config.with_name("synthetic_covariates.csv"): scores_csv(study.names, study.covariates),
        config.with_name("synthetic_growth.csv"): landmarks_csv(growth),
        config.with_name("synthetic_visits.csv"): scores_csv(growth.names, growth.covariates),
        config.with_name("synthetic_leaves.csv"): landmarks_csv(leaves),
        config.with_name("synthetic_plants.csv"): scores_csv(leaves.names, leaves.covariates),
        config.with_name("damaged.csv"): landmarks_csv(damaged),
        config.with_name("synthetic_patients.csv"): scores_csv(list(scans), patients),
    }
    files = {path: text.encode() for path, text in texts.items()} | {config.with_name("damaged.png"): picture}
    return files | {config.parent / "masks" / f"{name}.nrrd": content for name, content in scans.items()}
