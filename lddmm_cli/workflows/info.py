"""Compute the facts that `slddmm info` gives, as values that JSON can hold."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..cohorts.cohort import Cohort
from ..config.loader import Config, has_config_ending, load_config
from ..core.model import Layer, Model
from ..errors import InputError
from ..inference.families import family_of
from ..inference.parameters.kind import Key
from ..inference.parameters.lengths import OBSERVATION_SD
from ..inference.setup import ModelSetup
from ..io.landmarks import Landmarks, NoCorrespondenceError
from ..io.results.file import ResultFile, is_result, open_result
from ..io.results.models import parameter_path
from ..notices import collect_warnings
from ..prepare.data import PreparedData
from ..prepare.pipeline import prepare_data, set_up_data_and_model
from ..prepare.reading import read_without_config
from ..prepare.requirements import choose_held_out, require_enough_shapes, require_variation
from ..recipes.landmarks import warn_if_unfit
from ..runtime.memory import workload_of
from ..runtime.workers import allowed_cores
from ..views.outcomes import Facts
from .bridge import find_source_and_targets
from .tasks import TASKS, plan_for, plan_for_inspection


def run_info(path: Path, overrides: Sequence[str] = ()) -> Facts:
    """Return the facts about a config, a result or a file of landmarks. The key "kind" says which it is.

    `overrides` are the values of `--set`, which a result ignores. The key "warnings" has those that a result stores, or
    else those that reading the file gave.
    """
    with collect_warnings() as warnings:
        if has_config_ending(path):
            facts = _config_facts(path, overrides)
        elif is_result(path):
            with open_result(path) as result:
                facts = _result_facts(result)
        else:
            facts = _landmark_file_facts(path, overrides)
    return {"file": str(path), "warnings": warnings, **facts}


def _landmark_file_facts(path: Path, overrides: Sequence[str]) -> Facts:
    """Describe a file of landmarks, and warn of anything that would trouble a fit."""
    config, data = read_without_config(path, overrides)
    if "data.align" in config.overridden:
        align = config.settings.data.align
    else:
        align = "rigid"
    warn_if_unfit(data, align)
    return {"kind": "landmarks", **_shape_facts(data)}


def _config_facts(path: Path, overrides: Sequence[str]) -> Facts:
    """Describe a config's data and starting model, and say which commands can run it."""
    config = load_config(path, overrides)
    with config.locate_key_errors():
        try:
            data, setup = set_up_data_and_model(plan_for_inspection(config))
        except NoCorrespondenceError as error:
            return _cohort_facts(config, str(error))
        has_shapes = bool(data.raw.names)
        if has_shapes:
            # It refuses a source or a target that is not there.
            find_source_and_targets(config.settings.bridge, data.aligned_landmarks)
    runnable, refusals = _try_commands(config, data, setup)

    facts: Facts = {"kind": "config"}
    if has_shapes:
        facts |= _shape_facts(data.aligned_landmarks)
    facts |= _model_facts(setup.model, setup.auto)
    if has_shapes and config.settings.data.subject:
        facts["subjects"] = int(data.sample.subjects.max()) + 1
    facts["effects"] = list(data.design.terms) if data.design else []
    facts["align"] = config.settings.data.align
    facts["auto"] = _list_learned_values(setup)
    facts["can_run"] = runnable
    facts["cannot_run"] = refusals
    return facts


def _cohort_facts(config: Config, reason: str) -> Facts:
    """Describe a config whose specimens are yet to be registered. `reason` says why no other command can run it."""
    cohort = Cohort.from_config(config.settings.data, config.settings.register)
    return {
        "kind": "config",
        "specimens": len(cohort.names),
        "names": cohort.names,
        "covariates": list(cohort.table.covariates),
        "can_run": ["register"],
        "cannot_run": {"the others": reason},
    }


def _list_learned_values(setup: ModelSetup) -> list[str]:
    """Name the values that a config leaves to be learned from the data."""
    names = sorted(parameter_path(key) for key in setup.auto)
    if setup.tuning.modes:
        names.append("modes")
    if setup.tuning.tails is None:
        names.append("tails")
    return names


def _try_commands(config: Config, data: PreparedData, setup: ModelSetup) -> tuple[list[str], dict[str, str]]:
    """Return the commands that can run a config, and the reason for each that cannot.

    `test` and `classify` are in neither unless the config asks for effects, or for groups.
    """
    is_asked_for = {
        "test": bool(data.raw.names and data.design),
        "classify": bool(config.settings.classify.by),
    }
    runnable = []
    refusals = {}
    for command in TASKS:
        if not is_asked_for.get(command, True):
            continue
        try:
            _require_runnable(command, config, data, setup)
        except InputError as error:
            refusals[command] = str(error)
        else:
            runnable.append(command)
    return runnable, refusals


def _require_runnable(command: str, config: Config, data: PreparedData, setup: ModelSetup) -> None:
    """Raise the error with which a command would refuse the config, without reading the data again."""
    task = TASKS[command]
    settings = config.settings
    needs = task.needs(settings)
    if task.refuses_series and family_of(setup.model).has_trend:
        raise InputError("it does not fit series")
    if needs.data and not data.raw.names:
        prepare_data(plan_for(command, config))  # It fails, and says why there are no data.

    if needs.fitting:
        held_out = choose_held_out(data.sample.subjects, needs.holdout or 0, settings.seed)
        require_enough_shapes(data.raw, held_out, estimating=True)
        require_variation(data.sample, held_out)
    if task.cost:
        workload = workload_of(settings, data, setup, allowed_cores())
        workload.require_enough_memory(command, task.cost)


def _result_facts(result: ResultFile) -> Facts:
    """Describe a result: its model, how well that fits, and where it came from."""
    facts: Facts = {
        "kind": "result",
        "command": result.command,
        "version": result.version,
        "format_version": result.format_version,
        "shapes": result.shapes.shape[0],
    }
    facts |= _model_facts(result.model)

    if result.effects:
        facts["effects"] = list(result.effects.design.terms)
    if result.alignment:
        facts["align"] = result.alignment.method
    if result.model.pose:
        facts["likelihood_ignores"] = result.model.pose.nuisance_description
    if result.fit:
        facts["converged"] = result.fit.converged
    likelihoods = result.likelihoods
    if likelihoods:
        facts["mean_log_likelihood"] = float(likelihoods.log_likelihood.mean())
        facts["median_ess"] = float(np.median(likelihoods.ess))

    facts["shard"] = str(result.shard) if result.shard else None
    facts["command_line"] = result.command_line
    facts["inputs"] = result.inputs.digests if result.inputs else {}
    facts["checks"] = [check._asdict() for check in result.checks]
    facts["warnings"] = result.warnings
    facts["datasets"] = result.dataset_shapes()
    facts["config"] = result.config
    return facts


def _shape_facts(data: Landmarks) -> Facts:
    """Return the facts that `info` gives about shapes: their counts, names, covariates and range of coordinates."""
    shape_count, landmark_count, dimension = data.shapes.shape
    return {
        "shapes": shape_count,
        "landmarks": landmark_count,
        "dimension": dimension,
        "missing_landmarks": int(np.isnan(data.shapes[..., 0]).sum()),
        "names": data.names,
        "labels": data.labels,
        "covariates": list(data.covariates),
        "links": len(data.links) or None,
        "coordinate_system": data.coordinate_system,
        "low": np.nanmin(data.shapes, axis=(0, 1)).tolist(),
        "high": np.nanmax(data.shapes, axis=(0, 1)).tolist(),
    }


def _model_facts(model: Model, auto: frozenset[Key] = frozenset()) -> Facts:
    """Describe a model. The parameters in `auto` are yet to be chosen, and so are shown as "auto"."""
    layers = []
    for index, layer in enumerate(model.layers):
        layers.append(_layer_facts(layer, is_scale_auto=Key("scale", index) in auto))

    landmark_count, dimension = model.template.shape
    is_pose_integrated = model.pose and model.pose.removed_pose
    return {
        "landmarks": landmark_count,
        "dimension": dimension,
        "momentum": model.has_momentum,
        "noise": layers,
        "observation_sd": "auto" if OBSERVATION_SD in auto else model.observation_sd,
        "series": True if family_of(model).has_trend else None,
        "pose": "integrated" if is_pose_integrated else "kept",
        "modes": model.mode_count or None,
        "tails": model.tails if np.isfinite(model.tails) else None,
    }


def _layer_facts(layer: Layer, *, is_scale_auto: bool) -> Facts:
    """Return the facts that `info` gives about a noise layer: its type, kernel, field count, orientedness and scale."""
    return {
        "type": layer.type,
        "kernel": layer.kernel,
        "fields": len(layer.amplitudes),
        "oriented": layer.is_oriented,
        "scale": "auto" if is_scale_auto else np.asarray(layer.scale).tolist(),
    }
