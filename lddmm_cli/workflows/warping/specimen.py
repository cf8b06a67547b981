"""One specimen's landmarks in its own coordinates, and the way from those to a result's frame."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...config.loader import stored_data
from ...config.schema import Data
from ...config.values import suggestion
from ...core.model import Array, radius
from ...errors import InputError
from ...io.landmarks import Landmarks, listing, numbered
from ...io.results import ResultFile
from ...shapes.alignment.motion import Motion
from ...shapes.alignment.procrustes import Alignment
from ..inputs.dataset import load_data
from ..inputs.points import conformed
from ..inputs.sample import require_alignable, screened


@dataclass(frozen=True)
class Specimen:
    name: str
    own: Array  # (N, d), NaN where missing
    aligning: Motion
    shift: Array  # (N, d): how far its covariates and its time move it, if they are known


def alignment_of(result: ResultFile) -> Alignment:
    model = result.model()
    unstored = Alignment(model.pose.method, model.pose.reference) if model.pose else Alignment("none", model.template)
    return result.alignment() or unstored


def row_of(names: list[str], choice: str) -> int | None:
    """By name, or else by position from 1."""
    if choice in names:
        return names.index(choice)
    return int(choice) - 1 if choice.isdecimal() and 1 <= int(choice[:18]) <= len(names) else None


def specimen(result: ResultFile, choice: str, option: str) -> Specimen:
    """One of the result's shapes, or else the one in a landmark file."""
    simulated = result.command == "simulate"
    names = numbered(result.shape("shapes")[0]) if simulated else result["data/names"]
    if (row := row_of(names, choice)) is None:
        if Path(choice).is_file():
            return _from_file(result, Path(choice), option)
        hint = suggestion(choice, names[:2000])
        raise InputError(f"{option} {choice} is no file, no position, and none of {listing(names)}.{hint}")
    alignment, aligned = alignment_of(result), result.row("shapes" if simulated else "data/shapes", row)
    if np.isnan(aligned).all():
        raise InputError(f"{option} {names[row]} is a visit without landmarks. Give a file of its forecast instead")
    shift = result.row("data/shift", row) if "data/shift" in result else np.zeros(aligned.shape)
    if result.is_series:
        time = result.row("visits/time" if simulated else "data/time", row)
        shift = shift + result.trend_at(time) - result["model/template"]
    if simulated:
        return Specimen(names[row], aligned, Motion.of(np.eye(aligned.shape[1])), shift)
    own = result.row("data/unaligned", row) if "data/unaligned" in result else _read_again(result, row, option)
    for mirrored in False, True:
        aligning = alignment.onto(aligned).motion(own, mirrored)
        if np.allclose(aligning(own), aligned, 0, 1e-6 * radius(aligned) + 1e-12 * np.nanmax(np.abs(own)), True):
            return Specimen(names[row], own, aligning, shift)
    raise InputError(f"{names[row]} has changed in its file since {result.name} was made. Run that again")


def _as_in(result: ResultFile, spec: Data) -> tuple[Landmarks, Landmarks]:
    """The shapes that `spec` names, with the result's landmarks; and the template."""
    template = result.named(result["model/template"][None], ["template"])
    data = load_data(replace(spec, reflect=None, links=None, covariates=None, subject=None))
    return conformed(data, template, "it", result.name, spec.match == "label"), template


def _from_file(result: ResultFile, path: Path, option: str) -> Specimen:
    spec, alignment = stored_data(result.attribute("config")), alignment_of(result)
    spec = replace(spec, path=(str(path),), shapes=None, exclude=None, time=None, align=alignment.method)
    try:
        data, template = _as_in(result, spec)
        if len(data.names) > 1:
            raise InputError(f"it has {len(data.names)} shapes. For one of many, give warp the result of `bridge`")
        require_alignable(data, spec)
        mirrored = bool(screened(data, spec, alignment, template).mirrored)
    except InputError as error:
        raise InputError(f"{option} {path}: {error}") from None
    return Specimen(data.names[0], data.shapes[0], alignment.motion(data.shapes[0], mirrored), 0 * template.shapes[0])


def _read_again(result: ResultFile, row: int, option: str) -> Array:
    """The first release stored only the aligned shapes."""
    spec, name = stored_data(result.attribute("config")), result["data/names"][row]
    if alignment_of(result).method == "none" and not spec.reflect:
        return result.row("data/shapes", row)
    try:
        data = _as_in(result, spec)[0]
        if name not in data.names:
            raise InputError("they no longer hold it")
    except InputError as error:
        raise InputError(
            f"{result.name} does not store where {name} lay before it was aligned, and its data cannot be read again "
            f"({error}). Give {option} a file with that specimen's landmarks"
        ) from None
    return data.shapes[data.names.index(name)]
