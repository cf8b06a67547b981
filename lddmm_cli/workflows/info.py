"""Compute the facts that `slddmm info` gives, as values that JSON can hold."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..cohorts.cohort import Cohort
from ..config.loader import Config, is_config, load_config
from ..core.model import Model
from ..errors import InputError
from ..inference.parameters.kind import Key
from ..inference.parameters.lengths import OBSERVATION_SD
from ..inference.setup import ModelSetup
from ..io.landmarks import Landmarks, NoCorrespondence
from ..io.results.file import is_result, open_result
from ..io.results.models import parameter_path
from ..notices import collecting
from ..prepare.data import PreparedData
from ..prepare.pipeline import prepare, set_up
from ..prepare.reading import read_alone
from ..prepare.requirements import hold_out, require_enough, require_variation
from ..recipes.landmarks import warn_if_unfit
from ..runtime.memory import workload_of
from ..runtime.workers import allowed_cores
from ..views.outcomes import Facts
from .bridge import bridge_ends
from .tasks import TASKS, first_plan, plan_for


def _shapes(data: Landmarks) -> Facts:
    n, N, d = data.shapes.shape
    return {
        "shapes": n,
        "landmarks": N,
        "dimension": d,
        "missing_landmarks": int(np.isnan(data.shapes[..., 0]).sum()),
        "names": data.names,
        "labels": data.labels,
        "covariates": list(data.covariates),
        "links": len(data.links) or None,
        "coordinate_system": data.coordinate_system,
        "low": np.nanmin(data.shapes, axis=(0, 1)).tolist(),
        "high": np.nanmax(data.shapes, axis=(0, 1)).tolist(),
    }


def _model(model: Model, auto: frozenset[Key] = frozenset()) -> Facts:
    noise = [
        {
            "type": layer.type,
            "kernel": layer.kernel,
            "fields": len(layer.amplitudes),
            "oriented": layer.oriented,
            "scale": "auto" if Key("scale", index) in auto else np.asarray(layer.scale).tolist(),
        }
        for index, layer in enumerate(model.layers)
    ]
    sd = "auto" if OBSERVATION_SD in auto else model.observation_sd
    N, d = model.template.shape
    facts = {"landmarks": N, "dimension": d, "momentum": model.moving, "noise": noise, "observation_sd": sd}
    tails = model.tails if np.isfinite(model.tails) else None
    facts["series"] = bool(model.course) or None
    return facts | {
        "pose": "integrated" if model.pose and model.pose.removes else "kept",
        "modes": model.mode_count or None,
        "tails": tails,
    }


def run_info(path: Path, overrides: Sequence[str] = ()) -> Facts:
    with collecting() as warnings:
        if is_config(path):
            facts = _config(path, overrides)
        elif is_result(path):
            facts = _result(path)
        else:
            facts = _landmarks(path, overrides)
    return {"file": str(path), "warnings": warnings, **facts}


def _landmarks(path: Path, overrides: Sequence[str]) -> Facts:
    config, data = read_alone(path, overrides)
    align = config.settings.data.align
    warn_if_unfit(data, align if "data.align" in config.overridden else "rigid")
    return {"kind": "landmarks", **_shapes(data)}


def _config(path: Path, overrides: Sequence[str]) -> Facts:
    config = load_config(path, overrides)
    with config.blame():
        try:
            data, setup = set_up(first_plan(config))
        except NoCorrespondence as error:
            return _cohort(config, str(error))
        if data.raw.names:
            bridge_ends(config.settings.bridge, data.aligned)
    able = []
    unable = {}
    asked = {"test": data.raw.names and data.design, "classify": config.settings.classify.by}
    for command in (x for x in TASKS if asked.get(x, True)):
        try:
            _require_runnable(command, config, data, setup)
            able.append(command)
        except InputError as error:
            unable[command] = str(error)
    facts = {"kind": "config", **(_shapes(data.aligned) if data.raw.names else {}), **_model(setup.model, setup.auto)}
    learned = {"modes": setup.tuning.modes, "tails": setup.tuning.tails is None}
    auto = [*sorted(map(parameter_path, setup.auto)), *filter(learned.get, learned)]
    if data.raw.names and config.settings.data.subject:
        facts["subjects"] = int(data.sample.subjects.max()) + 1
    facts["effects"] = list(data.design.terms) if data.design else []
    return facts | {"align": config.settings.data.align, "auto": auto, "can_run": able, "cannot_run": unable}


def _cohort(config: Config, reason: str) -> Facts:
    cohort = Cohort.of(config.settings.data, config.settings.register)
    facts = {"kind": "config", "specimens": len(cohort.names), "names": cohort.names}
    commands = {"can_run": ["register"], "cannot_run": {"the others": reason}}
    return facts | {"covariates": list(cohort.table.covariates)} | commands


def _require_runnable(command: str, config: Config, data: PreparedData, setup: ModelSetup) -> None:
    """Raise what the command would, without reading the data again."""
    task = TASKS[command]
    settings = config.settings
    needs = task.needs(settings)
    if task.refuses_series and data.clock:
        raise InputError("it does not fit series")
    if needs.data and not data.raw.names:
        prepare(plan_for(command, config))  # It fails, and says why there are no data.
    if needs.fitting:
        held_out = hold_out(data.sample.subjects, needs.holdout or 0, settings.seed)
        require_enough(data.raw, held_out, estimating=True)
        require_variation(data.sample, held_out)
    if task.cost:
        workload_of(settings, data, setup, allowed_cores()).require(command, task.cost)


def _result(path: Path) -> Facts:
    with open_result(path) as result:
        facts: Facts = {"kind": "result", "command": result.command, "version": result.version}
        facts |= {"format_version": result.format_version, "shapes": result.shapes.shape[0], **_model(result.model)}
        if result.effects:
            facts["effects"] = list(result.effects.design.terms)
        if result.alignment:
            facts["align"] = result.alignment.method
        if result.model.pose:
            facts["likelihood_ignores"] = result.model.pose.ignored
        if result.fit:
            facts["converged"] = result.fit.converged
        if found := result.likelihoods:
            facts.update(mean_log_likelihood=float(found.log_likelihood.mean()), median_ess=float(np.median(found.ess)))
        facts["shard"] = str(result.shard) if result.shard else None
        facts["command_line"] = result.command_line
        facts["inputs"] = result.inputs.digests if result.inputs else {}
        facts["checks"] = [check._asdict() for check in result.checks]
        return facts | {"warnings": result.warnings, "datasets": result.datasets(), "config": result.config}
