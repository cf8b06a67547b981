"""The facts that `slddmm info` gives, as values that JSON can hold."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..config.loader import Config, is_config, load_config
from ..core.model import Model
from ..errors import InputError
from ..inference.parameters.kind import Key
from ..inference.parameters.lengths import OBSERVATION_SD
from ..io.landmarks import Landmarks
from ..io.results import is_result, open_result
from ..notices import collecting
from ..runtime.workers import allowed_cores
from .init import warn_if_unfit
from .inputs.dataset import bridge_ends, read_alone
from .inputs.needs import first_problem, held_share, problem_for
from .inputs.problem import Problem
from .inputs.sample import hold_out, require_enough, require_variation
from .sizes import check_size

Facts = dict[str, Any]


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
    return facts | {"pose": "integrated" if model.pose else "kept", "modes": model.mode_count or None, "tails": tails}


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
    problem = first_problem(config)
    if problem.data:
        with config.blame():
            bridge_ends(config.settings.bridge, problem.data)
    able, unable = [], {}
    commands = ["simulate", "fit-moments", "fit-em", "bridge"]
    if problem.data and problem.study.design:
        commands.append("test")
    for command in commands:
        try:
            _require_runnable(command, config, problem)
            able.append(command)
        except InputError as error:
            unable[command] = str(error)
    facts = {"kind": "config", **(_shapes(problem.data) if problem.data else {}), **_model(problem.model, problem.auto)}
    auto = sorted(key.path for key in problem.auto)
    auto += ["modes"] * bool(problem.tuning.modes) + ["tails"] * (problem.tuning.tails is None)
    if problem.data and config.settings.data.subject:
        facts["subjects"] = int(problem.study.sample.subjects.max()) + 1
    facts["effects"] = list(problem.study.design.terms) if problem.study.design else []
    return facts | {"align": config.settings.data.align, "auto": auto, "can_run": able, "cannot_run": unable}


def _require_runnable(command: str, config: Config, problem: Problem) -> None:
    """Raise what the command would, without reading the data again."""
    settings = config.settings
    if command == "fit-moments" and problem.timing:
        raise InputError("it does not fit series")
    if not problem.data and command != "simulate":
        problem = problem_for(command, config)  # It fails, and says why there are no data.
    elif problem.data and command.startswith("fit"):
        held_out = hold_out(problem.study.sample.subjects, held_share(command, settings), settings.seed)
        require_enough(problem.data, held_out, estimating=True)
        require_variation(problem.study.sample, held_out)
    check_size(command, settings, problem, allowed_cores())


def _result(path: Path) -> Facts:
    with open_result(path) as opened:
        facts: Facts = {"kind": "result", "command": opened.command, "version": opened.attribute("version")}
        facts["format_version"] = int(opened.attribute("format_version"))
        datasets = opened.datasets()
        facts["shapes"] = datasets.get("shapes", datasets.get("data/shapes", [0]))[0]
        facts |= _model(opened.model())
        if "effects" in opened:
            facts["effects"] = opened["effects/terms"]
        if alignment := opened.alignment():
            facts["align"] = alignment.method
        if "trace" in opened:
            facts["converged"] = bool(opened.attribute("converged"))
        if "log_likelihood" in opened:
            facts["mean_log_likelihood"] = float(opened["log_likelihood"].mean())
            facts["median_ess"] = float(np.median(opened["ess"]))
        return facts | {"warnings": opened["warnings"], "datasets": datasets, "config": opened.attribute("config")}
