"""Say what share of the variance each part of a model holds."""

from ..core.model import Model
from ..io.results.file import ResultFile
from ..views.variance import VarianceParts, share_words
from ..views.wording import wording_of
from .estimates import scale_words
from .summary import SummaryRows, joined

ROLES = {"baseline": False, "in time": True}  # Of the layers of a series, and whether each acts in time
_ALMOST_NONE = 0.05


def can_split(result: ResultFile) -> bool:
    """Tell whether a result's variance is cheap to split. A simulation's model may be too large to linearise."""
    model = result.model
    return not result.samples or model.linearised or bool(model.mode_count)


def variance_rows(result: ResultFile) -> SummaryRows:
    """List the share of every part."""
    if not can_split(result):
        return []
    model = result.model
    if not model.course:
        return _share_rows("variance", model, VarianceParts.of(model))
    rows = SummaryRows()
    for role, in_time in ROLES.items():
        label = f"variance {role}" if in_time else f"{role} variance"
        rows += _share_rows(label, model, VarianceParts.of_role(model, in_time))
    return rows


def _share_rows(label: str, model: Model, parts: VarianceParts) -> SummaryRows:
    if not parts.total > 0:
        return []
    named = {"the modes": parts.modes} if parts.modes.any() else {}
    named |= {f"noise {index}": own for index, own in parts.layers.items()}
    if not model.course:
        named["the digitising error"] = parts.error
    shares = [f"{share_words(parts.share(own))} in {name}" for name, own in named.items()]
    return [(label, joined(shares)), *idle_layer_rows(model, parts)]


def idle_layer_rows(model: Model, parts: VarianceParts) -> SummaryRows:
    """Say so if the layers of the paper, which are those with a scale, hold almost none of the variance."""
    smooth = [own for index, own in parts.layers.items() if not model.layers[index].pointwise]
    if not (smooth and parts.total > 0 and parts.share(*smooth) < _ALMOST_NONE):
        return []
    share = share_words(parts.share(*smooth))
    variance = wording_of(model).split_variance
    return [("", f"The smooth noise layers, which are the published model, hold almost none of {variance}: {share}")]


def role_rows(result: ResultFile) -> SummaryRows:
    """Set the layers of a series against its modes, in a row for the baseline and one for the noise in time."""
    model = result.model
    rows = SummaryRows()
    for role, in_time in ROLES.items():
        parts = VarianceParts.of_role(model, in_time)
        scales = joined([scale_words(result, index) for index in parts.layers])
        text = f"random pushes of scale {scales}"
        if parts.modes.any():
            text = f"learned modes hold {share_words(parts.share(parts.modes))} of the variance, beside {text}"
        rows += [(role, text), *idle_layer_rows(model, parts)]
    return rows
