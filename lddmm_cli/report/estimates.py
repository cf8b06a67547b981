"""A model's parameters as summary rows, with their standard errors where it was fitted."""

from collections.abc import Mapping

import numpy as np

from ..core.model import Array, Layer, Model
from ..inference.parameters.kind import Key
from ..inference.parameters.lengths import OBSERVATION_SD
from ..inference.parameters.vector import keys
from ..inference.sight import Sight
from ..io.landmarks import listing, numbered
from ..io.results import ResultFile
from .summary import Rows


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


def model_rows(result: ResultFile) -> Rows:
    """The parameters, and by name those that the data do not determine."""
    model, auto = result.model(), result.attribute("auto", "").split()
    errors = {key: result[path] for key in keys(model) if (path := f"standard_error/{key.path}") in result}
    rows = [(f"noise {index}", _layer(layer, index, auto, errors)) for index, layer in enumerate(model.layers)]
    if model.moving:
        kernel = f"{model.kernel} kernel, scale {model.kernel_scale:.4g}"
        rows.append(("momentum", f"up to {np.abs(model.momentum).max():.3g}; {kernel}"))
    if result.attribute("at_floor"):
        sd = f"{model.observation_sd:.4g}, held at its floor"
    elif OBSERVATION_SD not in errors and any(layer.measured for layer in model.layers):
        sd = f"{model.observation_sd:.3g} at every landmark, beside the measured layer"
    elif OBSERVATION_SD in errors and any(layer.pointwise for layer in model.layers):
        sd = f"{model.observation_sd:.3g}; the data cannot tell it from the layer of scale 0"
    else:
        sd = _value(model.observation_sd, errors.get(OBSERVATION_SD), OBSERVATION_SD.path in auto)
    return [
        *rows,
        ("observation_sd", sd),
        *_parts(result, model),
        *_undetermined(model, errors, result.landmark_names()),
    ]


def _parts(result: ResultFile, model: Model) -> Rows:
    rows: Rows = []
    if model.mode_count:
        rows.append(("modes", f"{model.mode_count}, learned from the shapes"))
    if np.isfinite(model.tails):
        meaning = "with few, some shapes vary far more than others"
        rows.append(("tails", f"{round(model.tails, 1):g} degrees of freedom ({meaning})"))
    if model.pose:
        seen = f"{Sight.whole(model).dimensions} of {model.template.size}"
        rows.append(("pose", f"integrated out ({model.pose.method}), which leaves {seen} dimensions"))
    if "calibration" in result:
        rows.append(("calibrated", f"on {result.shape('calibration/fold')[0]} shapes, each left out in its turn"))
    return rows


def _layer(layer: Layer, index: int, auto: list[str], errors: Mapping[Key, Array]) -> str:
    scale_key, amplitudes_key = Key("scale", index), Key("amplitudes", index)
    sizes, error = np.abs(layer.amplitudes), errors.get(amplitudes_key)
    if layer.oriented:
        sizes, error = np.linalg.eigvalsh(layer.amplitudes), None if error is None else error.max(1)
    if layer.measured:
        beside = ", beside what the modes hold" * (layer.modes is not None)
        return f"measured: each landmark's further digitising error, up to {sizes.max():.3g}{beside}"
    amplitudes = _value(sizes, error, amplitudes_key.path in auto)
    if amplitudes == "undetermined" and layer.centres is None:
        amplitudes = f"about {np.exp(np.log(sizes).mean()):.2g} overall"
    scale = _value(layer.scale, errors.get(scale_key), scale_key.path in auto)
    kind = f"oriented {layer.type}" if layer.oriented else layer.type
    fields = f"{len(sizes)} field{'' if len(sizes) == 1 else 's'}"
    return f"{kind}, {layer.kernel}, {fields}; scale {scale}; amplitudes {amplitudes}"


def _undetermined(model: Model, errors: Mapping[Key, Array], labels: list[str]) -> Rows:
    fixed = {Key("amplitudes", index) for index, layer in enumerate(model.layers) if layer.centres is not None}
    rows: Rows = []
    for key, error in errors.items():
        if error.ndim and np.isinf(error).any():
            names, places = (numbered(len(error)), "fields") if key in fixed else (labels, "landmarks")
            if key.name == "amplitudes" and key not in fixed:
                names = [labels[i] for i in model.layers[key.layer or 0].riders()]
            vague = np.array(names)[np.isinf(error).reshape(len(error), -1).any(1)]
            which = f": {listing(vague, 16)}" if len(vague) < len(error) else ""
            rows.append(
                ("undetermined", f"{key.path.replace('/', ' ')} at {len(vague)} of {len(error)} {places}{which}")
            )
    if fixed & set(errors):
        rows.append(("undetermined", "the sign of each Eulerian amplitude vector, always"))
    return rows
