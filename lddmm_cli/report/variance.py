"""Write the summary's rows on the share of the variance that each part of a model holds."""

from ..core.model import Model
from ..io.results.file import ResultFile
from ..views.variance import VarianceParts, format_share
from ..views.wording import wording_of
from .summary import SummaryRows, join_with_and

# The two roles that a layer of a model of series can have, and whether each acts in time.
LAYER_ROLES = {"baseline": False, "in time": True}

# Smooth layers with less than this share of the variance are said to hold almost none. A round number, not tuned.
_NEGLIGIBLE_SHARE = 0.05


def can_split_variance(result: ResultFile) -> bool:
    """Tell whether the variance of a result's model is cheap to split into parts.

    Splitting linearises the model. A simulation's model may be too large for that, unless it is linearised already or
    has learned modes.
    """
    model = result.model
    return not result.samples or model.linearised or bool(model.mode_count)


def variance_rows(result: ResultFile) -> SummaryRows:
    """Return rows with the share of the variance that the modes, each layer and the digitising error hold.

    A model of series has separate rows for its baseline and for its noise in time, which leave the error out.
    """
    if not can_split_variance(result):
        return []
    model = result.model
    if not model.course:
        return _share_rows("variance", model, VarianceParts.of(model), with_error=True)

    baseline_parts = VarianceParts.of_role(model, in_time=False)
    in_time_parts = VarianceParts.of_role(model, in_time=True)
    return [
        *_share_rows("baseline variance", model, baseline_parts, with_error=False),
        *_share_rows("variance in time", model, in_time_parts, with_error=False),
    ]


def _share_rows(label: str, model: Model, parts: VarianceParts, *, with_error: bool) -> SummaryRows:
    """List each part's share in a row with this `label`, unless there is no variance to share."""
    if not parts.total_variance > 0:
        return []

    parts_by_name = {}
    if parts.modes.any():
        parts_by_name["the modes"] = parts.modes
    for index, layer_part in parts.layers.items():
        parts_by_name[f"noise {index}"] = layer_part
    if with_error:
        parts_by_name["the digitising error"] = parts.error

    shares = [f"{format_share(parts.share(part))} in {name}" for name, part in parts_by_name.items()]
    return [(label, join_with_and(shares)), *idle_layer_rows(model, parts)]


def idle_layer_rows(model: Model, parts: VarianceParts) -> SummaryRows:
    """Return a row that says so, if the model's smooth layers hold almost none of the variance in `parts`.

    The smooth layers are those with a scale above 0. They are the model of Arnaudon, Holm, Pai and Sommer (2017).
    """
    smooth_parts = [part for index, part in parts.layers.items() if not model.layers[index].is_pointwise]
    smooth_share = parts.share(*smooth_parts)
    if not (smooth_parts and parts.total_variance > 0 and smooth_share < _NEGLIGIBLE_SHARE):
        return []

    variance = wording_of(model).split_variance
    share = format_share(smooth_share)
    return [("", f"The smooth noise layers, which are the published model, hold almost none of {variance}: {share}")]
