"""Write a model's parameters as summary rows, with their standard errors where the model was fitted.

A layer has J noise fields in d dimensions. An infinite standard error marks a value as poorly determined.
"""

import numpy as np

from ..core.arrays import Array
from ..core.model import Layer, Model
from ..inference.covariance.subspace import ObservedSubspace
from ..inference.parameters.kind import Key
from ..inference.parameters.lengths import OBSERVATION_SD
from ..inference.parameters.start import BENDS, MOMENTUM
from ..io.landmarks import format_list, number_labels
from ..io.results.file import ResultFile
from ..io.results.models import parameter_path
from ..views.wording import wording_of
from .summary import POORLY_DETERMINED, SummaryRows, error_suffix, format_count, join_with_and

# Tails with fewer degrees of freedom are called heavy. A convention: with more, Student's law is all but normal.
_HEAVY_TAILS_LIMIT = 30
# The most fields or landmarks that are named as poorly determined. A judgement.
_MAX_NAMED_PLACES = 16


def model_rows(result: ResultFile) -> SummaryRows:
    """Return rows for all the parameters of a result's model, and then for those that the data determine poorly."""
    model = result.model
    wording = wording_of(model)

    explanation = "each pushes at random all that lies within its scale; its amplitude says how hard"
    if any(layer.is_oriented for layer in model.layers):
        explanation += ". An oriented one pushes harder in some directions"
    rows = [("fields", explanation)]

    for index, layer in enumerate(model.layers):
        prefix = wording.in_time_layer_prefix if layer.in_time else wording.baseline_layer_prefix
        rows.append((f"noise {index}", prefix + _describe_layer(result, index)))

    rows += momentum_rows(model)
    rows.append(("observation_sd", describe_observation_sd(result)))
    rows += mode_rows(model)
    rows += linear_fallback_rows(result)
    rows += _tail_rows(model)
    rows += _ignored_pose_rows(model)
    rows += _poorly_determined_rows(result)
    return rows


def momentum_rows(model: Model) -> SummaryRows:
    """Return a row with the size of the model's momentum and with its kernel, if the model has a momentum."""
    if not model.has_momentum:
        return []

    if model.kernel_scale:
        kernel = f"{model.kernel} kernel, scale {model.kernel_scale:.4g}"
    else:
        kernel = "each landmark follows its own, since the kernel's scale is 0"
    largest = np.abs(model.momentum).max()
    return [("momentum", f"a steady push that all shapes share, of up to {largest:.3g}; {kernel}")]


def describe_observation_sd(result: ResultFile, verbose: bool = True) -> str:
    """Return text that gives the model's `observation_sd`, with its standard error or with what qualifies the value.

    A layer of scale 0 can stand in for this error, which then has no error bar. Only if `verbose` is that explained.
    """
    model = result.model
    standard_error = result.standard_errors.get(OBSERVATION_SD)
    is_estimated = standard_error is not None

    value = f"{model.observation_sd:.3g}"
    if standard_error is not None and not np.isfinite(standard_error):
        value += f" ({POORLY_DETERMINED})"

    if model.course and model.course.error is not None:
        text = f"{value} in every direction, beside each visit's error that has a pattern"
    elif result.fit and result.fit.at_floor:
        text = f"{value}, held at its floor"
    elif not is_estimated and any(layer.measured for layer in model.layers):
        text = f"{value} at every landmark, beside the measured layer"
    elif is_estimated and not model.course and any(layer.is_pointwise for layer in model.layers):
        text = value
        if verbose:
            text += "; only repeated digitising could tell it from the landmarks' own variation"
    else:
        text = _describe_estimate(result, OBSERVATION_SD, model.observation_sd, standard_error)
    return f"digitising error: {text}"


def mode_rows(model: Model) -> SummaryRows:
    """Return a row that counts any learned modes of the model, and says whether they are curved or straight."""
    if not model.mode_count:
        return []
    text = f"{model.mode_count} further patterns that link distant parts, learned from the shapes"
    if not model.linearised:
        text += "; curved" if model.straight_modes is None else "; straight"
    return [("modes", text)]


def linear_fallback_rows(result: ResultFile) -> SummaryRows:
    """Return a row that says so, if a fit by EM kept the values of the linearised fit that it started from.

    The model's layers are then not those at which the trace of the fit ends.
    """
    model = result.model
    if not (result.e_step and model.mode_count):
        return []
    if model.linearised:
        return [("values from", "fit-linear, since its simpler model predicted left-out shapes better than EM's did")]
    if model.straight_modes is not None:
        return [("values from", "the linear start of the fit, since EM's values and curved modes predicted no better")]
    return []


def _tail_rows(model: Model) -> SummaryRows:
    """Return a row with the degrees of freedom of the model's tails and their meaning, or none for a Gaussian model."""
    if not np.isfinite(model.tails):
        return []
    if model.tails < _HEAVY_TAILS_LIMIT:
        meaning = "some shapes vary far more than others"
    else:
        meaning = "shapes vary about equally much"
    return [("tails", f"{round(model.tails, 1):g} degrees of freedom: {meaning}")]


def _ignored_pose_rows(model: Model) -> SummaryRows:
    """Return a row that says what pose the likelihoods ignore and how many dimensions remain, if any is ignored."""
    if not model.pose:
        return []
    dimensions = f"{ObservedSubspace.of_complete_shape(model).dimensions} of {model.template.size}"
    return [
        (
            "ignored",
            f"{model.pose.nuisance_description}. Likelihoods are densities in the other {dimensions} dimensions",
        )
    ]


def _describe_layer(result: ResultFile, index: int) -> str:
    """Say what kind of noise the model's layer at `index` is, and how large."""
    layer = result.model.layers[index]
    if layer.measured:
        text = f"measured: each landmark's further digitising error, up to {_axis_amplitudes(layer).max():.3g}"
        if layer.modes is not None:
            text += ", beside what the modes hold"
        return text

    sizes = describe_layer_size(result, index)
    if layer.is_pointwise:
        orientation = ", oriented" if layer.is_oriented else ""
        return f"each landmark's own variation{orientation}; {sizes}"

    fields = format_count(len(layer.amplitudes), "field")
    where = "on landmarks" if layer.centres is None else "fixed in space"
    kind = f"oriented, {layer.kernel}" if layer.is_oriented else layer.kernel
    return f"{fields} {where} ({kind}); {sizes}"


def describe_layer_size(result: ResultFile, index: int) -> str:
    """Return text such as "scale 0.3 +- 0.02; amplitudes 0.01 to 0.05" for the model's layer at `index`."""
    amplitudes = _axis_amplitudes(result.model.layers[index])
    errors = _amplitude_errors(result, index)
    amplitude_text = _describe_estimate(result, Key("amplitudes", index), amplitudes, errors)
    return f"scale {describe_scale(result, index)}; amplitudes {amplitude_text}"


def describe_scale(result: ResultFile, index: int) -> str:
    """Return the scale of the model's layer at `index` as text, with its standard error if it has one."""
    layer = result.model.layers[index]
    if layer.is_pointwise:
        return "0"
    key = Key("scale", index)
    return _describe_estimate(result, key, layer.scale, result.standard_errors.get(key))


def _describe_estimate(result: ResultFile, key: Key, values: Array | float, errors: Array | None) -> str:
    """Give a parameter's value, or the range of its several `values`, and then how well the data determine it.

    A single value gets its standard error, and several get a count of the poorly determined ones. A parameter with no
    `errors` is marked "(auto)" if the run chose its value.
    """
    text = _format_range(np.atleast_1d(values))
    if errors is None:
        is_auto = parameter_path(key) in result.auto.split()
        return f"{text} (auto)" if is_auto else text

    poor_count = np.sum(~np.isfinite(errors))
    if errors.ndim == 0 or poor_count == errors.size:
        return text + error_suffix(errors.max())
    if poor_count:
        return f"{text} ({poor_count} of {errors.size} {POORLY_DETERMINED})"
    return text


def _format_range(values: Array) -> str:
    """Return the least and the greatest of the `values`, as in "0.1 to 0.3", or one number if they read the same."""
    if np.ptp(values) == 0:
        return f"{values.min():.4g}"
    least = f"{values.min():.3g}"
    greatest = f"{values.max():.3g}"
    if least == greatest:
        return least
    return f"{least} to {greatest}"


def _axis_amplitudes(layer: Layer) -> Array:
    """Return `(J, d)`: each field's amplitude along each axis, which for an oriented field are its own axes."""
    if layer.is_oriented:
        return np.linalg.eigvalsh(layer.amplitudes).astype(float)
    return np.abs(layer.amplitudes)


def _amplitude_errors(result: ResultFile, index: int) -> Array | None:
    """Return `(J, d)`: a standard error for each of `_axis_amplitudes`, or None if they were not estimated."""
    errors = result.standard_errors.get(Key("amplitudes", index))
    if errors is not None and result.model.layers[index].is_oriented:
        return errors.max(axis=1)
    return errors


def _poorly_determined_rows(result: ResultFile) -> SummaryRows:
    """Name the fields or the landmarks at which a parameter is poorly determined.

    The amplitudes of Lagrangian fields, which often are poorly determined, are only counted.
    """
    model = result.model
    texts = []
    amplitude_counts = []
    for key, errors in result.standard_errors.items():
        has_poor_entries = errors.ndim > 0 and np.isinf(errors).any()
        is_of_trend = model.course and key in (MOMENTUM, BENDS)
        if not has_poor_entries or is_of_trend:
            continue

        layer_index = key.layer or 0
        if key.name == "amplitudes" and model.layers[layer_index].centres is None:
            is_poor = np.isinf(np.asarray(_amplitude_errors(result, layer_index)))
            amplitude_counts.append(f"{is_poor.sum()} of {is_poor.size} in noise {key.layer}")
        else:
            texts.append(_name_poor_places(result, key, errors))

    if amplitude_counts:
        texts.append(
            f"single amplitudes: {join_with_and(amplitude_counts)}. That is usual, since neighbouring fields can stand "
            "in for one another, and predictions do not suffer. `plot --kind errors` shows which"
        )
    if any(key in result.standard_errors for key in fixed_field_amplitude_keys(model)):
        texts.append("the sign of each fixed field's amplitude vector, always")
    return [(POORLY_DETERMINED, text) for text in texts]


def _name_poor_places(result: ResultFile, key: Key, errors: Array) -> str:
    """Count the fields or landmarks, along the first axis of `errors`, that have an infinite standard error.

    They are named too, unless they are all there are.
    """
    place_count = len(errors)
    if key.layer is None:
        places = "landmarks"
        names = result.landmark_names
    else:
        places = "fields"
        names = number_labels(place_count)

    is_poor = np.isinf(errors).reshape(place_count, -1).any(axis=1)
    poor_names = np.array(names)[is_poor]
    text = f"{key} at {len(poor_names)} of {place_count} {places}"
    if len(poor_names) < place_count:
        text += f": {format_list(poor_names, _MAX_NAMED_PLACES)}"
    return text


def fixed_field_amplitude_keys(model: Model) -> list[Key]:
    """Return the key of the amplitudes of each layer whose fields are fixed in space."""
    return [Key("amplitudes", index) for index, layer in enumerate(model.layers) if layer.centres is not None]
