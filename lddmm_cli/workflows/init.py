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
from ..io.receipts import Invocation
from ..io.writers import landmarks_csv, scores_csv
from ..notices import muted, note
from ..outputs.destination import Destination
from ..outputs.lineage import named_inputs
from ..overrides import Override
from ..prepare.sources import output_stem
from ..recipes.cohort import cohort_recipe, is_for_cohort, needs_registering
from ..recipes.landmarks import is_for_recipe, note_guessed_subject, recipe_for, recipe_text, warn_if_unfit
from ..recipes.suggestions import proposed_sliders, suited_fit


def run_init(data: Path | None, output: Path | None, overrides: Overrides, force: bool) -> tuple[list[Path], str]:
    """Write the example if there are no `data`. Return the files written, the config first, and what to run."""
    given = list(map(parsed, overrides))
    inputs = []
    registering = bool(data and needs_registering(data, [*filter(is_for_cohort, given)]))
    if other := [x for x in given if not (data and (is_for_cohort if registering else is_for_recipe)(x))]:
        raise InputError(
            f"--set {other[0].key}: init takes only keys that say how to read DATA. Edit the config for others"
        )
    if data and registering:
        config = output or Path(f"{output_stem(data)}.yaml")
        fit = "register"
        text, cohort, spec = cohort_recipe(data, config, given)
        note_guessed_subject(cohort.table, spec, given)
        contents = {config: text.encode()}
        inputs = named_inputs(Settings(data=spec), data).files
    elif data:
        config = output or Path(f"{output_stem(data)}.yaml")
        text, landmarks, spec = recipe_for(data, config, given)
        with muted():
            if keys := proposed_sliders(landmarks, spec):
                given += [Override(f"data.{key}", value, "the file's curves") for key, value in keys.items()]
                text, landmarks, spec = recipe_for(data, config, given)
        if keys:
            note("the config lets the points of the file's curves slide. To fix them, remove its data.sliders")
        note_guessed_subject(landmarks, spec, given)
        warn_if_unfit(landmarks, spec.align)
        fit = suited_fit(landmarks, spec)
        contents = {config: text.encode()}
        inputs = named_inputs(Settings(data=spec), data).files
    else:
        config = (output or Path("example")) / "fit.yaml"
        contents = _example(config)
        fit = "fit-linear"
    _write(contents, Destination(config, Invocation("init"), force).reading(inputs))
    return list(contents), fit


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
        config: recipe_text(outlines.shapes.shape, "path: synthetic_callosa.csv"),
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
