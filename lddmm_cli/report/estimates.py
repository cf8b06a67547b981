"""Write a model's parameters as summary rows, with their standard errors where it was fitted."""

from collections.abc import Mapping

import numpy as np

from ..core.model import Array, Layer, Model
from ..inference.covariance.subspace import ObservedSubspace
from ..inference.parameters.kind import Key
from ..inference.parameters.lengths import OBSERVATION_SD
from ..inference.parameters.start import BENDS, MOMENTUM
from ..inference.parameters.vector import keys
from ..io.landmarks import listing, numbered
from ..io.results.file import ResultFile
from ..io.results.models import parameter_path
from .summary import SummaryRows, counted, joined

_NO_KERNEL = "each landmark follows its own, since the kernel's scale is 0"
_HEAVY = 30  # Degrees of freedom. With more, Student's law is all but normal.


def _value(values: Array | float, errors: Array | None, chosen: bool) -> str:
    values = np.atleast_1d(values)
    if errors is not None:
        values = values[np.isfinite(errors).reshape(values.shape)]
    if not values.size:
        return "undetermined"
    text = f"{values.min():.4g}" if np.ptp(values) == 0 else f"{values.min():.3g} to {values.max():.3g}"
    if errors is not None:
        return f"{text} +- {errors:.2g}" if errors.ndim == 0 else text
    return f"{text} (auto)" if chosen else text


def model_rows(result: ResultFile) -> SummaryRows:
    """Return the parameters, and then those that the data do not determine."""
    model, chosen = result.model, result.auto.split()
    errors, auto = result.standard_errors, {key for key in keys(model) if parameter_path(key) in chosen}
    oriented = ". An oriented one pushes harder in some directions" if any(x.oriented for x in model.layers) else ""
    rows = [("fields", f"each pushes at random all that lies within its scale; its amplitude says how hard{oriented}")]
    for index, layer in enumerate(model.layers):
        role = ("in time: " if layer.in_time else "baseline: ") if model.course else ""
        rows.append((f"noise {index}", role + _layer(layer, index, auto, errors)))
    if model.moving:
        kernel = f"{model.kernel} kernel, scale {model.kernel_scale:.4g}" if model.kernel_scale else _NO_KERNEL
        rows.append(
            ("momentum", f"a steady push that all shapes share, of up to {np.abs(model.momentum).max():.3g}; {kernel}")
        )
    if model.course and model.course.error is not None:
        sd = f"{model.observation_sd:.3g} in every direction, beside each visit's error that has a pattern"
    elif result.fit and result.fit.at_floor:
        sd = f"{model.observation_sd:.4g}, held at its floor"
    elif OBSERVATION_SD not in errors and any(layer.measured for layer in model.layers):
        sd = f"{model.observation_sd:.3g} at every landmark, beside the measured layer"
    elif OBSERVATION_SD in errors and not model.course and any(layer.pointwise for layer in model.layers):
        sd = f"{model.observation_sd:.3g}; only repeated digitising could tell it from the landmarks' own variation"
    else:
        sd = _value(model.observation_sd, errors.get(OBSERVATION_SD), OBSERVATION_SD in auto)
    return [
        *rows,
        ("observation_sd", f"digitising error: {sd}"),
        *_parts(result, model),
        *_undetermined(model, errors, result.landmark_names),
    ]


def _parts(result: ResultFile, model: Model) -> SummaryRows:
    rows: SummaryRows = []
    if model.mode_count:
        rows.append(("modes", f"{model.mode_count} patterns that link distant parts, learned from the shapes"))
    if np.isfinite(model.tails):
        meaning = "some shapes vary far more than others" if model.tails < _HEAVY else "shapes vary about equally much"
        rows.append(("tails", f"{round(model.tails, 1):g} degrees of freedom: {meaning}"))
    if model.pose:
        seen = f"{ObservedSubspace.complete(model).dimensions} of {model.template.size}"
        rows.append(("ignored", f"{model.pose.ignored}. Likelihoods are densities in the other {seen} dimensions"))
    if count := result.calibrated:
        rows.append(("calibrated", f"percentiles follow how {count} shapes fared when each was left out"))
    return rows


def _layer(layer: Layer, index: int, auto: set[Key], errors: Mapping[Key, Array]) -> str:
    scale_key, amplitudes_key = Key("scale", index), Key("amplitudes", index)
    sizes, error = np.abs(layer.amplitudes), errors.get(amplitudes_key)
    if layer.oriented:
        sizes, error = np.linalg.eigvalsh(layer.amplitudes), None if error is None else error.max(1)
    if layer.measured:
        beside = ", beside what the modes hold" if layer.modes is not None else ""
        return f"measured: each landmark's further digitising error, up to {sizes.max():.3g}{beside}"
    amplitudes = _value(sizes, error, amplitudes_key in auto)
    if amplitudes == "undetermined" and layer.centres is None:
        amplitudes = f"about {_overall(sizes):.2g} overall"
    if layer.pointwise:
        return (
            f"each landmark's own variation{', oriented' if layer.oriented else ''}; scale 0; amplitudes {amplitudes}"
        )
    scale = _value(layer.scale, errors.get(scale_key), scale_key in auto)
    kind = f"{'oriented, ' if layer.oriented else ''}{layer.kernel}"
    where = "on landmarks" if layer.centres is None else "fixed in space"
    return f"{counted(len(sizes), 'field')} {where} ({kind}); scale {scale}; amplitudes {amplitudes}"


def _overall(sizes: Array) -> float:
    """Return the geometric mean, which is what the prior on the amplitudes leaves free."""
    return float(np.exp(np.log(np.maximum(sizes, 1e-300)).mean()))


def _undetermined(model: Model, errors: Mapping[Key, Array], labels: list[str]) -> SummaryRows:
    """Name the undetermined parameters, but not Lagrangian amplitudes, of which few are ever determined singly."""
    texts, usual = [], []
    for key, error in errors.items():
        if not (error.ndim and np.isinf(error).any()) or (model.course and key in (MOMENTUM, BENDS)):
            continue
        amplitudes = key.name == "amplitudes"
        if amplitudes and model.layers[key.layer or 0].centres is None:
            usual.append(str(key.layer))
            continue
        names, places = (numbered(len(error)), "fields") if amplitudes else (labels, "landmarks")
        vague = np.array(names)[np.isinf(error).reshape(len(error), -1).any(1)]
        which = f": {listing(vague, 16)}" if len(vague) < len(error) else ""
        texts.append(f"{key} at {len(vague)} of {len(error)} {places}{which}")
    if usual:
        texts.append(
            f"some single amplitudes in noise {joined(usual)}, as is usual: neighbouring fields can stand in for one "
            "another. Predictions do not suffer. `plot --kind errors` shows which"
        )
    if any(Key("amplitudes", i) in errors for i, layer in enumerate(model.layers) if layer.centres is not None):
        texts.append("the sign of each fixed field's amplitude vector, always")
    return [("undetermined", text) for text in texts]
