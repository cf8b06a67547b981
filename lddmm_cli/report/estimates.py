"""Write a model's parameters as summary rows, with their standard errors where it was fitted."""

import numpy as np

from ..core.arrays import Array
from ..core.model import Layer, Model
from ..inference.covariance.subspace import ObservedSubspace
from ..inference.parameters.kind import Key
from ..inference.parameters.lengths import OBSERVATION_SD
from ..inference.parameters.start import BENDS, MOMENTUM
from ..io.landmarks import listing, numbered
from ..io.results.file import ResultFile
from ..io.results.models import parameter_path
from .summary import POORLY_DETERMINED, SummaryRows, counted, error_suffix, joined

_NO_KERNEL = "each landmark follows its own, since the kernel's scale is 0"
_HEAVY = 30  # Degrees of freedom. With more, Student's law is all but normal.


def model_rows(result: ResultFile) -> SummaryRows:
    """Return the parameters, and then those that the data determine poorly."""
    model = result.model
    oriented = ". An oriented one pushes harder in some directions" if any(x.oriented for x in model.layers) else ""
    rows = [("fields", f"each pushes at random all that lies within its scale; its amplitude says how hard{oriented}")]
    for index, layer in enumerate(model.layers):
        role = ("in time: " if layer.in_time else "baseline: ") if model.course else ""
        rows.append((f"noise {index}", role + _layer_words(result, index)))
    return [
        *rows,
        *momentum_rows(model),
        ("observation_sd", error_words(result)),
        *mode_rows(model),
        *bending_rows(result),
        *_law_rows(model),
        *_poorly_determined_rows(result),
    ]


def _estimate_words(result: ResultFile, key: Key, values: Array | float, errors: Array | None) -> str:
    """Write a value, or the whole range of several, and then how well the data determine them."""
    values = np.atleast_1d(values)
    ends = dict.fromkeys(f"{end:.3g}" for end in (values.min(), values.max()))
    text = f"{values.min():.4g}" if np.ptp(values) == 0 else " to ".join(ends)
    if errors is None:
        return f"{text} (auto)" if parameter_path(key) in result.auto.split() else text
    poor = np.sum(~np.isfinite(errors))
    if errors.ndim == 0 or poor == errors.size:
        return text + error_suffix(errors.max())
    return f"{text} ({poor} of {errors.size} {POORLY_DETERMINED})" if poor else text


def momentum_rows(model: Model) -> SummaryRows:
    if not model.moving:
        return []
    kernel = f"{model.kernel} kernel, scale {model.kernel_scale:.4g}" if model.kernel_scale else _NO_KERNEL
    return [("momentum", f"a steady push that all shapes share, of up to {np.abs(model.momentum).max():.3g}; {kernel}")]


def error_words(result: ResultFile, verbose: bool = True) -> str:
    """Describe `observation_sd`. Only if `verbose` does it say why a value has no error bar."""
    model = result.model
    error = result.standard_errors.get(OBSERVATION_SD)
    value = f"{model.observation_sd:.3g}"
    if error is not None and not np.isfinite(error):
        value += f" ({POORLY_DETERMINED})"
    if model.course and model.course.error is not None:
        sd = f"{value} in every direction, beside each visit's error that has a pattern"
    elif result.fit and result.fit.at_floor:
        sd = f"{value}, held at its floor"
    elif error is None and any(layer.measured for layer in model.layers):
        sd = f"{value} at every landmark, beside the measured layer"
    elif error is not None and not model.course and any(layer.pointwise for layer in model.layers):
        reason = "; only repeated digitising could tell it from the landmarks' own variation"
        sd = value + reason if verbose else value
    else:
        sd = _estimate_words(result, OBSERVATION_SD, model.observation_sd, error)
    return f"digitising error: {sd}"


def mode_rows(model: Model) -> SummaryRows:
    if not model.mode_count:
        return []
    text = f"{model.mode_count} further patterns that link distant parts, learned from the shapes"
    if not model.linearised:
        text += "; curved" if model.straight_modes is None else "; straight"
    return [("modes", text)]


def bending_rows(result: ResultFile) -> SummaryRows:
    """Say so if a fit by EM kept the linearised fit's layers, since those are then not where its trace ends."""
    model = result.model
    if not (result.e_step and model.mode_count):
        return []
    if model.linearised:
        return [("values from", "fit-linear, since its simpler model predicted left-out shapes better than EM's did")]
    if model.straight_modes is not None:
        return [("values from", "the linear start of the fit, since EM's values and curved modes predicted no better")]
    return []


def _law_rows(model: Model) -> SummaryRows:
    """Describe the tails, and what the likelihood ignores."""
    rows: SummaryRows = []
    if np.isfinite(model.tails):
        meaning = "some shapes vary far more than others" if model.tails < _HEAVY else "shapes vary about equally much"
        rows.append(("tails", f"{round(model.tails, 1):g} degrees of freedom: {meaning}"))
    if model.pose:
        seen = f"{ObservedSubspace.complete(model).dimensions} of {model.template.size}"
        rows.append(("ignored", f"{model.pose.ignored}. Likelihoods are densities in the other {seen} dimensions"))
    return rows


def _layer_words(result: ResultFile, index: int) -> str:
    layer = result.model.layers[index]
    if layer.measured:
        beside = ", beside what the modes hold" if layer.modes is not None else ""
        return f"measured: each landmark's further digitising error, up to {_amplitudes(layer).max():.3g}{beside}"
    sizes = layer_size_words(result, index)
    if layer.pointwise:
        return f"each landmark's own variation{', oriented' if layer.oriented else ''}; {sizes}"
    kind = f"{'oriented, ' if layer.oriented else ''}{layer.kernel}"
    where = "on landmarks" if layer.centres is None else "fixed in space"
    return f"{counted(len(layer.amplitudes), 'field')} {where} ({kind}); {sizes}"


def layer_size_words(result: ResultFile, index: int) -> str:
    """Give a layer's scale and the range of its amplitudes."""
    sizes = _amplitudes(result.model.layers[index])
    amplitudes = _estimate_words(result, Key("amplitudes", index), sizes, _amplitude_errors(result, index))
    return f"scale {scale_words(result, index)}; amplitudes {amplitudes}"


def scale_words(result: ResultFile, index: int) -> str:
    layer = result.model.layers[index]
    if layer.pointwise:
        return "0"
    key = Key("scale", index)
    return _estimate_words(result, key, layer.scale, result.standard_errors.get(key))


def _amplitudes(layer: Layer) -> Array:
    """Return `(J, d)`: each field's amplitude along each axis, which for an oriented field are its own axes."""
    if layer.oriented:
        return np.linalg.eigvalsh(layer.amplitudes).astype(float)
    return np.abs(layer.amplitudes)


def _amplitude_errors(result: ResultFile, index: int) -> Array | None:
    """Return `(J, d)`: a standard error for each of `_amplitudes`, if they were estimated."""
    errors = result.standard_errors.get(Key("amplitudes", index))
    if errors is not None and result.model.layers[index].oriented:
        return errors.max(1)
    return errors


def _poorly_determined_rows(result: ResultFile) -> SummaryRows:
    """Name the places of the poorly determined parameters. Lagrangian amplitudes, which often are, are only counted."""
    model = result.model
    errors = result.standard_errors
    texts = []
    counts = []
    for key, error in errors.items():
        if not (error.ndim and np.isinf(error).any()) or (model.course and key in (MOMENTUM, BENDS)):
            continue
        amplitudes = key.name == "amplitudes"
        if amplitudes and model.layers[key.layer or 0].centres is None:
            each = np.isinf(np.asarray(_amplitude_errors(result, key.layer or 0)))
            counts.append(f"{each.sum()} of {each.size} in noise {key.layer}")
            continue
        of_fields = key.layer is not None
        names = numbered(len(error)) if of_fields else result.landmark_names
        vague = np.array(names)[np.isinf(error).reshape(len(error), -1).any(1)]
        which = f": {listing(vague, 16)}" if len(vague) < len(error) else ""
        texts.append(f"{key} at {len(vague)} of {len(error)} {'fields' if of_fields else 'landmarks'}{which}")
    if counts:
        texts.append(
            f"single amplitudes: {joined(counts)}. That is usual, since neighbouring fields can stand in for one "
            "another, and predictions do not suffer. `plot --kind errors` shows which"
        )
    if any(Key("amplitudes", i) in errors for i, layer in enumerate(model.layers) if layer.centres is not None):
        texts.append("the sign of each fixed field's amplitude vector, always")
    return [(POORLY_DETERMINED, text) for text in texts]
